"""The values that a formula starts from: columns as numbers, read alike in the cohort and in new rows."""

import ast
import copy
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from jaxtyping import Float

from bayescc_jax.data.columns import Columns, as_numbers, is_date, is_factor, label_of
from bayescc_jax.data.formula import names_in, text_of
from bayescc_jax.data.reading import numeric_codes
from bayescc_jax.data.reading.names import quote
from bayescc_jax.errors import DataError

Values = Float[np.ndarray, " rows"]


@dataclass(frozen=True)
class Variable:
    """A column, or the result of Python code that has no `Expression`.

    Attributes:
        name: The header, or the code's text.
        kind: A factor's values are the positions of its labels, and a date's are days since 1970.
        labels: The levels of a factor, or the spellings of 0 and 1 in a column such as yes/no.
        codes: The number that the user's file holds for each label, if it has value labels.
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
        elif self.kind == "factor" and numeric_codes(columns.table, columns.header(self.name)) is None:
            # A few rows say too little of a column's type: 'yes' alone may be one level of three.
            series = columns.table[columns.header(self.name)]
        else:
            series = columns[self.name]
        _refuse_gaps(self.name, series.isna().to_numpy(), columns)
        return self._positions(series, columns) if self.kind == "factor" else self._numbers(series, columns)

    def _positions(self, series: pd.Series, columns: Columns) -> Values:
        known = {label_of(code): position for position, code in enumerate(self.codes)}
        known |= {label: position for position, label in enumerate(self.labels)}
        rows, found = pd.factorize(series)
        values = np.array([known.get(label_of(each), -1.0) for each in found], float)[rows]
        if (values < 0).any():
            raise unseen_level(self.name, series[values < 0].unique(), self.labels, columns.rows(values < 0))
        return values

    def _numbers(self, series: pd.Series, columns: Columns) -> Values:
        if is_factor(series) and not is_factor(plain := _numeric_categories(series)):
            series = plain
        if is_factor(series) or is_date(series) != (self.kind == "date"):
            raise DataError(
                f"{self.name!r} held {self.kind}s in the fit, but the new rows have {quote(series.unique())}."
            )
        values = as_numbers(series)
        if self.labels and (unseen := (values != 0) & (values != 1)).any():
            raise unseen_level(self.name, np.unique(values[unseen]), self.labels, columns.rows(unseen))
        return values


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
    raw, numbers = columns.table[header], numeric_codes(columns.table, header)
    if kind == "number" and (raw.dtype.kind not in "iuf" or numbers is not None):
        # Keep the words behind 0 and 1, so that C(smoker) has the level 'yes'.
        zero, one = values == 0, values == 1
        if zero.any() and one.any() and (zero | one | np.isnan(values)).all():
            labels = label_of(raw.iloc[zero.argmax()]), label_of(raw.iloc[one.argmax()])
    codes: tuple[float, ...] = ()
    if labels and numbers is not None:
        codes = tuple(float(numbers.iloc[np.argmax(values == k)]) for k in range(len(labels)))
    elif kind == "factor" and series.cat.categories.dtype.kind in "iuf":
        codes = tuple(map(float, labels))
    return Variable(header, kind, labels, codes), values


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

    scope = {**TRANSFORMS, "pd": pd, "c": lambda *values: list(values)}
    scope |= {name: columns[name].iloc[rows].reset_index(drop=True) for name in names_in(node)}
    try:
        tree = ast.fix_missing_locations(ast.Expression(copy.deepcopy(node)))
        with np.errstate(all="ignore"):
            return eval(compile(tree, "<formula>", "eval"), scope)
    except Exception as error:  # the user's code may raise anything
        raise DataError(f"Cannot evaluate {text_of(node)!r}: {error}.") from error


def as_series(result: Any, name: str, rows: int) -> pd.Series:
    """The result of Python code as one column."""
    result = getattr(result, "__wrapped__", result)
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


def _numeric_categories(series: pd.Series) -> pd.Series:
    with suppress(TypeError, ValueError):
        return series.astype(float)
    return series


def _refuse_gaps(name: str, gaps: np.ndarray, columns: Columns) -> None:
    if gaps.any():
        raise DataError(f"{name!r} is missing in {columns.rows(gaps)} of the new rows. Give it a value.")
