"""What the formula's functions of expensive columns ask of an imputation model."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.cohort.expression import (
    STEPPED,
    Apply,
    Cheap,
    Constant,
    Expensive,
    Expression,
    columns_in,
    evaluate,
)
from bayescc_jax.cohort.measurements import Column
from bayescc_jax.errors import DataError
from bayescc_jax.imputation.base import ImputationModel

Support = tuple[float, float] | np.ndarray

_LOG_BASES = {"log": 1.0, "log2": math.log(2), "log10": math.log(10)}


@dataclass(frozen=True)
class LogColumn(Column):
    """The logarithm of a user's column plus `shift`."""

    shift: float = 0.0


def nonlinear_columns(cohort: Cohort) -> frozenset[int]:
    """Columns to hold fixed so that every term is affine in the rest. Discrete ones are held first."""
    columns = cohort.measurements.columns
    free: frozenset[int] = frozenset()
    for column in sorted(range(len(columns)), key=lambda c: columns[c].levels is not None):
        if all(_degree(feature, free | {column}) <= 1 for feature in cohort.features):
            free |= {column}
    return frozenset(range(len(columns))) - free


def with_log_scales(cohort: Cohort, requested: tuple[str, ...]) -> Cohort:
    """Model on the log scale the requested columns, and those that a term needs to be positive.

    The returned cohort's column is y = log(z + shift), and its terms are rewritten in y. That keeps
    imputations in the domain, and makes `np.log(z)` linear.
    """
    columns, values = list(cohort.measurements.columns), cohort.measurements.values
    continuous = {column.name: index for index, column in enumerate(columns) if column.levels is None}
    if unknown := [name for name in requested if name not in continuous]:
        raise DataError(
            f"Regression(log=...) names {unknown}, but the continuous expensive columns are {[*continuous]}."
        )
    real: list[Support] = [np.array(c.levels) if c.levels else (-math.inf, math.inf) for c in columns]
    shifts = {continuous[name]: 0.0 for name in requested}
    for feature in cohort.features:
        if feature is not None and _leaves_domain(feature, cohort, real):
            for column in columns_in(feature).intersection(continuous.values()):
                others_fixed = [s if c == column else _measured(values[:, c]) for c, s in enumerate(real)]
                if _leaves_domain(feature, cohort, others_fixed):
                    for shift in islice(_workable_shifts(feature, column, cohort, others_fixed), 1):
                        shifts[column] = min(shift, shifts.get(column, math.inf))
    if not shifts:
        return cohort

    values = values.copy()
    for column, shift in shifts.items():
        name = columns[column].name
        if (bad := values[:, column] <= -shift).any():
            raise DataError(
                f"'{name}' cannot be modelled on the log scale: it is not positive in {bad.sum()} rows "
                f"(first at positions {np.flatnonzero(bad)[:5].tolist()}). Replace those values, or leave it "
                "off log=."
            )
        values[:, column] = np.log(values[:, column] + shift)
        columns[column] = LogColumn(
            f"log({name} {'-+'[shift > 0]} {abs(shift):g})" if shift else f"log({name})", shift=shift
        )
    features = tuple(feature and _on_log_scale(feature, shifts) for feature in cohort.features)
    measurements = replace(cohort.measurements, columns=tuple(columns), values=values)
    return replace(cohort, features=features, measurements=measurements)


def in_original_units(cohort: Cohort, values: np.ndarray) -> np.ndarray:
    """Undo `with_log_scales` on values whose last axis is the expensive columns."""
    values = np.array(values)
    for index, column in enumerate(cohort.measurements.columns):
        if isinstance(column, LogColumn):
            values[..., index] = np.exp(values[..., index]) - column.shift
    return values


def check_terms_can_be_imputed(cohort: Cohort, model: ImputationModel) -> None:
    """Refuse a term that is undefined, or that jumps, somewhere the model can put a value."""
    columns = cohort.measurements.columns
    supports = [model.support(column) for column in range(len(columns))]
    for term, feature in zip(cohort.terms, cohort.features, strict=True):
        if feature is None:
            continue
        stepped = {c for node in _nodes(feature) if _is_step(node) for c in columns_in(node)}
        if names := [columns[c].name for c in stepped if isinstance(supports[c], tuple)]:
            raise DataError(
                f"'{term}' cuts the continuous or count column '{names[0]}' into classes, which cannot be "
                "integrated accurately. Add the classes to the table as a column of their own and name that "
                "as expensive, or use imputation='bootstrap'."
            )
        if _leaves_domain(feature, cohort, supports):
            raise DataError(
                f"'{term}' is undefined for some values that the imputation model can give "
                f"{sorted(columns[c].name for c in columns_in(feature))}. Add the transformed values to the "
                "table and name that column as expensive, use imputation='bootstrap', or pass a numpyro "
                "model whose distribution stays in the domain, such as LogNormal or Gamma."
            )


def _degree(expression: Expression | None, free: frozenset[int]) -> int:
    """0 if constant in the free columns, 1 if affine, and more otherwise."""
    if not columns_in(expression) & free:
        return 0
    match expression:
        case Expensive():
            return 1
        case Apply("add" | "subtract" | "negative", arguments):
            return max(_degree(each, free) for each in arguments)
        case Apply("multiply", arguments):
            return sum(_degree(each, free) for each in arguments)
        case Apply("divide", (numerator, denominator)):
            return _degree(numerator, free) + 2 * _degree(denominator, free)
    return 2


def _nodes(expression: Expression) -> Iterator[Expression]:
    yield expression
    for argument in expression.arguments if isinstance(expression, Apply) else ():
        yield from _nodes(argument)


def _is_step(node: Expression) -> bool:
    return isinstance(node, Apply) and node.operation in STEPPED


def _as_shifted(node: Expression) -> tuple[int, float, float] | None:
    """(column, shift, factor) if the node is factor * (column + shift), with a positive factor."""
    columns = columns_in(node)
    if len(columns) != 1 or _degree(node, columns) != 1 or any(isinstance(n, Cheap) for n in _nodes(node)):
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
        case Apply(operation, (argument,)) if operation in _LOG_BASES:
            return argument, _LOG_BASES[operation]
    return None


def _workable_shifts(
    feature: Expression, column: int, cohort: Cohort, supports: list[Support]
) -> Iterator[float]:
    """Shifts whose log scale holds the measured values and keeps the term defined, the best first.

    `log(z + c)` names its own scale. Otherwise zero comes first, since it keeps a positive column positive.
    """
    logged = [_as_shifted(log[0]) for log in map(_log_argument, _nodes(feature)) if log]
    named = [found[1] for found in logged if found and found[0] == column and found[2] == 1]
    shifted = [*logged, *map(_as_shifted, _nodes(feature))]
    others = [found[1] for found in shifted if found and found[0] == column]
    lowest = np.nanmin(cohort.measurements.values[:, column])
    for shift in dict.fromkeys([*sorted(named), 0.0, *sorted(others)]):
        within = [*supports[:column], (-shift, math.inf), *supports[column + 1 :]]
        if lowest > -shift and not _leaves_domain(feature, cohort, within):
            yield shift


def _on_log_scale(node: Expression, shifts: Mapping[int, float]) -> Expression:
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


def _measured(values: np.ndarray) -> np.ndarray:
    return values[~np.isnan(values)]


def _leaves_domain(feature: Expression, cohort: Cohort, supports: list[Support]) -> bool:
    """Try each restricted operation on many combinations of ordinary and extreme values."""
    restrictions = [found for node in _nodes(feature) if (found := _restriction(node))]
    if not any(columns_in(argument) for argument, _, _ in restrictions):
        return False
    rng, trials, measured = np.random.default_rng(0), 4000, cohort.measurements.values
    inputs = [rng.choice(_spanning(each), trials) for each in cohort.inputs.T]
    for reach in (10, 1e12):
        values = {
            c: rng.choice(_probes(supports[c], measured[:, c], reach), trials) for c in columns_in(feature)
        }
        for argument, lowest, pole in restrictions:
            with np.errstate(all="ignore"):
                value = np.asarray(evaluate(argument, values, inputs, np))
            # Far out, a value that only approaches the pole can round onto it.
            if (value < lowest).any() or (reach == 10 and (value == pole).any()):
                return True
    return False


def _restriction(node: Expression) -> tuple[Expression, float, float] | None:
    """An operation's restricted argument, its lowest value, and a value that it must avoid (or NaN)."""
    match node:
        case Apply(operation, (argument,)) if operation in _LOG_BASES:
            return argument, 0, 0
        case Apply("log1p", (argument,)):
            return argument, -1, -1
        case Apply("sqrt", (argument,)):
            return argument, 0, math.nan
        case Apply("divide", (_, argument)):
            return argument, -math.inf, 0
        case Apply("power", (argument, Constant(exponent))):
            return argument, -math.inf if exponent % 1 == 0 else 0, 0 if exponent < 0 else math.nan
        case Apply("power", (argument, _)):
            return argument, 0, 0
    return None


def _spanning(values: np.ndarray) -> np.ndarray:
    return np.quantile(values, np.linspace(0, 1, 17), method="nearest")


def _probes(support: Support, values: np.ndarray, reach: float) -> np.ndarray:
    if not isinstance(support, tuple):
        return _spanning(support)
    (low, high), mean, sd = support, np.nanmean(values), np.nanstd(values)
    around = mean + sd * np.array([-reach, -3, -1, 0, 1, 3, reach])
    probes = np.array([*around, 0, low + 1e-6 * sd, high - 1e-6 * sd])
    return probes[(low < probes) & (probes < high)]
