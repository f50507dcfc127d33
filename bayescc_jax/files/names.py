"""Finding a column by its name, and naming rows in messages."""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayescc_jax.errors import DataError

# The reader names a file's index after what it counts, so that a message points into the file.
LINE = "line"
SHEET_ROW = "sheet row"
OBSERVATION = "observation"


def find_column(table: pd.DataFrame, name: str) -> str:
    """The header that `name` means: itself, or the one that differs only in case, spaces or underscores.

    Raises:
        DataError: If no header matches, or several do.

    Examples:
        >>> find_column(pd.DataFrame({"Follow up": [1.0]}), "follow_up")
        'Follow up'
    """
    if name in table.columns:
        return name
    headers = [str(header) for header in table.columns]
    matches = [header for header in headers if fold(header) == fold(name)]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise DataError(f"{name!r} could mean any of the columns {quote(matches)}. Spell it exactly.")
    folded = {fold(header): header for header in headers}
    near = difflib.get_close_matches(fold(name), folded, n=1, cutoff=0.7)
    hint = f" Did you mean {folded[near[0]]!r}?" if near else ""
    if "," in name and all(fold(part) in folded for part in name.split(",")):
        hint = " Give each name on its own, without commas."
    # A wrong guess at the encoding, the header row or the sheet shows up here first.
    notes = "" if near else "".join(f" {note}" for note in table.attrs.get("notes", ()))
    raise DataError(f"The data have no column {name!r}.{hint} The columns are {quote(headers, 20)}.{notes}")


def check_headers(headers: Iterable[str]) -> None:
    """Refuse a table in which two columns have the same name."""
    repeated = [header for header, count in Counter(headers).items() if count > 1]
    if repeated:
        raise DataError(
            f"There are duplicate headers: more than one column is named {quote(repeated)}. "
            "Give each column its own name."
        )


def describe_rows(rows: pd.DataFrame | pd.Series | pd.Index, mask: ArrayLike) -> str:
    """The first rows where `mask` holds, by index label, or by line where the table came from a text file.

    Examples:
        >>> describe_rows(pd.RangeIndex(10), np.arange(10) > 4)
        'rows 5, 6, 7 and 2 more'
    """
    index = rows if isinstance(rows, pd.Index) else rows.index
    positions = np.flatnonzero(np.asarray(mask))
    noun = index.name if index.name in (LINE, SHEET_ROW, OBSERVATION) else "row"
    if len(positions) == 0:
        return f"no {noun}s"
    plural = "s" if len(positions) > 1 else ""
    where = "" if index.is_unique else " (by position, counting from 0)"
    first = index[positions[:3]].tolist() if index.is_unique else positions[:3].tolist()
    return f"{noun}{plural} {_join([str(label) for label in first], len(positions))}{where}"


def quote(values: Iterable[object], most: int = 3) -> str:
    """The first few values for a message, each quoted and cut to a readable length."""
    values = list(values)
    texts = [str(value) for value in values[:most]]
    return _join([repr(text if len(text) <= 40 else text[:37] + "...") for text in texts], len(values))


def _join(shown: list[str], total: int) -> str:
    if total > len(shown):
        shown = [*shown, f"{total - len(shown):,} more"]
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def fold(name: str) -> str:
    """A name without its case, spaces and underscores."""
    return re.sub(r"[\s_\ufeff]+", "", unicodedata.normalize("NFKC", name)).casefold()
