"""Score tests of the Cox model, pooled over completed cohorts: auxiliaries, and proportional hazards.

The posterior completes cohorts under the fitted model, which is the null hypothesis. By Louis's identity the
observed score is then the mean of their scores, and its variance is their mean information less the variance
of their scores. The robust estimate assumes no Cox model in completing them, so Rubin's rules apply, which
add that variance instead.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.cox.sums import RiskSums
from bayescc_jax.results.checks.base import Check, binned_means, by_concern, excess_events, judged, listed
from bayescc_jax.results.views import View
from bayescc_jax.study.study import Study

LEVEL = 0.05
_CASES_PER_PERIOD = 50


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
    study: Study,
    completions: Iterable[Float[np.ndarray, "people columns"]],
    beta: Float[np.ndarray, " coefficients"],
    robust: bool,
) -> tuple[Check, Check]:
    """Check proportional hazards for the event of interest, and the auxiliaries for every cause."""
    cohort, causes = study.cohort.over_causes(), [name for name, _ in study.cohort.competing]
    auxiliaries = np.kron(np.eye(1 + len(causes)), study.auxiliary_design)
    tests, count = _Tests(cohort, len(study.cohort.time), beta, auxiliaries), 0
    scores, informations, schoenfeld, expected = [], [], np.zeros(1), np.zeros(1)
    for count, found in enumerate(map(tests, map(cohort.design_given, completions)), 1):
        scores.append(found.score)
        informations.append(found.information)
        schoenfeld = schoenfeld + (found.scaled_schoenfeld - schoenfeld) / count
        expected = expected + (found.expected - expected) / count
    pooled = np.array(_pooled(np.array(scores), np.array(informations), robust))

    terms, cases = len(study.cohort.terms), study.cohort.event.sum()
    schoenfeld = schoenfeld[:terms, :cases] * cases / cohort.event.sum()
    by_cause = expected.reshape(1 + len(causes), -1)
    return (
        _proportional_hazards(study, pooled[:, :terms], schoenfeld),
        _auxiliaries(study, pooled[:, len(beta) :], by_cause, robust),
    )


def _proportional_hazards(
    study: Study, pooled: Float[np.ndarray, "2 terms"], schoenfeld: Float[np.ndarray, "terms cases"]
) -> Check:
    cohort = study.cohort
    table, times = _table(pooled, pd.Index(cohort.terms, name="term"), "change"), cohort.time[cohort.event]
    curves = {
        term: binned_means(term, times, each - each.mean(), each.var())
        for term, each in zip(cohort.terms, schoenfeld, strict=True)
    }
    views = {t: View("Time", "Log hazard ratio, less its average", [curves[t]]) for t in by_concern(table)}
    verdict = "No hazard ratio shows a trend with time."
    if flagged := by_concern(table[table["flag"]]):
        term = next(name for name, members in study.encoding.term_groups.items() if flagged[0] in members)
        cuts = ", ".join(np.format_float_positional(cut, trim="-") for cut in period_cuts(times))
        remedy = (
            "Give period() more cuts"
            if "period(" in term
            else f"Write {term}:period({cuts}) in place of {term}"
        )
        verdict = (
            f"The hazard ratio changes with time for {listed(flagged)}, so the estimate is an average over "
            f"follow-up. {remedy}."
        )
    return Check("Proportional hazards", verdict, table, views)


def period_cuts(times: Float[np.ndarray, " cases"]) -> list[float]:
    """Round numbers that part the cases about evenly: in three, or in two if they are few."""
    parts = 3 if len(times) >= 3 * _CASES_PER_PERIOD else 2
    shares, ordered = np.arange(1, parts) / parts, np.sort(times)
    exact = np.quantile(ordered, shares, method="lower")
    coarsest = -int(np.log10(np.ptp(ordered) or 1)) - 1
    for decimals in range(coarsest, coarsest + 6):
        cuts = np.round(exact, decimals)
        if np.abs(ordered.searchsorted(cuts, "right") / len(times) - shares).max() < 0.25 / parts:
            return cuts.tolist()
    return np.unique(np.minimum(exact, ordered[ordered < ordered[-1]].max(initial=ordered[0]))).tolist()


def _auxiliaries(
    study: Study,
    pooled: Float[np.ndarray, "2 tests"],
    expected: Float[np.ndarray, "causes spells"],
    robust: bool,
) -> Check:
    events = {"": study.cohort.event} | {f" ({name})": ends for name, ends in study.cohort.competing}
    views = {
        name + cause: View(
            name, "Observed over expected events, less 1", [excess_events(name + cause, x, ends, each)]
        )
        for (cause, ends), each in zip(events.items(), expected, strict=True)
        for name, x in zip(study.auxiliary_terms, study.auxiliary_design.T, strict=True)
    }
    table = _table(pooled, pd.Index(list(views), name="auxiliary", dtype=str), "coef")
    verdict = (
        "No auxiliary predicts the outcome beyond the Cox terms." if views else "There are no auxiliaries."
    )
    if flagged := by_concern(table[table["flag"]]):
        verdict = f"The outcome depends on {listed(flagged)} beyond the Cox terms" + (
            ". If it is a confounder, move it into the formula."
            if robust
            else ", which biases the hazard ratios. Move it into the formula, or leave it out."
        )
    return Check("Auxiliaries", verdict, table, {name: views[name] for name in by_concern(table)})


class _Tests:
    """Tests for adding each term times the rank of time, and then each auxiliary, with Breslow's ties.

    The cohort has `spells` rows for each cause in turn, and times are ranked within a cause.
    """

    def __init__(self, cohort: Cohort, spells: int, beta: np.ndarray, auxiliaries: np.ndarray) -> None:
        self.sums = RiskSums.from_times(cohort.time, cohort.event, cohort.entry, cohort.stratum)
        self.beta, self.auxiliaries, self.cases = beta, auxiliaries, cohort.event
        self.slot, self.slots = self.sums.stop[cohort.event] - 1, self.sums.slots
        times = pd.Series(cohort.time[cohort.event])
        self.rank = times.groupby(np.flatnonzero(cohort.event) // spells).rank(pct=True).to_numpy() - 0.5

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
    scores: Float[np.ndarray, "cohorts tests"],
    informations: Float[np.ndarray, "cohorts tests"],
    robust: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """One-step estimates and their standard errors."""
    from scipy.special import chdtri

    count, complete = len(scores), informations.mean(axis=0)
    if count == 1:
        return scores[0] / complete, complete**-0.5
    between = scores.var(axis=0, ddof=1)
    if robust:
        return scores.mean(axis=0) / complete, np.sqrt(complete + (1 + 1 / count) * between) / complete
    # Few cohorts estimate the missing information roughly. Its lower confidence limit errs on the safe side.
    missing = np.minimum(between * (count - 1) / chdtri(count - 1, 0.05), 0.9 * complete)
    observed = complete - missing
    return scores.mean(axis=0) / observed, np.sqrt(observed + between / count) / observed


def _table(pooled: Float[np.ndarray, "2 tests"], index: pd.Index, name: str) -> pd.DataFrame:
    from scipy.special import ndtr

    estimate, se = pooled
    table = pd.DataFrame({name: estimate, "se": se, "z": estimate / se}, index)
    return judged(table, 2 * ndtr(-np.abs(estimate / se)), LEVEL)
