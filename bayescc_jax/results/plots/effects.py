"""Plots for a paper: a dose-response curve, hazard ratios in subgroups, and calibration."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayescc_jax.results.plots import style
from bayescc_jax.results.plots.style import COLOURS, GREY, LITERAL
from bayescc_jax.results.printing import format_hazard_ratios, format_p
from bayescc_jax.results.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HISTOGRAM_HEIGHT = 0.18
"""As a share of the axes."""


def plot_dose_response(
    record: Record, table: pd.DataFrame, histogram: pd.DataFrame, is_discrete: bool, ax: "Axes | None"
) -> "Axes":
    """A curve and band for each period, over the cohort's histogram."""
    ax, handles, column = style.axes_for(ax, 6.2, 4.2), [], table.index.names[0]
    by_period = table.index.nlevels > 1
    curves = dict(list(table.groupby(level=1, sort=False))) if by_period else {"": table}
    for number, curve in enumerate(curves.values()):
        doses, colour = curve.index.get_level_values(0), COLOURS[number % len(COLOURS)]
        x = doses.to_numpy() if doses.dtype.kind == "f" else np.arange(len(doses))
        lower, upper = curve[["hr_lower", "hr_upper"]].clip(1e-12, 1e12).to_numpy().T
        if is_discrete:
            x = x + 0.08 * np.diff(x).min(initial=1) * (number - (len(curves) - 1) / 2)
            ax.vlines(x, lower, upper, color=colour)
        else:
            ax.fill_between(x, lower, upper, color=colour, alpha=0.18, linewidth=0)
        handles += ax.plot(x, curve["hr"], "s" if is_discrete else "-", color=colour)

    reference = table.attrs["reference"]
    label = f"Hazard ratio against {reference if isinstance(reference, str) else format(reference, 'g')}"
    room = _HISTOGRAM_HEIGHT / (1 - _HISTOGRAM_HEIGHT) * bool(len(histogram))
    style.hazard_ratio_axis(ax, table["hr_lower"].min(), table["hr_upper"].max(), "", upright=True, room=room)
    ax.set_ylabel(f"{label}, with 95% credible {'interval' if is_discrete else 'band'}", **LITERAL)
    held = ", ".join(
        f"{name} = {value if isinstance(value, str) else format(value, 'g')}"
        for name, value in table.attrs["given"].items()
    )
    ax.set_xlabel(f"{column}{f', at {held}' if held else ''} (grey: the cohort's distribution)", **LITERAL)
    if is_discrete:
        places = doses.to_numpy() if doses.dtype.kind == "f" else np.arange(len(doses))
        ax.set_xticks(places, [each if isinstance(each, str) else f"{each:g}" for each in doses], **LITERAL)
    else:
        ax.set_xlim(x.min(), x.max())
    _histogram(ax, histogram)
    if by_period:
        style.legend(ax, handles, list(map(str, curves)), title="Period", loc="best")
    style.mark_robust(ax, record)
    return ax


def plot_subgroups(record: Record, table: pd.DataFrame, ax: "Axes | None") -> "Axes":
    """A forest plot, with the subgroups under a heading for each term."""
    labels: list[str] = []
    rows: list[int] = []
    headings = []
    for term, lines in table.groupby(level=0, sort=False):
        headings.append(len(labels))
        rows += range(len(labels) + 1, len(labels) + 1 + len(lines))
        labels += [str(term), *(", ".join(key[1:]) for key in lines.index)]
    ax = style.axes_for(ax, 5.8 + 0.07 * max(map(len, labels)), 1.1 + 0.3 * len(labels))
    ax.hlines(rows, *table[["hr_lower", "hr_upper"]].clip(1e-12, 1e12).to_numpy().T, color=COLOURS[0])
    ax.plot(table["hr"], rows, "s", color=COLOURS[0], markersize=5)
    p = format_p(table["p_interaction"].iloc[0])
    label = f"Hazard ratio and 95% credible interval (p for interaction: {p})"
    style.hazard_ratio_axis(ax, table["hr_lower"].min(), table["hr_upper"].max(), label)
    ax.set_ylim(len(labels) - 0.4, -0.6)
    style.name_rows(ax, range(len(labels)), labels)
    for row in headings:
        ax.get_yticklabels()[row].set_fontweight("bold")
    style.name_rows(ax, rows, format_hazard_ratios(table), "right").tick_params(labelsize="small")
    style.mark_robust(ax, record)
    return ax


def plot_calibration(record: Record, table: pd.DataFrame, ax: "Axes | None") -> "Axes":
    """Each group's observed risk against its predicted, about the line of equality."""
    from matplotlib.ticker import PercentFormatter

    ax, most = style.axes_for(ax, 4.8, 4.6), 1.05 * table[["predicted", "upper"]].max(axis=None)
    ax.plot([0, most], [0, most], color=GREY, linewidth=0.8, linestyle="--")
    ax.vlines(table["predicted"], table["lower"], table["upper"], color=COLOURS[0])
    ax.plot(table["predicted"], table["observed"], "o", color=COLOURS[0], markersize=4)
    ax.set(xlim=(0, most), ylim=(0, most), ylabel="Observed risk, with 95% interval")
    ax.set_xlabel(f"Predicted risk within {table['horizon'].iloc[0]:g} of entry")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(PercentFormatter(xmax=1))
    style.mark_robust(ax, record)
    return ax


def _histogram(ax: "Axes", bars: pd.DataFrame) -> None:
    """Along the foot of the axes, whatever their scale."""
    if bars.empty:
        return
    lower, upper, share = bars[["lower", "upper", "share"]].to_numpy().T
    width: Any = upper - lower if (upper > lower).all() else 0.5 * np.diff(lower).min(initial=1)
    height = 0.9 * _HISTOGRAM_HEIGHT * share / width / (share / width).max()
    limits = ax.get_ylim()
    form: dict[str, Any] = {"color": "#cccccc", "edgecolor": "white", "linewidth": 0.4, "zorder": 0}
    ax.bar((lower + upper) / 2, height, width, transform=ax.get_xaxis_transform(), **form)
    ax.set_ylim(limits)
