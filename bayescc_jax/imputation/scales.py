"""The scale on which a model describes a column: the column's own, or that of its logarithm."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayescc_jax.cohort.expression import (
    Apply,
    Cheap,
    Constant,
    Expensive,
    Expression,
    columns_in,
    degree_in,
    evaluate,
    nodes_of,
)
from bayescc_jax.cohort.measurements import Measurements
from bayescc_jax.imputation.domains import LOG_BASES


@dataclass(frozen=True)
class Scale:
    """An increasing map from a column's own units to a model's.

    Attributes:
        log_shift: The model's value is log(value + log_shift). None leaves the value as it is.
    """

    log_shift: float | None = None

    def from_user(self, values: np.ndarray) -> np.ndarray:
        return values if self.log_shift is None else np.log(values + self.log_shift)

    def to_user(self, values: np.ndarray) -> np.ndarray:
        return values if self.log_shift is None else np.exp(values) - self.log_shift

    def label(self, name: str) -> str:
        """What to call a column on this scale."""
        if not (shift := self.log_shift):
            return name if shift is None else f"log({name})"
        return f"log({name} {'-+'[shift > 0]} {abs(shift):g})"


def rescaled(
    measurements: Measurements, scales: Sequence[Scale], people: np.ndarray | slice = slice(None)
) -> Measurements:
    """Some people's values, limits and predictors, with each column on its scale."""

    def convert(values: np.ndarray) -> np.ndarray:
        if all(scale == Scale() for scale in scales):
            return values[people]
        return np.column_stack([s.from_user(each) for s, each in zip(scales, values[people].T, strict=True)])

    pairs = zip(measurements.columns, scales, strict=True)
    return replace(
        measurements,
        columns=tuple(replace(column, name=scale.label(column.name)) for column, scale in pairs),
        values=convert(measurements.values),
        predictors=measurements.predictors[people],
        limits=None if measurements.limits is None else convert(measurements.limits),
    )


def rewritten(feature: Expression | None, scales: Sequence[Scale]) -> Expression | None:
    """The same function, of values on these scales. On the log scale, `np.log(z)` becomes linear."""
    shifts = {column: scale.log_shift for column, scale in enumerate(scales) if scale.log_shift is not None}
    return _on_log_scale(feature, shifts) if feature and shifts else feature


def candidate_shifts(feature: Expression, column: int) -> Iterator[float]:
    """Shifts whose log scale might keep a feature defined, the best first.

    `log(z + c)` names its own scale. Otherwise zero comes first, since it keeps a positive column positive.
    """
    logged = [_as_shifted(log[0]) for log in map(_log_argument, nodes_of(feature)) if log]
    named = [found[1] for found in logged if found and found[0] == column and found[2] == 1]
    shifted = [*logged, *map(_as_shifted, nodes_of(feature))]
    others = [found[1] for found in shifted if found and found[0] == column]
    return iter(dict.fromkeys([*sorted(named), 0.0, *sorted(others)]))


def _as_shifted(node: Expression) -> tuple[int, float, float] | None:
    """(column, shift, factor) if the node is factor * (column + shift), with a positive factor."""
    columns = columns_in(node)
    if (
        len(columns) != 1
        or degree_in(node, columns) != 1
        or any(isinstance(n, Cheap) for n in nodes_of(node))
    ):
        return None
    (column,) = columns
    at_zero, at_one = evaluate(node, {column: np.array([0.0, 1.0])}, [], np)
    factor = float(at_one - at_zero)
    return (column, float(f"{at_zero / factor:.12g}"), factor) if factor > 0 else None


def _log_argument(node: Expression) -> tuple[Expression, float] | None:
    """(argument, divisor) if the node is log(argument) / divisor."""
    match node:
        case Apply("log1p", (argument,)):
            return Apply("add", (argument, Constant(1.0))), 1.0
        case Apply(operation, (argument,)) if operation in LOG_BASES:
            return argument, LOG_BASES[operation]
    return None


def _on_log_scale(node: Expression, shifts: dict[int, float]) -> Expression:
    if (log := _log_argument(node)) and (found := _as_shifted(log[0])) and shifts.get(found[0]) == found[1]:
        column, _, factor = found
        scaled = Apply("add", (Expensive(column), Constant(math.log(factor))))
        return Apply("divide", (Expensive(column) if factor == 1 else scaled, Constant(log[1])))
    match node:
        case Expensive(column) if column in shifts:
            restored = Apply("exp", (node,))
            return Apply("subtract", (restored, Constant(shifts[column]))) if shifts[column] else restored
        case Apply() if (found := _as_shifted(node)) and shifts.get(found[0]) == found[1]:
            # Subtracting the shift and adding it back would round a small value to zero.
            return Apply("multiply", (Constant(found[2]), Apply("exp", (Expensive(found[0]),))))
        case Apply(operation, arguments):
            return Apply(operation, tuple(_on_log_scale(each, shifts) for each in arguments))
    return node
