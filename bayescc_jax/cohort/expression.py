"""Functions of the expensive columns, as small trees that can be traced and reasoned about."""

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
