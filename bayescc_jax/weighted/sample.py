"""What the classical estimators are given, what they return, and the arithmetic of sampling."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.cox.sums import sum_by
from bayescc_jax.errors import DataError
from bayescc_jax.weighted.cox import Ties


@dataclass(frozen=True)
class Estimate:
    """A classical estimate, in the order of the cohort's terms.

    Attributes:
        coef: The log hazard ratios.
        covariance: Their covariance under the sampling design.
        ties: The rule for ties that was applied.
        problem: Why the estimate cannot be trusted; None if it converged.
        notes: How the data were used.
        doubts: Signs that the data do not fit the method.
    """

    coef: Float[np.ndarray, " terms"]
    covariance: Float[np.ndarray, "terms terms"]
    ties: Ties
    problem: str | None = None
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()

    @property
    def se(self) -> Float[np.ndarray, " terms"]:
        """The standard errors."""
        return np.sqrt(np.diag(self.covariance))

    @property
    def converged(self) -> bool:
        """Whether a finite maximum was found."""
        return self.problem is None


@dataclass(frozen=True)
class Sample:
    """A table's rows and how they were chosen. Members absent from the table are unsampled non-cases.

    Attributes:
        cohort: The rows in hand.
        subcohort: All false if the design has none.
        stratum: Codes 0, 1, ... of the sampling strata, or of the matched groups.
        sizes: How many members of the whole cohort each sampling stratum has.
        labels: The sampling strata's names.
        controls: How many controls were drawn for each case, if that is the design and it is known.
    """

    cohort: Cohort
    subcohort: Bool[np.ndarray, " rows"]
    stratum: Int[np.ndarray, " rows"]
    sizes: Float[np.ndarray, " strata"]
    labels: tuple[str, ...]
    controls: float | None = None

    @cached_property
    def measured(self) -> Bool[np.ndarray, " rows"]:
        """Whether every term is known."""
        return ~np.isnan(self.cohort.design).any(axis=1)

    def count(self, rows: Bool[np.ndarray, " rows"]) -> Int[np.ndarray, " strata"]:
        """How many of these rows each sampling stratum has."""
        return np.bincount(self.stratum[rows], minlength=len(self.sizes))

    def draw(self, rows: Bool[np.ndarray, " rows"], population: np.ndarray, what: str) -> "RandomSample":
        """The measured ones among these rows, as a random sample of so many in each stratum."""
        rows = rows & self.measured
        drawn = self.count(rows)
        if (empty := (drawn == 0) & (population > 0)).any():
            if len(self.sizes) == 1:
                raise DataError(f"There is no measured {what}, so no weights can be formed.")
            raise DataError(
                f"The sampling strata {[self.labels[code] for code in np.flatnonzero(empty)[:5]]} have no "
                f"measured {what}, so no weights can be formed. Merge each with a similar stratum."
            )
        return RandomSample(rows, self.stratum, drawn, population / np.maximum(drawn, 1))

    @cached_property
    def cases(self) -> "RandomSample":
        """The measured cases, which stand for all the cases."""
        return self.draw(self.cohort.event, self.count(self.cohort.event), "case")

    @cached_property
    def non_cases(self) -> "RandomSample":
        """The subcohort's measured non-cases, which stand for all the non-cases."""
        population = self.sizes - self.count(self.cohort.event)
        return self.draw(self.subcohort & ~self.cohort.event, population, "non-case in the subcohort")


@dataclass(frozen=True)
class RandomSample:
    """A stratified simple random sample.

    Attributes:
        rows: Who is in it.
        stratum: Every row's sampling stratum.
        drawn: Its size in each stratum.
        inflation: How many members each of its rows stands for.
    """

    rows: Bool[np.ndarray, " rows"]
    stratum: Int[np.ndarray, " rows"]
    drawn: Int[np.ndarray, " strata"]
    inflation: Float[np.ndarray, " strata"]

    @property
    def weight(self) -> Float[np.ndarray, " rows"]:
        """The inverse of the sampling fraction; zero outside the sample."""
        return self.rows * self.inflation[self.stratum]

    def variance(
        self, weighted: Float[np.ndarray, "rows terms"], *, bessel: bool = False
    ) -> Float[np.ndarray, "terms terms"]:
        """The sampling variance of the sum of these weighted values. Bessel's divisor is n - 1."""
        values, stratum = weighted[self.rows], self.stratum[self.rows]
        drawn = self.drawn[stratum]
        totals = sum_by(stratum, values.T, len(self.drawn)).T[stratum]
        # A stratum's only row has no spread about its own mean, so it is taken about zero.
        centred = values - totals * ((drawn > 1) / drawn)[:, None]
        factor = (1 - 1 / self.inflation[stratum]) * (drawn / np.maximum(drawn - 1, 1) if bessel else 1)
        return (centred.T * factor) @ centred


def wald_columns(
    coef: Float[np.ndarray, " terms"], se: Float[np.ndarray, " terms"], level: float = 0.95
) -> dict[str, Float[np.ndarray, " terms"]]:
    """The columns of a classical estimate's summary."""
    from scipy.special import ndtr

    reach = normal_reach(level) * se
    ends = {"lower": coef - reach, "upper": coef + reach}
    with np.errstate(over="ignore"):
        ratios = {"hr": np.exp(coef)} | {f"hr_{name}": np.exp(end) for name, end in ends.items()}
    return {"coef": coef, "se": se} | ends | ratios | {"p": 2 * ndtr(-np.abs(coef) / se)}


def normal_reach(level: float) -> float:
    """How many standard errors an interval reaches to each side."""
    from scipy.special import ndtri

    if not 0 < level < 1:
        raise DataError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(ndtri((1 + level) / 2))


def cohort_variance(
    weighted: Float[np.ndarray, "rows terms"], weight: Float[np.ndarray, " rows"]
) -> Float[np.ndarray, "terms terms"]:
    """The robust variance that the whole cohort's score would have, from weighted score residuals."""
    rows = weight > 0
    return (weighted[rows].T / weight[rows]) @ weighted[rows]
