"""A composition's raw shares beside its log-ratios: the paper's heat map and its Table 2."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayescc_jax.errors import DataError
from bayescc_jax.files import as_table
from bayescc_jax.formula.arguments import read_subcohort
from bayescc_jax.formula.columns import Columns, Report, as_numbers
from bayescc_jax.formula.compositions import log_ratios, ratio_name
from bayescc_jax.results.plots import style
from bayescc_jax.results.plots.style import LITERAL, Groups
from bayescc_jax.results.record import Fitted

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PARTS_WITH_NUMBERS = 16


def correlation_heat_map(
    data: Any,
    parts: Sequence[str],
    *,
    subcohort: str | None = None,
    total: float | None = None,
    zero: float | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Correlations of the raw shares below the diagonal, and of their log-ratios above it.

    Args:
        data: A table or a file.
        parts: The columns of shares.
        subcohort: The column that marks the rows to use. By default, all that are measured.
        total: As for `log_ratios`.
        zero: As for `log_ratios`.
        ax: Where to draw. By default, in a new figure.
    """
    shares, ratios = _shares_and_ratios(data, parts, subcohort, total, zero)
    count, names = shares.shape[1], list(shares.columns)
    matrix = np.where(np.tri(count, dtype=bool), shares.corr(), ratios.corr())
    np.fill_diagonal(matrix, np.nan)

    side = 1.6 + 0.42 * min(count, _MOST_PARTS_WITH_NUMBERS)
    ax = style.axes_for(ax, side + 1.2, side)
    image = ax.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1)
    ax.figure.colorbar(image, ax=ax, label="Correlation", shrink=0.8)
    for row, column in np.argwhere(np.isfinite(matrix) & (count <= _MOST_PARTS_WITH_NUMBERS)):
        value = matrix[row, column]
        text = f"{round(value, 2) + 0:.2f}".replace("-", "\N{MINUS SIGN}")
        ax.text(column, row, text, ha="center", va="center", size=8, color="w" if abs(value) > 0.6 else "k")
    ax.axline((0, 0), slope=1, color=style.GREY, linewidth=0.8)
    ax.set_xticks(range(count), names, rotation=45, ha="right", rotation_mode="anchor", **LITERAL)
    ax.set_yticks(range(count), names, **LITERAL)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    ax.set_title("Below the diagonal: raw shares. Above: log-ratios", fontsize="medium")
    return ax


def composition_table(
    fit: Fitted, data: Any, groups: Groups | None = None, *, subcohort: str | None = None
) -> pd.DataFrame:
    """Each part's share and log-ratio in the subcohort, beside its hazard ratio: the paper's Table 2.

    Args:
        fit: One whose formula has `alr(...)`.
        data: The table or file that was fitted.
        groups: The parts under each heading. By default, all parts with no heading.
        subcohort: The column that marks the rows to describe. By default, all that are measured.

    Returns:
        By part, or by group and part: `raw_mean`, `raw_sd`, the unscaled log-ratio's `alr_mean` and
        `alr_sd`, and the summary's `hr`, `hr_lower`, `hr_upper` and `p_hr_le_1`.
    """
    described = []
    for composition in fit._record.encoding.compositions:
        shares, ratios = _shares_and_ratios(
            data, composition.parts, subcohort, composition.total, composition.zero
        )
        columns = {"raw_mean": shares.mean(), "raw_sd": shares.std(), "alr_mean": ratios.mean()}
        described.append(pd.DataFrame(columns | {"alr_sd": ratios.std()}).set_axis(list(composition.parts)))
    if not described:
        raise DataError("The fit has no composition. Give the shares in the formula as alr(a, b, ...).")
    table = pd.concat(described).rename_axis("part")
    terms = [ratio_name(part) for part in table.index]
    encoding = fit._record.encoding
    estimates = fit._record.summary().iloc[style.positions_of(terms, encoding)].set_axis(table.index)
    table = table.join(estimates[["hr", "hr_lower", "hr_upper", "p_hr_le_1"]])
    if not groups:
        return table
    grouped = {}
    for name, parts in groups.items():
        chosen = [fit._record.terms[position] for position in style.positions_of(parts, encoding)]
        if others := [term for term in chosen if term not in terms]:
            raise DataError(f"{others[0]!r} is not a part of a composition. Leave it out of groups=.")
        grouped[name] = table.iloc[[terms.index(term) for term in chosen]]
    return pd.concat(grouped, names=["group"])


def _shares_and_ratios(
    data: Any, parts: Sequence[str], subcohort: str | None, total: float | None, zero: float | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """In the chosen rows that have every part."""
    columns = Columns(as_table(data), Report())
    ratios = log_ratios(columns.table, parts, total=total, zero=zero, scale=False)
    rows = ratios.notna().all(axis=1).to_numpy()
    if subcohort is not None:
        rows = rows & read_subcohort(subcohort, columns)
    if rows.sum() < 3:
        raise DataError(f"Only {rows.sum()} of the chosen rows have every part, too few to describe.")
    return pd.DataFrame({part: as_numbers(columns[part])[rows] for part in ratios}), ratios[rows]
