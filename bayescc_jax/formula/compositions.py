"""Shares of a whole -> additive log-ratios against the remainder (section 4 of Yiu et al.)."""

import ast
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from bayescc_jax.errors import DataError
from bayescc_jax.files import as_table
from bayescc_jax.files.names import quote
from bayescc_jax.formula.arguments import read_subcohort
from bayescc_jax.formula.columns import Columns, Report
from bayescc_jax.formula.compiler import Compiler
from bayescc_jax.formula.parsing import text_of
from bayescc_jax.formula.quantiles import weighted_sd

Shares = Float[np.ndarray, "rows parts"]


@dataclass(frozen=True)
class Composition:
    """A fitted transform: log(part / remainder) / scale, with `zero` in place of zeros."""

    parts: tuple[str, ...]
    total: float
    zero: float
    scales: tuple[float, ...]

    def transform(self, shares: Shares, columns: Columns) -> Shares:
        """The log-ratios, all missing in a row that lacks any part."""
        remainder = self.total - shares.sum(axis=1)
        # A row with gaps is wrong too if its other parts already fill the whole.
        if (full := np.nansum(shares, axis=1) >= self.total * (1 - 1e-9)).any():
            raise DataError(
                f"The parts {quote(self.parts)} leave no remainder of {self.total:g} in "
                f"{columns.rows(full)}. Correct these rows, give the right total=, or leave out one part to "
                "be the reference."
            )
        return np.log(np.where(shares == 0, self.zero, shares) / remainder[:, None]) / self.scales

    def derive(self, columns: Columns, allow_gaps: bool = True) -> None:
        """Add the log-ratios to the columns, under their `ratio_name`."""
        shares = _read_shares(columns, self.parts)
        for part, gaps in zip(self.parts, np.isnan(shares).T, strict=True):
            if gaps.any() and not allow_gaps:
                raise DataError(f"{part!r} is missing in {columns.rows(gaps)}. New rows need every part.")
        for part, values in zip(self.parts, self.transform(shares, columns).T, strict=True):
            columns.cleaned[ratio_name(part)] = pd.Series(values, columns.table.index, name=ratio_name(part))


def log_ratios(
    data: Any,
    parts: Sequence[str],
    *,
    subcohort: str | None = None,
    total: float | None = None,
    zero: float | None = None,
    scale: bool = True,
    like: pd.DataFrame | None = None,
) -> pd.DataFrame:
    """The additive log-ratios of shares against their remainder, as `alr(...)` gives in a formula.

    Args:
        data: A table or a file.
        parts: The columns of shares. The remainder is `total` less their sum.
        subcohort: The column that marks the rows whose standard deviations scale the log-ratios.
            By default, all measured rows.
        total: 100 for percentages, 1 for proportions. By default it is read from the size of the shares.
        zero: What replaces a zero. By default, half the step in which the shares are recorded.
        scale: Whether to divide each log-ratio by its standard deviation.
        like: An earlier result, whose total, zero and standard deviations are applied to these rows.

    Returns:
        One column for each part, under the part's name and with the table's index. A row that lacks
        any part is missing throughout. `attrs["composition"]` holds the constants.

    Raises:
        DataError: If a share is negative, or a row's shares leave no remainder.

    Examples:
        >>> shares = {"a": [20.0, 0.0], "b": [40.0, 50.0]}
        >>> log_ratios(shares, ["a", "b"], zero=0.5, scale=False).round(3)
               a    b
        0 -0.693  0.0
        1 -4.605  0.0
    """
    columns = Columns(as_table(data), Report())
    headers = tuple(columns.header(part) for part in ([parts] if isinstance(parts, str) else parts))
    if like is None:
        rows = np.ones(len(columns), bool) if subcohort is None else read_subcohort(subcohort, columns)
        where = "measured rows" if subcohort is None else "subcohort"
        composition = fit_composition(columns, headers, rows, where, total=total, zero=zero, scale=scale)
    else:
        stored = like.attrs.get("composition", {})
        if tuple(stored.get("parts", ())) != headers:
            raise DataError("like= must be a result of log_ratios for the same parts, in the same order.")
        composition = Composition(**stored)
    ratios = composition.transform(_read_shares(columns, headers), columns)
    result = pd.DataFrame(ratios, index=columns.table.index, columns=list(headers))
    result.attrs["composition"] = asdict(composition)
    columns.report.raise_warnings()
    return result


def ratio_name(part: str) -> str:
    return f"alr({part})"


def parts_of(node: ast.Call, columns: Columns) -> tuple[str, ...]:
    """The headers of the parts in `alr(a, b, ...)`."""
    names = [each.id for each in node.args if isinstance(each, ast.Name)]
    if not names or len(names) < len(node.args):
        raise DataError(f"{text_of(node)!r} must list columns, as in alr(`C15:0`, `C17:0`, total=100).")
    return tuple(map(columns.header, names))


def options_of(node: ast.Call, columns: Columns) -> dict[str, Any]:
    if not {each.arg for each in node.keywords} <= {"total", "zero", "scale"}:
        raise DataError(f"The options of alr() are total=, zero= and scale=, unlike in {text_of(node)!r}.")
    return {str(each.arg): Compiler(columns).python(each.value) for each in node.keywords}


def fit_composition(
    columns: Columns,
    parts: tuple[str, ...],
    reference: Bool[np.ndarray, " rows"] | Float[np.ndarray, " rows"],
    reference_name: str,
    total: float | None = None,
    zero: float | None = None,
    scale: bool = True,
) -> Composition:
    """Settle the total, the replacement for zeros and the scales, and report them.

    `reference` marks or weights the rows whose standard deviations are the scales.
    """
    if not parts or len(set(parts)) < len(parts):
        raise DataError(f"A composition needs its parts named once each, not {quote(parts, most=12)}.")
    for name, value in (("total", total), ("zero", zero)):
        if value is not None and not (isinstance(value, int | float | np.number) and 0 < value < np.inf):
            raise DataError(f"{name}= must be a positive number in a composition, not {value!r}.")
    shares = _read_shares(columns, parts)
    gaps = np.isnan(shares)
    complete = ~gaps.any(axis=1)
    if not (shares[complete] > 0).any():
        raise DataError(f"No row has all of the parts {quote(parts)}, and one above zero. Use fewer parts.")
    if (partial := ~complete & ~gaps.all(axis=1)).any():
        columns.report.warn(
            f"Only some of the parts {quote(parts)} are measured in {partial.sum():,} rows "
            f"({columns.rows(partial)}). Their remainder is unknown, so they count as unmeasured. If a blank "
            "means 'not detected', write 0."
        )
    total = float(total or _infer_total(shares[complete], parts, columns.report))
    composition = Composition(parts, total, float(zero or _step(shares[complete]) / 2), (1.0,) * len(parts))
    ratios = composition.transform(shares, columns)[counted := complete & (reference > 0)]
    note = f"{quote(parts)} are shares of {total:g}, taken as log-ratios against the remainder"
    if zeros := int((shares[complete] == 0).sum()):
        note += f", with {composition.zero:g} in place of zeros ({zeros:,})"
    if scale:
        if len(ratios) < 2 or not np.ptp(ratios, axis=0).all():
            raise DataError(
                f"The log-ratios of {quote(parts)} do not all vary in the {reference_name}, so they cannot "
                "be scaled. Remove the constant part, or give scale=False."
            )
        scales = weighted_sd(ratios, reference[counted])
        composition = replace(composition, scales=tuple(scales.tolist()))
        note += f", per standard deviation in the {reference_name} ({len(ratios):,} rows)"
    columns.report.note(note + ".")
    return composition


def _read_shares(columns: Columns, parts: Sequence[str]) -> Shares:
    compiler = Compiler(columns)
    shares = np.column_stack(
        [compiler.compute(compiler.number(ast.Name(part, ast.Load()))) for part in parts]
    )
    for part, negative in zip(parts, (shares < 0).T, strict=True):
        if negative.any():
            raise DataError(
                f"The share {part!r} is negative in {columns.rows(negative)}. Correct these values, or make "
                "them missing if they are codes."
            )
    return shares


def _infer_total(shares: Shares, parts: Sequence[str], report: Report) -> float:
    sums = shares.sum(axis=1)
    if np.median(sums) > 1 + 1e-6:
        return 100.0
    if sums.max() > 1 + 1e-6:
        raise DataError(
            f"The parts {quote(parts)} sum to less than 1 in most rows but not in all, so they may be "
            "percentages or proportions. Give total=100 or total=1."
        )
    report.warn(
        f"The parts {quote(parts)} never sum to more than 1, so they are read as proportions. Give total=1 "
        "to confirm this, or total=100 if they are small percentages."
    )
    return 1.0


def _step(shares: Shares) -> float:
    """The smallest value that could have been recorded: the last decimal place in common use."""
    steps = [_recording_step(part[part > 0]) for part in shares.T if (part > 0).any()]
    # Unrounded shares: the smallest seen, to one figure so that it is nobody's own value.
    return min(steps) or float(f"{shares[shares > 0].min():.0e}")


def _recording_step(values: Float[np.ndarray, " rows"]) -> float:
    """Zero if there is none. A few cells may have more decimals, as means of duplicate assays do."""
    for decimals in range(9):
        steps = values * 10.0**decimals
        rounding = np.clip(np.finfo("float32").eps * steps, 1e-3, 0.05)
        if np.mean((steps > 0.5) & (np.abs(steps - np.rint(steps)) < rounding)) >= 0.9:
            return 10.0**-decimals
    return 0.0
