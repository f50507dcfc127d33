"""What is known of everyone, as standardised covariates: cheap columns, and how follow-up ended."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int
from scipy.special import ndtri

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.robust.refit import Exits, Refitter

Rows = Float[np.ndarray, "covariates people"]

_FEW_VALUES = 4
_PERIODS = (0.1, 0.25, 0.5)  # Shares of the censored people who have left by the end of each but the last.
_TIMES = 200  # Censoring times are rounded to so many, for speed.


@dataclass(frozen=True)
class Known:
    """One cohort's covariates, with a column for each person.

    Attributes:
        cheap: The imputation model's predictors, and any sampling strata that they leave out.
        bent: Curves in the continuous ones, net of the straight line.
        events: For each cause, the event of interest first, whether the person had it.
        expected: For each cause, the cumulative hazard given the cheap terms.
        risk: The log relative risk, likewise.
        time: As ranks: the length of follow-up, and the exit time if late entry makes that differ.
        leaving: For each period of follow-up, censorings less their expected number.
        residuals: For each cause and spell, events less their expected number.
        refitters: For each cause.
        adjusters: The cheap terms and predictors by spell, for a working Cox model.
    """

    cheap: Rows
    bent: Rows
    events: Float[np.ndarray, "causes people"]
    expected: Float[np.ndarray, "causes people"]
    risk: Float[np.ndarray, "causes people"]
    time: Rows
    leaving: Rows
    residuals: Float[np.ndarray, "causes spells"]
    refitters: tuple[Refitter, ...]
    adjusters: Float[np.ndarray, "adjusters spells"]

    @classmethod
    def of(cls, cohort: Cohort, sampling_stratum: Int[np.ndarray, " people"] | None) -> "Known":
        events = [cohort.event, *(event for _, event in cohort.competing if event.any())]
        by_person = np.array([cohort.by_person(event) for event in events])
        cheap = standardised(cohort.measurements.predictors.T)
        terms = cohort.multipliers[:, [feature is None for feature in cohort.features]].T
        adjusters = standardised(terms)
        adjusters = np.vstack([adjusters, beyond(cheap[:, cohort.person], adjusters)])
        refitters = tuple(Refitter(cohort, event) for event in events)
        fits = [refitter.solve(adjusters) for refitter in refitters]
        spells = np.bincount(cohort.person)

        continuous = [each for each in cheap if len(np.unique(each)) > _FEW_VALUES]
        bent = [
            curve
            for each in continuous
            for score in [ndtri(_ranks(each))]
            for curve in beyond(np.array([score, score**2]), each[None], least=0.02)
        ]
        if sampling_stratum is not None:
            groups = sampling_stratum == np.arange(1, sampling_stratum.max() + 1)[:, None]
            cheap = np.vstack([cheap, beyond(groups, np.vstack([cheap, by_person]))])

        last = np.full(cohort.people, -np.inf)
        np.maximum.at(last, cohort.person, cohort.time)
        times = [_ranks(last)]
        if cohort.entry is not None and np.isfinite(cohort.entry).all():
            length = _ranks(cohort.by_person(cohort.time - cohort.entry).astype("float32"))
            times = [length, *times] if np.abs(length - times[0]).max() > 0.05 else times
        return cls(
            cheap,
            np.reshape(bent, (-1, cohort.people)),
            by_person,
            np.array([cohort.by_person(fit.expected) for fit in fits]),
            standardised(np.array([cohort.by_person(fit.beta @ adjusters) / spells for fit in fits])),
            np.array(times),
            _leaving(times[0], by_person.sum(axis=0) == 0, cheap),
            np.array([event - fit.expected for event, fit in zip(events, fits, strict=True)]),
            refitters,
            adjusters,
        )


def standardised(rows: Rows) -> Rows:
    """With mean zero and standard deviation one; all zero if constant."""
    centred = np.ascontiguousarray(rows, float) - rows.mean(axis=1, keepdims=True)
    return centred / np.where(np.ptp(centred, axis=1) > 0, centred.std(axis=1), np.inf)[:, None]


def beyond(rows: Rows, basis: Rows, least: float = 1e-6) -> Rows:
    """What the basis leaves of each standardised row, if that is at least this share of its variance."""
    rows, basis = standardised(rows), standardised(basis)
    rest = rows - rows @ basis.T @ np.linalg.pinv(basis @ basis.T, hermitian=True, rtol=1e-10) @ basis
    return rest[rest.var(axis=1) > least]


def _leaving(rank: Float[np.ndarray, " people"], is_censored: np.ndarray, cheap: Rows) -> Rows:
    """In each period, whether a person was censored less the number of times that would be expected.

    If a value bears on leaving the study, this is how that shifts its distribution, to first order. Early
    leavers have often died of something else, and late ones have seen the study end, so each period has a
    Cox model of its own.
    """
    time, found = np.ceil(rank * _TIMES), np.zeros((len(_PERIODS) + 1, len(rank)))
    if is_censored.any():
        period = np.searchsorted(np.quantile(time[is_censored], _PERIODS), time)
        for index in np.unique(period[is_censored]):
            leaves = is_censored & (period == index)
            found[index] = leaves - Refitter(Exits(time), leaves).solve(cheap).expected
    return found


def _ranks(values: Float[np.ndarray, " people"]) -> Float[np.ndarray, " people"]:
    """Between zero and one. Ties share theirs."""
    _, place, counts = np.unique(values, return_inverse=True, return_counts=True)
    return ((np.cumsum(counts) - counts / 2) / len(values))[place]
