"""formulaic's polynomial and spline bases, rewritten exactly as expressions.

Each basis function is a polynomial between knots, so a few of its values on each piece determine it.
The expression then needs no call to formulaic, for imputed values or in a saved fit.
"""

import ast
import copy
import inspect
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from bayescc_jax.cohort.expression import Constant, Expression
from bayescc_jax.errors import DataError
from bayescc_jax.formula.compiler import Compiler
from bayescc_jax.formula.limits import MAX_DEGREE, MAX_SPLINE_COLUMNS, check_limit
from bayescc_jax.formula.parsing import called, text_of
from bayescc_jax.formula.trees import apply, total

BASES = ("poly", "bs", "cr", "cs", "cc")
NEGLIGIBLE = 1e-11
Functions = Callable[[Float[np.ndarray, " points"]], Float[np.ndarray, "points functions"]]


class Basis(NamedTuple):
    """A basis.

    Attributes:
        functions: By formulaic's field names.
        argument: What they are functions of.
        trusted: The range outside which they run wild, if any.
        spans_intercept: Whether they sum to one, so that the first is left out beside an intercept.
    """

    functions: dict[str, Expression]
    argument: Expression
    trusted: tuple[float, float] | None = None
    spans_intercept: bool = False


def compile_basis(node: ast.Call, compiler: Compiler) -> Basis:
    from formulaic.transforms import TRANSFORMS

    name, text = str(called(node)), text_of(node)
    transform: Any = TRANSFORMS[name]
    options = _options(node, transform, compiler)
    x = compiler.number(node.args[0])
    values = compiler.to_learn_from(x, text_of(node.args[0]))
    degree = options.get("degree", 1 if name == "poly" else 3)
    if np.ptp(values) == 0 or (name == "poly" and len(np.unique(values)) <= degree):
        raise DataError(f"{text_of(node.args[0])!r} has too few distinct values for {text!r}. Simplify it.")
    if options.get("raw"):
        return Basis({str(k): apply("power", x, k + 1) if k else x for k in range(degree)}, x)

    node = copy.deepcopy(node)
    if name in ("cr", "cs", "cc") and "constraints" not in options:
        # Unconstrained, the functions sum to one, which the baseline hazard already holds.
        node.keywords.append(ast.keyword("constraints", ast.Constant("center")))
        if name != "cc" and options.get("df") == 1:
            raise DataError(f"{text!r} is a straight line. Write {text_of(node.args[0])} alone, or raise df.")
    if name == "bs" and "extrapolation" not in options:
        node.keywords.append(ast.keyword("extrapolation", ast.Constant("extend")))
    state: dict[str, Any] = {}
    fitted = compiler.call(transform, node, values, state)

    def functions(points: np.ndarray) -> np.ndarray:
        result = compiler.call(transform, node, points, state)
        return np.asarray(result) if name == "poly" else np.column_stack(list(result.values()))

    if name == "poly":
        return Basis(_polynomials(x, functions, values, degree), x)

    knots = np.unique(state["knots"])
    if not len(fitted) or not np.isfinite(knots).all() or sorted(state["knots"]) != state["knots"]:
        raise DataError(f"{text!r} needs at least one column, and ascending knots inside its bounds.")
    lower, upper = float(knots[0]), float(knots[-1])
    argument = x
    if options.get("extrapolation") == "clip":
        argument = apply("minimum", apply("maximum", x, lower), upper)
    elif options.get("cyclic", name == "cc"):
        if compiler.is_expensive(x):
            raise DataError(f"{text!r} is cyclic, which an expensive column does not support. Use cr().")
        argument = apply("add", lower, apply("remainder", apply("subtract", x, lower), upper - lower))
    pieces = _splines(argument, functions, knots, degree, linear_tails=name != "bs")
    named = dict(zip(map(str, fitted), pieces, strict=True))
    wild = name == "bs" and options.get("extrapolation", "raise") == "raise"
    return Basis(named, x, (lower, upper) if wild else None, bool(options.get("include_intercept")))


def _options(node: ast.Call, transform: Callable[..., Any], compiler: Compiler) -> dict[str, Any]:
    """The options by name, checked before formulaic spends time on them."""
    text = text_of(node)
    options = dict(zip(list(inspect.signature(transform).parameters)[1:], node.args[1:], strict=False))
    options |= {str(each.arg): each.value for each in node.keywords}
    values = {name: compiler.python(value) for name, value in options.items()}
    if not node.args:
        raise DataError(f"{text!r} needs a column as its first argument.")
    for name, limit in (("degree", MAX_DEGREE), ("df", MAX_SPLINE_COLUMNS)):
        if name in values:
            if not isinstance(values[name], int) or values[name] < 1:
                raise DataError(f"{name} must be a positive whole number in {text!r}.")
            check_limit(values[name], limit, f"degrees in {text!r}", "Use fewer.")
    check_limit(np.size(values.get("knots", ())), MAX_SPLINE_COLUMNS, f"knots in {text!r}", "Use fewer.")
    if values.get("extrapolation", "raise") not in ("raise", "extend", "clip"):
        raise DataError(f"extrapolation must be 'extend' or 'clip' in {text!r}.")
    return values


def _polynomials(
    x: Expression, functions: Functions, values: np.ndarray, degree: int
) -> dict[str, Expression]:
    centre, width = values.mean(), 3 * values.std()
    points = np.polynomial.chebyshev.chebpts1(degree + 1)
    coefficients = np.linalg.solve(np.vander(points, increasing=True), functions(centre + width * points))
    u = apply("divide", apply("subtract", x, centre), width)
    return {str(k): _horner(u, coefficients[: k + 1, k - 1]) for k in range(1, degree + 1)}


def _splines(
    x: Expression, functions: Functions, knots: np.ndarray, degree: int, linear_tails: bool
) -> list[Expression]:
    """Each function as its value at the first knot plus its rise over each piece that x has entered."""
    points = (1 + np.polynomial.chebyshev.chebpts1(degree + 1)) / 2
    vandermonde = np.vander(points, increasing=True)
    pieces = [np.linalg.solve(vandermonde, functions(a + (b - a) * points)) for a, b in pairwise(knots)]
    parts: list[list[Expression]] = [[Constant(float(start))] for start in pieces[0][0]]

    def add(u: Expression, coefficients: np.ndarray) -> None:
        for part, rise in zip(parts, coefficients.T, strict=True):
            if np.abs(rise).max() > NEGLIGIBLE:
                part.append(apply("multiply", u, _horner(u, rise)))

    widths = np.diff(knots)
    for k, piece in enumerate(pieces):
        u = apply("divide", apply("subtract", x, knots[k]), widths[k])
        if k == 0 and linear_tails:
            add(apply("minimum", u, 0), piece[1:2])
        if k == len(pieces) - 1 and linear_tails:
            add(apply("maximum", apply("subtract", u, 1), 0), np.arange(degree + 1)[None] @ piece)
        if k > 0:
            # A knot that is repeated often enough breaks the function.
            jump = piece[0] - pieces[k - 1].sum(axis=0)
            add(apply("greater_equal", x, knots[k]), np.where(np.abs(jump) > 1e-7, jump, 0)[None])
        if k > 0 or linear_tails:
            u = apply("maximum", u, 0)
        if k < len(pieces) - 1 or linear_tails:
            u = apply("minimum", u, 1)
        add(u, piece[1:])
    return [total(part) for part in parts]


def _horner(u: Expression, coefficients: np.ndarray) -> Expression:
    result: Expression = Constant(float(coefficients[-1]))
    for coefficient in coefficients[-2::-1]:
        result = apply("add", coefficient, apply("multiply", u, result))
    return result
