"""From a formula and a table to a checked cohort."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.errors import DataError
from bayescc_jax.files import as_table
from bayescc_jax.formula.arguments import dotted_headers
from bayescc_jax.formula.columns import Columns, Report
from bayescc_jax.formula.encoding import Encoding
from bayescc_jax.formula.limits import MAX_ROWS, check_limit
from bayescc_jax.formula.parsing import EXAMPLE, parse_formula, words_in
from bayescc_jax.study import checks, sampling_checks
from bayescc_jax.study.assay_limits import withhold
from bayescc_jax.study.coding import code_rows
from bayescc_jax.study.people import rows_of
from bayescc_jax.study.reading import (
    Participants,
    Request,
    read_participants,
    settle_columns,
    with_absent_columns,
)
from bayescc_jax.study.roles import Roles, assign_roles
from bayescc_jax.study.sampling import CohortSize, Sampling
from bayescc_jax.study.spells import cut_at_periods, join_by_person


@dataclass(frozen=True)
class Study:
    """A cohort, and how it was read from the user's table.

    A person has one or more of the table's rows, and a row is one spell unless `period()` cuts it.

    Attributes:
        formula: As the user wrote it.
        cohort: The arrays. Spells are in the order of `table`, and people in their order of appearance.
        encoding: How to turn new rows into terms.
        table: The rows used, with all of the user's columns and index, and any derived columns. A value
            that a person has once is on all of their rows.
        given_table: The same rows as the user gave them, before any column was recoded.
        columns_read: The headers of the columns that the study depends on.
        id: The column that identifies people, if one was named.
        person_of_row: Whose each row of the tables is.
        first_row: The position in the tables of each person's earliest row.
        row_of_spell: The position in the tables of the row that each spell comes from.
        expensive: The columns to impute, in the order of `cohort.measurements`.
        auxiliary: The auxiliaries, as columns or expressions.
        auxiliary_design: Their coded values.
        auxiliary_terms: The names of its columns.
        sampling: How people were sampled, and so what the measured ones say of the cohort.
        weights: The user's sampling weights, if any.
        subcohort: Whether each person is in it; None if none was named.
        sampling_stratum: Codes 0, 1, ... of the sampling strata; None if none were named.
        sampling_labels: One for each sampling stratum.
        stratum_labels: One for each stratum of the baseline hazard.
        notes: Every reading or default that was chosen.
        warnings: Doubts, each of which was also issued as a `DataWarning`.
        counts: Of people: rows (all of them), cases, measured (assayed in full), partly_measured,
            unmeasured, unmeasured_cases and never_at_risk, and where they apply subcohort, competing and
            below_limit. Of the table's rows: dropped, and spells if an id was named. And of strata.
    """

    formula: str
    cohort: Cohort
    encoding: Encoding
    table: pd.DataFrame
    given_table: pd.DataFrame
    columns_read: tuple[str, ...]
    id: str | None
    person_of_row: Int[np.ndarray, " rows"]
    first_row: Int[np.ndarray, " people"]
    row_of_spell: Int[np.ndarray, " spells"]
    expensive: tuple[str, ...]
    auxiliary: tuple[str, ...]
    auxiliary_design: Float[np.ndarray, "spells auxiliaries"]
    auxiliary_terms: tuple[str, ...]
    sampling: Sampling
    weights: Float[np.ndarray, " spells"] | None
    subcohort: Bool[np.ndarray, " people"] | None
    sampling_stratum: Int[np.ndarray, " people"] | None
    sampling_labels: tuple[str, ...]
    stratum_labels: tuple[str, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    counts: dict[str, int]

    @property
    def cohort_sizes(self) -> list[float] | None:
        """The whole cohort's size in each sampling stratum, if the user gave it."""
        return self.sampling.sizes


def prepare(
    formula: str,
    data: Any,
    *,
    expensive: Sequence[str] | None = None,
    auxiliary: Sequence[str] = (),
    subcohort: str | None = None,
    sampling_strata: Sequence[str] = (),
    drop_incomplete: bool = False,
    id: str | None = None,
    competing: str | Sequence[str] | None = None,
    below_limit: Mapping[str, float | str] | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    whole_cohort: bool = True,
    method: str | None = None,
    weights: str | None = None,
    cohort_size: CohortSize = None,
    subcohort_if_present: str | None = None,
    generated: bool = False,
) -> Study:
    """Read, check and encode a study.

    Args:
        formula: `Surv([entry,] time, event) ~ terms`.
        data: A table or a file, with one row for each participant unless `id` is given.
        expensive: The columns to impute. By default, the covariates that have gaps.
        auxiliary: Columns or transforms that help to impute, and are not in the Cox model.
        subcohort: The column, or a comparison, that marks the subcohort.
        sampling_strata: The columns within whose levels rows were sampled for measurement.
        drop_incomplete: Whether to drop the rows with gaps in columns that are not expensive.
        id: The column that says whose each row is, where people have several (entry, time] rows.
        competing: The column or comparison that marks a competing event, or one for each cause.
        below_limit: For some columns, the assay's limit or the column that marks values below it.
        sheet: Of a workbook.
        encoding: Of a text file.
        whole_cohort: False for a weighted estimator, which has no prior and may get only the sampled rows.
        method: The name of that estimator, for the checks of the design.
        weights: For it, a column of sampling weights.
        cohort_size: For it, the whole cohort's size, or a mapping from each sampling stratum to its size.
        subcohort_if_present: For one that needs no subcohort, a column to read as one if the table has it.
        generated: Whether the imputation model can generate a column in `expensive` that nobody has.

    Raises:
        DataError: If the formula or the data cannot be fitted.

    Examples:
        >>> from numpy import nan
        >>> table = {"t": range(1, 11), "d": [1, 0] * 5, "z": [3, 1, 0, 4, nan, 5, 2, nan, 6, 7]}
        >>> study = prepare("Surv(t, d) ~ np.log1p(z)", table)
        >>> study.cohort.terms, study.expensive, study.counts["measured"]
        (('np.log1p(z)',), ('z',), 8)
    """
    if not isinstance(formula, str):
        raise DataError(f"The formula comes first and is text, {EXAMPLE}; got {type(formula).__name__}.")
    report = Report()
    with report.listening():
        table = as_table(data, words_in(formula), sheet=sheet, encoding=encoding)
    report.notes += table.attrs.get("notes", ())
    check_limit(len(table), MAX_ROWS, "rows", "Analyse a part of the cohort.")
    columns = Columns(with_absent_columns(table, expensive, formula) if generated else table, report)
    parsed = parse_formula(formula, dotted_headers(columns, formula))
    request = Request(
        id,
        expensive,
        below_limit,
        subcohort,
        subcohort_if_present,
        weights,
        cohort_size,
        drop_incomplete,
        whole_cohort,
        generated,
    )
    roles = assign_roles(parsed, columns, auxiliary, sampling_strata, competing)
    roles, given = settle_columns(roles, columns, request)
    participants = read_participants(parsed, roles, columns, request)
    coded = code_rows(parsed, roles, columns, participants, whole_cohort)
    people, windows = participants.people, coded.encoding.windows
    cohort, row_of_spell = cut_at_periods(coded.cohort, windows)

    seen, sampling = checks.without_latent(coded.cohort), participants.sampling
    _check_design(seen, roles, participants, method or (None if whole_cohort else "prentice"))
    checks.check_measured(seen, whole_cohort and not roles.latent, report)
    checks.check_inputs(seen, columns)
    at_risk = checks.check_estimable(cohort, windows, whole_cohort, report)
    never_at_risk = checks.count_never_at_risk(cohort.by_person(at_risk) > 0, participants.roster)
    if cohort.measurements.limits is not None:
        cohort = replace(cohort, measurements=withhold(cohort.measurements))

    report.raise_warnings()
    return Study(
        formula=formula,
        cohort=cohort,
        encoding=coded.encoding,
        table=columns.cleaned_table(),
        given_table=given,
        columns_read=tuple(
            h for h in given.columns if h in columns.cleaned or h == participants.roster.header
        ),
        id=participants.roster.header,
        person_of_row=people.of_row,
        first_row=people.first,
        row_of_spell=row_of_spell,
        expensive=roles.expensive,
        auxiliary=roles.auxiliary_names,
        auxiliary_design=coded.auxiliary_design[row_of_spell],
        auxiliary_terms=coded.auxiliary_terms,
        sampling=sampling,
        weights=None if participants.weights is None else participants.weights[row_of_spell],
        subcohort=sampling.subcohort,
        sampling_stratum=sampling.stratum if roles.sampling_strata else None,
        sampling_labels=participants.sampling_labels if roles.sampling_strata else (),
        stratum_labels=coded.encoding.stratum_labels,
        notes=tuple(report.notes),
        warnings=tuple(report.warnings),
        counts=_count(seen, participants)
        | {"never_at_risk": never_at_risk, "dropped": len(table) - len(given)},
    )


def _check_design(cohort: Cohort, roles: Roles, participants: Participants, method: str | None) -> None:
    """Check the sampling on one row for each person, and without the columns that nobody has."""
    people, roster = participants.people, participants.roster
    covariates, expensive = (
        tuple(name for name in names if name not in roles.latent)
        for names in (roles.covariates, roles.expensive)
    )
    sampling_checks.check_design(
        join_by_person(cohort, people),
        rows_of(roster.columns, people.first),
        replace(roles, covariates=covariates, expensive=expensive),
        participants.sampling.subcohort,
        participants.baseline_stratum,
        has_id=roster.header is not None,
        # With only such columns to impute, nobody was sampled for anything.
        method="full-cohort" if roles.latent and not expensive else method,
    )


def _count(cohort: Cohort, participants: Participants) -> dict[str, int]:
    measurements = cohort.measurements
    complete = measurements.assayed.all(axis=1)
    unmeasured = ~complete & ~measurements.assayed.any(axis=1)
    masks = {
        "cases": cohort.is_case,
        "measured": complete,
        "partly_measured": ~complete & ~unmeasured,
        "unmeasured": unmeasured,
        "unmeasured_cases": unmeasured & cohort.is_case,
        "subcohort": participants.sampling.subcohort,
        "competing": participants.sampling.ending > 1 if cohort.competing else None,
        "below_limit": None if measurements.limits is None else measurements.is_below_limit.any(axis=1),
    }
    counts = {name: int(mask.sum()) for name, mask in masks.items() if mask is not None}
    if participants.roster.header is not None:
        counts["spells"] = len(participants.people.of_row)
    return {"rows": cohort.people, **counts, "strata": cohort.strata}
