"""The first step: settle which rows and columns a call uses, and read who was followed and sampled."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from bayescc_jax.errors import DataError
from bayescc_jax.files.names import quote
from bayescc_jax.formula.arguments import as_factor, read_subcohort
from bayescc_jax.formula.columns import Columns
from bayescc_jax.formula.compiler import Compiler
from bayescc_jax.formula.factors import code_strata
from bayescc_jax.formula.parsing import Formula
from bayescc_jax.formula.population import People
from bayescc_jax.study.assay_limits import read_limits
from bayescc_jax.study.causes import read_causes
from bayescc_jax.study.gaps import infer_expensive, settle_gaps
from bayescc_jax.study.outcome import Outcome, read_outcome
from bayescc_jax.study.people import Roster, rows_of
from bayescc_jax.study.roles import Roles, headers_of, listed_columns, with_expensive

_FIXED_ROLES = ("auxiliary", "sampling stratum", "stratum")
"""Beside the covariates, the roles of the columns that may be written on only one of a person's rows."""


@dataclass(frozen=True)
class Groups:
    """A division of people: each one's code 0, 1, ..., and each code's label."""

    codes: Int[np.ndarray, " people"]
    labels: tuple[str, ...]


@dataclass(frozen=True)
class Participants:
    """Who was followed, how each row's follow-up ended, and who was sampled.

    Attributes:
        competing: For each competing cause, by name, the rows that end in it.
        subcohort: Its members, if it was named.
        sampling: The sampling strata.
        baseline_sampling: The same without the columns that are part of the outcome.
    """

    roster: Roster
    people: People
    outcome: Outcome
    competing: tuple[tuple[str, Bool[np.ndarray, " rows"]], ...]
    subcohort: Bool[np.ndarray, " people"] | None
    sampling: Groups
    baseline_sampling: Groups

    @property
    def ending(self) -> Int[np.ndarray, " people"]:
        """How each person's follow-up ended: 0 if censored, 1 for a case, and from 2 by competing cause."""
        ends = [self.outcome.event, *(rows for _, rows in self.competing)]
        return np.arange(1, len(ends) + 1) @ np.array(ends)[:, self.people.last]


def settle_columns(
    roles: Roles,
    columns: Columns,
    *,
    id: str | None,
    expensive: Sequence[str] | None,
    below_limit: Mapping[str, float | str] | None,
    subcohort: str | None,
    drop_incomplete: bool,
    imputing: bool,
) -> tuple[Roles, pd.DataFrame]:
    """Find the expensive columns, and leave `columns` with no gap in any other.

    Returns:
        The roles, and the rows that are kept as the user gave them.
    """
    given, roster = columns.table, Roster(id, columns)
    listed = None if expensive is None else listed_columns(expensive, roles, columns)
    may_be_expensive = list(roles.covariates) if listed is None else listed
    fixed = [name for name, role in roles.complete.items() if role in _FIXED_ROLES]
    used = [*roles.covariates, *may_be_expensive, *fixed]
    read_limits(below_limit, used, may_be_expensive, columns)
    if columns.below and not imputing:
        raise DataError(
            f"{quote(columns.below)} has values below a limit, which a weighted estimator cannot use. Use "
            "fit(), or replace them with a number of your choice."
        )

    flags = headers_of([as_factor(subcohort, columns)], columns) if isinstance(subcohort, str) else []
    if filled := roster.spread(name for name in (*used, *flags) if name not in roles.outcome):
        columns.report.note(
            f"A value of {quote(filled, most=8)} that is on only some of a person's rows holds for them all."
        )
    if listed is None:
        listed = infer_expensive(roles.covariates, roster, drop_incomplete, imputing)
    roles = with_expensive(roles, listed, columns)
    roster.check_measured_once(roles.assayed)
    kept = settle_gaps(roles.complete, roster, drop_incomplete)
    return roles, given if kept.all() else given[kept]


def read_participants(
    formula: Formula, roles: Roles, columns: Columns, id: str | None, subcohort: str | None
) -> Participants:
    roster, outcome = Roster(id, columns), read_outcome(formula, columns)
    competing = read_causes(roles.competing, outcome.event, columns)
    people = roster.in_order(outcome, competing)
    members = None
    if subcohort is not None:
        members = read_subcohort(subcohort, columns)
        roster.check_constant(members, f"The subcohort {subcohort!r}")
        members = members[people.first]

    # Sampling may depend on the outcome, which is on a person's last row. The imputation model may not.
    baseline = [f for f in roles.sampling_strata if roles.outcome.isdisjoint(headers_of([f], columns))]
    for factor in baseline if roster.has_repeats else ():
        _, codes = code_strata([factor], Compiler(columns, people=people))
        roster.check_constant(codes, f"The sampling stratum {factor.text!r}")
    at_exit = Compiler(rows_of(columns, people.last))
    coded = (code_strata(factors, at_exit) for factors in (roles.sampling_strata, baseline))
    sampling, baseline_sampling = (Groups(codes, strata.labels) for strata, codes in coded)
    return Participants(roster, people, outcome, competing, members, sampling, baseline_sampling)
