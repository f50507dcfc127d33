"""A factor's Python syntax -> an `Expression`, with every constant that it takes from the cohort frozen."""

import ast
import datetime
import numbers
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from bayescc_jax.cohort.expression import OPERATIONS, Constant, Expression
from bayescc_jax.errors import DataError
from bayescc_jax.files import clean_column
from bayescc_jax.files.names import quote
from bayescc_jax.formula.columns import as_numbers
from bayescc_jax.formula.parsing import called, names_in, text_of
from bayescc_jax.formula.scope import Scope
from bayescc_jax.formula.standards import in_quantiles, per_sd
from bayescc_jax.formula.trees import KNOWN, apply, arity, total
from bayescc_jax.formula.variables import Variable, learn_code

OPERATORS: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Pow: "power",
    ast.FloorDiv: "floor_divide",
    ast.Mod: "remainder",
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
}
SYNONYMS = {
    "absolute": "abs",
    "fabs": "abs",
    "asinh": "arcsinh",
    "pow": "power",
    "mod": "remainder",
    "round": "rint",
    "pmin": "minimum",
    "pmax": "maximum",
    "ifelse": "where",
}
SUPPORTED = (
    "arithmetic, comparisons, np.log, log2, log10, log1p, exp, expm1, sqrt, square, abs, minimum, maximum, "
    "clip, where, tanh, arcsinh, sin and cos, and C(), scale(), center(), per_sd(), quantiles(), "
    "poly(), bs() and cr()"
)


class _UnknownSyntax(Exception):
    """The node has no `Expression` of its own."""


class Compiler(Scope):
    """Translates factors, and gathers the variables that they read as it goes."""

    def compile(self, node: ast.expr) -> Expression:
        """A number, or the level positions of a bare factor."""
        try:
            return self._translate(node)
        except _UnknownSyntax:
            return self._run(node)

    def number(self, node: ast.expr) -> Expression:
        expression = self.compile(node)
        variable = self.variable(expression)
        if variable and variable.codes:
            steps = enumerate(variable.codes)
            return total([apply("multiply", code, apply("equal", expression, k)) for k, code in steps])
        if variable and variable.kind == "factor":
            raise DataError(
                f"{variable.name!r} is categorical ({quote(variable.labels)}), but is used as a number. "
                f"Compare it with a level, as in == {variable.labels[0]!r}, or make the column numeric."
            )
        return expression

    def _run(self, node: ast.expr) -> Expression:
        """Fall back on Python: a summary such as `x.mean()` is a constant, and all else a new variable."""
        names = names_in(node)
        costly = [name for name in names if self.columns.header(name) in self.expensive]
        try:
            result = self.python(node)
        except DataError:
            if not costly:
                raise
            result = None
        if isinstance(result, datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64):
            stamp = pd.Timestamp(result) if isinstance(result, datetime.date) else result
            return Constant(float(as_numbers(pd.Series([stamp]))[0]))
        if isinstance(result, numbers.Real | np.bool_):
            return Constant(_as_float(result, node))
        if costly:
            raise DataError(
                f"{text_of(node)!r} cannot be computed from imputed values of {costly[0]!r}. An expensive "
                f"column supports {SUPPORTED}. Or compute it as a column, and impute that instead."
            )
        if not names:
            raise not_a_number(node)
        self._check_comparisons(node)
        return self._add(*learn_code(node, result, self.columns))

    def _check_comparisons(self, node: ast.expr) -> None:
        """Refuse a comparison that Python gets wrong: it sees yes/no as 1/0, and labels without codes."""
        scratch = Compiler(self.columns)
        for part in ast.walk(node):
            match part:
                case (
                    ast.Compare(ast.Name(name), _, [ast.Constant()])
                    | ast.Compare(ast.Constant(), _, [ast.Name(name)])
                    | ast.Call(ast.Attribute(ast.Name("np"), "isin"), [ast.Name(name), _])
                    | ast.Call(ast.Attribute(ast.Name(name), "isin"), [_])
                ) if name in names_in(node) and scratch.variables[scratch.column(name).column].labels:
                    with suppress(_UnknownSyntax):
                        if np.any(scratch.compute(scratch._translate(part)) != np.asarray(self.python(part))):
                            raise DataError(
                                f"{text_of(node)!r} runs as plain Python, where {text_of(part)!r} does not "
                                "find that level. Compute the term as a column of the data."
                            )

    def _translate(self, node: ast.expr) -> Expression:
        match node:
            case ast.Name(name):
                return self.column(name)
            case ast.Constant(int() | float() as value):
                return Constant(_as_float(value, node))
            case ast.UnaryOp(ast.UAdd(), operand):
                return self.number(operand)
            case ast.UnaryOp(ast.USub(), operand):
                return apply("negative", self.number(operand))
            case ast.UnaryOp(ast.Invert() | ast.Not(), operand):
                return apply("subtract", 1, self._truth(operand))
            case ast.BinOp(left, ast.BitAnd() | ast.BitOr() as operator, right):
                return self._connect(isinstance(operator, ast.BitAnd), [left, right])
            case ast.BoolOp(connective, operands):
                return self._connect(isinstance(connective, ast.And), operands)
            case ast.BinOp(left, operator, right) if type(operator) in OPERATORS:
                return self._apply(OPERATORS[type(operator)], self.number(left), self.number(right))
            case ast.Compare(left, operators, rights):
                result = self._compare(left, operators[0], rights[0])
                for each in zip(rights, operators[1:], rights[1:], strict=False):
                    result = apply("multiply", result, self._compare(*each))
                return result
            case ast.Call(ast.Attribute(owner, "astype"), [ast.Name("float")], []):
                return self.number(owner)
            case ast.Call(ast.Attribute(ast.Compare() as owner, "astype"), [ast.Name("int")], []):
                return self.number(owner)
            case ast.Call(ast.Attribute(owner, "isin"), [levels], []) if names_in(owner) != ("np",):
                return self._compare(owner, ast.In(), levels)
            case ast.Attribute(ast.Attribute(ast.BinOp(_, ast.Sub()) as duration, "dt"), "days"):
                return self._apply("floor", self.number(duration))
            case ast.Call(_, [_, *_]):
                return self._function(node)
        raise _UnknownSyntax

    def _function(self, node: ast.Call) -> Expression:
        function = str(called(node)).removeprefix("np.")
        function = SYNONYMS.get(function, function)
        if function in ("scale", "center", "standardize"):
            return self._standardise(function, node)
        if function == "per_sd":
            return per_sd(node, self.number(node.args[0]), self)
        if function == "quantiles":
            return in_quantiles(node, self.number(node.args[0]), self).number()
        if function in ("C", "factor", "poly", "bs", "cr", "cs", "cc"):
            raise DataError(f"{text_of(node)!r} gives several columns, so it cannot stand in an expression.")
        if node.keywords:
            raise _UnknownSyntax
        match function, node.args:
            case "I", [x]:
                return self.compile(x)
            case "square", [x]:
                return apply("power", self.number(x), 2)
            case "reciprocal", [x]:
                return apply("divide", 1, self.number(x))
            case "exp2" | "exp10", [x]:
                return apply("power", float(function[3:]), self.number(x))
            case "isin", [x, levels]:
                return self._compare(x, ast.In(), levels)
            case "clip", [x, lower, upper]:
                result = self.number(x)
                for operation, bound in (("maximum", lower), ("minimum", upper)):
                    if ast.unparse(bound) != "None":
                        result = apply(operation, result, self.number(bound))
                return result
            case "where", [_, ast.Constant(str()), _] | [_, _, ast.Constant(str())]:
                raise _UnknownSyntax
            case "where", [condition, yes, no]:
                test, first, second = self._truth(condition), self.number(yes), self.number(no)
                if not any(map(self.is_expensive, (test, first, second))):
                    return apply("where", test, first, second)
                otherwise = apply("multiply", apply("subtract", 1, test), second)
                return apply("add", apply("multiply", test, first), otherwise)
            case _, arguments if function in KNOWN and len(arguments) == arity(function):
                return self._apply(function, *map(self.number, arguments))
        raise _UnknownSyntax

    def _apply(self, operation: str, *arguments: Expression) -> Expression:
        if operation not in OPERATIONS and any(map(self.is_expensive, arguments)):
            raise _UnknownSyntax
        return apply(operation, *arguments)

    def _standardise(self, function: str, node: ast.Call) -> Expression:
        from formulaic.transforms import TRANSFORMS

        result = self.number(node.args[0])
        state: dict[str, Any] = {}
        self.call(TRANSFORMS[function], node, self.to_learn_from(result, text_of(node.args[0])), state)
        if state["scale"] is not None and not np.all(state["scale"] > 0):
            raise DataError(
                f"{text_of(node.args[0])!r} is constant, so it cannot be scaled. Remove the term."
            )
        for operation, value in (("subtract", state["center"]), ("divide", state["scale"])):
            if value is not None:
                result = apply(operation, result, _as_float(value, node))
        return result

    def _truth(self, node: ast.expr) -> Expression:
        expression = self.number(node)
        if not np.isin(self.known(expression, text_of(node)), (0, 1)).all():
            raise DataError(f"{text_of(node)!r} is used as true or false, but is not 0 or 1. Compare it.")
        return expression

    def _connect(self, both: bool, operands: Sequence[ast.expr]) -> Expression:
        result = self._truth(operands[0])
        for operand in operands[1:]:
            result = apply("multiply" if both else "maximum", result, self._truth(operand))
        return result

    def _compare(self, left: ast.expr, operator: ast.cmpop, right: ast.expr) -> Expression:
        if isinstance(operator, ast.In | ast.NotIn) and isinstance(right, ast.List | ast.Tuple | ast.Set):
            matches = total([self._compare(left, ast.Eq(), each) for each in right.elts])
            return apply("greater" if isinstance(operator, ast.In) else "equal", matches, 0)
        if type(operator) not in OPERATORS:
            raise _UnknownSyntax
        operation = OPERATORS[type(operator)]
        for side, other, order in ((left, right, 1), (right, left, -1)):
            if isinstance(other, ast.Constant) and names_in(side):
                expression = self.compile(side)
                return self._compare_with(expression, operation, other.value, order)
        sides = self.compile(left), self.compile(right)
        if any(each and each.kind == "factor" for each in map(self.variable, sides)):
            raise _UnknownSyntax
        return apply(operation, *sides)

    def _compare_with(self, expression: Expression, operation: str, value: Any, order: int) -> Expression:
        """Compare with a literal, which may be a level's label, its code or a date."""
        variable = self.variable(expression)
        if variable and variable.codes and isinstance(value, int | float):
            holds = getattr(np, operation)(*(np.array(variable.codes), value)[::order])
            return total([apply("equal", expression, float(k)) for k in np.flatnonzero(holds)])
        if variable and (variable.kind == "factor" or isinstance(value, str)):
            if variable.kind != "date" and operation not in ("equal", "not_equal"):
                raise _UnknownSyntax
            value = self.level(variable, value)
        if not isinstance(value, int | float):
            raise _UnknownSyntax
        return apply(operation, *(expression, _as_float(value, ast.Constant(value)))[::order])

    @staticmethod
    def level(variable: Variable, value: Any) -> float:
        """The number that stands for a level as the user wrote it."""
        if (position := variable.position(value)) is not None:
            return position
        if variable.kind != "factor":
            cleaned = clean_column(pd.Series([value], name=variable.name))
            if cleaned.dtype.kind == ("M" if variable.kind == "date" else "f") and not cleaned.hasnans:
                return float(as_numbers(cleaned)[0])
        holds = f"levels are {quote(variable.labels, most=12)}" if variable.labels else "values are not text"
        raise DataError(f"{variable.name!r} has no level {value!r}. Its {holds}.")


def not_a_number(node: ast.expr) -> DataError:
    return DataError(f"{text_of(node)!r} stands where a number or a column is needed.")


def _as_float(value: Any, node: ast.expr) -> float:
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError) as error:
        raise not_a_number(node) from error
