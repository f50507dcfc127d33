"""The weighted Cox fit on which every classical estimator stands."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.cox.risk_sets import RiskSets
from bayescc_jax.cox.sums import RiskSums, sum_by
from bayescc_jax.errors import DataError

Ties = Literal["efron", "breslow"]

_ITERATIONS, _HALVINGS = 100, 30
_LARGEST_MOVE = 10.0  # of any row's linear predictor, in one step
_SETTLED_GAIN = 1e-11
_SETTLED_MOVE = 1e-3


class Weights(NamedTuple):
    """The three parts that a spell can play. The estimators differ only in these.

    Attributes:
        event: Its event's weight in the pseudo-likelihood; zero if it has none that counts.
        at_risk: Its weight in risk sets, before any such event.
        at_event: Its weight in the risk set of its own event.
    """

    event: Float[np.ndarray, " spells"]
    at_risk: Float[np.ndarray, " spells"]
    at_event: Float[np.ndarray, " spells"]

    @classmethod
    def constant(cls, weight: Float[np.ndarray, " spells"], event: np.ndarray) -> "Weights":
        """Ordinary case weights."""
        return cls(weight * event, weight, weight * event)

    @classmethod
    def of_people(
        cls, cohort: Cohort, event: np.ndarray, at_risk: np.ndarray, at_event: np.ndarray
    ) -> "Weights":
        """From each person's weight in each part."""
        person = cohort.person
        return cls(event[person] * cohort.event, at_risk[person], at_event[person] * cohort.event)


@dataclass(frozen=True)
class CoxFit:
    """A solution and its weighted residuals, summed over each person's spells. No weight, no residual.

    Attributes:
        coef: The log hazard ratios.
        inverse_information: The variance, if these people are a whole cohort.
        schoenfeld: Each event's covariates less their mean in its risk set.
        exposure: What a person adds to the score by standing in risk sets.
        uncompared: How many events had nobody in their risk set, and so say nothing.
        problem: Why the solution cannot be trusted; None if it can.
    """

    coef: Float[np.ndarray, " terms"]
    inverse_information: Float[np.ndarray, "terms terms"]
    schoenfeld: Float[np.ndarray, "people terms"]
    exposure: Float[np.ndarray, "people terms"]
    uncompared: int
    problem: str | None

    @property
    def score(self) -> Float[np.ndarray, "people terms"]:
        """The score residuals."""
        return self.schoenfeld + self.exposure

    @property
    def influence(self) -> Float[np.ndarray, "people terms"]:
        """How far each person moves the coefficients."""
        return self.score @ self.inverse_information

    def sandwich(self, score_variance: Float[np.ndarray, "terms terms"]) -> Float[np.ndarray, "terms terms"]:
        """Carry a variance of the score over to the coefficients."""
        return self.inverse_information @ score_variance @ self.inverse_information


def fit_cox(
    cohort: Cohort, weights: Weights, ties: Ties = "efron", start: Float[np.ndarray, " terms"] | None = None
) -> CoxFit:
    """Maximise the weighted partial likelihood by Newton's method.

    Raises:
        DataError: If the rows with weight say nothing about some term.
    """
    likelihood = PseudoLikelihood(cohort, cohort.design, weights, ties)
    point = likelihood.at(np.zeros(len(cohort.terms)))
    require_identified(point.information / weights.event.sum(), cohort.terms)
    if start is not None and (given := likelihood.at(start * likelihood.scale)).value > point.value:
        point = given

    settled = False
    for _ in range(_ITERATIONS):
        step = _inverse(point.information) @ point.score
        settled = step @ point.score < _SETTLED_GAIN
        length = _LARGEST_MOVE / max(np.abs(step @ likelihood.design).max(), _LARGEST_MOVE)
        trials = (likelihood.at(point.beta + step * length / 2**halving) for halving in range(_HALVINGS))
        floor = point.value - 1e-12 * (1 + abs(point.value))
        if (better := next((trial for trial in trials if trial.value >= floor), None)) is None:
            break
        point = better
        if settled:
            break
    # Where the likelihood only creeps up to a bound, the gain vanishes but the steps do not.
    moving = np.abs(step) > _SETTLED_MOVE * max(1.0, 10 * np.abs(step).max())
    problem = None if settled and not moving.any() else divergence(cohort.terms, moving)
    return likelihood.report(point, problem)


def cox_at(
    cohort: Cohort,
    design: Float[np.ndarray, "rows terms"],
    weights: Weights,
    ties: Ties,
    coef: Float[np.ndarray, " terms"],
) -> CoxFit:
    """The information and residuals at given coefficients, for any design on the cohort's follow-up."""
    likelihood = PseudoLikelihood(cohort, design, weights, ties)
    return likelihood.report(likelihood.at(coef * likelihood.scale), None)


def require_identified(information: Float[np.ndarray, "terms terms"], terms: Sequence[str]) -> None:
    """Refuse an information matrix, per event and for terms of unit range, that is singular."""
    values, vectors = np.linalg.eigh(information)
    flat = (np.abs(vectors[:, values < 1e-13]) > 1e-3).any(axis=1)
    if flat.any():
        raise DataError(
            f"{_listed(terms, flat)} cannot be estimated: constant or collinear within the risk sets of "
            "the sampled rows. Remove a term, or merge its rare levels."
        )


def divergence(terms: Sequence[str], moving: np.ndarray) -> str:
    """The message for a fit that stopped while these terms were still moving."""
    if not moving.any():
        return "The iterations did not converge. Look for extreme covariate values, or simplify the model."
    return (
        f"The estimate for {_listed(terms, moving)} may be infinite: in the sampled rows it separates the "
        "cases from their risk sets. Merge rare levels, remove the term, or use a Bayesian fit."
    )


def _listed(terms: Sequence[str], chosen: np.ndarray) -> str:
    return ", ".join(repr(term) for term, flag in zip(terms, chosen, strict=True) if flag)


def _inverse(information: np.ndarray) -> np.ndarray:
    """The inverse, in which a direction lost to rounding has a huge variance and not a negative one."""
    values, vectors = np.linalg.eigh(information)
    return vectors / np.maximum(values, 1e-15 * max(values[-1], 1.0)) @ vectors.T


class _Point(NamedTuple):
    """The pseudo-likelihood at some coefficients. `risk` and `hazard` are for predictors less `shift`."""

    beta: Float[np.ndarray, " terms"]
    value: float
    score: Float[np.ndarray, " terms"]
    information: Float[np.ndarray, "terms terms"]
    shift: float
    risk: Float[np.ndarray, " rows"]
    hazard: Float[np.ndarray, " events"]
    mean: Float[np.ndarray, "terms events"]


class PseudoLikelihood:
    """The pseudo-likelihood of the rows with weight, with each term centred and of unit range.

    It has one factor for each event. In Efron's form the r-th of d tied factors keeps 1 - r / d of the
    tied cases in its denominator, and each factor has the mean of their weights.
    """

    def __init__(self, cohort: Cohort, design: np.ndarray, weights: Weights, ties: Ties) -> None:
        self.rows = rows = np.flatnonzero((weights.event > 0) | (weights.at_risk > 0))
        self.person, self.people = cohort.person[rows], cohort.people
        event, self.at_risk, at_event = (weight[rows] for weight in weights)
        is_case = event > 0
        entry = None if cohort.entry is None else cohort.entry[rows]
        risk = RiskSets.from_times(cohort.time[rows], is_case, entry, cohort.stratum[rows])
        stop, self.times = risk.stop, risk.timeline.slots
        self.survivors = RiskSums(risk.start, stop - is_case, self.times)

        cases = np.flatnonzero(is_case)
        occupied = self.survivors.over_rows(self.at_risk[None])[0]
        occupied += np.bincount(stop[cases] - 1, at_event[cases], self.times)
        cases = cases[occupied[stop[cases] - 1] > 0]
        self.uncompared = int(is_case.sum()) - len(cases)
        self.cases = cases = cases[np.argsort(stop[cases], kind="stable")]
        self.slot, self.event, self.at_event = stop[cases] - 1, event[cases], at_event[cases]
        self.tied = np.bincount(self.slot)[self.slot]
        rank = np.arange(len(cases)) - self.slot.searchsorted(self.slot)
        self.kept = 1 - rank / self.tied if ties == "efron" else np.ones(len(cases))
        self.factor_weight = np.bincount(self.slot, self.event)[self.slot] / self.tied

        self.centre = design[rows].mean(axis=0)
        centred = design[rows] - self.centre
        spread = np.ptp(centred, axis=0)
        self.scale = np.where(spread > 0, spread, np.maximum(np.abs(centred[0]), 1.0))
        self.moments = np.vstack([np.ones(len(rows)), (centred / self.scale).T])
        self.design = self.moments[1:]

    def at(self, beta: Float[np.ndarray, " terms"]) -> _Point:
        eta = beta @ self.design
        eta -= (shift := eta.max())
        risk = np.exp(eta)
        weighted = self.moments * risk
        sums = self.survivors.over_rows(weighted * self.at_risk)[:, self.slot]
        sums += self.kept * self._by_time(weighted[:, self.cases] * self.at_event)[:, self.slot]
        if (sums[0] < 1e-290).any():
            return _Point(
                beta, -np.inf, beta * np.nan, np.outer(beta, beta) * np.nan, shift, risk, sums[0], sums[1:]
            )
        hazard, mean = self.factor_weight / sums[0], sums[1:] / sums[0]
        expected = risk * self._while_at_risk(hazard[None])[0]
        return _Point(
            beta=beta,
            value=self.event @ eta[self.cases] - self.factor_weight @ np.log(sums[0]),
            score=self.design[:, self.cases] @ self.event - mean @ self.factor_weight,
            information=(self.design * expected) @ self.design.T - (mean * self.factor_weight) @ mean.T,
            shift=shift,
            risk=risk,
            hazard=hazard,
            mean=mean,
        )

    def report(self, point: _Point, problem: str | None) -> CoxFit:
        mean = self._by_time(point.mean)[:, self.slot] / self.tied
        schoenfeld = (
            self._by_person(self.event * (self.design[:, self.cases] - mean), self.cases) * self.scale
        )
        sums = self._while_at_risk(np.vstack([point.hazard, point.hazard * point.mean]))
        exposure = self._by_person(point.risk * (sums[1:] - self.design * sums[0])) * self.scale
        variance = _inverse(point.information) / np.outer(self.scale, self.scale)
        return CoxFit(point.beta / self.scale, variance, schoenfeld, exposure, self.uncompared, problem)

    def hazard_influence(
        self, point: _Point, slopes: Float[np.ndarray, "sums events"]
    ) -> Float[np.ndarray, "people sums"]:
        """How far each person moves some sums of the hazard's jumps, at fixed coefficients.

        Args:
            point: Where the jumps are taken.
            slopes: Each sum's derivative by the logarithm of each event's jump.
        """
        per_weight = slopes / self.factor_weight
        as_case = self.event * self._by_time(per_weight)[:, self.slot] / self.tied
        at_risk = point.risk * self._while_at_risk(per_weight * point.hazard)
        return self._by_person(as_case, self.cases) - self._by_person(at_risk)

    def _by_person(
        self, values: Float[np.ndarray, "columns chosen"], chosen: np.ndarray | slice = slice(None)
    ) -> Float[np.ndarray, "people columns"]:
        return sum_by(self.person[chosen], values, self.people).T

    def _by_time(self, values: Float[np.ndarray, "columns events"]) -> Float[np.ndarray, "columns times"]:
        return sum_by(self.slot, values, self.times)

    def _while_at_risk(
        self, values: Float[np.ndarray, "columns events"]
    ) -> Float[np.ndarray, "columns rows"]:
        """Sum over the factors, each by the weight that the row has in its denominator."""
        sums = self.survivors.over_times(self._by_time(values)) * self.at_risk
        sums[:, self.cases] += self._by_time(values * self.kept)[:, self.slot] * self.at_event
        return sums
