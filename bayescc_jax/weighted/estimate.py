"""What a classical estimator returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from bayescc_jax.errors import DataError
from bayescc_jax.weighted.cox import CoxFit, Ties

Variance = Callable[[Float[np.ndarray, "people sums"]], Float[np.ndarray, "sums sums"]]
"""From each person's weighted share of some sums, the covariance of the sums."""


class SamplingStep(NamedTuple):
    """One random choice of people, such as the subcohort or the cases that were measured.

    Attributes:
        variance: What the choice adds to the variance of a weighted sum.
        weighted: The people whose weight in the `Design` comes from this choice.
        influence: How far each person moves the coefficients by being chosen.
    """

    variance: Variance
    weighted: Bool[np.ndarray, " people"]
    influence: Float[np.ndarray, "people terms"]


@dataclass(frozen=True)
class Design:
    """How the sample stands for the cohort. A variance is the whole cohort's, plus that of each step.

    Attributes:
        weight: How many members of the cohort each spell stands for.
        steps: The random choices that made the sample.
        cohort_variance: The robust variance that a sum would have in the whole cohort.
        robust: Whether to use that, and not the variance which the Cox model implies.
    """

    weight: Float[np.ndarray, " spells"]
    steps: tuple[SamplingStep, ...]
    cohort_variance: Variance
    robust: bool


@dataclass(frozen=True)
class Estimate:
    """A classical estimate, in the order of the cohort's terms.

    Attributes:
        coef: The log hazard ratios.
        covariance: Their covariance under the sampling design.
        ties: The rule for ties that was applied.
        problem: Why the estimate cannot be trusted; None if it converged.
        design: The weights and the variance, for what is derived from the fit; None if it has no weights.
        notes: How the data were used.
        doubts: Signs that the data do not fit the method.
    """

    coef: Float[np.ndarray, " terms"]
    covariance: Float[np.ndarray, "terms terms"]
    ties: Ties
    problem: str | None = None
    design: Design | None = None
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()

    @classmethod
    def of(cls, fit: CoxFit, design: Design, ties: Ties) -> "Estimate":
        """A fit, with the variance of the whole cohort's estimate and what each step of sampling adds."""
        whole = design.cohort_variance(fit.influence) if design.robust else fit.inverse_information
        covariance = whole + sum(step.variance(step.influence) for step in design.steps)
        return cls(fit.coef, covariance, ties, fit.problem, design)

    @property
    def se(self) -> Float[np.ndarray, " terms"]:
        """The standard errors."""
        return np.sqrt(np.diag(self.covariance))

    @property
    def converged(self) -> bool:
        """Whether a finite maximum was found."""
        return self.problem is None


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
