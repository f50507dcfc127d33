"""The one plot that every check uses: summaries about zero, with the range that chance allows."""

from typing import TYPE_CHECKING

import numpy as np

from bayescc_jax.results.plots import style
from bayescc_jax.results.plots.style import COLOURS, GREY, LITERAL
from bayescc_jax.results.views import Curve, View

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED, _MOST_ROWS = 5, 15


def plot_view(title: str, view: View | None, ax: "Axes | None") -> "Axes":
    """The curves of most concern are named and coloured. The band belongs to the first."""
    ax = style.axes_for(ax, 6.2, 3.8)
    ax.set_title(title, loc="left", fontsize="medium", **LITERAL)
    curves = [curve for curve in view.curves if curve.x] if view else []
    if view is None or not curves:
        ax.text(0.5, 0.5, "Nothing to plot", ha="center", color=GREY, transform=ax.transAxes)
        ax.set_axis_off()
        return ax

    if not view.xlabel:
        return _plot_by_name(curves[:_MOST_ROWS], view.ylabel, ax)

    handles: list = []
    for curve, colour in zip(curves[:_MOST_NAMED], COLOURS, strict=False):
        handles += ax.plot(curve.x, curve.y, "o-", color=colour, markersize=4, zorder=9 - len(handles))
    labels = [curve.name for curve in curves[:_MOST_NAMED]]
    others = [ax.plot(each.x, each.y, color="#aaaaaa", linewidth=0.7)[0] for each in curves[_MOST_NAMED:]]
    if others:
        handles.append(others[0])
        labels.append(f"{len(others)} more")
    if (reach := np.array(curves[0].reach)).size:
        handles.append(ax.fill_between(curves[0].x, -reach, reach, color="#e4e4e4", linewidth=0, zorder=0))
        labels.append("95% range by chance")
    ax.axhline(0, color=GREY, linewidth=0.8, zorder=1)
    ax.set_xlabel(view.xlabel, **LITERAL)
    ax.set_ylabel(view.ylabel, **LITERAL)
    style.legend(ax, handles, labels, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _plot_by_name(curves: list[Curve], label: str, ax: "Axes") -> "Axes":
    rows, (value, reach) = range(len(curves)), np.array([[each.y[0], each.reach[0]] for each in curves]).T
    band = ax.barh(rows, 2 * reach, 0.5, -reach, color="#e4e4e4")
    ax.plot(value, rows, "o", color=COLOURS[0])
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.use_sticky_edges = False
    ax.set(xlabel=label, ylim=(len(curves) - 0.5, -0.5))
    style.name_rows(ax, rows, [each.name for each in curves])
    style.legend(ax, [band], ["95% range by chance"], loc="upper left", bbox_to_anchor=(1, 1))
    return ax
