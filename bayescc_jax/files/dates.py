"""Dates stored as text, and durations in days.

NumPy does the arithmetic. pandas 2 works in nanoseconds, which overflow beyond 292 years from 1970.
"""

import re
import warnings
from datetime import UTC, datetime

import numpy as np
import pandas as pd
from jaxtyping import Float

from bayescc_jax.errors import DataError, DataWarning
from bayescc_jax.files.cells import date_parts
from bayescc_jax.files.names import describe_rows
from bayescc_jax.files.text import TextColumn

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_CLOCK = re.compile(r"(\d\d?)(:\d\d(?::\d\d(?:\.\d+)?)?) ?([AP]M)? ?(Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?")
_REMEDY = "Write the dates as year-month-day, such as 2004-03-01."
# What spreadsheets and databases write for "no date".
_ORIGINS = np.array(["1899-12-30", "1899-12-31", "1900-01-01"], dtype="datetime64[D]")


def in_days(durations: np.ndarray) -> Float[np.ndarray, " rows"]:
    """Durations of any unit as numbers; NaN where they are missing."""
    return durations / np.timedelta64(1, "D")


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
    stamps = np.array([_as_utc(parts, day_first) for parts in dates], dtype="datetime64[us]")
    if (impossible := np.isnat(stamps)).any():
        raise DataError(f"{column.name!r} has impossible dates: {column.locate(impossible)}. {_REMEDY}")
    return column.expand(stamps)


def read_compact_dates(numbers: pd.Series) -> pd.Series | None:
    """Numbers such as 20040301 as dates, or None if most are not dates."""
    if numbers.dtype.kind != "f" or not 18e6 < np.median(numbers) < 22e6:
        return None
    dates = pd.to_datetime(numbers.map("{:08.10g}".format), format="%Y%m%d", errors="coerce")
    dates = dates.where(numbers.between(18e6, 22e6))
    # One number in thirty of this size is a date by chance.
    if dates.notna().mean() < 0.5:
        return None
    if dates.hasnans:
        raise DataError(
            f"{numbers.name!r} holds dates such as 20040301, but impossible ones in "
            f"{describe_rows(numbers, dates.isna())}. Correct them."
        )
    return dates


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


def _as_utc(parts: dict[str, str], day_first: bool) -> datetime | None:
    """The moment, without its zone; None if there is no such date or time."""
    keys = ("day", "month") if "day" in parts else ("first", "second") if day_first else ("second", "first")
    day, month = (parts[key] for key in keys)
    number = int(month) if month.isdigit() else _MONTHS.index(month[:3].lower()) + 1
    clock = _CLOCK.fullmatch(parts["clock"].upper() or "0:00")
    if clock is None:
        return None
    hours, rest, half, zone = clock.groups("")
    hour = int(hours) % 12 + 12 * (half == "PM") if half else int(hours)
    offset = zone if zone.startswith(("+", "-")) else "Z"
    try:
        moment = datetime.fromisoformat(f"{parts['year']}-{number:02}-{int(day):02}T{hour:02}{rest}{offset}")
        return moment.astimezone(UTC).replace(tzinfo=None)
    except (ValueError, OverflowError):
        return None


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
