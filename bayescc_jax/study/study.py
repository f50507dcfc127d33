"""From a formula and a table to a checked cohort."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.errors import DataError
from bayescc_jax.files import as_table
from bayescc_jax.formula.arguments import dotted_headers, read_subcohort
from bayescc_jax.formula.columns import Columns, Report
from bayescc_jax.formula.compiler import Compiler
from bayescc_jax.formula.compositions import Composition, fit_composition, options_of
from bayescc_jax.formula.encoding import Encoding
from bayescc_jax.formula.factors import code_strata
from bayescc_jax.formula.limits import MAX_ROWS, check_limit
from bayescc_jax.formula.parsing import EXAMPLE, parse_formula, words_in
from bayescc_jax.formula.terms import code_terms, matrix_of, split_terms
from bayescc_jax.formula.trees import product
from bayescc_jax.study import checks, measurements, sampling_checks
from bayescc_jax.study.gaps import settle_gaps
from bayescc_jax.study.outcome import read_outcome
from bayescc_jax.study.roles import Roles, assign_roles
from bayescc_jax.study.separation import Comparisons


@dataclass(frozen=True)
class Study:
    """A cohort, and how it was read from the user's table.

    Attributes:
        formula: As the user wrote it.
        cohort: The arrays, in the order of `table`.
        encoding: How to turn new rows into terms.
        table: The rows used, with all of the user's columns and index, and any derived columns.
        given_table: The same rows as the user gave them, before any column was recoded.
        expensive: The columns to impute, in the order of `cohort.measurements`.
        auxiliary: The auxiliaries, as columns or expressions.
        auxiliary_design: Their coded values.
        auxiliary_terms: The names of its columns.
        subcohort: Whether each row is in it; None if none was named.
        sampling_stratum: Codes 0, 1, ... of the sampling strata; None if none were named.
        sampling_labels: One for each sampling stratum.
        stratum_labels: One for each stratum of the baseline hazard.
        notes: Every reading or default that was chosen.
        warnings: Doubts, each of which was also issued as a `DataWarning`.
        counts: Of rows, cases, measured, partly_measured, unmeasured, unmeasured_cases, subcohort (if
            named), strata, never_at_risk and dropped. A row is measured if it is so in full.
    """

    formula: str
    cohort: Cohort
    encoding: Encoding
    table: pd.DataFrame
    given_table: pd.DataFrame
    expensive: tuple[str, ...]
    auxiliary: tuple[str, ...]
    auxiliary_design: Float[np.ndarray, "rows auxiliaries"]
    auxiliary_terms: tuple[str, ...]
    subcohort: Bool[np.ndarray, " rows"] | None
    sampling_stratum: Int[np.ndarray, " rows"] | None
    sampling_labels: tuple[str, ...]
    stratum_labels: tuple[str, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    counts: dict[str, int]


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
) -> Study:
    """Read, check and encode a study.

    Args:
        formula: `Surv([entry,] time, event) ~ terms`.
        data: A table or a file, with one row for each participant.
        expensive: The columns to impute. By default, the covariates that have gaps.
        auxiliary: Columns or transforms that help to impute, and are not in the Cox model.
        subcohort: The column, or a comparison, that marks the subcohort.
        sampling_strata: The columns within whose levels rows were sampled for measurement.
        drop_incomplete: Whether to drop the rows with gaps in columns that are not expensive.
        whole_cohort: False for a weighted estimator, which has no prior and may get only the sampled rows.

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
    columns = Columns(table, report)
    parsed = parse_formula(formula, dotted_headers(columns, formula))
    roles = assign_roles(
        parsed, columns, expensive, auxiliary, sampling_strata, drop_incomplete, whole_cohort
    )
    dropped = settle_gaps(roles.complete, columns, drop_incomplete)

    outcome = read_outcome(parsed, columns)
    members = None if subcohort is None else read_subcohort(subcohort, columns)
    compositions = _derive_log_ratios(roles, columns, members, outcome.event)

    compiler = Compiler(columns, roles.expensive)
    measurements.check_ever_measured(compiler)
    strata, stratum = code_strata(parsed.strata, compiler)
    design = code_terms(parsed.terms, compiler, strata.expressions)
    multipliers, features, inputs = split_terms(design, compiler)
    multiplier_values, input_values = matrix_of(multipliers, compiler), matrix_of(inputs, compiler)

    # A compiler of their own keeps what only the imputation model reads out of the stored encoding.
    helper = Compiler(columns)
    helpers = {name: product(parts) for name, parts in code_terms(roles.auxiliary, helper).columns.items()}
    auxiliary_design = matrix_of(helpers, helper)
    sampling, sampling_stratum = code_strata(roles.sampling_strata, helper)

    predictors = measurements.main_effects(design, compiler)
    predictors |= zip([*inputs, *helpers], [*input_values.T, *auxiliary_design.T], strict=True)
    if parsed.entry and outcome.entry is not None:
        predictors.setdefault(parsed.entry.text, outcome.entry)
    imputing = whole_cohort and bool(roles.expensive)
    needed = (
        measurements.strata_with_own_intercept(stratum, outcome.event, strata.labels, compiler)
        if imputing
        else None
    )
    predictors |= measurements.indicators(stratum, strata.labels, imputing, among=needed)
    # Sampling may depend on the outcome, but the imputation model may not.
    baseline = [f for f in roles.sampling_strata if roles.outcome.isdisjoint(map(columns.header, f.names))]
    groups, group = code_strata(baseline, helper)
    predictors |= measurements.indicators(group, groups.labels, imputing)

    cohort = Cohort(
        outcome.entry,
        outcome.time,
        outcome.event,
        stratum,
        tuple(design.columns),
        multiplier_values,
        features,
        input_values,
        measurements.gather(design, compiler, predictors, roles.outcome),
        np.arange(len(stratum)),
    )
    if whole_cohort:
        sampling_checks.check_whole_cohort(cohort, members, group, columns)
    sampling_checks.check_who_is_measured(cohort, report)
    sampling_checks.check_placeholders(roles.covariates, columns, outcome.event, members, group)
    checks.check_measured(cohort, whole_cohort, report)
    checks.check_inputs(cohort, columns)
    risk = Comparisons.of(cohort)
    at_risk = checks.check_at_risk(risk, columns)
    checks.check_rank(cohort, at_risk)
    if whole_cohort:
        checks.check_ties(risk, report)
    checks.check_separation(cohort, has_prior=whole_cohort, report=report)

    encoding = Encoding(
        cohort.terms,
        design.groups,
        tuple(map(product, design.columns.values())),
        tuple(compiler.variables),
        tuple(coding.guard for coding in design.codings.values() if coding.guard),
        strata,
        compositions,
        outcome.origin,
        outcome.unit,
    )
    report.raise_warnings()
    return Study(
        formula=formula,
        cohort=cohort,
        encoding=encoding,
        table=columns.cleaned_table(),
        given_table=columns.table,
        expensive=roles.expensive,
        auxiliary=roles.auxiliary_names,
        auxiliary_design=auxiliary_design,
        auxiliary_terms=tuple(helpers),
        subcohort=members,
        sampling_stratum=sampling_stratum if roles.sampling_strata else None,
        sampling_labels=sampling.labels if roles.sampling_strata else (),
        stratum_labels=strata.labels,
        notes=tuple(report.notes),
        warnings=tuple(report.warnings),
        counts=_count(cohort, members) | {"never_at_risk": int((~at_risk).sum()), "dropped": dropped},
    )


def _derive_log_ratios(
    roles: Roles, columns: Columns, subcohort: np.ndarray | None, event: np.ndarray
) -> tuple[Composition, ...]:
    reference = (~event, "measured non-cases") if subcohort is None else (subcohort, "subcohort")
    compositions = tuple(
        fit_composition(columns, parts, *reference, **options_of(node, columns))
        for parts, node in roles.compositions.items()
    )
    for composition in compositions:
        composition.derive(columns)
    return compositions


def _count(cohort: Cohort, subcohort: np.ndarray | None) -> dict[str, int]:
    complete = cohort.measurements.complete
    unmeasured = ~complete & np.isnan(cohort.measurements.values).all(axis=1)
    masks = {
        "cases": cohort.event,
        "measured": complete,
        "partly_measured": ~complete & ~unmeasured,
        "unmeasured": unmeasured,
        "unmeasured_cases": unmeasured & cohort.event,
    }
    if subcohort is not None:
        masks["subcohort"] = subcohort
    counts = {name: int(mask.sum()) for name, mask in masks.items()}
    return {"rows": len(complete), **counts, "strata": int(cohort.stratum.max()) + 1}
