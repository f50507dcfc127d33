"""Functions of the expensive columns, as small trees that can be traced and reasoned about."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

SMOOTH = frozenset(
    {"add", "subtract", "multiply", "divide", "power", "negative"}
    | {"exp", "expm1", "log", "log2", "log10", "log1p", "sqrt", "tanh", "arcsinh", "sin", "cos"}
)
KINKED = frozenset({"abs", "maximum", "minimum"})
STEPPED = frozenset({"equal", "not_equal", "less", "less_equal", "greater", "greater_equal"})
OPERATIONS = SMOOTH | KINKED | STEPPED
"""Each is the name of a function in both NumPy and `jax.numpy`. Comparisons give 0.0 or 1.0."""


@dataclass(frozen=True)
class Expensive:
    """The value of an expensive column, measured or imputed."""

    column: int


@dataclass(frozen=True)
class Cheap:
    """The value of a cheap input."""

    column: int


@dataclass(frozen=True)
class Constant:
    value: float


@dataclass(frozen=True)
class Apply:
    """One of `OPERATIONS`, applied to its arguments."""

    operation: str
    arguments: tuple["Expression", ...]


Expression = Expensive | Cheap | Constant | Apply


def evaluate(expression: Expression, expensive: Any, cheap: Any, xp: Any) -> Any:
    """Evaluate with NumPy or `jax.numpy`. Indexed by column, the inputs give arrays that broadcast."""
    match expression:
        case Expensive(column):
            return expensive[column]
        case Cheap(column):
            return cheap[column]
        case Constant(value):
            return value
        case Apply("power", (base, Constant(exponent))) if float(exponent).is_integer():
            # An integer power has a finite gradient at zero and below.
            return evaluate(base, expensive, cheap, xp) ** int(exponent)
        case Apply(operation, arguments):
            result = getattr(xp, operation)(*(evaluate(each, expensive, cheap, xp) for each in arguments))
            return 1.0 * result if operation in STEPPED else result


def columns_in(expression: Expression | None) -> frozenset[int]:
    """The expensive columns that an expression reads."""
    match expression:
        case Expensive(column):
            return frozenset({column})
        case Apply(_, arguments):
            return frozenset().union(*map(columns_in, arguments))
    return frozenset()


def degree_in(expression: Expression | None, free: frozenset[int]) -> int:
    """0 if constant in the free columns, 1 if affine, and more otherwise."""
    if not columns_in(expression) & free:
        return 0
    match expression:
        case Expensive():
            return 1
        case Apply("add" | "subtract" | "negative", arguments):
            return max(degree_in(each, free) for each in arguments)
        case Apply("multiply", arguments):
            return sum(degree_in(each, free) for each in arguments)
        case Apply("divide", (numerator, denominator)):
            return degree_in(numerator, free) + 2 * degree_in(denominator, free)
    return 2


def nodes_of(expression: Expression) -> Iterator[Expression]:
    """The expression and all its parts."""
    yield expression
    for argument in expression.arguments if isinstance(expression, Apply) else ():
        yield from nodes_of(argument)


def is_comparison(node: Expression) -> bool:
    return isinstance(node, Apply) and node.operation in STEPPED
