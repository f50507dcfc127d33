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
    lines = [["term", *summary.columns]]
    for term, values in zip(summary.index, summary.to_numpy(float).tolist(), strict=True):
        lines.append([_text_cell(term), *("" if math.isnan(value) else repr(value) for value in values)])
    return "\n".join(map(",".join, lines))


def as_json(summary: pd.DataFrame, facts: Mapping[str, Any]) -> str:
    """One object, with the facts and a `terms` list. JSON has no NaN or infinity, so they become null."""
    return json.dumps(_plain({"terms": summary, **facts}), indent=2, allow_nan=False)


def _text_cell(text: str) -> str:
    if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r")):
        text = "'" + text
    # Spreadsheets in many countries split at semicolons, which would start a new cell.
    return '"' + text.replace('"', '""') + '"' if re.search(r'[,;"\t\r\n]', text) else text


def _plain(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        value = value.rename_axis("term").reset_index().to_dict("records")
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value
