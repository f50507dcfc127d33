"""What a scan gives: a table with false discovery rates, and a volcano plot."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayescc_jax.errors import ConvergenceWarning, DataError, DataWarning
from bayescc_jax.files.names import quote
from bayescc_jax.inference.mixing import Mixing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NUMBERS = (
    "mean",
    "sd",
    "lower",
    "upper",
    "hr",
    "hr_lower",
    "hr_upper",
    "p_hr_le_1",
    *Mixing._fields,
    "p",
    "q",
)
_FACTS = ("converged", "misfit", "measured", "route", "reason", "warning")
_SHOWN, _RATE = 10, 0.05


class Scan:
    """The result of `scan`. Printing it shows the leading markers, and what went wrong with any.

    Attributes:
        formula: As given.
        notes: How the design was read, and any doubts about it.
    """

    def __init__(
        self, formula: str, rows: Mapping[str, Sequence[Mapping[str, Any]]], design: str, notes: Sequence[str]
    ) -> None:
        from scipy.special import ndtr
        from scipy.stats import false_discovery_control

        self.formula, self.notes, self._design = formula, tuple(notes), design
        table = pd.DataFrame([{"marker": name, **row} for name, lines in rows.items() for row in lines])
        table = table.set_index(["marker", "term"]).reindex(columns=[*_NUMBERS, *_FACTS])
        table = table.astype(dict.fromkeys(_NUMBERS, float) | {"measured": "Int64"})
        table["p"] = 2 * ndtr(-np.abs(table["mean"] / table["sd"])).where(table["converged"])
        table["q"] = table["p"].dropna().groupby("term").transform(false_discovery_control)
        self._table = table

    @property
    def converged(self) -> bool:
        """Whether every marker has an estimate that can be trusted."""
        return bool(self._table["converged"].all())

    def summary(self) -> pd.DataFrame:
        """A line for each `marker` and each `term` that holds it, in the order given.

        Returns:
            The columns of `Fit.summary`, whose Monte Carlo diagnostics are empty where nothing was sampled.
            Then `p`, two-sided, from `mean / sd`; `q`, Benjamini and Hochberg's false discovery rate among
            the markers, term by term; `converged`; `misfit`, if the imputation model contradicts the measured
            values; how many people were `measured`; the `route` to the estimate; the `reason` for a failure;
            and any `warning` about the marker's data.
        """
        return self._table.copy()

    def plot_volcano(
        self, term: str | None = None, *, labels: int = _SHOWN, ax: "Axes | None" = None
    ) -> "Axes":
        """Each marker's hazard ratio against its p-value. Hollow points are flagged as `misfit`.

        Args:
            term: Which of the terms that hold the marker; by default the first.
            labels: How many of the markers with `q` below 0.05 to name.
            ax: Where to draw; by default a new figure.
        """
        from scipy.special import log_ndtr

        from bayescc_jax.results.plots.style import (
            COLOURS,
            GREY,
            LITERAL,
            axes_for,
            hazard_ratio_axis,
            legend,
        )

        fitted = self._table[self._table["converged"]]
        terms = list(fitted.index.unique("term"))
        if not terms or term not in (None, *terms):
            raise DataError(
                f"No marker has an estimate for {term or 'any term'!r}. Those that have: {quote(terms)}."
            )
        table = fitted.xs(term or terms[0], level="term")
        # On the log scale throughout, since the strongest markers' p-values underflow.
        height = -(np.log(2) + log_ndtr(-np.abs(table["mean"] / table["sd"]))) / np.log(10)
        ratio, found, ax = np.exp(table["mean"]), table["q"] < _RATE, axes_for(ax, 6, 4.5)
        kinds = {"q < 0.05": (found, COLOURS[1]), "q ≥ 0.05": (~found, GREY)}
        handles = {}
        for name, (chosen, colour) in kinds.items():
            for suffix, misfit, face in (("", False, colour), (", misfit", True, "none")):
                if (rows := chosen & (table["misfit"] == misfit)).any():
                    handles[name + suffix] = ax.scatter(
                        ratio[rows], height[rows], 16, facecolors=face, edgecolors=colour
                    )
        for name in height[found].nlargest(labels).index:
            ax.annotate(
                name,
                (ratio[name], height[name]),
                (4, 2),
                textcoords="offset points",
                fontsize="small",
                **LITERAL,
            )
        hazard_ratio_axis(ax, ratio.min(), ratio.max(), "")
        ax.set_xlabel(f"Hazard ratio for {term or terms[0]}", **LITERAL)
        ax.set(ylabel="-log10 p", ylim=(0, None))
        legend(ax, list(handles.values()), list(handles))
        return ax

    def _doubts(self) -> list[tuple[type[Warning], str]]:
        """Sentences on the markers that failed, or whose data or imputation model are in doubt."""
        markers = self._table.groupby("marker", sort=False).first()
        found: list[tuple[type[Warning], str]] = []
        for kind, what, chosen, column in (
            (ConvergenceWarning, "could not be fitted", ~markers["converged"], "reason"),
            (DataWarning, "may not mean what was intended", markers["warning"] != "", "warning"),
        ):
            if chosen.any():
                names = markers.index[chosen]
                text = (
                    f"{len(names):,} of {len(markers):,} markers {what}: {quote(names)}. The summary's "
                    f"column {column!r} says why. For {names[0]!r}: {markers[column][names[0]]}"
                )
                found.append((kind, text))
        return found

    def __repr__(self) -> str:
        table, markers = self._table, self._table.groupby("marker", sort=False)
        found, misfits = (markers["q"].min() < _RATE).sum(), markers["misfit"].any()
        heading = f"Scan of {len(markers):,} markers, of which {found:,} have q below {_RATE}"
        order = (
            (-np.abs(table["mean"] / table["sd"])).where(table["converged"]).dropna().nsmallest(_SHOWN).index
        )
        leading = table.loc[order, ["hr", "hr_lower", "hr_upper", "p", "q", "misfit"]]
        remarks = [text for _, text in self._doubts()]
        if misfits.any():
            remarks.append(
                f"The imputation model does not fit {misfits.sum():,} markers, so their estimates may be "
                f"biased: {quote(misfits.index[misfits])}. Try np.log(marker), or robust=True."
            )
        paragraphs = (
            "\n".join([heading, self.formula, self._design]),
            leading.to_string(float_format="{:.3g}".format) if len(leading) else "",
            "\n".join(textwrap.fill(text, 100, subsequent_indent="  ") for text in (*remarks, *self.notes)),
        )
        return "\n\n".join(filter(None, paragraphs))
