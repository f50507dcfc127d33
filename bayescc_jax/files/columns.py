"""One column -> numbers, dates or a factor."""

import re
import unicodedata
import warnings
from collections import Counter
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pandas as pd
from jaxtyping import Bool
from pandas.api import types

from bayescc_jax.errors import DataError, DataWarning
from bayescc_jax.files.cells import MISSING, as_number, is_missing, shows_decimal_comma, stated_limit
from bayescc_jax.files.dates import in_days, read_dates, warn_of_placeholder_dates
from bayescc_jax.files.labels import apply_labels, labels_of
from bayescc_jax.files.names import quote
from bayescc_jax.files.numbers import (
    FEW_CODES,
    read_numbers,
    read_plain_numbers,
    warn_of_missing_codes,
)
from bayescc_jax.files.text import TextColumn

_NO, _YES = {"false", "no", "0"}, {"true", "yes", "1"}
# Initials count only as a pair: a lone F is more likely a sex, and a lone T a genotype.
_LETTERS: list[set[str]] = [set(), {"f", "t"}, {"n", "y"}]
_STRAY_SHARE = 0.05
_GENOTYPE = re.compile(r"(?:([a-z])/?\1)+", re.IGNORECASE)  # Aa and aa are not AA misspelt.


def clean_column(series: pd.Series) -> pd.Series:
    """A column of `as_table` as float64, datetime64 or a Categorical, with the same index and name.

    Booleans, true/false and yes/no are 0/1, durations are days, and times with a zone are UTC. A Categorical
    keeps its order and loses its unused levels; other levels are sorted. Infinite values are left in.

    Raises:
        DataError: If numbers or dates are ambiguous, or mixed with other text, or a level is misspelt.

    Examples:
        >>> clean_column(pd.Series([" 1,5", "NA", "12"], name="crp")).tolist()
        [1.5, nan, 12.0]
    """
    if doubt := series.attrs.get("doubts", {}).get(series.name):
        _warn(doubt)
    if (labels := labels_of(series)) is not None:
        return apply_labels(series, labels)
    cleaned = _convert(series, series.attrs.get("decimal_comma", False))
    if cleaned.dtype.kind == "f":
        warn_of_missing_codes(cleaned)
    elif cleaned.dtype.kind == "M":
        warn_of_placeholder_dates(cleaned)
    return cleaned


def clean_with_limits(series: pd.Series, limit: float | None) -> tuple[pd.Series, Bool[np.ndarray, " rows"]]:
    """A column of numbers with each cell such as "<0.21" read as its limit, and which cells those are.

    Args:
        series: A column for which `clean_column` raises `BelowLimitText`.
        limit: That of the cells that state none, such as "<LOD".

    Examples:
        >>> numbers, below = clean_with_limits(pd.Series([1.5, "<0,21", None, "<LOD"], name="crp"), 0.1)
        >>> numbers.tolist(), below.tolist()
        ([1.5, 0.21, nan, 0.1], [False, True, False, True])
    """
    column = TextColumn.from_series(series)
    stated = [stated_limit(cell) for cell in column.cells]
    below, unstated = np.array([text is not None for text in stated]), np.array([t == "" for t in stated])
    if unstated.any() and limit is None:
        raise DataError(
            f"{column.name!r} has {column.locate(unstated)}, which does not say what the limit is. Give it "
            f"as in below_limit={{{column.name!r}: 0.2}}, or write it in each cell, as in '<0.2'."
        )
    decimal_comma = series.attrs.get("decimal_comma", False)
    exact = _read_text(column.without(below.tolist()), decimal_comma)
    warn_of_missing_codes(exact)
    # Read apart from the numbers: in a spreadsheet only the typed text shows the local decimal mark.
    limits = replace(column, cells=[text or "" for text in stated]).without([not text for text in stated])
    decimal_comma |= shows_decimal_comma("\n".join(["", *column.cells]), "\n")
    numbers = np.where(limits.codes >= 0, _read_text(limits, decimal_comma), exact)
    numbers[np.append(unstated, False)[column.codes]] = limit
    return pd.Series(numbers, series.index, name=series.name), np.append(below, False)[column.codes]


def _convert(series: pd.Series, decimal_comma: bool) -> pd.Series:
    dtype = series.dtype
    if dtype == np.float64:
        return series
    if isinstance(dtype, pd.ArrowDtype):
        plain = series.array.__arrow_array__().to_pandas(date_as_object=False)
        return _convert(plain.set_axis(series.index).rename(series.name), decimal_comma)
    if isinstance(dtype, pd.CategoricalDtype):
        return _declared_factor(series)
    if isinstance(dtype, pd.PeriodDtype):
        return series.dt.to_timestamp()
    if dtype.kind == "c":
        raise DataError(f"{series.name!r} holds complex numbers. Pass their real part.")
    if dtype.kind == "M":
        return series if series.dt.tz is None else series.dt.tz_convert(None)
    held = types.infer_dtype(series) if dtype == np.object_ else None
    if dtype.kind == "m":
        return pd.Series(in_days(series.to_numpy()), index=series.index, name=series.name)
    if held == "timedelta":  # One by one: Python's durations have a wider range than pandas's.
        return series.map(lambda span: np.nan if pd.isna(span) else span / timedelta(days=1)).astype(float)
    if dtype.kind in "biuf" or held in ("floating", "mixed-integer-float", "boolean"):
        values = series.to_numpy(dtype="float64", na_value=np.nan)
        return pd.Series(values, index=series.index, name=series.name)
    return _read_text(TextColumn.from_series(series), decimal_comma)


def _read_text(column: TextColumn, decimal_comma: bool) -> pd.Series:
    present = column.without([is_missing(cell) for cell in column.cells])
    if not decimal_comma and (plain := read_plain_numbers(present)) is not None:
        return plain
    words = [cell.lower() for cell in present.cells]
    if set(words) - _NO - _YES in _LETTERS:
        return present.expand(np.array([word in _YES or word in ("t", "y") for word in words], dtype=float))
    if (dates := read_dates(present)) is not None:
        return dates
    if (numbers := read_numbers(present, decimal_comma=decimal_comma)) is not None:
        return numbers
    levels = column.without([cell in MISSING for cell in column.cells])
    _warn_if_na_is_a_code(column, levels.cells)
    _warn_of_doubtful_levels(levels)
    return _factor(levels, sorted(levels.cells))


def _declared_factor(series: pd.Series) -> pd.Series:
    """A Categorical is taken at its word, unless it is plainly a measurement that was read as text."""
    series = series.cat.remove_unused_categories()
    if types.infer_dtype(series.cat.categories) not in ("string", "mixed", "mixed-integer"):
        return series
    column = TextColumn.from_series(series)
    column = column.without([not cell for cell in column.cells])
    values = np.array([as_number(cell.replace(",", ".")) for cell in column.cells])
    numbers = values[np.isfinite(values)]
    are_codes = (numbers == np.round(numbers)).all() and (len(numbers) == len(values) or len(numbers) <= 50)
    if len(numbers) > FEW_CODES and not are_codes:
        return _read_text(column, decimal_comma=False)
    _warn_of_doubtful_levels(column)
    return _factor(column, column.cells)


def _factor(column: TextColumn, levels: list[str]) -> pd.Series:
    positions = {level: position for position, level in enumerate(levels)}
    codes = np.array([*(positions[cell] for cell in column.cells), -1])[column.codes]
    return pd.Series(pd.Categorical.from_codes(codes, levels), index=column.index, name=column.name)


def _warn_if_na_is_a_code(column: TextColumn, levels: list[str]) -> None:
    """Beside EU and AS, NA may be North America; beside the genotypes AA and AG it is just missing."""
    are_codes = all(len(level) == 2 and level.isalpha() and level.isupper() for level in levels)
    if "NA" in column.cells and are_codes and len(set("".join(levels)) - set("ACGT")) > 1:
        where = column.locate(np.array([cell == "NA" for cell in column.cells]))
        _warn(f"{column.name!r} has {where}, which is read as missing. If it is a level, rename it.")


def _warn_of_doubtful_levels(column: TextColumn) -> None:
    like_missing = np.array([is_missing(cell) for cell in column.cells], dtype=bool)
    if like_missing.any():
        _warn(
            f"{column.name!r} has {column.locate(like_missing)}, which is read as a level. If it means "
            "missing, leave those cells empty."
        )
    folded = [unicodedata.normalize("NFKC", cell).casefold().rstrip(".,;") for cell in column.cells]
    spellings = Counter(folded)
    if len(spellings) == len(folded):
        return
    # Point to the rarer spellings, which are the likely slips.
    counts = np.bincount(column.codes[column.codes >= 0], minlength=len(folded))
    usual = {folded[position]: column.cells[position] for position in np.argsort(counts, kind="stable")}
    rare = np.array([cell != usual[key] for cell, key in zip(column.cells, folded, strict=True)])
    meant = [usual[key] for key in folded]
    finding = (
        f"{column.name!r} has levels that differ only in case or form: {column.locate(rare, most=8)}, beside "
        f"{quote(dict.fromkeys(np.array(meant)[rare]), most=8)}."
    )
    # A level of a few rows would fail much later, as a term that cannot be estimated.
    is_stray = rare & (counts <= _STRAY_SHARE * counts[[column.cells.index(cell) for cell in meant]])
    if not all(_GENOTYPE.fullmatch(cell) for cell in column.select(is_stray)):
        raise DataError(f"{finding} Spell each level one way, or give different levels different names.")
    _warn(f"{finding} They are kept apart; if they are one level, spell it one way.")


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)
