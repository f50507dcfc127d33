"""Curves of absolute risk."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from bayescc_jax.errors import DataError
from bayescc_jax.files import as_table
from bayescc_jax.formula.columns import label_of
from bayescc_jax.results.plots import style
from bayescc_jax.results.prediction import Prediction
from bayescc_jax.results.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 400
_DASHES = ("-", "--", ":")
_MOST_CURVES = len(_DASHES) * len(style.COLOURS)
_MOST_COLUMNS_IN_LABEL = 3


def plot_risk(
    record: Record, new_rows: Any, times: Any, start: Any, cause: str | None, ax: "Axes | None"
) -> "Axes":
    """A curve and band for each row. Each stops where its stratum's follow-up does."""
    from matplotlib.ticker import PercentFormatter

    follow_up = record.baseline.follow_up
    asked = Prediction.of(record, new_rows, follow_up.min() if times is None else times, start, cause)
    if len(asked.stratum) > _MOST_CURVES:
        raise DataError(
            f"{len(asked.stratum):,} curves could not be told apart. Give at most {_MOST_CURVES} rows."
        )
    first, last = follow_up[asked.stratum].T
    first = np.where(np.isfinite(asked.rows.start), asked.rows.start, first)
    # The warning is about the times that the user chose, and not about the default grid.
    asked = replace(asked, times=np.empty(0) if times is None else np.unique(asked.times)).warned()
    if times is None:
        asked = replace(
            asked, times=np.unique([*np.linspace(first.min(), last.max(), _POINTS), *first, *last])
        )

    ax, handles = style.axes_for(ax, 6.2, 4.0), []
    step: Literal["post"] | None = "post" if times is None else None
    for row, curve in asked.table("row", range(len(first))).groupby("row"):
        shown = curve[(curve["time"] >= first[row]) & ~curve["beyond_follow_up"]]
        dashes, colour = _DASHES[row // len(style.COLOURS)], style.COLOURS[row % len(style.COLOURS)]
        ax.fill_between(
            shown["time"], shown["lower"], shown["upper"], color=colour, alpha=0.18, lw=0, step=step
        )
        form: dict[str, Any] = {"drawstyle": "steps-post"} if step else {"marker": "o" * (len(shown) < 12)}
        handles += ax.plot(shown["time"], shown["mean"], color=colour, linestyle=dashes, markersize=4, **form)
    ax.set(xlabel=_time_label(record), ylim=(0, None))
    risk = f"Cumulative incidence{f' of {cause}' if cause else ''}" if record.competing else "Absolute risk"
    ax.set_ylabel(f"{risk}, with 95% credible band", **style.LITERAL)
    style.mark_robust(ax, record)
    ax.margins(x=0 if step else 0.02)
    ax.yaxis.set_major_formatter(PercentFormatter(xmax=1))
    if len(handles) > 1:
        style.legend(ax, handles, _labels(new_rows), loc="upper left")
    return ax


def _time_label(record: Record) -> str:
    unit, origin = record.encoding.time_unit, record.encoding.time_origin
    return "Time" + (f" ({unit}{f' since {origin}' if origin else ''})" if unit else "")


def _labels(new_rows: Any) -> list[str]:
    """An index of names if there is one, and otherwise the few columns in which the rows differ."""
    table = as_table(new_rows)
    differing = [name for name in table if table[name].astype(str).nunique() > 1]
    if not pd.api.types.is_integer_dtype(table.index):
        return list(map(str, table.index))
    if not 0 < len(differing) <= _MOST_COLUMNS_IN_LABEL:
        return [f"Row {label}" for label in table.index]
    return [
        ", ".join(
            f"{name} = {f'{cell:.4g}' if isinstance(cell, float) else label_of(cell)}"
            for name, cell in zip(differing, cells, strict=True)
        )
        for cells in table[differing].itertuples(index=False)
    ]
