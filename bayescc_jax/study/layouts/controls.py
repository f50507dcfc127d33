"""Non-cases that were measured because they had another outcome, as when two studies share their controls."""

from collections.abc import Collection

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.cox.sums import RiskSums
from bayescc_jax.study.layouts.keys import Rows, spare_columns

_STANDARD_ERRORS = 5
_MOST_OUTCOMES = 12


def chances_of_being_drawn(cohort: Cohort, group: Int[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
    """How often each row would be drawn, on average, if each case drew one control from its matched group."""
    sums = RiskSums.from_times(cohort.time, cohort.event, cohort.entry, group)
    cases = np.bincount(sums.stop[cohort.event] - 1, minlength=sums.slots)
    others = np.maximum(sums.over_rows(np.ones((1, len(group))))[0] - 1, 1)
    return sums.over_times((cases / others)[None])[0]


def early_leavers_are_measured(
    cohort: Cohort, others: Rows, measured: Rows, draws: Float[np.ndarray, " rows"] | None
) -> bool:
    """Whether the non-cases who left first are measured far more often than the design would have them.

    Args:
        cohort: The whole cohort.
        others: Its non-cases.
        measured: Who was assayed.
        draws: `chances_of_being_drawn`, if controls are known to come from the risk sets. Otherwise they may
            be a subcohort, whose early leavers are measured as often as the rest.
    """
    chosen = measured[others]
    if draws is None:
        stay, expected = _length(cohort)[others], np.full(len(chosen), chosen.mean())
    else:
        stay = draws[others]
        expected = _inclusion(stay, chosen.sum())
    for cut in np.quantile(stay, [0.02, 0.06, 0.15, 0.35], method="lower"):
        early = stay < cut
        found, due = chosen[early].sum(), expected[early].sum()
        # Sampling may rightly favour a group that the covariates describe, and that leaves early.
        if found > 1.4 * due + _STANDARD_ERRORS * np.sqrt(due + 1) and (
            contrast(early, chosen - expected, cohort.measurements.predictors[others]) > _STANDARD_ERRORS
        ):
            return True
    return False


def other_outcome(
    table: pd.DataFrame, used: Collection[str], cohort: Cohort, others: Rows, measured: Rows
) -> tuple[str, object] | None:
    """A column and its value that mark non-cases who are nearly all measured, and look like cases.

    Flags that were made from the sample, such as a batch or "high", also mark only measured rows. Unlike
    those, an outcome ends follow-up early, or else is rare among the cases and does not follow the assay.
    """
    drawn, left = np.flatnonzero(others & measured), np.flatnonzero(others & ~measured)
    left = left[:: 1 + len(left) // (20 * len(drawn))]
    compared = np.append(drawn, left)
    rank, predictors = (
        pd.Series(_length(cohort)[compared]).rank().to_numpy(),
        cohort.measurements.predictors[compared],
    )
    for header in spare_columns(table, used):
        cells = table[header].array
        try:
            if len(pd.unique(cells[drawn[:200]])) > _MOST_OUTCOMES:
                continue
            codes, levels = pd.factorize(cells[np.concatenate([drawn, left, np.flatnonzero(cohort.event)])])
        except (TypeError, NotImplementedError):  # cells that hold lists
            continue
        among_drawn, among_left, among_cases = np.split(codes, [len(drawn), len(drawn) + len(left)])
        if (among_left < 0).all():
            continue  # Known only in the sample, as an assay is.
        for code, level in enumerate(levels[:_MOST_OUTCOMES]):
            marked = among_drawn == code
            unmeasured = (among_left == code).mean() * (others & ~measured).sum()
            if marked.sum() < 10 or marked.mean() < 0.05 or unmeasured > 0.25 * marked.sum():
                continue
            group = np.append(marked, np.zeros(len(left), bool))
            if contrast(group, -rank, predictors) > _STANDARD_ERRORS or (
                len(levels) == 2
                and marked.mean() < 0.9
                and (among_cases == code).mean() < 0.5 * marked.mean()
                and not any(_is_cut_from(values, marked) for values in cohort.measurements.values[drawn].T)
            ):
                return header, level
    return None


def contrast(group: Rows, values: np.ndarray, covariates: Float[np.ndarray, "rows covariates"]) -> float:
    """By how many standard errors the values are higher in a group, given the covariates."""
    both = np.column_stack([group, values]).astype(float)
    both -= both.mean(axis=0)
    centred = covariates - covariates.mean(axis=0)
    centred /= np.maximum(np.abs(centred).max(axis=0), np.finfo(float).tiny)
    both -= centred @ np.linalg.lstsq(centred.T @ centred, centred.T @ both, rcond=None)[0]
    spread = np.sqrt((both**2).sum(axis=0).prod() / len(both))
    return float(both[:, 0] @ both[:, 1] / spread) if spread > 0 else 0.0


def _length(cohort: Cohort) -> Float[np.ndarray, " rows"]:
    return cohort.time if cohort.entry is None else cohort.time - cohort.entry


def _inclusion(draws: np.ndarray, drawn: int) -> np.ndarray:
    """Each row's chance of being drawn at least once, at the number of controls that would give so many."""
    controls = 0.0
    for _ in range(8):  # Newton's method, from below
        passed_over = np.exp(-controls * draws)
        controls += (drawn - (1 - passed_over).sum()) / max(draws @ passed_over, 1e-9)
    return -np.expm1(-controls * draws)


def _is_cut_from(values: np.ndarray, marked: Rows) -> bool:
    inside, outside = (each[~np.isnan(each)] for each in (values[marked], values[~marked]))
    return bool(
        len(inside) and len(outside) and not ((outside > inside.min()) & (outside < inside.max())).any()
    )
