"""Dates stored as text."""

import re
import warnings

import numpy as np
import pandas as pd

from bayescc_jax.data.reading.cells import date_parts
from bayescc_jax.data.reading.names import describe_rows
from bayescc_jax.data.reading.text import TextColumn
from bayescc_jax.errors import DataError, DataWarning

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_CLOCK = re.compile(r"(\d\d?)(:\d\d(?::\d\d(?:\.\d+)?)?) ?([AP]M)? ?(Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?")
_REMEDY = "Write the dates as year-month-day, such as 2004-03-01."
# What spreadsheets and databases write for "no date".
_ORIGINS = np.array(["1899-12-30", "1899-12-31", "1900-01-01"], dtype="datetime64[D]")


def read_dates(column: TextColumn) -> pd.Series | None:
    """The column as dates, or None if it is not mostly dates. Times with a zone become UTC."""
    found = [date_parts(cell) for cell in column.cells]
    is_date = np.array([parts is not None for parts in found], dtype=bool)
    # Few rows may have a date, as when the living have a dash for their date of death.
    if not is_date.any() or max(column.share(is_date), is_date.mean()) < 0.5:
        return None
    if not is_date.all():
        raise DataError(
            f"{column.name!r} holds dates but also {column.locate(~is_date)}. {_REMEDY} "
            "Leave the cell empty if the date is missing."
        )
    dates = [parts for parts in found if parts is not None]
    short = np.array([len(parts["year"]) == 2 for parts in dates])
    if short.any():
        raise DataError(
            f"{column.name!r} has dates with two-digit years, which are ambiguous: {column.locate(short)}. "
            f"{_REMEDY}"
        )
    day_first = _is_day_first(column, dates)
    stamps = pd.to_datetime(
        [_as_iso(parts, day_first) for parts in dates], format="ISO8601", utc=True, errors="coerce"
    )
    if stamps.hasnans:
        raise DataError(f"{column.name!r} has impossible dates: {column.locate(stamps.isna())}. {_REMEDY}")
    return column.expand(stamps.tz_localize(None).to_numpy())


def _is_day_first(column: TextColumn, dates: list[dict[str, str]]) -> bool:
    """One number above 12 settles the order for the whole column."""
    first, second = (np.array([int(parts.get(key, 0)) for parts in dates]) for key in ("first", "second"))
    day_first, month_first = first > 12, second > 12
    if day_first.any() and month_first.any():
        raise DataError(
            f"{column.name!r} mixes day-first dates ({column.locate(day_first)}) and month-first dates "
            f"({column.locate(month_first)}). {_REMEDY}"
        )
    if not day_first.any() and not month_first.any() and (first != second).any():
        raise DataError(
            f"{column.name!r} has ambiguous dates, which could be day-first or month-first: "
            f"{column.locate(first != second)}. {_REMEDY}"
        )
    return bool(day_first.any())


def _as_iso(parts: dict[str, str], day_first: bool) -> str | None:
    keys = ("day", "month") if "day" in parts else ("first", "second") if day_first else ("second", "first")
    day, month = (parts[key] for key in keys)
    number = int(month) if month.isdigit() else _MONTHS.index(month[:3].lower()) + 1
    clock = _CLOCK.fullmatch(parts["clock"].upper() or "0:00")
    if clock is None:
        return None
    hours, rest, half, zone = clock.groups("")
    hour = int(hours) % 12 + 12 * (half == "PM") if half else int(hours)
    offset = zone if zone.startswith(("+", "-")) else "Z"
    return f"{parts['year']}-{number:02}-{int(day):02}T{hour:02}{rest}{offset}"


def warn_of_placeholder_dates(dates: pd.Series) -> None:
    """Warn of dates such as 9999-12-31, or 1900-01-01 long before the rest."""
    days = dates.to_numpy().astype("datetime64[D]")
    suspect = days >= np.datetime64("2999-01-01")
    origin = np.isin(days, _ORIGINS)
    if not (days[~origin] < np.datetime64("1905-01-01")).any() and not origin.all():
        suspect |= origin
    if suspect.any():
        warnings.warn(
            f"{dates.name!r} has {days[suspect][0]} or the like in {describe_rows(dates, suspect)}. If that "
            "is a code for missing, replace it: it is read as a date.",
            DataWarning,
            stacklevel=2,
        )
