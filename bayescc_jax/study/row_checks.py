"""Checks that each row is one person, followed from when they really entered."""

import numpy as np

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.errors import DataError
from bayescc_jax.formula.columns import Columns
from bayescc_jax.study.layouts import entries, people
from bayescc_jax.study.layouts.keys import Rows, labelling_columns, values_of
from bayescc_jax.study.roles import Roles

_CASES_JOIN_AT_THEIR_EVENT = ("prentice", "self-prentice", "barlow", "borgan-i", "weights")
"""The methods that make no use of the earlier follow-up of a case outside the subcohort."""
_MOST_TRAITS = 12


def check_rows(
    cohort: Cohort,
    columns: Columns,
    roles: Roles,
    subcohort: Rows | None,
    *,
    has_id: bool,
    method: str | None,
) -> bool:
    """Catch contrived entries, and people with several rows. Returns whether the rows seem to be people."""
    sliver = entries.slivers(cohort, subcohort)
    if method not in _CASES_JOIN_AT_THEIR_EVENT:
        _check_entries(cohort, sliver, subcohort, columns)
        sliver = np.zeros_like(sliver)
    elif subcohort is not None and method != "weights":
        _check_members_entries(cohort, sliver, subcohort, columns)
    if has_id or not (found := _extra_rows(cohort, columns, roles, spared=sliver)):
        return True
    header, extra = found
    count, where = f"{extra.rows.sum():,} rows", columns.rows(extra.rows)
    if not extra.continues:
        sign = f"the {header!r} and the follow-up" if header else "the follow-up and the values"
        columns.report.warn(
            f"{count} repeat {sign} of another row ({where}){'' if header else ', far more than by chance'}. "
            "If these are the same people, as after merging matched sets or samples onto a cohort, each is "
            "counted more than once: the estimates are biased and the intervals too narrow. Drop the "
            "duplicates, keeping one row for each person. With id=, any that remain are named."
        )
    # An ordinary Cox fit is the same however follow-up is split.
    elif (
        method not in (None, "full-cohort") or not cohort.measurements.complete.all() or cohort.entry is None
    ):
        sign = f"share their {header!r} with an earlier row" if header else "seem to continue a row like them"
        remedy = f"Pass id={header!r}" if header else "Name the column that says whose each row is in id="
        columns.report.warn(
            f"{count} {sign} ({where}), as when follow-up is split into several rows for each person. Each "
            "row is taken for a different person, which biases the estimates or their standard errors. "
            f"{remedy}{', with Surv(entry, time, event)' * (cohort.entry is None)}, or keep one row for each "
            "person."
        )
    return False


def _extra_rows(
    cohort: Cohort, columns: Columns, roles: Roles, spared: Rows
) -> tuple[str | None, people.Extra] | None:
    """Rows that belong to another's person, and the column that shows it, if one does."""
    traits = [name for name, role in roles.complete.items() if role in ("covariate", "auxiliary")]
    cheap = [values_of(columns[name]) for name in traits[:_MOST_TRAITS]]
    for header, codes in labelling_columns(
        columns.table, {*roles.covariates, *roles.complete, *roles.assayed}
    ):
        if extra := people.extra_by_label(cohort, header, codes, cheap, spared):
            return header, extra
    extra = people.continuations(cohort, cheap, spared) or people.copies(cohort, cheap, spared)
    return (None, extra) if extra else None


def _check_entries(cohort: Cohort, sliver: Rows, subcohort: Rows | None, columns: Columns) -> None:
    """Catch a hand-made Prentice layout, for a method that counts cases throughout their follow-up."""
    cases = cohort.event if subcohort is None else cohort.event & ~subcohort
    if not entries.are_contrived(sliver, cases, 0.5 if subcohort is None else 0.8):
        return
    contrived, which = sliver & cases, "" if subcohort is None else " outside the subcohort"
    message = (
        f"{contrived.sum():,} of the {cases.sum():,} cases{which} "
        f"enter just before their event ({columns.rows(contrived)}), as when Prentice's method is coded by "
        "hand. This method needs their whole follow-up, and without it the answer is biased. Give every "
        "case its true entry time, or use weighted_cox(..., method='prentice')."
    )
    # When an event comes cannot depend on who was drawn for the subcohort.
    members = None if subcohort is None else cohort.event & subcohort
    if members is not None and members.sum() >= 8 and sliver[members].mean() < 0.3 and contrived.sum() >= 20:
        raise DataError(message)
    columns.report.warn(message)


def _check_members_entries(cohort: Cohort, sliver: Rows, subcohort: Rows, columns: Columns) -> None:
    """Catch subcohort cases whose earlier follow-up is gone. In Barlow's layout another row holds it."""
    if cohort.entry is None or not entries.are_contrived(sliver, cohort.event & subcohort, 0.8):
        return
    contrived = sliver & subcohort
    if np.isin(cohort.entry[contrived], cohort.time[~cohort.event & subcohort]).mean() > 0.8:
        columns.report.note(
            f"{contrived.sum():,} cases in the subcohort seem to have two rows, as in Barlow's layout. The "
            "counts of people, and with them the standard errors, are a little off unless id= is given."
        )
    else:
        columns.report.warn(
            f"{contrived.sum():,} cases in the subcohort enter just before their event "
            f"({columns.rows(contrived)}). Members belong in the risk sets throughout their follow-up, and "
            "without it the answer is biased. Give every case its true entry time."
        )
