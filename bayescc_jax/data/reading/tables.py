"""Any table -> a DataFrame."""

import os
from typing import Any

import pandas as pd


def as_table(data: Any) -> pd.DataFrame:
    """The user's data as a DataFrame; `attrs["notes"]` says what the reader decided."""
    if isinstance(data, str | os.PathLike):
        data = pd.read_csv(data)
    table = data.to_pandas() if hasattr(data, "to_pandas") else pd.DataFrame(data)
    table.attrs = {"notes": ()}
    return table
