"""What every check returns, and the binned summaries from which it is drawn."""

import html
import textwrap
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from bayescc_jax.errors import DataError
from bayescc_jax.results.plots.checks import plot_view
from bayescc_jax.results.views import Curve, View

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FEWEST_IN_BIN = 10
_MOST_PRINTED = 20


@dataclass(frozen=True, repr=False, eq=False)
class Check:
    """The result of a model check. Printing it gives the verdict and the table.

    Attributes:
        title: What was checked.
        verdict: What was found, and what to do about it.
        table: A row for each test. `flag` is True where it found a problem.
        views: What `plot` can draw, by name, with the most telling first.
    """

    title: str
    verdict: str
    table: pd.DataFrame
    views: dict[str, View]

    @property
    def flagged(self) -> bool:
        """Whether any test found a problem."""
        return bool(self.table["flag"].any())

    def plot(self, ax: "Axes | None" = None, *, view: str | None = None) -> "Axes":
        """Draw summaries that stay near zero if the model is right.

        Args:
            ax: Where to draw. By default, in a new figure.
            view: One of `views`. By default, the first.
        """
        if view is not None and view not in self.views:
            raise DataError(f"This check has no view {view!r}. Its views are {list(self.views)}.")
        return plot_view(self.title, self.views.get(view or next(iter(self.views), "")), ax)

    def __repr__(self) -> str:
        shown, omitted = self._shown()
        table = shown.to_string(float_format="{:.3g}".format) if len(shown) else ""
        return "\n\n".join(
            filter(None, [textwrap.fill(f"{self.title}. {self.verdict}", 110), table, omitted])
        )

    def _repr_html_(self) -> str:
        shown, omitted = self._shown()
        table = shown.to_html(float_format="{:.3g}".format, border=0) if len(shown) else ""
        heading = f"<p><strong>{html.escape(self.title)}.</strong> {html.escape(self.verdict)}</p>"
        return f'<div class="tex2jax_ignore mathjax_ignore">{heading}{table}<p>{omitted}</p></div>'

    def _shown(self) -> tuple[pd.DataFrame, str]:
        if len(self.table) <= _MOST_PRINTED:
            return self.table, ""
        keys = {name: name == "p" for name in ("flag", "p") if name in self.table}
        ordered = self.table.sort_values(list(keys), ascending=list(keys.values()), kind="stable")
        count = _MOST_PRINTED // 2
        return ordered.head(count), f"The other {len(ordered) - count} are in .table."


def inapplicable(title: str, reason: str) -> Check:
    """A check with no tests, of something that this fit does not assume."""
    return Check(title, reason, pd.DataFrame({"flag": np.zeros(0, bool)}), {})


def judged(table: pd.DataFrame, p: Float[np.ndarray, " tests"], level: float) -> pd.DataFrame:
    """Add the columns p, p_adjusted and flag. Bonferroni's adjustment counts the tests that were made."""
    adjusted = np.minimum(p * np.isfinite(p).sum(), 1)
    return table.assign(p=p, p_adjusted=adjusted, flag=adjusted < level)


def by_concern(table: pd.DataFrame) -> list:
    """The index of a table of tests, from the smallest p."""
    return list(table.sort_values("p", kind="stable").index)


def bins_of(x: Float[np.ndarray, " rows"], most: int = 8) -> list[Int[np.ndarray, " members"]]:
    """Rows grouped by quantiles of x. No bin is so small as to describe an individual."""
    levels, codes = np.unique(x, return_inverse=True)
    count = int(np.clip(len(x) // (2 * _FEWEST_IN_BIN), 1, most))
    if len(levels) > count:
        codes = np.searchsorted(np.quantile(x, np.arange(1, count) / count), x)
    return [rows for code in np.unique(codes) if len(rows := np.flatnonzero(codes == code)) >= _FEWEST_IN_BIN]


def binned_means(name: str, x: np.ndarray, y: np.ndarray, variance: np.ndarray | float) -> Curve:
    """The mean of y by bins of x, where y has mean zero and this variance if the model is right."""
    bins, variance = bins_of(x), np.broadcast_to(variance, x.shape)
    return Curve(
        name,
        [float(x[rows].mean()) for rows in bins],
        [float(y[rows].mean()) for rows in bins],
        [float(1.96 * np.sqrt(variance[rows].sum()) / len(rows)) for rows in bins],
    )


def excess_events(
    name: str, x: np.ndarray, event: np.ndarray, expected: np.ndarray, weights: np.ndarray | float = 1.0
) -> Curve:
    """Observed over expected events, less 1, by bins of x. A row stands for `weights` rows of the cohort."""
    weights = np.broadcast_to(weights, x.shape)
    x, event, expected, weights = (each[weights > 0] for each in (x, event, expected, weights))
    variance = weights * expected + weights * np.maximum(weights - 1, 0) * (event - expected) ** 2
    bins = [(rows, total) for rows in bins_of(x, most=6) if (total := weights[rows] @ expected[rows]) > 0]
    return Curve(
        name,
        [float(x[rows].mean()) for rows, _ in bins],
        [float(weights[rows] @ event[rows] / total - 1) for rows, total in bins],
        [float(1.96 * np.sqrt(variance[rows].sum()) / total) for rows, total in bins],
    )


def listed(names: list[str], most: int = 3) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
