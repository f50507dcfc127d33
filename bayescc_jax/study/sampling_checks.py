"""Checks that a table is the whole cohort, and that its gaps are where sampling would leave them."""

import re
from collections.abc import Iterable
from contextlib import suppress

import numpy as np
from jaxtyping import Bool, Int

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.errors import DataError
from bayescc_jax.formula.arguments import read_subcohort
from bayescc_jax.formula.columns import Columns, Report, as_numbers, is_factor, label_of
from bayescc_jax.study.roles import Roles

Rows = Bool[np.ndarray, " rows"]
Strata = Int[np.ndarray, " rows"]

WEIGHTED = "weighted_cox(..., cohort_size=) with the size of the whole cohort"
_IF_A_SAMPLE = (
    f"If these rows are only the cases and a subcohort, the answer is biased: add the rest of the cohort, or "
    f"use {WEIGHTED}."
)
_SUBCOHORT_HEADER = re.compile(r"sub[\W_]?co", re.IGNORECASE)
_NEARLY_ALL = 0.95
_RICH_IN_CASES = 0.2
_FEWEST_CASES = 30


def check_design(
    cohort: Cohort,
    columns: Columns,
    roles: Roles,
    subcohort: Rows | None,
    stratum: Strata,
    *,
    has_id: bool = False,
    method: str | None = None,
) -> None:
    """Refuse, or warn in `columns.report` of, a table that is not the study it will be taken for.

    Args:
        cohort: With one spell for each person, from first entry to last exit.
        columns: One row for each person.
        roles: The parts that the columns play.
        subcohort: Its members, if it was named.
        stratum: Codes of the sampling strata that do not depend on the outcome.
        has_id: Whether the user said which rows belong to one person.
        method: The name of the weighted estimator, or None for a Bayesian fit.
    """
    if method is None:
        check_whole_cohort(cohort, subcohort, stratum, columns)
    check_who_is_measured(cohort, columns.report)
    check_placeholders(roles.covariates, columns, cohort.event, subcohort, stratum)


def check_whole_cohort(cohort: Cohort, subcohort: Rows | None, stratum: Strata, columns: Columns) -> None:
    """Catch a file that holds only the sampled rows, which would be fitted as a cohort rich in cases."""
    event, complete, report = cohort.event, cohort.measurements.complete, columns.report
    if subcohort is None or subcohort.all():
        if complete.all():
            report.warn(f"No covariate is missing, so this is an ordinary Cox fit. {_IF_A_SAMPLE}")
        elif subcohort is None and (header := _unnamed_subcohort(event, columns)):
            report.warn(f"Every row is a case or is marked in {header!r}. {_IF_A_SAMPLE}")
        elif complete.mean() >= _NEARLY_ALL and event.mean() >= _RICH_IN_CASES:
            report.note(  # Only a note, since a few ordinary gaps look the same.
                f"{complete.mean():.1%} of the rows are measured in full, and {event.mean():.0%} are cases. "
                f"{_IF_A_SAMPLE}"
            )
        return
    if event[~subcohort].all() and not event.all():
        raise DataError(
            f"Every row is a case or in the subcohort, so these {len(subcohort):,} rows are the case-cohort "
            "sample and not the whole cohort. Fitted as a cohort they give a badly wrong answer. Add the "
            f"other members, with their expensive columns missing, or use {WEIGHTED}."
        )
    _check_balance(event, subcohort, stratum, report)
    if complete.all():
        report.note("No covariate is missing, so this is an ordinary Cox fit of the whole cohort.")


def check_who_is_measured(cohort: Cohort, report: Report) -> None:
    """Catch an event that is coded the wrong way round, which makes the unmeasured rows cases."""
    event, values = cohort.event, cohort.measurements.values
    if event.all() or not values.size:
        return
    unmeasured = np.isnan(values).all(axis=1)
    if unmeasured[event].mean() > 0.5 and unmeasured[~event].mean() < 1 - _NEARLY_ALL:
        report.warn(
            f"{unmeasured[event].mean():.0%} of the cases are unmeasured but only "
            f"{unmeasured[~event].mean():.0%} of the other rows, the reverse of a case-cohort study. If the "
            "event is coded the other way round, say which value it is, as in Surv(time, status == 1)."
        )


def check_placeholders(
    names: Iterable[str], columns: Columns, event: Rows, subcohort: Rows | None, stratum: Strata
) -> None:
    """Catch a value such as 0 or 'not typed' that stands for "unmeasured"."""
    unsampled = ~event if subcohort is None else ~event & ~subcohort
    if not unsampled.any():
        return
    some = np.flatnonzero(unsampled)[:: 1 + unsampled.sum() // 500]
    # The subcohort's non-cases, in the strata that were not sampled in full.
    peers = ~event & ~unsampled & np.isin(stratum, stratum[unsampled])
    for name in names:
        series = columns[name]
        values = series.cat.codes.to_numpy() if is_factor(series) else as_numbers(series)
        # A value that most of these rows hold is their median.
        typical = some[np.argsort(values[some])[len(some) // 2]]
        holds = (values == values[typical]) & ~columns.gaps(name)
        if subcohort is None:
            where = f"{holds[unsampled].mean():.0%} of the non-cases, and in no case"
            is_odd = holds[unsampled].mean() > 0.5 and event.sum() >= _FEWEST_CASES and not holds[event].any()
        else:
            where = f"all {unsampled.sum():,} rows that are neither cases nor in the subcohort"
            is_odd = holds[unsampled].all() and _beyond_chance(holds[peers], unsampled.sum())
        if is_odd:
            columns.report.warn(
                f"{name!r} is {label_of(series.iloc[typical])!r} in {where}. If that stands for 'not "
                "measured', the answer is wrong: leave those cells empty."
            )


def _beyond_chance(holds: Rows, unsampled: int) -> bool:
    """Whether random sampling could hardly have drawn every row that does not hold the value."""
    return bool((~holds).sum() * np.log1p(unsampled / max(len(holds), 1)) > 20)


def _unnamed_subcohort(event: Rows, columns: Columns) -> str | None:
    """A column that is called a subcohort, and outside which there are only cases."""
    for header in filter(_SUBCOHORT_HEADER.search, map(str, columns.table.columns)):
        with suppress(DataError):
            outside = ~read_subcohort(header, Columns(columns.table, Report()))
            if outside.any() and event[outside].all():
                return header
    return None


def _check_balance(event: Rows, subcohort: Rows, stratum: Strata, report: Report) -> None:
    """Warn if cases are far commoner on one side of the subcohort, by the Mantel-Haenszel test."""
    size = np.bincount(stratum)
    cases, drawn = np.bincount(stratum, event) / size, np.bincount(stratum, subcohort) / size
    excess = (event & subcohort).sum() - size @ (cases * drawn)
    if abs(excess) <= 5 * np.sqrt(size @ (cases * (1 - cases) * drawn * (1 - drawn))):
        return
    inside, outside = event[subcohort].mean(), event[~subcohort].mean()
    # A column that marks only the subcohort's non-cases is a common and harmless habit.
    if excess < 0 and outside > 2 * inside and not (inside == 0 and outside < 0.3):
        remedy = f"If unsampled members are left out, add them or use {WEIGHTED}."
    elif excess > 0 and inside > 2 * outside:
        remedy = (
            "If the column marks cases that were not drawn, the weighted estimate and the check of the "
            "imputation model are wrong: name the right column, or none."
        )
    else:
        return
    report.warn(
        f"Cases are {outside:.0%} of the rows outside the subcohort but {inside:.0%} of those in it, which "
        f"random sampling would not give. {remedy} If the subcohort was stratified, name sampling_strata=."
    )
