"""Score tests of the Cox model, pooled over completed cohorts: auxiliaries, and proportional hazards.

The cohorts are completed under the fitted model, which is the null hypothesis. By Louis's identity the
observed score is then the mean of their scores, and its variance is their mean information less the variance
of their scores. Rubin's rules would add that variance instead, and lose power.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.results.checks.base import Check, Curve, View, adjusted, binned_means, bins_of, listed
from bayescc_jax.weighted.follow_up import FollowUp, RangeSums

LEVEL = 0.05


class _Scores(NamedTuple):
    """Each test's score and information in one cohort, net of estimating the coefficients.

    Attributes:
        scaled_schoenfeld: Each event's estimate of the log hazard ratios at its time, less the overall ones.
        expected: Each row's expected number of events.
    """

    score: Float[np.ndarray, " tests"]
    information: Float[np.ndarray, " tests"]
    scaled_schoenfeld: Float[np.ndarray, "terms events"]
    expected: Float[np.ndarray, " rows"]


def check_outcome_model(
    cohort: Cohort,
    designs: Iterable[Float[np.ndarray, "rows terms"]],
    beta: Float[np.ndarray, " terms"],
    auxiliaries: Float[np.ndarray, "rows auxiliaries"],
    names: Sequence[str],
) -> tuple[Check, Check]:
    """The checks of proportional hazards and of the auxiliaries, from the designs of completed cohorts."""
    tests, count = _Tests(cohort, beta, auxiliaries), 0
    scores, informations, schoenfeld, expected = [], [], np.zeros(1), np.zeros(1)
    for count, found in enumerate(map(tests, designs), 1):
        scores.append(found.score)
        informations.append(found.information)
        schoenfeld = schoenfeld + (found.scaled_schoenfeld - schoenfeld) / count
        expected = expected + (found.expected - expected) / count
    estimate, se = _pooled(np.array(scores), np.array(informations))
    terms = len(beta)

    trends = _table(estimate[:terms], se[:terms], pd.Index(cohort.terms, name="term"), "change")
    times = cohort.time[cohort.event]
    curves = {
        term: binned_means(term, times, each - each.mean(), each.var())
        for term, each in zip(cohort.terms, schoenfeld, strict=True)
    }
    views = {t: View("Time", "Log hazard ratio, less its average", [curves[t]]) for t in _by_concern(trends)}
    verdict = (
        f"The hazard ratio changes with time for {_flagged(trends)}, so its estimate is an average over "
        "follow-up. Stratify by a confounder, or fit periods of follow-up separately."
        if trends["flag"].any()
        else "No hazard ratio shows a trend with time."
    )
    hazards = Check("Proportional hazards", verdict, trends, views)

    added = _table(estimate[terms:], se[terms:], pd.Index(list(names), name="auxiliary", dtype=str), "coef")
    columns = dict(zip(names, auxiliaries.T, strict=True))
    views = {
        name: View(
            name, "Observed over expected events, less 1", [_excess(name, columns[name], cohort, expected)]
        )
        for name in _by_concern(added)
    }
    verdict = (
        "No auxiliary predicts the outcome beyond the Cox terms." if names else "There are no auxiliaries."
    )
    if added["flag"].any():
        verdict = (
            f"The outcome depends on {_flagged(added)} beyond the Cox terms, which biases the hazard ratios. "
            "Move it into the formula, or leave it out."
        )
    return hazards, Check("Auxiliaries", verdict, added, views)


class _Tests:
    """Tests for adding each term times the rank of time, and then each auxiliary, with Breslow's ties."""

    def __init__(self, cohort: Cohort, beta: np.ndarray, auxiliaries: np.ndarray) -> None:
        follow_up = FollowUp.from_times(cohort.entry, cohort.time, cohort.event, cohort.stratum)
        self.beta, self.auxiliaries, self.cases = beta, auxiliaries, cohort.event
        self.sums, self.slot, self.slots = (
            RangeSums(follow_up),
            follow_up.stop[cohort.event] - 1,
            follow_up.times,
        )
        self.rank = pd.Series(cohort.time[cohort.event]).rank(pct=True).to_numpy()
        self.rank = self.rank - self.rank.mean()

    def __call__(self, design: Float[np.ndarray, "rows terms"]) -> _Scores:
        own, other = slice(None, len(self.beta)), slice(len(self.beta), None)
        x = np.vstack([design.T, self.auxiliaries.T])
        x -= x.mean(axis=1, keepdims=True)
        scale = np.where(x.any(axis=1), x.std(axis=1), 1)
        eta = self.beta @ x[own]
        risk, x = np.exp(eta - eta.max()), x / scale[:, None]
        totals = self.sums.over_rows(np.vstack([risk, risk * x]))[:, self.slot]
        mean = totals[1:] / totals[0]
        residuals = x[:, self.cases] - mean

        # The covariance of x in each event's risk set, summed with weights 1, rank and rank squared.
        weights = self.rank ** np.arange(3)[:, None]
        jumps = np.array([np.bincount(self.slot, each / totals[0], self.slots) for each in weights])
        expected = risk * self.sums.over_times(jumps)
        plain, ranked, squared = (
            (x * rows) @ x.T - (mean * events) @ mean.T
            for rows, events in zip(expected, weights, strict=True)
        )

        inverse = np.linalg.pinv(plain[own, own], hermitian=True)
        cross = np.vstack([ranked[own, own], plain[other, own]])
        score = np.concatenate([residuals[own] @ self.rank, residuals[other].sum(axis=1)])
        score -= cross @ inverse @ residuals[own].sum(axis=1)
        information = np.concatenate([np.diag(squared)[own], np.diag(plain)[other]])
        information -= np.sum(cross @ inverse * cross, axis=1)
        # A column that the Cox terms determine, or one event time, leaves nothing to test.
        information[information < 1e-9 * len(self.slot)] = np.nan
        schoenfeld = len(self.slot) * inverse @ residuals[own] / scale[own, None]
        return _Scores(score * scale, information * scale**2, schoenfeld, expected[0])


def _pooled(
    scores: Float[np.ndarray, "cohorts tests"], informations: Float[np.ndarray, "cohorts tests"]
) -> tuple[np.ndarray, np.ndarray]:
    """One-step estimates and their standard errors."""
    from scipy.special import chdtri

    count, complete = len(scores), informations.mean(axis=0)
    if count == 1:
        return scores[0] / complete, complete**-0.5
    between = scores.var(axis=0, ddof=1)
    # Few cohorts estimate the missing information roughly. Its lower confidence limit errs on the safe side.
    missing = np.minimum(between * (count - 1) / chdtri(count - 1, 0.05), 0.9 * complete)
    observed = complete - missing
    return scores.mean(axis=0) / observed, np.sqrt(observed + between / count) / observed


def _table(estimate: np.ndarray, se: np.ndarray, index: pd.Index, name: str) -> pd.DataFrame:
    from scipy.special import ndtr

    p = 2 * ndtr(-np.abs(estimate / se))
    columns = {name: estimate, "se": se, "z": estimate / se, "p": p, "p_adjusted": adjusted(p)}
    return pd.DataFrame(columns | {"flag": adjusted(p) < LEVEL}, index)


def _excess(name: str, values: np.ndarray, cohort: Cohort, expected: np.ndarray) -> Curve:
    bins = [rows for rows in bins_of(values, most=5) if expected[rows].sum() > 0]
    return Curve(
        name,
        [float(values[rows].mean()) for rows in bins],
        [float(cohort.event[rows].sum() / expected[rows].sum() - 1) for rows in bins],
        [float(1.96 / np.sqrt(expected[rows].sum())) for rows in bins],
    )


def _by_concern(table: pd.DataFrame) -> list[str]:
    return list(table.sort_values("p", kind="stable").index)


def _flagged(table: pd.DataFrame) -> str:
    return listed(_by_concern(table[table["flag"]]))
