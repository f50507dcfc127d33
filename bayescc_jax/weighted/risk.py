"""Absolute risks from a weighted fit, with the design's variance by the delta method.

The baseline hazard is Breslow's (or Efron's) with the design's weights. Each competing cause gets a weighted
Cox fit of its own, and the risk is then the cumulative incidence.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.cox.sums import sum_by
from bayescc_jax.errors import DataError
from bayescc_jax.weighted.cox import PseudoLikelihood, Ties, Weights, fit_cox
from bayescc_jax.weighted.estimate import Design, normal_reach

_VALUES_AT_ONCE = 1_000_000
_MOST_AT_ONCE = 64  # their whole covariance matrix is formed


class _Hazard:
    """One cause's hazard, with a jump for each of its measured events."""

    def __init__(self, cohort: Cohort, design: Design, ties: Ties, coef: np.ndarray) -> None:
        likelihood = PseudoLikelihood(
            cohort, cohort.design, Weights.constant(design.weight, cohort.event), ties
        )
        self.likelihood, self.point, self.coef = likelihood, likelihood.at(coef * likelihood.scale), coef
        self.fit = likelihood.report(self.point, None)
        events = likelihood.rows[likelihood.cases]
        self.time, self.stratum = cohort.time[events], cohort.stratum[events]
        self.mean = self.point.mean.T * likelihood.scale + likelihood.centre

    def jumps(
        self, terms: Float[np.ndarray, "asked periods terms"], period: Int[np.ndarray, " events"]
    ) -> Float[np.ndarray, "asked events"]:
        eta = (terms - self.likelihood.centre) @ self.coef - self.point.shift
        return np.exp(np.minimum(eta[:, period] + np.log(self.point.hazard), 300))


class AbsoluteRisk:
    """The chance of the event of interest in (start, time], for someone at risk at the start."""

    def __init__(
        self, cohort: Cohort, design: Design, ties: Ties, coef: np.ndarray, cuts: tuple[float, ...]
    ) -> None:
        self.design, self.people = design, cohort.people
        self.hazards = [_Hazard(cohort, design, ties, coef)]
        for name, ends in cohort.competing:
            cause = replace(cohort, event=ends)
            self.hazards.append(_Hazard(cause, design, ties, _competing_coef(cause, design, ties, name)))
        self.moments = np.unique(np.concatenate([hazard.time for hazard in self.hazards]))
        self.periods = [np.searchsorted(cuts, hazard.time) for hazard in self.hazards]
        self.first, self.last = np.full(cohort.strata, np.inf), np.full(cohort.strata, -np.inf)
        used = design.weight > 0
        np.minimum.at(
            self.first, cohort.stratum[used], -np.inf if cohort.entry is None else cohort.entry[used]
        )
        np.maximum.at(self.last, cohort.stratum[used], cohort.time[used])

    def doubts(self, stratum: np.ndarray, start: np.ndarray, times: np.ndarray) -> list[str]:
        """Where the risks asked for reach past what was observed."""
        first, last, found = self.first[stratum], self.last[stratum], []
        if (late := times.max() > last).any():
            found.append(
                f"Time {times.max():g} is past the end of follow-up in the sample, {last[late][0]:g}, so "
                "the risk is understated. Ask for earlier times."
            )
        if (early := np.isfinite(start) & (start < first)).any():
            found.append(
                f"start={start[early][0]:g} is before follow-up begins in the sample, at "
                f"{first[early][0]:g}, so the risk is understated. Start later."
            )
        if not np.isin(stratum, self.hazards[0].stratum).all():
            found.append(
                "A row's stratum has no events, so its risk is zero. Merge that stratum with another."
            )
        if (times.max() < np.maximum(start, first)).any():
            found.append(
                "Every time is before the start, so the risk is zero. Times are points on the fit's axis: "
                "ten years from age 60 is times=70, start=60."
            )
        return found

    def __call__(
        self,
        terms: Float[np.ndarray, "rows periods terms"],
        stratum: Int[np.ndarray, " rows"],
        start: Float[np.ndarray, " rows"],
        times: Float[np.ndarray, " times"],
    ) -> Float[np.ndarray, "2 rows times"]:
        """The risks and their standard errors."""
        row, time = np.divmod(np.arange(len(terms) * len(times)), len(times))
        step = int(np.clip(_VALUES_AT_ONCE // len(self.design.weight), 1, _MOST_AT_ONCE))
        parts = [
            self._some(terms[row[part]], stratum[row[part]], start[row[part]], times[time[part]])
            for part in (slice(first, first + step) for first in range(0, len(row), step))
        ]
        return np.hstack(parts).reshape(2, len(terms), len(times))

    def _some(self, terms: np.ndarray, stratum: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        jumps, places = [], [self.moments.searchsorted(hazard.time) for hazard in self.hazards]
        for hazard, period in zip(self.hazards, self.periods, strict=True):
            counts = (
                (hazard.stratum == stratum[:, None])
                & (hazard.time > start[:, None])
                & (hazard.time <= end[:, None])
            )
            jumps.append(hazard.jumps(terms, period) * counts)
        by_moment = [
            sum_by(place, each, len(self.moments)) for place, each in zip(places, jumps, strict=True)
        ]
        risk, by_own, by_any = _incidence(by_moment[0], np.sum(by_moment, axis=0))

        # Each person's influence on the risks, but for the part that passes through the main coefficients.
        direct, modelled = np.zeros((self.people, len(risk))), np.zeros(len(risk))
        for cause, (hazard, period) in enumerate(zip(self.hazards, self.periods, strict=True)):
            slopes = (by_any + by_own * (cause == 0))[:, places[cause]] * jumps[cause]
            by_period = sum_by(period, slopes, terms.shape[1])
            by_coef = (np.einsum("ap,apt->at", by_period, terms) - slopes @ hazard.mean).T
            direct += hazard.likelihood.hazard_influence(hazard.point, slopes)
            modelled += slopes**2 @ (1 / hazard.likelihood.factor_weight)
            modelled += np.sum(by_coef * (hazard.fit.inverse_information @ by_coef), axis=0)
            if cause == 0:
                by_main = by_coef
            else:
                direct += hazard.fit.influence @ by_coef

        whole = modelled
        if self.design.robust:
            whole = np.diag(self.design.cohort_variance(direct + self.hazards[0].fit.influence @ by_main))
        sampling = (
            np.diag(step.variance(direct * step.weighted[:, None] + step.influence @ by_main))
            for step in self.design.steps
        )
        return np.array([risk, np.sqrt(whole + sum(sampling))])


def risk_interval(risk: np.ndarray, se: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """95% intervals, symmetric in log(-log(1 - risk)) so that they stay between 0 and 1."""
    inside = (risk > 0) & (risk < 1)
    safe = np.where(inside, risk, 0.5)
    hazard = -np.log1p(-safe)
    factor = np.exp(np.minimum(normal_reach(0.95) * se / ((1 - safe) * hazard), 300))
    return np.where(inside, -np.expm1(-hazard / factor), risk), np.where(
        inside, -np.expm1(-hazard * factor), risk
    )


def _competing_coef(cohort: Cohort, design: Design, ties: Ties, name: str) -> np.ndarray:
    weights, problem = Weights.constant(design.weight, cohort.event), "None of them is measured."
    if weights.event.any():
        try:
            fit = fit_cox(cohort, weights, ties)
            if not fit.problem:
                return fit.coef
            problem = fit.problem
        except DataError as error:
            problem = str(error)
    raise DataError(
        f"A risk needs a Cox model for the competing cause {name!r}, and its {(weights.event > 0).sum():,} "
        f"sampled cases do not give one. {problem}"
    )


def _incidence(
    own: Float[np.ndarray, "asked moments"], every: Float[np.ndarray, "asked moments"]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From the jumps of one cause's hazard and of all causes': its incidence, and the derivatives by each.

    Those who leave at a moment are shared between the causes in proportion to their jumps. With one cause
    the sum telescopes to 1 - exp(-cumulative hazard).
    """
    free = np.exp(-np.pad(every[:, :-1].cumsum(axis=1), ((0, 0), (1, 0))))
    tiny = every < 1e-6
    safe = np.where(tiny, 1, every)
    leaving = np.where(tiny, 1 - every / 2, -np.expm1(-safe) / safe)
    bend = np.where(tiny, -0.5, (np.exp(-safe) - leaving) / safe)
    gains = free * leaving * own
    later = gains[:, ::-1].cumsum(axis=1)[:, ::-1] - gains
    return np.minimum(gains.sum(axis=1), 1), free * leaving, free * bend * own - later
