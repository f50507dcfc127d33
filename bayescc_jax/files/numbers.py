"""Numbers stored as text, and numbers that probably stand for a missing value."""

import re
import warnings

import numpy as np
import pandas as pd
from jaxtyping import Float

from bayescc_jax.errors import DataError, DataWarning
from bayescc_jax.files.cells import as_number, stated_limit
from bayescc_jax.files.names import describe_rows
from bayescc_jax.files.text import TextColumn

# A column with more distinct numbers than this is a measurement, whatever else it holds.
FEW_CODES = 12

_NINES = [10**digits - less for digits in range(2, 10) for less in (1, 2, 3)]
_LARGE_CODES = {9, 77, 88, 777, 888, 7777, 8888, 99.9, 99.99, 999.9, 999.99, 9999.9, *_NINES}
MISSING_CODES = frozenset({*_LARGE_CODES, *(-code for code in _LARGE_CODES), *range(-8, 0)})

_GRADE = re.compile(r"\d+ ?(\+|[a-z]\d?|or (more|less)|(-|\u2013|to) ?\d+)", re.IGNORECASE)
_BOUND = re.compile(r"[<>\u2264\u2265]=? ?-?[\d.,]+")
_WITH_UNIT = re.compile(r"([-<>=~($'\"\u2264\u2265\u20ac\u00a3\u00a5 ]*)\d[\d.,]*(\D{0,12})")


class BelowLimitText(DataError):
    """A column of numbers has cells such as "<0.21", which only some callers can use."""


def read_plain_numbers(column: TextColumn) -> pd.Series | None:
    """The usual case of `read_numbers`, several times faster: nothing but digits and decimal points."""
    if re.search(r"[^0-9.eE+-]", "".join(column.cells)):
        return None
    try:
        return column.expand(np.array([float(cell) for cell in column.cells], dtype=float))
    except ValueError:
        return None


def read_numbers(column: TextColumn, *, decimal_comma: bool) -> pd.Series | None:
    """The column as floats, or None if it is a column of words.

    Args:
        column: Text without its missing values.
        decimal_comma: Whether the rest of the file has decimal commas.
    """
    point = np.array([as_number(cell) for cell in column.cells], dtype=float)
    comma = point
    if decimal_comma or any("," in cell for cell in column.cells):
        comma = np.array([as_number(cell, ",") for cell in column.cells], dtype=float)
    values = np.where(np.isnan(point), comma, point)
    if np.isnan(values).any():
        _refuse_strays(column, values)
        return None
    return column.expand(_choose_decimal_mark(column, point, comma, decimal_comma))


def _choose_decimal_mark(
    column: TextColumn,
    point: Float[np.ndarray, " cells"],
    comma: Float[np.ndarray, " cells"],
    decimal_comma: bool,
) -> Float[np.ndarray, " cells"]:
    needs_comma, needs_point = np.isnan(point), np.isnan(comma)
    if needs_comma.any() and needs_point.any():
        raise DataError(
            f"{column.name!r} mixes decimal commas ({column.locate(needs_comma)}) and decimal points "
            f"({column.locate(needs_point)}). Use one decimal mark throughout."
        )
    if needs_point.any():
        return point
    differs = point != comma
    # Decimal commas elsewhere settle 1,234. They do not settle 1.234, which may be pasted from another file.
    settled = decimal_comma and not any("." in cell for cell in column.select(differs))
    if needs_comma.any() or settled or not differs.any():
        return comma
    raise DataError(
        f"{column.name!r} is ambiguous: in {column.locate(differs)}, the mark could be a decimal mark or a "
        "thousands separator. Save the numbers with a decimal point and no thousands separator."
    )


def _refuse_strays(column: TextColumn, values: Float[np.ndarray, " cells"]) -> None:
    """Raise unless this mixture of words and numbers (the values that are not NaN) is a set of levels."""
    stray = np.isnan(values)
    numbers, words = values[~stray], column.select(stray)
    whole = bool((numbers == np.round(numbers)).all())
    bounds = [_BOUND.fullmatch(word) is not None for word in words]
    if len(numbers) == 0:
        is_measurement = False
    elif len(numbers) > FEW_CODES:
        is_measurement = any(bounds) or len(numbers) >= len(words)
    elif whole and _are_grades(words, bounds):
        is_measurement = False
    else:
        is_measurement = any(bounds) or column.share(~stray) >= 0.5 or len(numbers) > 2 * len(words)
    below = np.array([stated_limit(cell) is not None for cell in column.cells])
    if (below == stray).all() and len(numbers):
        raise BelowLimitText(
            f"{column.name!r} holds numbers but also text: {column.locate(stray)}. A value below a detection "
            "limit can be used only in an expensive column of a Bayesian fit: list the column in expensive=. "
            "Anywhere else it needs a number of your choice, since an empty cell would bias the answer."
        )
    if is_measurement or _have_units(words):
        # Cells below a limit may yet be read, so the message points to the others.
        unreadable = stray & ~below if (stray & ~below).any() else stray
        raise DataError(
            f"{column.name!r} holds numbers but also text: {column.locate(unreadable)}. Replace each with a "
            "plain number, or leave the cell empty if nothing is known of the value. An empty cell would "
            "bias the answer if the value is beyond a detection limit: write a low one as in '<0.2', and "
            "give a high one a number of your choice. If the column is a set of categories, name them all."
        )


def _are_grades(words: list[str], bounds: list[bool]) -> bool:
    """Whether words beside a few whole numbers are stages or bands, as in 1, 2, 3a, 3b or 0, 1-5, >5."""
    grades = [_GRADE.fullmatch(word) is not None for word in words]
    return any(grades) and all(grade or bound for grade, bound in zip(grades, bounds, strict=True))


def _have_units(words: list[str]) -> bool:
    """Whether many words are numbers with much the same trimmings, as in 12 kg, 5% or (3)."""
    trimmings = [match.groups() for word in words if (match := _WITH_UNIT.fullmatch(word))]
    return len(trimmings) > max(FEW_CODES, 5 * len(set(trimmings)))


def warn_of_missing_codes(numbers: pd.Series) -> None:
    """Warn if the smallest or largest values are customary codes, such as -9 or 999, far from the rest."""
    values = numbers.to_numpy()
    if len(values) == 0 or MISSING_CODES.isdisjoint(
        map(_as_typed, (np.fmin.reduce(values), np.fmax.reduce(values)))
    ):
        return
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    suspects: list[float] = []
    for sign, ordered, repeats in ((-1, distinct, counts), (1, distinct[::-1], counts[::-1])):
        for last, code in enumerate(ordered[:-2]):
            if _as_typed(code) not in MISSING_CODES or sign * code < 0:
                break
            if _stands_apart(code, int(repeats[: last + 1].sum()), ordered[last + 1 :]):
                suspects.extend(ordered[: last + 1])
    if suspects:
        codes = ", ".join(f"{_as_typed(code):.10g}" for code in sorted(set(suspects)))
        warnings.warn(
            f"{numbers.name!r} has {codes} in {describe_rows(numbers, np.isin(values, suspects))}, far from "
            "its other values. It is read as a number; if it is a code for missing, leave the cells empty.",
            DataWarning,
            stacklevel=2,
        )


def _as_typed(value: float) -> float:
    """999.9 again, after single precision has made it 999.900024."""
    return float(value) if float(value).is_integer() else float(f"{value:.7g}")


def _stands_apart(code: float, count: int, rest: Float[np.ndarray, " values"]) -> bool:
    """Whether `code` is far from the other distinct values, given in order from the nearest."""
    gap = abs(code - rest[0])
    if -7 < code < 0:  # Such values are common in centred scores, which have no gap below zero.
        return bool(rest[0] >= 0 and len(rest) > FEW_CODES and (count > 1 or rest[0] > 0))
    if code < 0 <= rest[0]:
        return True
    # The code at the other end must not pass for spread.
    spread = np.ptp(rest[:-1] if len(rest) > 2 and abs(rest[-1]) > 8 and rest[-1] in MISSING_CODES else rest)
    return bool(gap > 2 and gap > spread * (0.25 if count >= 5 else 0.5))
