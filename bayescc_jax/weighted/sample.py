"""What the classical estimators are given, and the arithmetic of sampling."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from jaxtyping import Bool, Float, Int

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.cox.sums import sum_by
from bayescc_jax.errors import DataError
from bayescc_jax.weighted.cox import Weights
from bayescc_jax.weighted.estimate import Design, SamplingStep


@dataclass(frozen=True)
class Sample:
    """A table's people and how they were chosen. Members absent from the table are unsampled non-cases.

    Attributes:
        cohort: The people in hand.
        subcohort: All false if the design has none.
        stratum: Codes 0, 1, ... of the sampling strata, or of the matched groups.
        sizes: How many members of the whole cohort each sampling stratum has.
        labels: The sampling strata's names.
        controls: How many controls were drawn for each case, if that is the design and it is known.
        given_weights: The sampling weights that came with the table, if they are the design.
    """

    cohort: Cohort
    subcohort: Bool[np.ndarray, " people"]
    stratum: Int[np.ndarray, " people"]
    sizes: Float[np.ndarray, " strata"]
    labels: tuple[str, ...]
    controls: float | None = None
    given_weights: Float[np.ndarray, " spells"] | None = None

    @cached_property
    def measured(self) -> Bool[np.ndarray, " people"]:
        """Whether every term is known."""
        return self.cohort.by_person(np.isnan(self.cohort.design).any(axis=1)) == 0

    def weights(self, weight: Float[np.ndarray, " people"]) -> Weights:
        """Ordinary case weights, which hold throughout each person's follow-up."""
        return Weights.of_people(self.cohort, weight, weight, weight)

    def design(self, weight: Float[np.ndarray, " people"], *steps: SamplingStep, robust: bool) -> Design:
        """The design in which each person stands for so many."""
        return Design(weight[self.cohort.person], steps, partial(_cohort_variance, weight), robust)

    def count(self, who: Bool[np.ndarray, " people"]) -> Int[np.ndarray, " strata"]:
        """How many of these people each sampling stratum has."""
        return np.bincount(self.stratum[who], minlength=len(self.sizes))

    def draw(self, who: Bool[np.ndarray, " people"], population: np.ndarray, what: str) -> "RandomSample":
        """The measured ones among these people, as a random sample of so many in each stratum."""
        who = who & self.measured
        drawn = self.count(who)
        if (empty := (drawn == 0) & (population > 0)).any():
            if len(self.sizes) == 1:
                raise DataError(f"There is no measured {what}, so no weights can be formed.")
            raise DataError(
                f"The sampling strata {[self.labels[code] for code in np.flatnonzero(empty)[:5]]} have no "
                f"measured {what}, so no weights can be formed. Merge each with a similar stratum."
            )
        return RandomSample(who, self.stratum, drawn, population / np.maximum(drawn, 1))

    @cached_property
    def cases(self) -> "RandomSample":
        """The measured cases, which stand for all the cases."""
        return self.draw(self.cohort.is_case, self.count(self.cohort.is_case), "case")

    @cached_property
    def non_cases(self) -> "RandomSample":
        """The subcohort's measured non-cases, which stand for all the non-cases."""
        population = self.sizes - self.count(self.cohort.is_case)
        return self.draw(self.subcohort & ~self.cohort.is_case, population, "non-case in the subcohort")


@dataclass(frozen=True)
class RandomSample:
    """A stratified simple random sample.

    Attributes:
        who: Whether each person is in it.
        stratum: Everyone's sampling stratum.
        drawn: Its size in each stratum.
        inflation: How many members each of its people stands for.
    """

    who: Bool[np.ndarray, " people"]
    stratum: Int[np.ndarray, " people"]
    drawn: Int[np.ndarray, " strata"]
    inflation: Float[np.ndarray, " strata"]

    @property
    def weight(self) -> Float[np.ndarray, " people"]:
        """The inverse of the sampling fraction; zero outside the sample."""
        return self.who * self.inflation[self.stratum]

    def step(self, influence: Float[np.ndarray, "people terms"], *, bessel: bool = False) -> SamplingStep:
        """This sample as the step that gives its people their weight."""
        return SamplingStep(partial(self.variance, bessel=bessel), self.who, influence)

    def variance(
        self, weighted: Float[np.ndarray, "people terms"], *, bessel: bool = False
    ) -> Float[np.ndarray, "terms terms"]:
        """The sampling variance of the sum of these weighted values. Bessel's divisor is n - 1."""
        values, stratum = weighted[self.who], self.stratum[self.who]
        drawn = self.drawn[stratum]
        totals = sum_by(stratum, values.T, len(self.drawn)).T[stratum]
        # A stratum's only member has no spread about its own mean, so it is taken about zero.
        centred = values - totals * ((drawn > 1) / drawn)[:, None]
        factor = (1 - 1 / self.inflation[stratum]) * (drawn / np.maximum(drawn - 1, 1) if bessel else 1)
        return (centred.T * factor) @ centred


def spell_ends(cohort: Cohort) -> tuple[Int[np.ndarray, " people"], Int[np.ndarray, " people"]]:
    """Each person's first spell and last."""
    order = np.lexsort((cohort.time, cohort.person))
    is_first = np.append(True, np.diff(cohort.person[order]) > 0)
    return order[is_first], order[np.roll(is_first, -1)]


def _cohort_variance(
    weight: Float[np.ndarray, " people"], weighted: Float[np.ndarray, "people sums"]
) -> Float[np.ndarray, "sums sums"]:
    who = weight > 0
    return (weighted[who].T / weight[who]) @ weighted[who]
