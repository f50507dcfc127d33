"""What a file says beyond its values, which travels in the `attrs` of a table and of its columns.

- "notes": a tuple of sentences on what the reader decided.
- "value_labels": for each column with value labels, the label of each code.
- "doubts": for a few columns, a warning to give if the column is used.
- "decimal_comma": True if the file's numbers show that its decimal mark is a comma.
"""

from collections.abc import Iterable, Mapping
from typing import Any, Self

import pandas as pd

_KINDS = {"notes": tuple, "value_labels": Mapping, "doubts": Mapping, "decimal_comma": bool}


class ValueLabels(dict[str, Mapping[float, str]]):
    """Shared, not copied: pandas deep-copies `attrs` at every step, and a biobank has many labels."""

    def __deepcopy__(self, memo: Any) -> Self:
        return self


def reader_attrs(table: pd.DataFrame) -> dict[str, Any]:
    """The reader's own entries, so that a table can be read twice. Any others are the user's business."""
    kept = {key: table.attrs[key] for key, kind in _KINDS.items() if isinstance(table.attrs.get(key), kind)}
    return {"notes": (), **kept}


def add_notes(table: pd.DataFrame, notes: Iterable[str]) -> pd.DataFrame:
    """Record decisions that came before those which `table` already notes."""
    table.attrs["notes"] = (*notes, *table.attrs.get("notes", ()))
    return table
