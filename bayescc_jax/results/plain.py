"""Findings as values that JSON can hold, and back. Nothing stored is evaluated."""

from typing import Any

import pandas as pd

from bayescc_jax.inference.posterior import Evidence
from bayescc_jax.results.checks.base import Check
from bayescc_jax.results.comparison import Comparison
from bayescc_jax.results.findings import Unavailable
from bayescc_jax.results.views import Curve, View

_TYPES = {"b": bool, "i": "int64", "f": float, "O": str}


def to_plain(
    finding: Check | Comparison | Evidence | pd.DataFrame | Unavailable | None,
) -> dict[str, Any] | None:
    if finding is None:
        return None
    if isinstance(finding, pd.DataFrame):
        plain: dict[str, Any] = {"table": finding}
    else:
        plain = finding._asdict() if isinstance(finding, Evidence) else dict(vars(finding))
    if (table := plain.get("table")) is not None:
        plain["table"] = {
            "index": None if table.index.name is None else [table.index.name, table.index.tolist()],
            "columns": {name: [each.dtype.kind, each.tolist()] for name, each in table.items()},
        }
    return {"kind": type(finding).__name__, **plain}


def from_plain(
    plain: dict[str, Any] | None,
) -> Check | Comparison | Evidence | pd.DataFrame | Unavailable | None:
    if plain is None:
        return None
    if plain["kind"] == "Unavailable":
        return Unavailable(plain["reason"])
    if plain["kind"] == "Evidence":
        return Evidence(plain["log"], plain["error"])
    stored = plain["table"]
    table = pd.DataFrame(
        {k: pd.Series(cells, dtype=_TYPES[kind]) for k, (kind, cells) in stored["columns"].items()}
    )
    if stored["index"] is not None:
        table.index = pd.Index(stored["index"][1], name=stored["index"][0], dtype=str)
    if plain["kind"] == "DataFrame":
        return table
    if plain["kind"] == "Comparison":
        return Comparison(plain["name"], table)
    views = {
        name: View(x, y, [Curve(*each) for each in curves]) for name, (x, y, curves) in plain["views"].items()
    }
    return Check(plain["title"], plain["verdict"], table, views)
