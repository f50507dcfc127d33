"""Harrell's C for the whole cohort, from the people who were measured.

Imputed values would carry the imputation model's faults into C, so pairs of measured people are weighted to
stand for all pairs. Most of the noise in that is then removed by a score that everyone has, from the cheap
columns: its C is known both in the sample and in the cohort, and the difference corrects the sample's.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.cox.risk_sets import RiskSets
from bayescc_jax.errors import DataError
from bayescc_jax.results.live import Live
from bayescc_jax.results.refit import Refit

_COMPLETED_COHORTS = 5


class Concordance(NamedTuple):
    """An estimate, and how far each person moves it. Its variance is the sum of their squares."""

    value: float
    influence: Float[np.ndarray, " people"]


def concordance_table(live: Live, left_out: list[int], label: str) -> pd.DataFrame:
    """The model's C; if coefficients are left out, also that of a refit without them, and the change."""
    cohort = live.study.cohort
    design, everyone = cohort.design_given(live.completed), np.ones(cohort.people)
    is_cheap = np.array([feature is None for feature in cohort.features])

    def estimate(kept: np.ndarray, coef: np.ndarray) -> Concordance:
        eta = np.einsum("st,t->s", design[:, kept], coef)  # Unlike BLAS, this gives equal rows equal sums.
        if is_cheap[kept].all() or (live.weights == 1).all():
            return concordance(cohort, eta, everyone)
        known = np.hstack([design[:, is_cheap], live.study.auxiliary_design])
        return _corrected(cohort, eta, Refit.of(cohort, known, everyone).eta.round(9), live.weights)

    every = np.arange(len(cohort.terms))
    found = {"whole model": estimate(every, live.posterior.beta[..., every].mean(axis=(0, 1)))}
    if left_out:
        kept = np.setdiff1d(every, left_out)
        completions = [live.completed] if is_cheap[kept].all() else live.completions(_COMPLETED_COHORTS)
        coefs = [_coefficients(cohort, cohort.design_given(each)[:, kept]) for each in completions]
        whole, reduced = found["whole model"], estimate(kept, np.mean(coefs, axis=0))
        change = Concordance(whole.value - reduced.value, whole.influence - reduced.influence)
        found |= {f"without {label}": reduced, "change": change}
    mean, sd = np.array([(each.value, np.linalg.norm(each.influence)) for each in found.values()]).T
    columns = {"mean": mean, "sd": sd, "lower": mean - 1.96 * sd, "upper": np.minimum(mean + 1.96 * sd, 1)}
    return pd.DataFrame(columns, pd.Index(list(found), name="model", dtype=str))


def concordance(
    cohort: Cohort, eta: Float[np.ndarray, " spells"], weights: Float[np.ndarray, " people"]
) -> Concordance:
    """The share of pairs, of a case and someone who outlasts them in their risk set, that eta puts in order.

    A tie in eta counts half. It takes O(spells log spells).
    """
    risk = RiskSets.from_times(cohort.time, cohort.event, cohort.entry, cohort.stratum)
    spells = np.flatnonzero(weights[cohort.person] > 0)
    person, is_case = cohort.person[spells], cohort.event[spells]
    start, stop = np.asarray(risk.start)[spells], np.asarray(risk.stop)[spells] - is_case
    rank, weight = np.unique(eta[spells], return_inverse=True)[1], weights[person]

    # A case's own slot is its `stop`. It meets those who have started by then, less those who have stopped.
    as_case = _lower(
        np.append(start, stop), np.tile(rank, 2), np.append(weight, -weight), stop[is_case] + 1, rank[is_case]
    )
    falling = rank.max() - rank
    before = _lower(
        stop[is_case], falling[is_case], weight[is_case], np.append(stop, start), np.tile(falling, 2)
    )
    pairs = before[:, : len(rank)] - before[:, len(rank) :]
    pairs[:, is_case] += as_case
    ordered, compared = (np.bincount(person, each * weight, cohort.people) for each in pairs)
    if not (total := compared.sum()) > 1e-9:
        raise DataError("No measured case has anyone measured in their risk set, so there is no concordance.")
    value = ordered.sum() / total
    return Concordance(float(value), 2 * (ordered - value * compared) / total)


def _corrected(cohort: Cohort, eta: np.ndarray, cheap: np.ndarray, weights: np.ndarray) -> Concordance:
    own, sampled = concordance(cohort, eta, weights), concordance(cohort, cheap, weights)
    whole = concordance(cohort, cheap, np.ones(cohort.people))
    noise = (1 - 1 / np.maximum(weights, 1)) * sampled.influence
    slope = np.clip(noise @ own.influence / max(noise @ sampled.influence, 1e-300), 0, 1)
    return Concordance(
        own.value + slope * (whole.value - sampled.value),
        own.influence + slope * (whole.influence - sampled.influence),
    )


def _coefficients(cohort: Cohort, design: Float[np.ndarray, "spells terms"]) -> Float[np.ndarray, " terms"]:
    centred = design - design.mean(axis=0)
    sizes = np.maximum(centred.std(axis=0), 1e-300)
    return np.linalg.lstsq(centred / sizes, Refit.of(cohort, design, np.ones(cohort.people)).eta)[0] / sizes


def _lower(
    key: Int[np.ndarray, " items"],
    rank: Int[np.ndarray, " items"],
    weight: Float[np.ndarray, " items"],
    bound: Int[np.ndarray, " queries"],
    target: Int[np.ndarray, " queries"],
) -> Float[np.ndarray, "2 queries"]:
    """Among the items whose key is under each bound: the weight ranked below the target, and all the weight.

    A tie counts half. This is a wavelet matrix. The items are sorted by each bit of their rank in turn, from
    the highest, and a query follows the run of items that agree with its target so far.
    """
    order = np.argsort(key, kind="stable")
    rank, weight = rank[order], weight[order]
    run = np.stack([np.zeros_like(bound), key[order].searchsorted(bound)])

    def within_runs(values: np.ndarray) -> np.ndarray:
        return np.diff(np.append(0, values.cumsum())[run], axis=0)[0]

    total, below = within_runs(weight), np.zeros(len(bound))
    for bit in reversed(range(int(max(rank.max(initial=0), target.max(initial=0))).bit_length())):
        is_low, wants_high = (rank >> bit) & 1 == 0, (target >> bit) & 1 == 1
        below += wants_high * within_runs(weight * is_low)
        lows = np.append(0, is_low.cumsum())
        run = np.where(wants_high, lows[-1] + run - lows[run], lows[run])
        order = np.argsort(~is_low, kind="stable")
        rank, weight = rank[order], weight[order]
    return np.stack([below + within_runs(weight) / 2, total])
