"""Plots of the hazard ratios: forest, density strips and traces."""

import math
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayescc_jax.errors import DataError
from bayescc_jax.formula.compositions import ratio_name
from bayescc_jax.results.comparison import Comparison
from bayescc_jax.results.plots import style
from bayescc_jax.results.plots.style import COLOURS, GREY, LITERAL, Groups
from bayescc_jax.results.printing import format_hazard_ratios
from bayescc_jax.results.record import Fitted, Record
from bayescc_jax.results.summary import INTERVAL

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TRACED_CHAINS = 8
_STRIP_CELLS, _TITLE_WIDTH = 300, 28


def plot_forest(
    record: Record, comparison: Comparison | None, chosen: list[int], ax: "Axes | None"
) -> "Axes":
    """A row for each chosen term, with its figures in the right margin."""
    summary = record.summary()
    tables = {f"{record.estimate} and 95% credible interval": summary.iloc[chosen]}
    if comparison is not None:
        tables[f"{comparison.name} estimate and 95% CI"] = comparison.table.iloc[chosen]
    names, rows = list(summary.index[chosen]), np.arange(len(chosen))
    width = 6.2 + 0.07 * max(map(len, names))
    ax = style.axes_for(ax, width, 1.2 + (0.16 + 0.16 * len(tables)) * len(chosen))

    handles, offsets = [], [0.0] if comparison is None else [-0.18, 0.18]
    for table, offset, colour, marker in zip(
        tables.values(), offsets, (COLOURS[0], GREY), "so", strict=False
    ):
        ends = table[["hr_lower", "hr_upper"]].clip(1e-12, 1e12).to_numpy().T
        ax.hlines(rows + offset, *ends, color=colour, linewidth=1.5)
        face = colour if marker == "s" else "white"
        handles += ax.plot(
            table["hr"], rows + offset, marker, color=colour, markerfacecolor=face, markersize=5
        )
    both = pd.concat(tables.values())
    style.hazard_ratio_axis(ax, both["hr_lower"].min(), both["hr_upper"].max(), "Hazard ratio")
    ax.set_ylim(len(rows) - 0.5, -0.5)
    style.name_rows(ax, rows, names)
    margin = style.name_rows(ax, np.add.outer(offsets, rows).ravel(), format_hazard_ratios(both), "right")
    for number, label in enumerate(margin.get_yticklabels()):
        label.set(fontsize="small", color="black" if number < len(rows) else GREY)
    style.legend(ax, handles, list(tables), loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0.1)
    return ax


def density_strips(fit: Fitted, groups: Groups | None = None, ax: "Axes | None" = None) -> "Axes":
    """A strip for each hazard ratio, as dark as its posterior density, with its 95% interval marked.

    Args:
        fit: From `fit` or `load`.
        groups: The terms to show under each heading, such as `{"Odd chain": ["C15:0", "C17:0"]}`. A
            composition's part stands for its log-ratio. By default, all terms with no heading.
        ax: Where to draw. By default, in a new figure.
    """
    from matplotlib.colors import LinearSegmentedColormap

    # Under headings, as in the paper, a log-ratio goes by the name of its part.
    parts = {ratio_name(p): p for each in fit._record.encoding.compositions for p in each.parts if groups}
    labels: list[str] = []
    strips, headings = [], []
    for number, (heading, names) in enumerate((groups or {"": fit._record.terms}).items()):
        if heading:
            headings.append(len(labels))
            labels.append(str(heading))
        shades = LinearSegmentedColormap.from_list("strip", ["white", COLOURS[number % len(COLOURS)]])
        for term in style.positions_of(names, fit._record.encoding):
            strips.append((len(labels), fit._record.draws()[..., term].ravel(), shades))
            labels.append(parts.get(fit._record.terms[term], fit._record.terms[term]))
    ax = style.axes_for(ax, 5.2 + 0.07 * max(map(len, labels)), 0.9 + 0.32 * len(labels))

    extent = np.exp([np.quantile(draws, [0.0005, 0.9995]) for _, draws, _ in strips])
    for row, draws, shades in strips:
        edges, density = _density(draws)
        ax.pcolormesh(
            np.exp(edges), [row - 0.3, row + 0.3], density[None], cmap=shades, vmin=0, rasterized=True
        )
        ax.vlines(np.exp(np.quantile(draws, INTERVAL)), row - 0.36, row + 0.36, color="black", linewidth=1)
    style.hazard_ratio_axis(ax, extent.min(), extent.max(), "Hazard ratio (marks: central 95% interval)")
    ax.set_ylim(len(labels) - 0.4, -0.6)
    style.name_rows(ax, range(len(labels)), labels)
    style.mark_robust(ax, fit._record)
    for row in headings:
        ax.get_yticklabels()[row].set_fontweight("bold")
    return ax


def traces(fit: Fitted, terms: Any = None, axes: Any = None) -> np.ndarray:
    """Each chain's draws of each log hazard ratio. Only the first eight chains are drawn.

    Args:
        fit: From `fit` or `load`.
        terms: Those to show, named as for `Fit.plot_forest`. By default, all.
        axes: Where to draw, at least one for each term. By default, a grid in a new figure.

    Returns:
        The axes of each term, in a flat array.
    """
    chosen = style.positions_of(terms, fit._record.encoding)
    if axes is None:
        import matplotlib.pyplot as plt

        columns = 2 if len(chosen) == 4 else min(len(chosen), 3)
        rows = math.ceil(len(chosen) / columns)
        figure = plt.figure(figsize=(0.6 + 2.9 * columns, 0.5 + 1.7 * rows), layout="constrained")
        axes = [figure.add_subplot(rows, columns, number + 1) for number in range(len(chosen))]
    if len(axes := np.ravel(axes)[: len(chosen)]) < len(chosen):
        raise DataError(f"There are {len(axes)} axes for {len(chosen)} terms. Give more, or choose terms=.")
    for ax, term in zip(axes, chosen, strict=True):
        name = fit._record.terms[term]
        title = name if len(name) <= _TITLE_WIDTH else textwrap.fill(name, _TITLE_WIDTH)
        style.axes_for(ax, 0, 0).set_title(title, fontsize="medium", **LITERAL)
        for chain, draws in enumerate(fit._record.draws()[:_MOST_TRACED_CHAINS, :, term]):
            ax.plot(draws, color=COLOURS[chain % len(COLOURS)], linewidth=0.4, alpha=0.6, rasterized=True)
        ax.margins(x=0)
        ax.tick_params(labelsize="small")
        if (place := ax.get_subplotspec()) is None or place.is_first_col():
            ax.set_ylabel("Log hazard ratio", fontsize="small")
        if place is None or place.num1 + place.get_gridspec().ncols >= len(chosen):
            ax.set_xlabel("Draw", fontsize="small")
    return axes


def _density(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cell edges, and a Gaussian kernel estimate in each cell by Silverman's rule."""
    from scipy.ndimage import gaussian_filter1d

    bandwidth = max(1.06 * draws.std() * len(draws) ** -0.2, 1e-9)
    edges = np.linspace(draws.min() - 3 * bandwidth, draws.max() + 3 * bandwidth, _STRIP_CELLS + 1)
    counts = np.histogram(draws, edges)[0].astype(float)
    return edges, gaussian_filter1d(counts, bandwidth / (edges[1] - edges[0]), mode="constant")
