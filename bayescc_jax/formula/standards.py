"""`per_sd(x)` and `quantiles(x, k)`, whose constants are the cohort's and not a case-enriched sample's."""

import ast
from typing import NamedTuple

import numpy as np

from bayescc_jax.cohort.expression import Expression
from bayescc_jax.errors import DataError
from bayescc_jax.formula.limits import MAX_GROUPS
from bayescc_jax.formula.parsing import text_of
from bayescc_jax.formula.quantiles import QuantileGroups, find_groups, weighted_sd
from bayescc_jax.formula.scope import Scope
from bayescc_jax.formula.trees import apply, compute, variables_in
from bayescc_jax.formula.variables import Values


class _Distribution(NamedTuple):
    """The values of an expression in the people who stand for the cohort, with their weights."""

    values: np.ndarray
    weights: np.ndarray
    source: str


def per_sd(node: ast.Call, x: Expression, scope: Scope) -> Expression:
    if len(node.args) != 1 or node.keywords:
        raise DataError(f"Cannot read {text_of(node)!r}. Write per_sd(x) or per_sd(np.log(x)).")
    cohort = _distribution(node, x, scope, ranked=False)
    sd = float(weighted_sd(cohort.values, cohort.weights))
    scope.columns.report.note(
        f"{text_of(node)} is in units of {sd:.4g}, the cohort's standard deviation of "
        f"{text_of(node.args[0])}, {cohort.source}."
    )
    return apply("divide", x, sd)


def in_quantiles(node: ast.Call, x: Expression, scope: Scope) -> QuantileGroups:
    text, options = text_of(node), [*node.args[1:], *(each.value for each in node.keywords)]
    is_plain = len(options) == 1 and all(each.arg == "k" for each in node.keywords)
    groups = scope.python(options[0]) if is_plain else None
    if not isinstance(groups, int) or not 2 <= groups <= MAX_GROUPS:
        raise DataError(f"Cannot read {text!r}. Write quantiles(x, 4), with 2 to {MAX_GROUPS} groups.")
    cohort, variable = _distribution(node, x, scope, ranked=True), text_of(node.args[0])
    found = scope.quantiles[text] = find_groups(text, variable, x, cohort.values, cohort.weights, groups)
    report = scope.columns.report
    report.note(
        f"{text} cuts {variable} at {', '.join(f'{cut:.4g}' for cut in found.cuts)}, the cohort's quantiles, "
        f"{cohort.source}. A value at a cut is in the lower group."
    )
    if len(found.labels) < groups:
        report.note(
            f"Ties in {variable} leave {text} with {len(found.labels)} groups, which hold "
            f"{', '.join(f'{share:.0%}' for share in found.shares)} of the cohort."
        )
    return found


def values_of(expression: Expression, scope: Scope, ranked: bool) -> Values:
    """In each row, NaN if unmeasured. If `ranked`, values below any limit are tied as the lowest."""
    read = {slot: scope.values[slot] for slot in variables_in(expression)}
    if ranked:
        read = {slot: np.where(_below(slot, scope), np.nanmin(each), each) for slot, each in read.items()}
    values = compute(expression, read, len(scope.columns))
    return np.where(np.any([*map(np.isnan, read.values())], axis=0), np.nan, values)


def _below(slot: int, scope: Scope) -> np.ndarray | bool:
    return scope.columns.below.get(scope.variables[slot].name, False)


def _distribution(node: ast.Call, x: Expression, scope: Scope, ranked: bool) -> _Distribution:
    """From each person's earliest row."""
    text, name, first = text_of(node), text_of(node.args[0]), scope.people.first
    if scope.represent is None:
        raise DataError(f"{text!r} depends on the sampling, so it can stand only in a term or an auxiliary.")
    scope.to_learn_from(x, name)
    values = values_of(x, scope, ranked)[first]
    weights, source = scope.represent(~np.isnan(values))
    values = values[weights > 0]
    remark = "" if scope.people.have_one_row else ", as of each person's first row"
    if any(np.any(_below(slot, scope)) for slot in variables_in(x)):
        remark += ", with low values " + ("ranked lowest" if ranked else "taken at their limit")
    if len(np.unique(values)) < 2:
        raise DataError(
            f"{name!r} does not vary among the {len(values):,} people who stand for the cohort{remark}, so "
            f"{text!r} has no meaning. Write the term with numbers of your own, as in I(x / 2) or I(x > 3)."
        )
    return _Distribution(values, weights[weights > 0], source + remark)
