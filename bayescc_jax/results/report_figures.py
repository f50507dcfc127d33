"""The report's plots, as images to embed. They need no display and leave pyplot alone."""

import base64
import io
import re
import warnings
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from bayescc_jax.results import plots
from bayescc_jax.results.checks.base import Check
from bayescc_jax.results.fit import Fit
from bayescc_jax.results.plots.effects import plot_subgroups

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_ROWS, MOST_TRACES = 40, 12
_PIXELS_PER_INCH = 96


class Image(NamedTuple):
    """A data address, and the width in CSS pixels at which to show it."""

    address: str
    width: int


def forest(fit: Fit) -> Image:
    terms = fit.terms[:MOST_ROWS]
    figure = _blank(7 + _room_for(terms), 1.2 + (0.32 if fit._comparison is None else 0.46) * len(terms))
    fit.plot_forest(figure.add_subplot(), terms=terms)
    return _embedded(figure)


def densities(fit: Fit) -> Image:
    terms = fit.terms[:MOST_ROWS]
    figure = _blank(5.8 + _room_for(terms), 0.9 + 0.3 * len(terms))
    plots.density_strips(fit, {"": terms}, figure.add_subplot())
    return _embedded(figure)


def traces(fit: Fit) -> Image:
    worst = fit.summary()["ess_bulk"].fillna(0).nsmallest(MOST_TRACES).index
    terms = [term for term in fit.terms if term in worst]
    columns = min(len(terms), 3)
    rows = -(-len(terms) // columns)
    figure = _blank(0.6 + 2.9 * columns, 0.5 + 1.6 * rows)
    plots.traces(fit, terms, [figure.add_subplot(rows, columns, number + 1) for number in range(len(terms))])
    return _embedded(figure)


def check(result: Check) -> Image:
    figure = _blank(7.5, 3.3)
    result.plot(figure.add_subplot())
    return _embedded(figure)


def dose_response(fit: Fit, column: str) -> Image:
    figure = _blank(6.5, 4.2)
    fit.plot_dose_response(column, figure.add_subplot())
    return _embedded(figure)


def subgroups(fit: Fit, table: pd.DataFrame) -> Image:
    shown = table.head(MOST_ROWS)
    terms = tuple(shown.index.unique(0))
    figure = _blank(6.5 + _room_for(terms), 1.1 + 0.3 * (len(shown) + len(terms)))
    plot_subgroups(fit._record, shown, figure.add_subplot())
    return _embedded(figure)


def calibration(fit: Fit) -> Image:
    figure = _blank(4.4, 4.2)
    fit.plot_calibration(ax=figure.add_subplot())
    return _embedded(figure)


def _room_for(names: tuple[str, ...]) -> float:
    return min(0.08 * max(map(len, names)), 12)


def _blank(width: float, height: float) -> "Figure":
    from matplotlib.figure import Figure

    return Figure((width, height), layout="constrained")


def _embedded(figure: "Figure") -> Image:
    """PNG, which pastes into any document; or SVG, to leave to the browser a script that our font lacks."""
    from matplotlib import rc_context
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.layout_engine import ConstrainedLayoutEngine

    kind, content = "png", io.BytesIO()
    with warnings.catch_warnings(record=True) as remarks:
        warnings.simplefilter("always")
        # Left to savefig, the layout would cost a second drawing of the whole figure.
        figure.set_dpi(1.5 * _PIXELS_PER_INCH)
        FigureCanvasAgg(figure)
        ConstrainedLayoutEngine(w_pad=0.12).execute(figure)
        figure.set_layout_engine(None)
        figure.savefig(content, format="png", dpi="figure", pil_kwargs={"compress_level": 3})
        data = content.getvalue()
        if any("missing from" in str(remark.message) for remark in remarks):
            kind, content = "svg+xml", io.BytesIO()
            with rc_context({"svg.fonttype": "none"}):
                figure.savefig(content, format="svg", metadata={"Date": None})
            data = re.sub(rb"[\x00-\x08\x0b\x0c\x0e-\x1f]", b"", content.getvalue())  # XML forbids these.
    address = f"data:image/{kind};base64,{base64.b64encode(data).decode()}"
    return Image(address, round(figure.get_figwidth() * _PIXELS_PER_INCH))
