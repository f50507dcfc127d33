"""What the plots share. Given axes to draw on, none touches pyplot or any global setting."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from bayescc_jax.errors import DataError
from bayescc_jax.files.names import quote
from bayescc_jax.formula.encoding import Encoding
from bayescc_jax.results.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
"""Okabe and Ito's, which stay distinct to colour-blind readers."""
GREY = "#666666"
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
"""For any text that holds a user's names, in which a dollar sign is a dollar sign."""

Groups = Mapping[str, Sequence[str]]


def axes_for(ax: "Axes | None", width: float, height: float) -> "Axes":
    """The given axes, or those of a new figure of this size in inches, with an open frame."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(width, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def mark_robust(ax: "Axes", record: Record) -> None:
    """Say on the plot itself, which may travel without its fit, that it is not of the paper's posterior."""
    if record.robust:
        ax.set_title(record.estimate, loc="right", fontsize="small", color=GREY)


def legend(ax: "Axes", handles: Sequence[Any], labels: Sequence[str], **options: Any) -> None:
    # Labels are set afterwards, since Matplotlib hides those that start with an underscore.
    drawn = ax.legend(handles, ["label"] * len(labels), frameon=False, fontsize="small", **options)
    for text, label in zip(drawn.get_texts(), labels, strict=True):
        text.set(text=label, **LITERAL)


def hazard_ratio_axis(
    ax: "Axes", lowest: float, highest: float, label: str, upright: bool = False, room: float = 0.0
) -> None:
    """A logarithmic axis that takes in this range and 1, with plain numbers at round values.

    It is the x axis unless `upright`. `room` leaves that share of its length free below the range.
    """
    from matplotlib.ticker import FixedLocator, MaxNLocator, NullLocator, StrMethodFormatter

    ends = np.log(np.clip([min(lowest, 1), max(highest, 1)], 1e-6, 1e6))
    low, high = np.exp(ends + np.array([-0.05, 0.05]) * max(np.ptp(ends), 1e-9))
    if high / low < 5:
        ticks = np.asarray(MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(low, high))
    else:
        multiples = [1, 2, 5] if high / low < 500 else [1]
        ticks = np.outer(10.0 ** np.arange(-6, 7, 1 if high / low < 1e7 else 2), multiples).ravel()
    name, axis, rule = ("y", ax.yaxis, ax.axhline) if upright else ("x", ax.xaxis, ax.axvline)
    ax.set(**{f"{name}scale": "log", f"{name}lim": (low * (low / high) ** room, high), f"{name}label": label})
    axis.set_major_locator(FixedLocator(ticks[(low <= ticks) & (ticks <= high)].tolist()))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    rule(1, color=GREY, linewidth=0.8, linestyle="--", zorder=1)


def name_rows(ax: "Axes", positions: Any, names: Sequence[str], side: str = "left") -> "Axes":
    """Label rows that run downwards, on one side. Returns the axes that hold the labels."""
    holder: Any = ax if side == "left" else ax.secondary_yaxis("right")
    holder.set_yticks(positions, names, **LITERAL)
    holder.tick_params(axis="y", length=0)
    holder.spines[side].set_visible(False)
    return holder


def positions_of(names: Any, encoding: Encoding) -> list[int]:
    """The coefficients that these names stand for; all of them for None."""
    if names is None:
        return list(range(len(encoding.terms)))
    names = [names] if isinstance(names, str) else list(names)
    if not names:
        raise DataError(f"No term is named. Choose among {quote(encoding.terms, most=12)}.")
    return [position for name in names for position in encoding.positions(name)]
