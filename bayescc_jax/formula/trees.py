"""Building, evaluating and storing expressions.

A formula's trees have one kind of leaf, the i-th `Variable`, because a stored fit and a new row treat all
columns alike. That leaf is `Slot(i)`. Only `terms.split_terms` tells cheap from expensive, when it rewrites
each term's expensive part with the cohort's `Cheap` and `Expensive` leaves.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from bayescc_jax.cohort.expression import OPERATIONS, Apply, Cheap, Constant, Expression, evaluate

CHEAP_ONLY = frozenset(
    {"floor", "ceil", "rint", "trunc", "sign", "floor_divide", "remainder", "where"}
    | {"cbrt", "tan", "arcsin", "arccos", "arctan", "sinh", "cosh", "arctanh", "hypot"}
)
"""NumPy functions that may be applied to cheap columns, beside `OPERATIONS`."""
KNOWN = OPERATIONS | CHEAP_ONLY
ONE = Constant(1.0)
Slot = Cheap
"""The value of any variable. It shares `Cheap`'s class so that one `evaluate` serves both kinds of tree."""


def apply(operation: str, *arguments: Expression | float) -> Expression:
    """An operation on trees or numbers, worked out at once if all are numbers."""
    trees = tuple(each if isinstance(each, Expression) else Constant(float(each)) for each in arguments)
    numbers = [each.value for each in trees if isinstance(each, Constant)]
    if len(numbers) < len(trees):
        return Apply(operation, trees)
    with np.errstate(all="ignore"):
        return Constant(float(getattr(np, operation)(*numbers)))


def total(parts: Sequence[Expression]) -> Expression:
    """A sum, as a balanced tree so that a long one is not deep."""
    if len(parts) < 2:
        return parts[0] if parts else Constant(0.0)
    return apply("add", total(parts[: len(parts) // 2]), total(parts[len(parts) // 2 :]))


def product(parts: Sequence[Expression]) -> Expression:
    result: Expression = ONE
    for part in parts:
        if part != ONE:
            result = part if result == ONE else apply("multiply", result, part)
    return result


def variables_in(expression: Expression) -> frozenset[int]:
    match expression:
        case Slot(variable):
            return frozenset({variable})
        case Apply(_, arguments):
            return frozenset().union(*map(variables_in, arguments))
    return frozenset()


def compute(
    expression: Expression, values: Sequence[np.ndarray] | Mapping[int, np.ndarray], rows: int
) -> Float[np.ndarray, " rows"]:
    """Evaluate on the variables' values. The result may share their memory."""
    with np.errstate(all="ignore"):
        result = evaluate(expression, (), values, np)  # type: ignore[arg-type]
    return result if np.ndim(result) else np.full(rows, result, float)


def to_plain(expression: Expression) -> Any:
    """A number, `["variable", i]` or `[operation, argument, ...]`."""
    match expression:
        case Constant(value):
            return value
        case Apply(operation, arguments):
            return [operation, *map(to_plain, arguments)]
    return ["variable", expression.column]


def from_plain(plain: Any, variables: int) -> Expression:
    """The inverse of `to_plain`, which admits only known operations with the right number of arguments."""
    match plain:
        case int() | float():
            return Constant(float(plain))
        case ["variable", int(variable)] if 0 <= variable < variables:
            return Slot(variable)
        case [str(operation), *arguments] if operation in KNOWN and len(arguments) == arity(operation):
            return Apply(operation, tuple(from_plain(each, variables) for each in arguments))
    raise ValueError(f"unknown expression {str(plain)[:60]}")


def arity(operation: str) -> int:
    return 3 if operation == "where" else getattr(np, operation).nin
