"""Checks that a table has one row for each member of a cohort, and gaps where sampling would leave them.

A layout is refused only where no sound table could look the same. Otherwise it gets a warning.
"""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Int

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.errors import DataError
from bayescc_jax.formula.columns import Columns, Report, label_of
from bayescc_jax.study.layouts import blanks, controls, samples
from bayescc_jax.study.layouts.keys import Rows, values_of
from bayescc_jax.study.roles import Roles
from bayescc_jax.study.row_checks import check_rows

Strata = Int[np.ndarray, " rows"]

WEIGHTED = "weighted_cox(..., cohort_size=) with the size of the whole cohort"
_IF_A_SAMPLE = (
    "If these rows are only the cases and a subcohort or controls, the answer is biased: add the rest of the "
    f"cohort, or for a subcohort use {WEIGHTED}."
)
_NESTED = "nested-case-control"
_USE_EVERY_MEASURED_ROW = (None, _NESTED, "npmle")
_NEARLY_ALL = 0.95
_RICH_IN_CASES = 0.18
"""Four controls to a case make a fifth of the rows cases."""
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
        cohort: With one spell for each person, from first entry to last exit. A value below a limit stands
            at that limit.
        columns: One row for each person.
        roles: The parts that the columns play.
        subcohort: Its members, if it was named.
        stratum: Codes of the sampling strata that do not depend on the outcome.
        has_id: Whether the user said which rows belong to one person.
        method: The name of the weighted estimator, or None for a Bayesian fit.
    """
    # Those who had a competing event may have been measured for it, as cases are.
    ended = np.any([cohort.event, *(rows for _, rows in cohort.competing)], axis=0)
    if method is None and subcohort is not None and not subcohort.all():
        _check_subcohort(cohort, ended, subcohort, stratum, columns.report)
    elif method in (*_USE_EVERY_MEASURED_ROW, "full-cohort"):
        _check_whole_cohort(cohort, ended, columns, roles, method)
    rows_are_people = check_rows(cohort, columns, roles, subcohort, has_id=has_id, method=method)
    # A column that is plainly the subcohort says who was due to be measured, even if it was not named.
    found = samples.unnamed_subcohort(columns.table) if subcohort is None else None
    members = found[1] if found else subcohort
    if rows_are_people and method == _NESTED:
        _check_controls(cohort, ~ended, columns, roles, matched=stratum)
    elif rows_are_people and method in _USE_EVERY_MEASURED_ROW:
        _check_controls(
            cohort, ~ended if members is None else ~ended & ~members, columns, roles, matched=None
        )
    check_blanks(cohort, columns, members, method)
    _check_who_is_measured(cohort, columns.report)
    check_placeholders(roles.covariates, columns, ended, subcohort, stratum)


def _check_subcohort(cohort: Cohort, ended: Rows, subcohort: Rows, stratum: Strata, report: Report) -> None:
    """Catch a subcohort that is not a random sample of these rows."""
    event, measurements = cohort.event, cohort.measurements
    if ended[~subcohort].all() and not ended.all():
        raise DataError(
            f"Every row is a case or in the subcohort, so these {len(subcohort):,} rows are the case-cohort "
            "sample and not the whole cohort. Fitted as a cohort they give a badly wrong answer. Add the "
            f"other members, with their expensive columns missing, or use {WEIGHTED}."
        )
    _check_balance(event, subcohort, stratum, report)
    fraction = np.bincount(stratum, subcohort) / np.maximum(np.bincount(stratum, ~event), 1)
    if not (event & subcohort).any() and (expected := np.bincount(stratum, event) @ fraction) > 8:
        report.warn(
            f"The subcohort holds 0 cases; a random one would hold about {expected:,.0f}. The column seems "
            "to mark only the sampled non-cases. The posterior does not rest on it, but Prentice's estimate "
            "and whatever is estimated from the subcohort, such as per_sd(), are biased. Mark the cases that "
            "were drawn too, or leave out subcohort= and compare with method='lin-ying'."
        )
    if measurements.complete.all() and measurements.limits is None:
        report.note("No covariate is missing, so this is an ordinary Cox fit of the whole cohort.")


def _check_whole_cohort(
    cohort: Cohort, ended: Rows, columns: Columns, roles: Roles, method: str | None
) -> None:
    """Catch a file that holds only the sampled rows, which would be fitted as a cohort rich in cases."""
    event, complete, report = cohort.event, cohort.measurements.complete, columns.report
    all_assayed = samples.all_were_assayed(cohort)
    # With a stratum for each set, the matched sets alone are a sound analysis.
    if all_assayed and cohort.strata > len(event) / 25 and np.bincount(cohort.stratum, event).all():
        return
    if all_assayed and (header := samples.matched_sets(columns.table, _used(roles), event)):
        raise DataError(
            f"Nearly every group of {header!r} has a case, and cases and others are measured alike, so these "
            f"{len(event):,} rows are matched sets and not the whole cohort. Fitted as a cohort they give a "
            "badly wrong answer. Give each member of the cohort one row, with the expensive columns missing "
            f"in those who were not sampled, or compare within the sets by adding strata({header})."
        )
    if method == "full-cohort" or (method == _NESTED and complete.all()):
        return  # The first is told that this is the cohort, and the second refuses it itself.
    found = samples.unnamed_subcohort(columns.table)
    if method is None and complete.all() and cohort.measurements.limits is None:
        report.warn(f"No covariate is missing, so this is an ordinary Cox fit. {_IF_A_SAMPLE}")
    elif found and ended[~found[1]].all():
        report.warn(f"Every row is a case or is marked in {found[0]!r}. {_IF_A_SAMPLE}")
    elif all_assayed and event.mean() >= _RICH_IN_CASES / 2:
        is_doubtful = event.mean() >= _RICH_IN_CASES or method == _NESTED
        (report.warn if is_doubtful else report.note)(
            f"{event.mean():.0%} of the rows are cases, and the others are measured as often as they are "
            f"({complete[~event].mean() if not event.all() else 1:.1%} in full), so this table may lack the "
            f"unsampled members of its cohort. {_IF_A_SAMPLE} If it is the whole cohort, all is well."
        )


def _check_controls(
    cohort: Cohort, others: Rows, columns: Columns, roles: Roles, matched: Strata | None
) -> None:
    """Catch the cases of another outcome among the measured ones of these non-cases.

    `matched` has the groups from whose risk sets controls were drawn, if that is known to be the design.
    """
    measured = np.asarray(cohort.measurements.assayed.any(axis=1))
    drawn = (others & measured).sum()
    if drawn < 20 or drawn > 0.8 * others.sum() or measured[cohort.event].mean() < drawn / others.sum():
        return
    if found := controls.other_outcome(columns.table, _used(roles), cohort, others, measured):
        header, level = found
        marked = others & (columns.table[header] == level).fillna(False).to_numpy(bool)
        sign = f"Nearly all {marked.sum():,} non-cases with {header} == {label_of(level)} are measured"
    elif controls.early_leavers_are_measured(
        cohort,
        others,
        measured,
        None if matched is None else controls.chances_of_being_drawn(cohort, matched),
    ):
        sign = "Non-cases who left early are measured far more often than sampling of controls would give"
    else:
        return
    columns.report.warn(
        f"{sign}, as if they were the cases of another outcome that shares these controls. Taken for random "
        "controls, they bias the answer. Mark that outcome with competing=, or leave the "
        "expensive columns empty in those who were not drawn as controls. If controls were matched or "
        "stratified, name sampling_strata=."
        + " If instead these are the earlier rows of cases, name the person's column in id=."
        * (cohort.entry is not None and not found)
    )


def check_blanks(cohort: Cohort, columns: Columns, subcohort: Rows | None, method: str | None) -> None:
    """Catch values below an assay's limit that were left empty."""
    measurements = cohort.measurements
    if measurements.complete.all():
        return
    assayed = measurements.assayed
    due = cohort.event | assayed.any(axis=1) | (subcohort is not None and subcohort)
    if samples.all_were_assayed(cohort):
        due = subcohort = np.ones(len(due), bool)
    for index in np.flatnonzero(~measurements.is_below_limit.any(axis=0)):
        if (gaps := blanks.blank_below_limit(cohort, int(index), due, subcohort)) is not None:
            name, lowest = measurements.columns[index].name, np.nanmin(measurements.values[:, index])
            remedy = "" if method is None else " in a Bayesian fit; a weighted one needs a number for each"
            columns.report.warn(
                f"{name!r} stops short at {lowest:.4g}, and is empty in {gaps.sum():,} rows that should have "
                f"been assayed ({columns.rows(gaps)}). If values below a detection limit were left blank, "
                "they are not missing at random and the answer is biased. Write the limit in those cells and "
                f"pass below_limit={{{name!r}: limit}}{remedy}."
            )


def _used(roles: Roles) -> set[str]:
    return {*roles.covariates, *roles.complete, *roles.assayed}


def _check_who_is_measured(cohort: Cohort, report: Report) -> None:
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
        values = values_of(series)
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


def _check_balance(event: Rows, subcohort: Rows, stratum: Strata, report: Report) -> None:
    """Warn if cases are far commoner on one side of the subcohort, by the Mantel-Haenszel test."""
    size = np.bincount(stratum)
    cases, drawn = np.bincount(stratum, event) / size, np.bincount(stratum, subcohort) / size
    excess = (event & subcohort).sum() - size @ (cases * drawn)
    if abs(excess) <= 5 * np.sqrt(size @ (cases * (1 - cases) * drawn * (1 - drawn))):
        return
    inside, outside = event[subcohort].mean(), event[~subcohort].mean()
    # A column that marks only the subcohort's non-cases has a warning of its own.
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
