"""`below_limit=`: values that are only known to be at or below an assay's limit.

While a study is read, such a value stands at its limit, so that checks and transforms take it as assayed.
`Columns.below` remembers which they are, and `withhold` takes them out of the finished cohort.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

from bayescc_jax.cohort.measurements import Measurements
from bayescc_jax.errors import DataError
from bayescc_jax.files.names import quote
from bayescc_jax.formula.arguments import as_factor, indicator_values
from bayescc_jax.formula.columns import Columns, as_numbers, is_date, is_factor
from bayescc_jax.formula.compiler import Compiler
from bayescc_jax.study.people import Roster

_ROUNDING = 2e-7
"""Relative. A file of 32-bit numbers holds a limit such as 0.1 a little too high."""
_USAGE = "as in below_limit={'crp': 0.21}, or to a column that marks the low values"


def read_limits(below_limit: Any, used: Iterable[str], unlisted: Iterable[str], roster: Roster) -> None:
    """Mark the low values in `columns.below`, and put each at its limit.

    Args:
        below_limit: As the user gave it.
        used: The columns that the model reads. A limit on any other is ignored.
        unlisted: The columns in which text such as "<0.21" is read without being asked for.
        roster: The people, and their table.
    """
    columns = roster.columns
    below_limit = below_limit.to_dict() if isinstance(below_limit, pd.Series) else below_limit
    if not isinstance(below_limit, Mapping | None) or not all(isinstance(k, str) for k in below_limit or ()):
        raise DataError(f"below_limit= maps each column's name to its limit, {_USAGE}.")
    given = {columns.header(name): limit for name, limit in (below_limit or {}).items()}
    if len(given) < len(below_limit or ()):
        raise DataError(f"below_limit= names a column twice among {quote(below_limit or (), most=8)}.")
    if unused := [header for header in given if header not in used]:
        columns.report.note(f"The model does not use {quote(unused)}, so below_limit= is ignored there.")
    for header in given:
        if header not in unused:
            _read_limit(header, given[header], roster)
    for header in unlisted:
        if header not in given and columns.read_limits(header).any():
            columns.report.note(f"Text such as '<1' in {header!r} is read as a value below a limit.")


def mark(measurements: Measurements, columns: Columns) -> Measurements:
    """Add the limits, but leave the values standing at them. `columns` has a row for each person."""
    limits = np.full(measurements.values.shape, np.nan)
    for column, values, limit in zip(measurements.columns, measurements.values.T, limits.T, strict=True):
        if (below := columns.below.get(column.name)) is None:
            continue
        if column.levels:
            raise _categorical(column.name)
        limit[below] = values[below]
        columns.report.note(_describe(column.name, values, below))
    return measurements if np.isnan(limits).all() else replace(measurements, limits=limits)


def withhold(measurements: Measurements) -> Measurements:
    """Leave only the limit of each value that is below one."""
    if measurements.limits is None:
        return measurements
    return replace(measurements, values=np.where(measurements.is_below_limit, np.nan, measurements.values))


def _read_limit(header: str, limit: Any, roster: Roster) -> None:
    columns = roster.columns
    is_number = isinstance(limit, Real) and not isinstance(limit, bool) and np.isfinite(float(limit))
    if not is_number and not isinstance(limit, str):
        raise DataError(f"The limit of {header!r} is {limit!r}. Map the name to a number, {_USAGE}.")
    below = columns.read_limits(header, float(limit) if is_number else None)
    series = columns[header]
    if is_factor(series) or is_date(series) or columns.table[header].dtype.kind == "b":
        raise _categorical(header)
    values = as_numbers(series)
    if is_number:
        low = values <= limit + _ROUNDING * abs(limit)
        values = np.where(low, float(limit), values)
    else:
        low = _flagged(header, limit, ~np.isnan(values), roster)
    below = below | low
    if below.any() and (below | np.isnan(values)).all():
        raise DataError(
            f"Every measured value of {header!r} is at or below its limit, so its effect cannot be "
            "estimated. Is the limit in the column's units?"
        )
    columns.cleaned[header], columns.below[header] = pd.Series(values, series.index, name=header), below


def _flagged(
    header: str, text: str, recorded: Bool[np.ndarray, " rows"], roster: Roster
) -> Bool[np.ndarray, " rows"]:
    """The rows that a column marks, and that have a value to be their limit. A blank marks nothing."""
    columns = roster.columns
    factor = as_factor(text, columns)
    stated = ~np.any([np.zeros(len(columns), bool), *map(columns.gaps, factor.names)], axis=0)
    flagged = np.zeros(len(columns), bool)
    if stated.any():
        part = Columns(columns.table[stated], columns.report)
        values, levels = indicator_values(factor.node, Compiler(part))
        if (other := (values != 0) & (values != 1)).any():
            raise DataError(
                f"{text!r} should mark the values of {header!r} that are below the limit with 0/1, "
                f"true/false or yes/no, but holds {quote(levels, most=6)} (see {part.rows(other)}). Give a "
                f'comparison instead, as in "{text} == {levels[-1]!r}", or the limit as a number.'
            )
        flagged[stated] = values == 1
    # The mark, like the value, may be on only one of a person's rows.
    flagged |= roster.any(flagged & ~recorded)[roster.person] | (roster.any(flagged)[roster.person] & ~stated)
    empty = ~roster.any(recorded)[roster.person]
    if (blank := flagged & empty).any():
        if not (flagged & recorded).any():
            raise DataError(
                f"{header!r} is empty wherever {text!r} marks it as below the limit ({columns.rows(blank)}), "
                "so the limit is unknown. Write the limit in those cells."
            )
        # Blanking an unsampled row often leaves its flag. Then unflagged rows are blank too.
        tell = columns.report.note if (~flagged & empty).any() else columns.report.warn
        tell(
            f"{text!r} marks {blank.sum():,} rows in which {header!r} is empty ({columns.rows(blank)}). They "
            "count as unmeasured. If they were assayed, write the limit in those cells."
        )
    return flagged & recorded


def _describe(name: str, values: np.ndarray, below: Bool[np.ndarray, " people"]) -> str:
    if not below.any():
        return f"No value of {name!r} is at or below its limit."
    lowest, highest = values[below].min(), values[below].max()
    limit = f"{lowest:g}" if lowest == highest else f"limits of {lowest:g} to {highest:g}"
    return (
        f"{below.sum():,} of the {np.sum(~np.isnan(values)):,} measured values of {name!r} are only known "
        f"to be at or below {limit}."
    )


def _categorical(name: str) -> DataError:
    return DataError(
        f"{name!r} is categorical, or has only two values, so it cannot be below a limit. Leave it out of "
        "below_limit=: the low values can be a level of their own."
    )
