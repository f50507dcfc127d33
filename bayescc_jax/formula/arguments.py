"""The arguments beside the formula that name columns or expressions, and the subcohort among them."""

import ast
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import Bool

from bayescc_jax.errors import DataError
from bayescc_jax.files.names import quote
from bayescc_jax.formula.columns import Columns, label_of
from bayescc_jax.formula.compiler import Compiler
from bayescc_jax.formula.parsing import Factor, Term, parse_factor, parse_terms
from bayescc_jax.formula.variables import ANSWERS

_STCASCOH = {"sub-member with no failure": 0, "sub-member who failed": 1, "non subcohort cases": 2}


def as_names(value: Any, argument: str) -> list[str]:
    """One name or several, each once."""
    names = [value] if isinstance(value, str) or not isinstance(value, Iterable) else list(value)
    if value is not None and not all(isinstance(name, str) for name in names):
        raise DataError(f"{argument}= takes names of columns, not {quote(names)}.")
    return [] if value is None else list(dict.fromkeys(map(str, names)))


def dotted_headers(columns: Columns, text: str) -> frozenset[str]:
    """The words such as `age.years` in a text that are columns, not attributes."""
    if "." not in text:
        return frozenset()
    headers = {str(header).strip().casefold() for header in columns.table.columns}
    return frozenset(
        word for word in re.findall(r"[\w.]+", text) if "." in word and word.casefold() in headers
    )


def as_terms(text: str, columns: Columns) -> tuple[Term, ...]:
    """A column's name, which is never code, or else terms such as `np.log1p(fish)` or `age:sex`."""
    if _is_name(text, columns, "(`:*"):
        return ((Factor.column(text),),)
    return parse_terms(text, dotted_headers(columns, text))


def as_factor(text: str, columns: Columns) -> Factor:
    """A column's name, or else an expression such as `sample == 1`."""
    if _is_name(text, columns, "(`=<>"):
        return Factor.column(text)
    return parse_factor(text, dotted_headers(columns, text))


def read_subcohort(text: str, columns: Columns) -> Bool[np.ndarray, " rows"]:
    """Whether each row is in the subcohort."""
    if not isinstance(text, str):
        raise DataError("subcohort= takes the name of a column that is 1 in the subcohort and 0 elsewhere.")
    factor, compiler = as_factor(text, columns), Compiler(columns)
    for name in factor.names:
        if (gaps := columns.gaps(name)).any():
            raise DataError(
                f"The subcohort column {name!r} is missing in {columns.rows(gaps)}. Write 0 for rows outside "
                "the subcohort."
            )
    values, labels = indicator_values(factor.node, compiler)
    if _is_from_stcascoh(factor, labels):
        columns.report.note(
            f"{text!r} is read as Stata's stcascoh writes it: 0 and 1 are the subcohort's non-cases and "
            "cases, and 2 is a case outside it."
        )
        if np.isnan(values).any():  # only the labels are left
            return np.asarray(columns[text].map(lambda label: _STCASCOH[label] < 2), bool)
        return values < 2
    if (other := (values != 0) & (values != 1)).any():
        example = repr(labels[-1]) if np.isnan(values).any() else "1"
        remedy = f'Name the members\' value, as in subcohort="{text} == {example}".'
        if np.isin(values, (0, 1, 2)).all() and (values == 0).any():
            remedy = (
                "Name all the members' values, cases included. If 2 marks the cases outside the subcohort, "
                f'as after Stata\'s stcascoh, write subcohort="{text} < 2". If 0 marks those outside it, '
                f'write subcohort="{text} > 0".'
            )
        raise DataError(
            f"The subcohort {text!r} must be 0/1, true/false or yes/no, but holds {quote(labels, most=6)} "
            f"(see {columns.rows(other)}). {remedy}"
        )
    if not values.any():
        raise DataError(f"No row is in the subcohort {text!r}. Was the wrong column named?")
    return values == 1


def indicator_values(node: ast.expr, compiler: Compiler) -> tuple[np.ndarray, list[str]]:
    """A column that should say yes or no, as numbers (NaN for other text), and its levels."""
    expression = compiler.compile(node)
    values, variable = compiler.compute(expression), compiler.variable(expression)
    if variable and variable.kind == "factor":
        # The words outrank the codes: many files have 1 for yes and 2 for no.
        answers = [ANSWERS.get(label.casefold(), np.nan) for label in variable.labels]
        codes = np.array(variable.codes if variable.codes and np.isnan(answers).any() else answers)
        return codes[values.astype(int)], [variable.labels[k] for k in np.argsort(codes, kind="stable")]
    if variable and variable.labels:
        return values, list(variable.labels)
    return values, [label_of(value) for value in np.unique(values)[:50]]


def _is_from_stcascoh(factor: Factor, labels: list[str]) -> bool:
    """Whether a column has that command's value labels, or its name (R adds an X) and its codes."""
    if not isinstance(factor.node, ast.Name):
        return False
    has_codes = "2" in labels and set(labels) <= {"0", "1", "2"}
    return set(labels) <= set(_STCASCOH) or (has_codes and factor.names[0].lower() in ("_subco", "x_subco"))


def _is_name(text: str, columns: Columns, symbols: str) -> bool:
    if not any(symbol in text for symbol in symbols):
        return True
    try:
        columns.header(text)
    except DataError:
        return False
    return True
