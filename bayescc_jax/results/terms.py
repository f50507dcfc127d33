"""Which coefficients a user's name means, and what their expressions are functions of."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from bayescc_jax.cohort.expression import Apply, Cheap, Expression
from bayescc_jax.errors import DataError
from bayescc_jax.files.names import fold, quote
from bayescc_jax.formula.encoding import Encoding
from bayescc_jax.formula.parsing import words_in
from bayescc_jax.formula.trees import compute, variables_in

ARGUMENT = Cheap(-1)
"""Stands for the expression that `in_terms_of` replaced."""


def slot_of(encoding: Encoding, column: Any) -> int:
    """The position among the encoding's variables of a column that some term reads."""
    names = {encoding.variables[slot].name: slot for slot in slots_read(encoding.expressions)}
    folded = {fold(name): slot for name, slot in names.items()}
    if (slot := names.get(str(column), folded.get(fold(str(column).strip("`"))))) is None:
        raise DataError(f"No term reads a column {column!r}. Choose among {quote(names, most=12)}.")
    name = encoding.variables[slot].name
    for other in (each for each in encoding.variables if each.computed and each.name != name):
        if name in words_in(other.name):
            raise DataError(
                f"{other.name!r} is Python code that also reads {name!r}, so the effect of {name!r} cannot "
                "be traced. Compare rows with fit.contrast, or name the terms themselves."
            )
    return slot


def slots_read(expressions: Iterable[Expression]) -> list[int]:
    return sorted(frozenset().union(*map(variables_in, expressions)))


def reading(encoding: Encoding, slots: Iterable[int]) -> list[int]:
    """The coefficients whose terms read any of these variables."""
    wanted = set(slots)
    return [k for k, expression in enumerate(encoding.expressions) if variables_in(expression) & wanted]


def coefficients_named(encoding: Encoding, names: Any, whole_columns: bool = False) -> list[int]:
    """The coefficients of one name or several: a term's own, or all that read a column.

    A name that is both means the term, unless `whole_columns`.
    """

    def of_column(name: str) -> Iterable[int]:
        return reading(encoding, [slot_of(encoding, name)])

    def named(name: str) -> Iterable[int]:
        spellings = {":".join(reversed(factors_in(each))): each for each in encoding.term_groups}
        term = name if name in encoding.term_groups else spellings.get(name, name)
        columns = {fold(encoding.variables[slot].name) for slot in slots_read(encoding.expressions)}
        is_term = term in encoding.term_groups or term in encoding.terms
        if fold(name.strip("`")) in columns and (whole_columns or not is_term):
            return of_column(name)
        return encoding.positions(term)

    listed = list(names) if isinstance(names, list | tuple | set) else [names]
    if not listed:
        raise DataError(f"No term is named. Choose among {quote(encoding.term_groups, most=12)}.")
    return sorted({position for name in listed for position in named(str(name))})


def factors_in(term: str) -> list[str]:
    """A term's name, cut at the colons that are outside brackets and quotes."""
    parts, depth, quoted = [""], 0, False
    for character in term:
        quoted ^= character == "`"
        depth += (not quoted) * ((character in "([") - (character in ")]"))
        if character == ":" and not depth and not quoted:
            parts.append("")
        else:
            parts[-1] += character
    return parts


def parts_of(expression: Expression) -> Iterator[Expression]:
    """An expression and all that are inside it, from the outside in."""
    yield expression
    if isinstance(expression, Apply):
        for argument in expression.arguments:
            yield from parts_of(argument)


def in_terms_of(expression: Expression, inner: Expression) -> Expression | None:
    """The expression as a function of `ARGUMENT`, put in place of `inner`; None if it reads anything else."""

    def replaced(part: Expression) -> Expression:
        if part == inner:
            return ARGUMENT
        return (
            Apply(part.operation, tuple(map(replaced, part.arguments))) if isinstance(part, Apply) else part
        )

    return found if variables_in(found := replaced(expression)) == {ARGUMENT.column} else None


def evaluated(
    expressions: Iterable[Expression | None], values: Mapping[int, Any], rows: int
) -> Float[np.ndarray, "rows expressions"]:
    """Expressions at given values of their variables. One that is None is zero."""
    return np.column_stack([np.zeros(rows) if e is None else compute(e, values, rows) for e in expressions])
