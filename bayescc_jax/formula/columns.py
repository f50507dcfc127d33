"""The columns of one table, each found and cleaned once, and what was learnt on the way."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from bayescc_jax.errors import DataError, DataWarning
from bayescc_jax.files import clean_column, describe_rows, find_column
from bayescc_jax.files.cells import tidy
from bayescc_jax.files.columns import clean_with_limits
from bayescc_jax.files.dates import in_days
from bayescc_jax.files.numbers import BelowLimitText


@dataclass
class Report:
    """What the user should be told: choices made for them, and doubts."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Hold the reader's warnings, to be issued and printed with the rest."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DataWarning)
            yield
        for warning in caught:
            if issubclass(warning.category, DataWarning):
                self.warn(str(warning.message))

    def raise_warnings(self) -> None:
        """Issue the warnings, pointing at the caller of the public function that calls this."""
        for text in self.warnings:
            warnings.warn(text, DataWarning, stacklevel=3)


class Columns:
    """A table whose columns are cleaned on first use, so that the others cost and raise nothing.

    Attributes:
        cleaned: The columns read so far, and the derived ones.
        value_labels: For each labelled column, the label of each code.
        below: For each column in which `read_limits` found cells such as "<0.21", which cells they are.
    """

    def __init__(self, table: pd.DataFrame, report: Report) -> None:
        self.table = table
        self.report = report
        self.cleaned: dict[str, pd.Series] = {}
        self.below: dict[str, Bool[np.ndarray, " rows"]] = {}
        self.value_labels: dict[str, Mapping[float, str]] = table.attrs.get("value_labels", {})

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, name: str) -> pd.Series:
        header = self.header(name)
        if header not in self.cleaned:
            with self.report.listening():
                self.cleaned[header] = clean_column(self.table[header])
        return self.cleaned[header]

    def read_limits(self, name: str, limit: float | None = None) -> Bool[np.ndarray, " rows"]:
        """Let a column hold text such as "<0.21", and say which cells do. They then read as their limit.

        Without this call first, such a column is refused. `limit` is for text with no number, as "<LOD".
        """
        header = self.header(name)
        try:
            self[header]
        except BelowLimitText:
            with self.report.listening():
                self.cleaned[header], self.below[header] = clean_with_limits(self.table[header], limit)
        return self.below.get(header, np.zeros(len(self), bool))

    def header(self, name: str) -> str:
        """The table's own spelling of a name."""
        if name in self.cleaned:
            return name
        header = find_column(self.table, name)
        if header != name:
            self.report.note(f"{name!r} is taken to be the column {header!r}.")
        return header

    def gaps(self, name: str) -> Bool[np.ndarray, " rows"]:
        return np.asarray(pd.isna(self[name].array))

    def rows(self, mask: Bool[np.ndarray, " rows"]) -> str:
        """The first rows of a mask, for a message."""
        return describe_rows(self.table, mask)

    def keep(self, mask: Bool[np.ndarray, " rows"]) -> None:
        """Drop the other rows."""
        self.table = self.table[mask]
        self.cleaned = {header: series[mask] for header, series in self.cleaned.items()}
        self.below = {header: cells[mask] for header, cells in self.below.items()}

    def cleaned_table(self) -> pd.DataFrame:
        """The table with its cleaned and derived columns in place."""
        table = self.table.copy(deep=False)
        derived = {name: series.array for name, series in self.cleaned.items() if name not in table.columns}
        for header, series in self.cleaned.items():
            if header not in derived and (table[header].dtype != np.float64 or header in self.value_labels):
                table[header] = series.array
        if derived:
            table = pd.concat([table, pd.DataFrame(derived, table.index)], axis=1)
        labels = {header: each for header, each in self.value_labels.items() if header not in self.cleaned}
        table.attrs = {**self.table.attrs, "value_labels": type(self.value_labels)(labels)}
        return table


class Covariates(Mapping[str, np.ndarray]):
    """The fully observed numeric and categorical columns, read only when asked for."""

    def __init__(self, columns: Columns, hidden: frozenset[str]) -> None:
        self._columns = Columns(columns.table, Report())
        self._columns.cleaned = dict(columns.cleaned)
        self._hidden = hidden

    def __getitem__(self, name: str) -> np.ndarray:
        with suppress(DataError):
            if isinstance(name, str) and self._columns.header(name) not in self._hidden:
                series = self._columns[name]
                if is_factor(series) and not series.hasnans:
                    return series.cat.remove_unused_categories().cat.codes.to_numpy(np.int64)
                given = self._columns.table.get(self._columns.header(name), series)
                if given.dtype.kind in "iub" and not series.hasnans:  # Models index arrays with these.
                    return series.to_numpy(np.int64)
                if not is_date(series) and not series.hasnans:
                    return np.array(as_numbers(series))
        raise KeyError(name)

    def spelling(self, name: str, row: int) -> str:
        """A cell as the user wrote it."""
        return label_of(self._columns[name].iloc[row])

    def __iter__(self) -> Iterator[str]:
        return (
            name for name in dict.fromkeys([*self._columns.table, *self._columns.cleaned]) if name in self
        )

    def __len__(self) -> int:
        return sum(1 for _ in self)


def is_factor(series: pd.Series) -> bool:
    return isinstance(series.dtype, pd.CategoricalDtype)


def is_date(series: pd.Series) -> bool:
    return series.dtype.kind == "M"


def as_numbers(series: pd.Series) -> Float[np.ndarray, " rows"]:
    """Numbers as they are, durations in days, and dates in days since 1970."""
    if is_date(series):
        dates = series.dt.tz_localize(None) if series.dt.tz else series
        return in_days(dates.to_numpy() - np.datetime64("1970-01-01"))
    if series.dtype.kind == "m":
        return in_days(series.to_numpy())
    return series.to_numpy(np.float64, na_value=np.nan) if series.dtype != np.float64 else series.to_numpy()


def label_of(value: Any) -> str:
    """A level as text. A whole number has one spelling, whether a file stores it as 2 or 2.0."""
    if isinstance(value, float | np.floating) and float(value).is_integer() and abs(float(value)) < 1e15:
        return str(int(value))
    return tidy(str(value))
