"""Many quick Cox fits to one cohort's follow-up, with Breslow's ties and a weak penalty."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.cox.sums import RiskSums, sum_by

Design = Float[np.ndarray, "terms spells"]

_ITERATIONS = 200
_HIGHEST_LEVERAGE = 0.5
_SETTLED = 1e-3  # The squared length of the last step, in standard errors.


def default_precision(beta: Float[np.ndarray, " terms"]) -> Float[np.ndarray, " terms"]:
    """The default prior, Student t(3, 0, 1), pulls on a coefficient as a normal of this precision does."""
    return 4 / (3 + beta**2)


class Solution(NamedTuple):
    """A Cox model at some coefficients.

    Attributes:
        score: With the penalty's part.
        log_jumps: Breslow's, for a spell whose terms are zero.
        expected: Each spell's expected number of events.
    """

    beta: Float[np.ndarray, " terms"]
    log_likelihood: float
    score: Float[np.ndarray, " terms"]
    log_jumps: Float[np.ndarray, " slots"]
    expected: Float[np.ndarray, " spells"]
    settled: bool = False


class Uncertainty(NamedTuple):
    """Of a Cox fit to one completed cohort.

    Attributes:
        inverse: Of the information.
        means: Each term's over each risk set, weighted by relative risk.
        influence: How far each person moves the estimate.
    """

    variance: Float[np.ndarray, "terms terms"]
    inverse: Float[np.ndarray, "terms terms"]
    means: Float[np.ndarray, "terms slots"]
    influence: Float[np.ndarray, "terms people"]


class Exits(NamedTuple):
    """Follow-up in which everyone is at risk from the start, in one stratum."""

    time: Float[np.ndarray, " spells"]
    entry: None = None
    stratum: None = None


class Refitter:
    """Holds the risk sets, which no imputation changes. Designs should be centred and scaled."""

    def __init__(self, spells: Cohort | Exits, event: Bool[np.ndarray, " spells"]) -> None:
        self.event, self.sums = event, RiskSums.from_times(spells.time, event, spells.entry, spells.stratum)
        self.slot = self.sums.stop[event] - 1
        self.deaths = np.bincount(self.slot, minlength=self.sums.slots)

    def solve(
        self,
        design: Design,
        start: Float[np.ndarray, " terms"] | None = None,
        inverse: Float[np.ndarray, "terms terms"] | None = None,
    ) -> Solution:
        """Newton's method, which keeps an inverse information for as long as that gives fast progress."""
        point = self._at(design, np.zeros(len(design)) if start is None else start)
        if not np.isfinite(point.log_likelihood):
            point = self._at(design, np.zeros(len(design)))
        previous = np.inf
        for _ in range(_ITERATIONS):
            pull = default_precision(point.beta)
            if inverse is None or point.score @ inverse @ point.score > previous / 10:
                inverse = np.linalg.inv(self.information(design, point) + np.diag(pull))
            step = inverse @ point.score
            previous = step @ point.score
            if previous < _SETTLED:
                return point._replace(beta=point.beta + step, settled=True)
            floor = point.log_likelihood - pull @ point.beta**2 / 2
            for halving in range(40):
                trial = self._at(design, point.beta + step / 2**halving)
                if trial.log_likelihood - pull @ trial.beta**2 / 2 > floor:
                    break
            else:
                break
            point = trial
        return point

    def means(self, design: Design, point: Solution) -> Float[np.ndarray, "terms slots"]:
        """Each term's mean over each risk set, weighted by relative risk."""
        risk = _relative_risks(point.beta @ design)[0]
        return self.sums.over_rows(design * risk) / np.maximum(self.sums.over_rows(risk[None]), 1e-300)

    def information(self, design: Design, point: Solution) -> Float[np.ndarray, "terms terms"]:
        means = self.means(design, point)
        return (design * point.expected) @ design.T - (means * self.deaths) @ means.T

    def uncertainty(self, design: Design, point: Solution, person: Int[np.ndarray, " spells"]) -> Uncertainty:
        """How the estimate would vary over cohorts.

        The variance holds whether or not the Cox model is right. It is Lin and Wei's sandwich over people,
        with each residual enlarged by its leverage as in a jackknife. In any direction in which that is below
        the inverse information it is raised to it: a sandwich collapses where a few cases decide a term.
        """
        point = self._at(design, point.beta)
        means, pull = self.means(design, point), np.diag(default_precision(point.beta))
        risk, shift = _relative_risks(point.beta @ design)
        residuals = risk * self.sums.over_times(means * np.exp(point.log_jumps + shift))
        residuals -= design * point.expected
        root = np.linalg.inv(np.linalg.cholesky(self.information(design, point) + pull))
        leverage = np.sum((root @ residuals) ** 2, axis=0) / np.maximum(point.expected, 1e-300)
        residuals[:, self.event] += design[:, self.event] - means[:, self.slot]
        people = person.max() + 1
        by_person = sum_by(person, residuals, people)
        by_person /= 1 - np.minimum(np.bincount(person, leverage, people), _HIGHEST_LEVERAGE)
        ratios, directions = np.linalg.eigh(root @ (by_person @ by_person.T + pull) @ root.T)
        factor = root.T @ directions
        inverse = root.T @ root
        return Uncertainty((factor * np.maximum(ratios, 1)) @ factor.T, inverse, means, inverse @ by_person)

    def _at(self, design: Design, beta: np.ndarray) -> Solution:
        eta = beta @ design
        risk, shift = _relative_risks(eta)
        totals = self.sums.over_rows(risk[None])[0]
        if totals.min() < 1e-250:
            return Solution(beta, -np.inf, beta, totals, risk)
        jumps = self.deaths / totals
        expected = risk * self.sums.over_times(jumps[None])[0]
        log_jumps = np.log(jumps) - shift
        score = design @ (self.event - expected) - default_precision(beta) * beta
        return Solution(beta, eta @ self.event + self.deaths @ log_jumps, score, log_jumps, expected)


def _relative_risks(eta: Float[np.ndarray, " spells"]) -> tuple[Float[np.ndarray, " spells"], float]:
    """Relative to the highest, whose logarithm is given too."""
    shift = eta.max()
    return np.exp(eta - shift), shift
