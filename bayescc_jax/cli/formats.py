"""A summary as CSV or JSON."""

import json
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd


def as_csv(summary: pd.DataFrame) -> str:
    """The summary at full precision, with names that a spreadsheet shows and never runs.

    Example:
        >>> print(as_csv(pd.DataFrame({"mean": [-0.5, np.nan]}, index=["=1+1", "bs(age, df=3)"])))
        term,mean
        '=1+1,-0.5
        "bs(age, df=3)",
    """
    table = _with_names(summary)
    lines = [list(table.columns), *(map(_cell, row.values()) for row in table.to_dict("records"))]
    return "\n".join(map(",".join, lines))


def as_json(summary: pd.DataFrame, facts: Mapping[str, Any]) -> str:
    """One object, with the facts and a `terms` list. JSON has no NaN or infinity, so they become null."""
    return json.dumps(_plain({"terms": summary, **facts}), indent=2, allow_nan=False)


def _with_names(summary: pd.DataFrame) -> pd.DataFrame:
    """The index as columns: the term, and in a scan the marker before it."""
    return (summary.rename_axis("term") if summary.index.nlevels == 1 else summary).reset_index()


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return _text_cell(value)
    return "" if pd.isna(value) else repr(value)


def _text_cell(text: str) -> str:
    if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r")):
        text = "'" + text
    # Spreadsheets in many countries split at semicolons, which would start a new cell.
    return '"' + text.replace('"', '""') + '"' if re.search(r'[,;"\t\r\n]', text) else text


def _plain(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        value = _with_names(value).to_dict("records")
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value
