"""What a file says about its columns beyond their values. It travels in the table's `attrs`."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import pandas as pd


@dataclass(frozen=True, eq=False)
class Source:
    """Facts about a whole file that the reading of one column needs.

    Attributes:
        decimal_comma: Whether the file's numbers show that its decimal mark is a comma.
        labels: For each column with value labels, the label of each code.
    """

    decimal_comma: bool = False
    labels: Mapping[str, Mapping[float, str]] = field(default_factory=dict)

    def __deepcopy__(self, memo: Any) -> Self:
        # pandas deep-copies `attrs` at every step, and a biobank's labels are many.
        return self


def source_of(data: pd.DataFrame | pd.Series) -> Source:
    """The source of a table, or of a column taken from it."""
    source = data.attrs.get("source")
    return source if isinstance(source, Source) else Source()


def add_notes(table: pd.DataFrame, notes: Iterable[str]) -> pd.DataFrame:
    """Record decisions that came before those which `table` already notes."""
    table.attrs["notes"] = (*notes, *table.attrs.get("notes", ()))
    return table
