"""How the Cox model reads the expensive columns, which is what an imputation model must allow for."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.cohort.expression import (
    Apply,
    Cheap,
    Expensive,
    Expression,
    columns_in,
    degree_in,
    evaluate,
    is_comparison,
    nodes_of,
)
from bayescc_jax.cohort.measurements import Measurements
from bayescc_jax.errors import DataError
from bayescc_jax.imputation.domains import Support, leaves_domain, location_and_spread
from bayescc_jax.imputation.scales import Scale, candidate_shifts, rescaled, rewritten

_BISECTIONS = 1200  # Enough to reach neighbouring floats, even beside zero.


@dataclass(frozen=True)
class Usage:
    """The Cox model's functions of the expensive columns. It holds nothing of the outcome.

    Attributes:
        measurements: On the scale on which the features take them.
        features: By the name of their term.
        inputs: The cheap columns that features read.
    """

    measurements: Measurements
    features: dict[str, Expression]
    inputs: Float[np.ndarray, "spells inputs"]

    @classmethod
    def of(cls, cohort: Cohort) -> "Usage":
        features = {term: each for term, each in zip(cohort.terms, cohort.features, strict=True) if each}
        return cls(cohort.measurements, features, cohort.inputs)

    def on(self, scales: Sequence[Scale]) -> "Usage":
        """The same terms, as a model that works on these scales sees them."""
        features = {term: rewritten(each, scales) or each for term, each in self.features.items()}
        return replace(self, measurements=rescaled(self.measurements, scales), features=features)

    @property
    def read(self) -> frozenset[int]:
        """The columns that some term reads. The others only inform the imputation."""
        return frozenset().union(*map(columns_in, self.features.values()))

    @cached_property
    def nonlinear(self) -> frozenset[int]:
        """Columns to hold fixed so that every term is affine in the rest. Discrete ones are held first."""
        columns = self.measurements.columns
        free: frozenset[int] = frozenset()
        for column in sorted(range(len(columns)), key=lambda c: columns[c].levels is not None):
            if all(degree_in(feature, free | {column}) <= 1 for feature in self.features.values()):
                free |= {column}
        return frozenset(range(len(columns))) - free

    @cached_property
    def cuts(self) -> tuple[Float[np.ndarray, " cuts"], ...]:
        """For each column, the values at which a term jumps, ascending. A cut belongs to the lower side."""
        found: list[list[float]] = [[] for _ in self.measurements.columns]
        for node in {node for each in self.features.values() for node in nodes_of(each) if _is_cut(node)}:
            (column,) = columns_in(node)
            if self.measurements.columns[column].levels is None:
                found[column] += _jumps(node, column, self.measurements.values[:, column])
        return tuple(np.unique(each) for each in found)

    def is_stepwise(self, column: int) -> bool:
        """Whether every term is constant in a column between its cuts."""

        def varies(node: Expression) -> bool:
            if isinstance(node, Apply):
                return not _is_cut(node) and any(map(varies, node.arguments))
            return node == Expensive(column)

        return not any(map(varies, self.features.values()))

    @cached_property
    def log_shifts(self) -> dict[int, float]:
        """For each column that a term needs to keep above some -shift, as `np.log(z)` does: that shift."""
        columns, values = self.measurements.columns, self.measurements.values
        real: list[Support] = [np.array(c.levels) if c.levels else (-math.inf, math.inf) for c in columns]
        shifts: dict[int, float] = {}
        for feature in (each for each in self.features.values() if self._leaves_domain(each, real)):
            for column in (c for c in columns_in(feature) if columns[c].levels is None):
                supports: list[Support] = [each[~np.isnan(each)] for each in values.T]
                lowest, supports[column] = np.min(supports[column]), real[column]
                if not self._leaves_domain(feature, supports):
                    continue
                for shift in candidate_shifts(feature, column):
                    supports[column] = (-shift, math.inf)
                    if lowest > -shift and not self._leaves_domain(feature, supports):
                        shifts[column] = min(shift, shifts.get(column, math.inf))
                        break
        return shifts

    def check(self, supports: list[Support], can_cut: bool) -> None:
        """Refuse a term that is undefined, or that jumps unforeseen, somewhere a model can put a value.

        Args:
            supports: What the model can impute for each column.
            can_cut: Whether its quadrature respects `cuts`.
        """
        columns = self.measurements.columns
        for term, feature in self.features.items():
            jumps = [n for n in nodes_of(feature) if is_comparison(n) and not (can_cut and _is_cut(n))]
            if names := [
                columns[c].name for n in jumps for c in columns_in(n) if isinstance(supports[c], tuple)
            ]:
                raise DataError(
                    f"'{term}' cuts the continuous or count column '{names[0]}' in a way that this "
                    "imputation model cannot integrate accurately. The default model takes a threshold that "
                    "compares one column with a number by <, <=, > or >=. Otherwise use "
                    "imputation='flexible', or add the classes to the table as an expensive column."
                )
            if self._leaves_domain(feature, supports):
                raise DataError(
                    f"'{term}' is undefined for some values that the imputation model can give "
                    f"{sorted(columns[c].name for c in columns_in(feature))}. Add the transformed values to "
                    "the table and name that column as expensive, use imputation='flexible', or pass a "
                    "numpyro model whose distribution stays in the domain, such as LogNormal or Gamma."
                )

    def _leaves_domain(self, feature: Expression, supports: list[Support]) -> bool:
        return leaves_domain(feature, supports, self.measurements.values, self.inputs)


def _is_cut(node: Expression) -> bool:
    """Whether a node is an inequality in one expensive column and nothing else."""
    return (
        isinstance(node, Apply)
        and node.operation in ("less", "less_equal", "greater", "greater_equal")
        and len(columns_in(node)) == 1
        and not any(isinstance(each, Cheap) for each in nodes_of(node))
    )


def _jumps(node: Expression, column: int, measured: np.ndarray) -> list[float]:
    """The last float before each change in a comparison's truth, found by bisection."""

    def truth(values: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return evaluate(node, {column: values}, [], np)

    mean, sd = location_and_spread(measured)
    grid = np.union1d(mean + sd * np.sinh(np.linspace(-8, 8, 4001)), measured[~np.isnan(measured)])
    changes = np.flatnonzero(np.diff(truth(grid)))
    low, high = grid[changes], grid[changes + 1]
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if not ((low < middle) & (middle < high)).any():
            break
        is_below = truth(middle) == truth(low)
        low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
    return low.tolist()
