"""One factor of a formula -> its named columns."""

import ast
import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Int

from bayescc_jax.cohort.expression import STEPPED, Apply, Constant, Expression
from bayescc_jax.errors import DataError
from bayescc_jax.files.names import quote
from bayescc_jax.formula.bases import BASES, compile_basis
from bayescc_jax.formula.columns import label_of
from bayescc_jax.formula.compiler import Compiler
from bayescc_jax.formula.compositions import parts_of, ratio_name
from bayescc_jax.formula.encoding import Guard, Strata
from bayescc_jax.formula.limits import MAX_LEVELS, check_limit
from bayescc_jax.formula.parsing import CONTRASTS, Factor, called, text_of
from bayescc_jax.formula.periods import Window, read_windows
from bayescc_jax.formula.standards import in_quantiles
from bayescc_jax.formula.trees import ONE, Slot, apply, product, total

Named = dict[str, Expression]


@dataclass(frozen=True)
class Coding:
    """A factor's columns.

    Attributes:
        columns: Those to use beside an intercept.
        full: Those that span the intercept too, such as one for each level, where `columns` is one fewer.
        categories: The expression whose values are the levels.
        guard: What to check in new rows.
        windows: For `period()`, whose columns are all ones, the times at which each applies.
    """

    columns: Named
    full: Named | None = None
    categories: Expression | None = None
    guard: Guard | None = None
    windows: dict[str, Window] | None = None


def code_factor(factor: Factor, compiler: Compiler) -> Coding:
    node, function = factor.node, called(factor.node)
    if function == "period":
        return _periods(factor, compiler)
    if isinstance(node, ast.Call) and function == "quantiles":
        return _quantiles(factor, node, compiler)
    if isinstance(node, ast.Call) and function == "alr":
        names = [ratio_name(part) for part in parts_of(node, compiler.columns)]
        return Coding({name: compiler.column(name) for name in names})
    if isinstance(node, ast.Call) and function in BASES:
        basis = compile_basis(node, compiler)
        guard = basis.trusted and Guard(text_of(node.args[0]), basis.argument, bounds=basis.trusted)
        named = {f"{factor.text}[{field}]": each for field, each in basis.functions.items()}
        if basis.spans_intercept:
            return Coding(dict(list(named.items())[1:]), full=named, guard=guard)
        return Coding(named, guard=guard)
    if isinstance(node, ast.Call) and function in ("C", "factor"):
        second = "contrasts" if function == "C" else "levels"  # as in R's factor()
        options = dict(zip(("data", second), node.args, strict=False))
        options |= {str(each.arg): each.value for each in node.keywords}
        if not 1 <= len(node.args) <= 2 or not set(options) <= {"data", "contrasts", "levels"}:
            raise DataError(
                f"Cannot read {factor.text!r}. Write C(x), C(x, Treatment('a')) or C(x, levels=[])."
            )
        data = options.pop("data")
        if isinstance(bare := options.get("contrasts"), ast.Name) and bare.id in CONTRASTS:
            options["contrasts"] = ast.Call(bare, [], [])
        chosen = {name: compiler.python(value) for name, value in options.items()}
        if isinstance(data, ast.Call) and called(data) == "quantiles" and "levels" not in chosen:
            return _quantiles(factor, data, compiler, **chosen)
        return _categorical(factor, compiler.compile(data), compiler, **chosen)
    expression = compiler.compile(node)
    variable = compiler.variable(expression)
    if variable and variable.kind == "factor":
        return _categorical(factor, expression, compiler)
    if variable and variable.kind == "date":
        compiler.columns.report.note(f"{factor.text!r} is a date, so its coefficient is per day.")
    return Coding({factor.text: expression})


def code_strata(factors: Sequence[Factor], compiler: Compiler) -> tuple[Strata, Int[np.ndarray, " rows"]]:
    """The combinations of levels that occur, in ascending order, and each row's."""
    codes = np.zeros(len(compiler.columns), np.int64)
    if not factors:
        return Strata(), codes
    expressions, first = [], np.zeros(1, int)
    for factor in factors:
        node = factor.node
        if isinstance(node, ast.Call) and called(node) in ("C", "factor") and node.args:
            node = node.args[0]
        expressions.append(compiler.compile(node))
        levels = np.unique(compiler.known(expressions[-1], factor.text))
        positions = np.searchsorted(levels, compiler.compute(expressions[-1]))
        _, first, codes = np.unique(codes * len(levels) + positions, return_index=True, return_inverse=True)
    keys = np.column_stack([compiler.compute(each)[first] for each in expressions])
    parts = [
        [f"{factor.text}={label}" for label in _labels(each, values, compiler)]
        for factor, each, values in zip(factors, expressions, keys.T, strict=True)
    ]
    labels = tuple(map(", ".join, zip(*parts, strict=True)))
    names = tuple(factor.text for factor in factors)
    return Strata(names, tuple(expressions), tuple(map(tuple, keys.tolist())), labels), codes


def _periods(factor: Factor, compiler: Compiler) -> Coding:
    windows = read_windows(factor, compiler.columns)
    each = {f"{factor.text}[{window.label}]": window for window in windows}
    later = {f"{factor.text}[T.{window.label}]": window for window in windows[1:]}
    return Coding(dict.fromkeys(later, ONE), dict.fromkeys(each, ONE), windows=each | later)


def _quantiles(factor: Factor, node: ast.Call, compiler: Compiler, contrasts: Any = None) -> Coding:
    if not node.args:
        raise DataError(f"Cannot read {factor.text!r}. Write quantiles(x, 4).")
    groups = in_quantiles(node, compiler.number(node.args[0]), compiler)
    indicators = groups.indicators()

    def label(level: Any) -> str:
        for name in {str(level), f"Q{level}"} & set(indicators):
            return name
        raise DataError(f"{factor.text!r} has no group {level!r}. It has {quote(indicators, most=12)}.")

    columns = _contrast(factor, contrasts, indicators, label, compiler)
    full = {f"{factor.text}[{name}]": each for name, each in indicators.items()}
    return Coding(columns, full if len(columns) == len(full) - 1 else None, groups.number())


def _categorical(
    factor: Factor, expression: Expression, compiler: Compiler, contrasts: Any = None, levels: Any = None
) -> Coding:
    if compiler.is_expensive(expression) and not isinstance(expression, Slot) and not _is_truth(expression):
        raise DataError(
            f"{factor.text!r} could take a new level when its column is imputed. Put the expensive column "
            "itself or a comparison inside C(), or compute the categories as a column and impute that."
        )
    values = np.unique(compiler.to_learn_from(expression, factor.text))
    remedy = "If it is a number or an identifier, it should not be a factor; groups can go in strata()."
    check_limit(len(values), MAX_LEVELS, f"levels of {factor.text!r}", remedy)
    found = dict(zip(_labels(expression, values, compiler), values.tolist(), strict=True))
    if len(found) < 2:
        raise DataError(f"{factor.text!r} is constant: its one level is {quote(found)}. Remove the term.")

    def label(level: Any) -> str:
        variable = compiler.variable(expression)
        if label_of(level) in found:
            return label_of(level)
        if variable and variable.labels and isinstance(level, str | int | float):
            value = compiler.level(variable, level)
            if value in values:
                return variable.labels[int(value)]
        raise DataError(f"No row of {factor.text!r} has the level {level!r}. It has {quote(found, most=12)}.")

    if levels is not None:
        order = [label(level) for level in np.array(levels, object).ravel()]
        if sorted(order) != sorted(found):
            raise DataError(f"The levels in {factor.text!r} must name each of {quote(found, most=12)} once.")
        found = {name: found[name] for name in order}
    indicators = {name: apply("equal", expression, value) for name, value in found.items()}
    columns = _contrast(factor, contrasts, indicators, label, compiler)
    full = {f"{factor.text}[{name}]": each for name, each in indicators.items()}
    guard = Guard(factor.text, expression, levels=tuple(found.values()))
    return Coding(columns, full if len(columns) == len(full) - 1 else None, expression, guard)


def _contrast(factor: Factor, contrasts: Any, indicators: Named, label: Any, compiler: Compiler) -> Named:
    from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts

    levels = list(indicators)
    try:
        contrasts = TreatmentContrasts if contrasts is None else contrasts
        contrasts = contrasts() if isinstance(contrasts, type) else copy.copy(contrasts)
        contrasts = contrasts if isinstance(contrasts, Contrasts) else CustomContrasts(contrasts)
        if isinstance(contrasts, TreatmentContrasts):
            if contrasts.base is not TreatmentContrasts().base:
                contrasts.base = label(contrasts.base)
            fields = contrasts.get_coding_column_names(levels)
            (reference,) = set(levels) - set(fields)
            compiler.columns.report.note(f"The reference level of {factor.text} is {reference!r}.")
            return {f"{factor.text}[T.{field}]": indicators[field] for field in fields}
        matrix = contrasts.get_coding_matrix(levels).astype(float)
        form = contrasts.get_factor_format(levels)
    except DataError:
        raise
    except Exception as error:  # the contrasts are any Python value
        raise DataError(f"Cannot use the contrasts in {factor.text!r}: {error}") from error
    return {
        form.format(name=factor.text, field=field): total(
            [product([Constant(weight), indicators[level]]) for level, weight in weights.items() if weight]
        )
        for field, weights in matrix.items()
    }


def _labels(expression: Expression, values: np.ndarray, compiler: Compiler) -> list[str]:
    variable = compiler.variable(expression)
    if variable and variable.labels:
        return [variable.labels[int(value)] for value in values]
    if variable and variable.kind == "date":
        return [str(np.datetime64(round(value * 86400), "s")).removesuffix("T00:00:00") for value in values]
    return [str(bool(value)) if _is_truth(expression) else label_of(value) for value in values]


def _is_truth(expression: Expression) -> bool:
    if not isinstance(expression, Apply):
        return False
    joined = expression.operation in ("multiply", "maximum") and all(map(_is_truth, expression.arguments))
    return joined or expression.operation in STEPPED
