"""The terms of a formula -> the columns of a design, each a cheap multiplier times an expensive feature."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from bayescc_jax.cohort.expression import Apply, Cheap, Constant, Expensive, Expression
from bayescc_jax.errors import DataError
from bayescc_jax.formula.compiler import Compiler
from bayescc_jax.formula.factors import Coding, Named, code_factor
from bayescc_jax.formula.limits import MAX_CELLS, MAX_TERMS, check_limit
from bayescc_jax.formula.parsing import Term, factors_of
from bayescc_jax.formula.periods import Window
from bayescc_jax.formula.scope import not_finite
from bayescc_jax.formula.trees import product

Block = dict[str, bool]
"""Factors to multiply, and whether each has a column for every level."""


@dataclass(frozen=True)
class Design:
    """Coded terms.

    Attributes:
        columns: For each coefficient, the columns of its factors, whose product it is.
        groups: The coefficients of each term of the formula.
        codings: Each factor by its text.
        windows: When each coefficient applies, which is always unless its term has `period()`.
    """

    columns: dict[str, tuple[Expression, ...]]
    groups: dict[str, tuple[str, ...]]
    codings: dict[str, Coding]
    windows: dict[str, Window]


def code_terms(terms: Sequence[Term], compiler: Compiler, strata: Sequence[Expression] = ()) -> Design:
    """Code factors as formulaic does beside an intercept, but keep the order in which they were written."""
    codings = {factor.text: code_factor(factor, compiler) for factor in factors_of(terms)}
    names = [tuple(factor.text for factor in term) for term in terms]
    # The baseline hazards span the intercept, the strata and the periods of each.
    # A stratum's main effect is kept, to be refused by name.
    absorbed = [name for name in codings if codings[name].categories in strata and (name,) not in names]
    spanned = {frozenset(), *(frozenset({name}) for name in absorbed)}
    spanned |= {each | {name} for each in spanned for name in codings if codings[name].windows}
    timed = {name: window for coding in codings.values() for name, window in (coding.windows or {}).items()}
    blocks = {term: _blocks(term, codings, spanned) for term in sorted(names, key=len)}

    def choices(block: Block) -> list[Named]:
        return [(full and codings[name].full) or codings[name].columns for name, full in block.items()]

    size = sum(math.prod(map(len, choices(block))) for term in names for block in blocks[term])
    check_limit(size, MAX_TERMS, "terms", "Use fewer interactions, or factors with fewer levels.")
    check_limit(size * len(compiler.columns), MAX_CELLS, "rows times terms", "Use fewer terms.")
    columns: dict[str, tuple[Expression, ...]] = {}
    groups, windows = {}, {}
    for term in names:
        group = []
        if not blocks[term]:
            raise DataError(f"{':'.join(term)!r} adds nothing to the strata's baseline hazards. Remove it.")
        for block in blocks[term]:
            # The first factor varies fastest.
            for chosen in itertools.product(*(each.items() for each in reversed(choices(block)))):
                group.append(":".join(name for name, _ in reversed(chosen)))
                if group[-1] in columns:
                    raise DataError(f"The formula has two terms named {group[-1]!r}. Remove or rename one.")
                columns[group[-1]] = tuple(expression for _, expression in reversed(chosen))
                windows[group[-1]] = next((timed[name] for name, _ in chosen if name in timed), Window())
        groups[":".join(term)] = tuple(group)
    return Design(columns, groups, codings, windows)


def matrix_of(named: Named, compiler: Compiler) -> Float[np.ndarray, "rows columns"]:
    """The values of cheap expressions, which must be finite."""
    matrix = np.empty((len(compiler.columns), len(named)), order="F")
    for column, (name, expression) in zip(matrix.T, named.items(), strict=True):
        column[:] = compiler.compute(expression)
        if not np.isfinite(column).all():
            raise not_finite(name, compiler.columns.rows(~np.isfinite(column)))
    return matrix


def split_terms(design: Design, compiler: Compiler) -> tuple[Named, tuple[Expression | None, ...], Named]:
    """Each term's multiplier and feature, and the cheap inputs that the features read."""
    inputs: dict[Expression, int] = {}

    def lower(expression: Expression) -> Expression:
        if isinstance(expression, Constant):
            return expression
        if not compiler.is_expensive(expression):
            return Cheap(inputs.setdefault(expression, len(inputs)))
        if isinstance(expression, Apply):
            return Apply(expression.operation, tuple(map(lower, expression.arguments)))
        return Expensive(expression.column)

    multipliers, features = {}, []
    for name, parts in design.columns.items():
        costly = [part for part in parts if compiler.is_expensive(part)]
        multipliers[name] = product([part for part in parts if part not in costly])
        features.append(lower(product(costly)) if costly else None)
        if costly:
            compiler.known(product(parts), name)
    return multipliers, tuple(features), {_describe(each, compiler): each for each in inputs}


def _blocks(term: tuple[str, ...], codings: dict[str, Coding], spanned: set[frozenset[str]]) -> list[Block]:
    """The fewest blocks that span what this term adds to those before it (the rule of patsy and formulaic).

    A categorical factor spans its contrasts and an intercept, so a term spans one block for each subset
    of them. Two blocks that differ by one factor merge into one in which that factor has every level.
    """
    subsets = itertools.product(*([(name,), ()] if codings[name].full else [(name,)] for name in term))
    fresh = [names for each in subsets if frozenset(names := sum(each, ())) not in spanned]
    spanned.update(map(frozenset, fresh))

    def merge(blocks: list[Block]) -> list[Block]:
        merged: list[Block] = []
        for block in sorted(blocks, key=len):
            for other in merged:
                extra = block.items() - other.items()
                if len(block) == len(other) + 1 and len(extra) == 1:
                    ((name, full),) = extra
                    if codings[name].full and not full:
                        merged = merge(
                            [*(each for each in merged if each is not other), block | {name: True}]
                        )
                        break
            else:
                merged.append(block)
        return merged

    return merge([dict.fromkeys(names, False) for names in fresh])


def _describe(expression: Expression, compiler: Compiler) -> str:
    if isinstance(expression, Apply):
        arguments = ", ".join(_describe(each, compiler) for each in expression.arguments)
        return f"{expression.operation}({arguments})"
    if isinstance(expression, Constant):
        return str(expression.value).removesuffix(".0")
    return compiler.variables[expression.column].name
