"""Terms along which the partial likelihood never falls, so that only the prior bounds them.

That happens in a direction d of the coefficients when every case has the largest x . d of its risk set.
"""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.cox.risk_sets import RiskSets

FEW_CASES_PER_TERM = 5
MAX_SEARCHED = 60
MAX_CUTS = 100


@dataclass(frozen=True)
class Comparisons:
    """Who is at risk when. Row j is in the risk sets of `cases[first[j]:last[j]]`."""

    cases: Int[np.ndarray, " cases"]
    first: Int[np.ndarray, " rows"]
    last: Int[np.ndarray, " rows"]

    @classmethod
    def of(cls, cohort: Cohort, rows: np.ndarray | slice = slice(None)) -> "Comparisons":
        entry = None if cohort.entry is None else cohort.entry[rows]
        strata = cohort.stratum[rows] if cohort.strata > 1 else None
        risk = RiskSets.from_times(cohort.time[rows], cohort.event[rows], entry, strata)
        cases = np.flatnonzero(cohort.event[rows])
        before = np.append(0, np.cumsum(risk.deaths))
        return cls(cases[np.argsort(risk.stop[cases], kind="stable")], before[risk.start], before[risk.stop])

    def lowest_case(self, values: Float[np.ndarray, " rows"]) -> Int[np.ndarray, " rows"]:
        """For each row, the case of least value among those it is at risk for; itself if there is none."""
        result, best = np.arange(len(values)), self.cases
        length, width = self.last - self.first, 1
        # best[k] is the lowest of `width` cases from k, and two such runs cover a row's range.
        while len(best):
            rows = np.flatnonzero((length >= width) & (length < 2 * width))
            left, right = best[self.first[rows]], best[self.last[rows] - width]
            result[rows] = np.where(values[left] <= values[right], left, right)
            left, right = best[:-width], best[width:]
            best, width = np.where(values[left] <= values[right], left, right), 2 * width
        return result


def by_cause(cohort: Cohort) -> list[Cohort]:
    """The Cox model of the event, and then that of each competing cause, named as in `over_causes`."""
    return [cohort] + [
        replace(cohort, event=ends, terms=tuple(f"{term} ({cause})" for term in cohort.terms), competing=())
        for cause, ends in cohort.competing
    ]


def separating_terms(
    cohort: Cohort, is_competing: bool = False, risk: Comparisons | None = None
) -> list[str]:
    """The terms in which the likelihood is monotone, such as a level without events.

    Single terms are always found, and so are combinations that are equal in all cases of a stratum, such
    as a reference level without events. Other combinations of terms without gaps are sought where
    cases are few. Terms that read an expensive column are judged on the measured rows, but not for a
    competing cause whose cases were mostly left unmeasured: a handful would often look separated.
    """
    cheap = np.array([feature is None for feature in cohort.features])
    found = np.zeros(len(cheap), bool)
    if cheap.any():
        found[cheap] = _separating(
            cohort.multipliers, np.flatnonzero(cheap), risk or Comparisons.of(cohort), whole=True
        )
    unsampled = is_competing and cohort.measurements.complete[cohort.is_case].mean() < 0.5
    if not cheap.all() and not unsampled:
        measured = ~np.isnan(cohort.design)
        patterns: dict[bytes, list[int]] = {}
        for term in np.flatnonzero(~cheap).tolist():
            patterns.setdefault(np.packbits(measured[:, term]).tobytes(), []).append(term)
        for terms in patterns.values():
            rows = np.flatnonzero(measured[:, terms[0]])
            if not cohort.event[rows].any():
                continue
            design, among, whole = (
                cohort.design[rows],
                Comparisons.of(cohort, rows),
                len(rows) == len(measured),
            )
            # A cheap term that separates only these rows is held in place by the others.
            usable = ~np.isnan(design).any(axis=0) & ~found
            if (usable & cheap).any():
                usable[usable & cheap] = ~_separating(design, np.flatnonzero(usable & cheap), among, whole)
            usable[terms] = True
            found[usable] |= _separating(design, np.flatnonzero(usable), among, whole)
    return [term for term, separates in zip(cohort.terms, found, strict=True) if separates]


def _separating(design: np.ndarray, terms: np.ndarray, risk: Comparisons, whole: bool) -> np.ndarray:
    """Which of these columns separate. `whole` says that no spell of the cohort is left out."""
    found = np.zeros(len(terms), bool)
    cases = design[np.ix_(risk.cases, terms)]
    # Most terms are cleared by the cases alone: the next case is at risk, and is now above, now below.
    steps = np.diff(cases, axis=0)[risk.first[risk.cases[1:]] < np.arange(1, len(cases))]
    for sign in (1, -1):
        for k in np.flatnonzero((sign * steps <= 0).all(axis=0)):
            found[k] |= _is_monotone(sign * design[:, terms[k]], risk)

    rest = np.flatnonzero(~found)
    if len(rest) < 2:
        return found
    spread = np.array([np.ptp(design[:, term]) or 1.0 for term in terms[rest]])
    # A few measured rows are often separated by some mix of terms that the other rows would rule out.
    if whole and len(cases) < FEW_CASES_PER_TERM * len(rest) and len(rest) <= MAX_SEARCHED:
        basis = np.eye(len(rest))
    else:
        scaled = steps[:, rest] / spread
        size, directions = np.linalg.eigh(scaled.T @ scaled)
        basis = directions[:, size <= 1e-13 * max(size[-1], 1.0)]
    if 0 < basis.shape[1] <= MAX_SEARCHED:
        centred = design[:, terms[rest]] - cases[0, rest]
        found[rest] = np.abs(basis @ _search(centred / spread @ basis, risk)) > 1e-6
    return found


def _is_monotone(values: np.ndarray, risk: Comparisons) -> bool:
    if (values > values[risk.lowest_case(values)]).any():
        return False
    return bool((values < values[risk.lowest_case(-values)]).any())


def _search(design: Float[np.ndarray, "rows size"], risk: Comparisons) -> Float[np.ndarray, " size"]:
    """A monotone direction, or zero: a linear programme, adding the pairs that each answer gets wrong."""
    from scipy.optimize import linprog

    slots = len(risk.cases) + 1
    at_risk = np.cumsum(np.bincount(risk.first, minlength=slots) - np.bincount(risk.last, minlength=slots))
    # The sum of case minus row over all pairs, which is positive along a monotone direction.
    gain = at_risk[:-1] @ design[risk.cases] - (risk.last - risk.first) @ design
    gain /= max(at_risk.sum(), 1)
    direction, pairs = np.sign(gain), np.empty((0, len(gain)))
    for _ in range(MAX_CUTS):
        if gain @ direction <= 1e-10:
            break
        values = design @ direction
        lowest = risk.lowest_case(values)
        excess = values - values[lowest]
        if excess.max() <= 1e-7:
            return direction
        worst = np.argsort(-excess)[: 20 + 5 * len(gain)]
        pairs = np.vstack([pairs, design[worst] - design[lowest[worst]]])
        result = linprog(-gain, A_ub=pairs, b_ub=np.zeros(len(pairs)), bounds=(-1, 1))
        if not result.success:
            break
        direction = result.x
    return np.zeros(len(gain))
