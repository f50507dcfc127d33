"""Groups cut at a cohort's quantiles, from values that each stand for some number of its people."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from bayescc_jax.cohort.expression import Expression
from bayescc_jax.formula.trees import apply, product, total

_CLEARANCE = 1e-12
"""Relative. A value that equals a cut stays below it, though two libraries round its logarithm apart."""


@dataclass(frozen=True)
class QuantileGroups:
    """What `quantiles(x, k)` found. A group holds the values above one cut, up to and including the next.

    Attributes:
        factor: The call, as it stands in the names of its terms.
        variable: The text of x.
        expression: x itself.
        cuts: Ascending, and one fewer than the groups. Ties may leave fewer than k groups.
        typical: The cohort's median of x in each group, for a test of trend.
        shares: Each group's share of the cohort.
        cases: How many cases were measured in each group, at their event.
    """

    factor: str
    variable: str
    expression: Expression
    cuts: tuple[float, ...]
    typical: tuple[float, ...]
    shares: tuple[float, ...]
    cases: tuple[int, ...] = ()

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(f"Q{k + 1}" for k in range(len(self.shares)))

    @property
    def edges(self) -> list[float]:
        """The constants that x is compared with."""
        return [cut + _CLEARANCE * abs(cut) for cut in self.cuts]

    def indicators(self) -> dict[str, Expression]:
        """Whether x is in each group, by its label."""
        above = [[], *([apply("greater", self.expression, edge)] for edge in self.edges)]
        within = [*([apply("less_equal", self.expression, edge)] for edge in self.edges), []]
        return {label: product(a + b) for label, a, b in zip(self.labels, above, within, strict=True)}

    def number(self) -> Expression:
        """The group of x, counting from one."""
        return apply("add", 1, total([apply("greater", self.expression, edge) for edge in self.edges]))


def weighted_sd(
    values: Float[np.ndarray, "people *columns"], weights: Float[np.ndarray, " people"]
) -> Float[np.ndarray, " *columns"]:
    """The standard deviation, which for equal weights is the usual one with n - 1."""
    if (weights == weights[0]).all():
        return values.std(axis=0, ddof=1)
    shares = weights / weights.sum()
    return np.sqrt(shares @ (values - shares @ values) ** 2 / (1 - shares @ shares))


def weighted_quantiles(
    values: Float[np.ndarray, " people"], weights: Float[np.ndarray, " people"], levels: np.ndarray
) -> Float[np.ndarray, " levels"]:
    """Quantiles by linear interpolation, which for equal weights are those of NumPy, pandas and R.

    Examples:
        >>> weighted_quantiles(np.array([1.0, 2, 3, 9]), np.ones(4), np.array([0.25, 0.5]))
        array([1.75, 2.5 ])
    """
    order = np.lexsort((weights, values))
    weights = weights[order] / weights.max()
    middles = np.cumsum(weights) - weights / 2 - weights[0] / 2
    # Rounded, so that a quantile that falls on a value is that value.
    positions = np.interp(levels * middles[-1], middles, np.arange(len(order))).round(8)
    return np.interp(positions, np.arange(len(order)), values[order])


def quantile_cuts(
    values: Float[np.ndarray, " people"], weights: Float[np.ndarray, " people"], groups: int
) -> Float[np.ndarray, " cuts"]:
    """The cuts between groups of equal weight, less those that ties would leave an empty group above.

    Examples:
        >>> quantile_cuts(np.array([0.0, 0, 0, 0, 0, 1, 2, 3, 4]), np.ones(9), 4)
        array([0., 2.])
    """
    cuts, distinct = weighted_quantiles(values, weights, np.arange(1, groups) / groups), np.unique(values)
    # Ties at the top are a group of their own, as ties at the bottom are.
    cuts[cuts >= distinct[-1]] = distinct[-2]
    cuts = np.sort(cuts)
    return cuts[np.unique(np.searchsorted(distinct, cuts, side="right"), return_index=True)[1]]


def find_groups(
    factor: str, variable: str, expression: Expression, values: np.ndarray, weights: np.ndarray, groups: int
) -> QuantileGroups:
    """Cut values that are not all equal. The cases are left to be counted."""
    cuts = quantile_cuts(values, weights, groups)
    members = np.searchsorted(cuts, values) == np.arange(len(cuts) + 1)[:, None]
    medians = [weighted_quantiles(values[each], weights[each], np.array(0.5)) for each in members]
    shares = members @ weights / weights.sum()
    return QuantileGroups(
        factor, variable, expression, tuple(cuts.tolist()), tuple(map(float, medians)), tuple(shares.tolist())
    )
