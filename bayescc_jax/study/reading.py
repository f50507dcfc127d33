"""The first step: settle which rows and columns a call uses, and read who was followed and sampled."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from bayescc_jax.errors import DataError
from bayescc_jax.files.names import fold, quote
from bayescc_jax.formula.arguments import as_factor, as_names
from bayescc_jax.formula.columns import Columns
from bayescc_jax.formula.compiler import Compiler
from bayescc_jax.formula.factors import code_strata
from bayescc_jax.formula.parsing import Formula, words_in
from bayescc_jax.formula.population import People
from bayescc_jax.study.assay_limits import read_limits
from bayescc_jax.study.causes import read_causes
from bayescc_jax.study.gaps import infer_expensive, settle_gaps
from bayescc_jax.study.outcome import Outcome, read_outcome
from bayescc_jax.study.people import Roster, rows_of
from bayescc_jax.study.roles import Roles, headers_of, listed_columns, with_expensive
from bayescc_jax.study.sampling import (
    CohortSize,
    Sampling,
    has_subcohort,
    read_members,
    read_sizes,
    read_weights,
    stratum_levels,
)

_FIXED_ROLES = ("auxiliary", "sampling stratum", "stratum")
"""Beside the covariates, the roles of the columns that may be written on only one of a person's rows."""


@dataclass(frozen=True)
class Request:
    """The arguments of `prepare` that say how to read the table."""

    id: str | None
    expensive: Sequence[str] | None
    below_limit: Mapping[str, float | str] | None
    subcohort: str | None
    subcohort_if_present: str | None
    weights: str | None
    cohort_size: CohortSize
    drop_incomplete: bool
    whole_cohort: bool
    generated: bool


@dataclass(frozen=True)
class Participants:
    """Who was followed, how each row's follow-up ended, and who was sampled.

    Attributes:
        competing: For each competing cause, by name, the rows that end in it.
        weights: The user's sampling weight of each row, if any.
        sampling_labels: One for each of `sampling.stratum`.
        baseline_stratum: The sampling strata without the columns that are part of the outcome.
        baseline_labels: One for each of those.
    """

    roster: Roster
    people: People
    outcome: Outcome
    competing: tuple[tuple[str, Bool[np.ndarray, " rows"]], ...]
    weights: Float[np.ndarray, " rows"] | None
    sampling: Sampling
    sampling_labels: tuple[str, ...]
    baseline_stratum: Int[np.ndarray, " people"]
    baseline_labels: tuple[str, ...]


def with_absent_columns(table: pd.DataFrame, expensive: Sequence[str] | None, formula: str) -> pd.DataFrame:
    """Add an empty column for each expensive covariate that the table lacks: a model will generate it."""
    headers = {fold(str(header)) for header in table.columns}
    names = [name.strip("`") for name in as_names(expensive, "expensive")]
    absent = [name for name in names if name in words_in(formula) and fold(name) not in headers]
    return table.assign(**dict.fromkeys(absent, np.nan)) if absent else table


def settle_columns(roles: Roles, columns: Columns, request: Request) -> tuple[Roles, pd.DataFrame]:
    """Find the expensive columns, and leave `columns` with no gap in any other.

    Returns:
        The roles, and the rows that are kept as the user gave them.
    """
    given, roster = columns.table, Roster(request.id, columns)
    listed = None if request.expensive is None else listed_columns(request.expensive, roles, columns)
    may_be_expensive = list(roles.covariates) if listed is None else listed
    fixed = [name for name, role in roles.complete.items() if role in _FIXED_ROLES]
    used = [*roles.covariates, *may_be_expensive, *fixed]
    read_limits(request.below_limit, used, may_be_expensive, roster)
    if columns.below and not request.whole_cohort:
        raise DataError(
            f"{quote(columns.below)} has values below a limit, which a weighted estimator cannot use. Use "
            "fit(), or replace them with a number of your choice."
        )

    flag = request.subcohort
    flags = headers_of([as_factor(flag, columns)], columns) if isinstance(flag, str) else []
    if filled := roster.spread(name for name in (*used, *flags) if name not in roles.outcome):
        columns.report.note(
            f"A value of {quote(filled, most=8)} that is on only some of a person's rows holds for them all."
        )
    if listed is None:
        listed = infer_expensive(roles.covariates, roster, request.drop_incomplete, request.whole_cohort)
    may_be_latent = listed if request.generated and request.expensive is not None else []
    latent = [name for name in may_be_latent if name not in roles.parts and columns.gaps(name).all()]
    roles = with_expensive(roles, listed, latent, columns)
    roster.check_measured_once(roles.assayed)
    kept = settle_gaps(roles.complete, roster, request.drop_incomplete)
    return roles, given if kept.all() else given[kept]


def read_participants(formula: Formula, roles: Roles, columns: Columns, request: Request) -> Participants:
    roster, outcome = Roster(request.id, columns), read_outcome(formula, columns)
    competing = read_causes(roles.competing, outcome.event, columns)
    people = roster.in_order(outcome, competing)
    flag, members = request.subcohort, None
    if flag is None and request.subcohort_if_present and has_subcohort(request.subcohort_if_present, columns):
        flag = request.subcohort_if_present
    if flag is not None:
        members = read_members(flag, roster, people, outcome.event, is_weighted=not request.whole_cohort)
    weights = None if request.weights is None else read_weights(request.weights, columns)

    # Sampling may depend on the outcome, which is on a person's last row. The imputation model may not.
    baseline = [f for f in roles.sampling_strata if roles.outcome.isdisjoint(headers_of([f], columns))]
    for factor in baseline if roster.has_repeats else ():
        _, codes = code_strata([factor], Compiler(columns, people=people))
        roster.check_constant(codes, f"The sampling stratum {factor.text!r}")
    at_exit = rows_of(columns, people.last)
    strata, stratum = code_strata(roles.sampling_strata, Compiler(at_exit))
    baseline_strata, baseline_stratum = code_strata(baseline, Compiler(at_exit))

    ends = np.array([outcome.event, *(rows for _, rows in competing)])[:, people.last]
    sampling = Sampling(
        ending=np.arange(1, len(ends) + 1) @ ends,
        entry=None if outcome.entry is None else outcome.entry[people.first],
        time=outcome.time[people.last],
        subcohort=members,
        stratum=stratum,
        sizes=read_sizes(
            request.cohort_size, stratum_levels(roles.sampling_strata, stratum, strata.labels, at_exit)
        ),
        weights=None if weights is None else weights[people.first],
    )
    return Participants(
        roster,
        people,
        outcome,
        competing,
        weights,
        sampling,
        strata.labels,
        baseline_stratum,
        baseline_strata.labels,
    )
