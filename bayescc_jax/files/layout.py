"""Where the table lies in a text file or a sheet: titles, the header, empty rows and columns, totals."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bayescc_jax.errors import DataError
from bayescc_jax.files.cells import is_missing, is_value, tidy
from bayescc_jax.files.names import check_headers, describe_rows

# How many rows that are not empty are looked at to find the separator and the header.
HEAD_ROWS = 200

_TOTAL = re.compile(r"(grand )?totals?:?|sum:?|mean:?|average:?", re.IGNORECASE)


def find_header(head: Mapping[int, Sequence[str]]) -> int:
    """The number of the row of column names, given the first rows that are not empty.

    It is the row with the most words, down to the first full row of data. A wrong choice cannot give a wrong
    fit, since the formula's columns are then not found.
    """
    width = Counter(map(len, reversed(list(head.values())))).most_common(1)[0][0]
    scores: dict[int, tuple[int, int, bool]] = {}
    for number, row in head.items():
        filled = [cell for cell in map(tidy, row) if cell]
        is_comment = row[0].startswith("#") and len(row) != width
        if is_comment or (scores and len(filled) > width):
            continue
        words = {cell for cell in filled if not is_value(cell) and not is_missing(cell)}
        scores[number] = (sum(cell in words for cell in filled), len(filled), number + 1 in head)
        if len(filled) == width > 2 and any(map(is_value, filled)):
            break
    header = max(scores, key=scores.__getitem__)
    if scores[header][0] == 0:
        raise DataError("It has no header: the first row holds values. Add a row of column names above them.")
    return header


def finish_table(body: pd.DataFrame, header: Sequence[str]) -> pd.DataFrame:
    """Name the columns of `body`, without those that have neither a name nor a value."""
    if len(body) == 0:
        raise DataError("It has a header but no rows of data. Export it again.")
    names = [tidy(name) for name in header]
    kept = [position for position, name in enumerate(names) if name or not is_blank(body[position]).all()]
    headers = [names[position] or f"Unnamed: {position}" for position in kept]
    check_headers(headers)
    table = body[kept].set_axis(headers, axis="columns")
    _refuse_totals(table)
    return table


def is_blank(column: pd.Series) -> np.ndarray:
    """Which cells hold nothing but spaces."""
    if pd.api.types.is_numeric_dtype(column):
        return column.isna().to_numpy()
    return (column.isna() | column.astype(str).str.strip().eq("")).to_numpy()


def skipped_notes(first: int, header: int, body: pd.Index, continued: int = 0) -> list[str]:
    """Sentences on the rows left out above the header and among the `body`, which counts as the file does.

    `continued` lines lie among the body but carry on a cell from the line before.
    """
    notes = []
    if header > first:
        notes.append(f"The header is on {body.name} {header}; what is above it was skipped.")
    if (empty := body[-1] - header - len(body) - continued) > 0:
        notes.append("1 empty row was skipped." if empty == 1 else f"{empty:,} empty rows were skipped.")
    return notes


def _refuse_totals(table: pd.DataFrame) -> None:
    """A row of totals would pass for a participant if its label is in a column that the fit does not use."""
    for position, cell in enumerate(table.iloc[-1]):
        if not isinstance(cell, str) or not _TOTAL.fullmatch(tidy(cell)):
            continue
        column = table.iloc[:, position]
        is_total = column.eq(cell).fillna(False).to_numpy(dtype=bool)
        # Among a few repeated words, "average" or "total" is a level; among identifiers it is a label.
        if is_total.sum() == 1 and (column.nunique() > len(table) / 2 or position == 0):
            raise DataError(
                f"The last row ({describe_rows(table, is_total)}) is labelled {cell!r}, so it seems to be a "
                "summary and not a participant. Delete it."
            )
