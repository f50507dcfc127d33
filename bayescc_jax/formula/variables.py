"""The values that a formula starts from: columns as numbers, read alike in the cohort and in new rows."""

import ast
import copy
import numbers
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from jaxtyping import Float

from bayescc_jax.errors import DataError
from bayescc_jax.files import numeric_codes
from bayescc_jax.files.names import quote
from bayescc_jax.formula.columns import Columns, as_numbers, is_date, is_factor, label_of
from bayescc_jax.formula.parsing import names_in, text_of

Values = Float[np.ndarray, " rows"]
ANSWERS = dict.fromkeys(["0", "no", "n", "false"], 0.0) | dict.fromkeys(["1", "yes", "y", "true"], 1.0)


@dataclass(frozen=True)
class Variable:
    """A column, or the result of Python code that has no `Expression`.

    Attributes:
        name: The header, or the code's text.
        kind: A factor's values are the positions of its labels, and a date's are days since 1970.
        labels: The levels of a factor, or the spellings of 0 and 1 in a column such as yes/no.
        codes: The number that the user's file holds for each level of a factor, if it has any.
        computed: Whether it comes from Python code.
        code: That code, where it is safe to run on new rows. It is never stored.
    """

    name: str
    kind: Literal["number", "date", "factor"]
    labels: tuple[str, ...] = ()
    codes: tuple[float, ...] = ()
    computed: bool = False
    code: ast.expr | None = None

    def read(self, columns: Columns) -> Values:
        """The values in new rows, which may have no gaps and no unseen level."""
        if self.computed and self.code is None:
            raise DataError(
                f"{self.name!r} cannot be computed for new rows: a saved fit runs no Python code, and code "
                "that depends on other rows cannot be repeated. Make it a column of the data and fit again."
            )
        if self.code is not None:
            for name in names_in(self.code):
                _refuse_gaps(name, columns.gaps(name), columns)
            series = as_series(run_python(self.code, columns), self.name, len(columns))
        elif not self.labels:
            series = columns[self.name]
        else:
            # A few rows say too little of a column's type: 'yes' alone may be one level of three.
            header = columns.header(self.name)
            series, labels = columns.table[header], columns.value_labels.get(header)
            series = series.map(lambda cell: labels.get(cell, cell)) if labels else series
        _refuse_gaps(self.name, series.isna().to_numpy(), columns)
        return self._positions(series, columns) if self.labels else self._numbers(series, columns)

    def position(self, level: Any) -> float | None:
        """The value that stands for a label or a code. Case matters only where it tells levels apart."""
        text, folded = label_of(level), [label.casefold() for label in self.labels]
        if text in self.labels:
            return float(self.labels.index(text))
        if self.kind == "number" and self.labels and text.casefold() in ANSWERS:
            return ANSWERS[text.casefold()]
        if folded.count(text.casefold()) == 1:
            return float(folded.index(text.casefold()))
        is_code = isinstance(level, numbers.Real | np.bool_) and level in self.codes
        return float(self.codes.index(float(level))) if is_code else None

    def _positions(self, series: pd.Series, columns: Columns) -> Values:
        rows, found = pd.factorize(series)
        values = np.array([self.position(each) for each in found], float)[rows]
        if (unseen := np.isnan(values)).any():
            raise unseen_level(self.name, series[unseen].unique(), self.labels, columns.rows(unseen))
        return values

    def _numbers(self, series: pd.Series, columns: Columns) -> Values:
        text = is_factor(series) and series.cat.categories.dtype.kind not in "biuf"
        if text or is_date(series) != (self.kind == "date"):
            raise DataError(
                f"{self.name!r} held {self.kind}s in the fit, but the new rows have {quote(series.unique())}."
            )
        return as_numbers(series)


def unseen_level(name: str, found: Any, labels: Any, rows: str) -> DataError:
    return DataError(
        f"{name!r} is {quote(map(label_of, found))} in {rows}, which the fit has not seen. "
        f"Use one of {quote(labels, most=12)}."
    )


def learn_column(columns: Columns, header: str) -> tuple[Variable, Values]:
    """Describe a column of the cohort, and give its values."""
    series = columns[header]
    kind, labels, values = _describe(series, header, columns)
    if header not in columns.table.columns:
        return Variable(header, kind), values
    if kind == "number":
        labels = _words_for_truth(columns.table[header], values, columns.value_labels.get(header))
    codes: tuple[float, ...] = ()
    if kind == "factor" and header in columns.value_labels:
        with columns.report.listening():
            stored = np.asarray(numeric_codes(columns.table, header))
        codes = tuple(float(stored[np.argmax(values == k)]) for k in range(len(labels)))
    elif kind == "factor" and series.cat.categories.dtype.kind in "biuf":
        codes = tuple(series.cat.remove_unused_categories().cat.categories.astype(float))
    return Variable(header, kind, labels, codes), values


def _words_for_truth(raw: pd.Series, values: Values, value_labels: Any) -> tuple[str, ...]:
    """The words behind 0 and 1, so that `C(smoker)` has the level True."""
    if raw.dtype.kind in "iuf" and value_labels is None:
        return ()
    zero, one = values == 0, values == 1
    if not (zero.any() and one.any() and (zero | one | np.isnan(values)).all()):
        return ()
    cells = raw.iloc[[zero.argmax(), one.argmax()]]
    words = tuple(label_of((value_labels or {}).get(cell, cell)) for cell in cells)
    return words if len(set(words)) == 2 and all(word[:1].isalpha() for word in words) else ()


def learn_code(node: ast.expr, result: Any, columns: Columns) -> tuple[Variable, Values]:
    """Describe the result of Python code on the cohort."""
    name = text_of(node)
    series = as_series(result, name, len(columns))
    kind, labels, values = _describe(series, name, columns)
    if np.isnan(values).any():
        raise DataError(
            f"{name!r} has no value in {columns.rows(np.isnan(values))}. Make it cover every row."
        )
    if series.dtype.kind == "b":
        labels = ("False", "True")
    code = node if _works_row_by_row(node, series, columns) else None
    return Variable(name, kind, labels, computed=True, code=code), values


def run_python(node: ast.expr, columns: Columns, rows: Any = slice(None)) -> Any:
    """Evaluate part of a formula that the user has just passed. Stored text never comes here."""
    from formulaic.transforms import TRANSFORMS

    # formulaic's own exp10 is the tenth power.
    scope = {**TRANSFORMS, "pd": pd, "c": lambda *values: list(values), "exp10": lambda x: 10.0**x}
    scope |= {name: columns[name].iloc[rows].reset_index(drop=True) for name in names_in(node)}
    try:
        tree = ast.fix_missing_locations(ast.Expression(copy.deepcopy(node)))
        with np.errstate(all="ignore"):
            return eval(compile(tree, "<formula>", "eval"), scope)
    except Exception as error:  # the user's code may raise anything
        raise DataError(f"Cannot evaluate {text_of(node)!r}: {error}.") from error


def as_series(result: Any, name: str, rows: int) -> pd.Series:
    """The result of Python code as one column."""
    result = getattr(result, "__wrapped__", result)  # formulaic's transforms return a proxy
    if getattr(result, "shape", None) != (rows,):
        raise DataError(f"{name!r} must give one value for each row. Compute it as columns of the data.")
    series = pd.Series(result)
    if series.dtype.kind in "biufmM" or is_factor(series):
        return series
    return series.astype(str).where(series.notna()).astype("category")


def _describe(
    series: pd.Series, name: str, columns: Columns
) -> tuple[Literal["number", "date", "factor"], tuple[str, ...], Values]:
    if is_factor(series):
        codes, categories = series.cat.codes.to_numpy(), series.cat.categories
        used = np.bincount(codes[codes >= 0], minlength=len(categories)) > 0
        labels = tuple(map(label_of, categories[used]))
        if len(set(labels)) < len(labels):
            raise DataError(f"{name!r} has different levels that are spelt alike. Recode them.")
        return "factor", labels, np.append(np.cumsum(used) - 1.0, np.nan)[codes]
    values = as_numbers(series)
    if np.isinf(values).any():
        raise DataError(
            f"{name!r} is infinite in {columns.rows(np.isinf(values))}. Correct these values, or make them "
            "missing."
        )
    return "date" if is_date(series) else "number", (), values


def _works_row_by_row(node: ast.expr, series: pd.Series, columns: Columns) -> bool:
    """Whether parts of the cohort give the values that the whole gave, as `pd.qcut` would not."""
    for rows in (slice(0, 1), slice(-1, None), slice(1, 2000, 2)):
        expected = series.iloc[rows]
        try:
            found = as_series(run_python(node, columns, rows), "", len(expected))
        except DataError:
            return False
        if series.dtype.kind == found.dtype.kind == "f":
            if not np.allclose(found, expected, rtol=1e-12, atol=0):
                return False
        elif found.tolist() != expected.tolist():
            return False
    return True


def _refuse_gaps(name: str, gaps: np.ndarray, columns: Columns) -> None:
    if gaps.any():
        raise DataError(f"{name!r} is missing in {columns.rows(gaps)} of the new rows. Give it a value.")
