"""The second step: the formula's terms and the imputation model's predictors, as numbers."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.formula.columns import Columns
from bayescc_jax.formula.compiler import Compiler
from bayescc_jax.formula.compositions import Composition, fit_composition, options_of
from bayescc_jax.formula.encoding import Encoding
from bayescc_jax.formula.factors import code_strata
from bayescc_jax.formula.parsing import Formula
from bayescc_jax.formula.quantiles import QuantileGroups
from bayescc_jax.formula.standards import values_of
from bayescc_jax.formula.terms import code_terms, matrix_of, split_terms
from bayescc_jax.formula.trees import product
from bayescc_jax.study import assay_limits, measurements
from bayescc_jax.study.people import rows_of
from bayescc_jax.study.reading import Participants
from bayescc_jax.study.roles import Roles


@dataclass(frozen=True)
class CodedRows:
    """The user's rows as numbers.

    Attributes:
        cohort: With a spell for each row. Terms are not yet confined to their periods, and values below a
            limit stand at it.
        auxiliary_design: The auxiliaries' coded values.
        auxiliary_terms: The names of its columns.
    """

    cohort: Cohort
    encoding: Encoding
    auxiliary_design: Float[np.ndarray, "rows auxiliaries"]
    auxiliary_terms: tuple[str, ...]


def code_rows(
    formula: Formula, roles: Roles, columns: Columns, participants: Participants, whole_cohort: bool
) -> CodedRows:
    people, outcome, sampling = participants.people, participants.outcome, participants.sampling
    compositions = _derive_log_ratios(roles, columns, participants)
    compiler = Compiler(columns, roles.expensive, people, sampling.represent)
    measurements.check_ever_measured(compiler, roles.latent)
    strata, stratum = code_strata(formula.strata, compiler)
    design = code_terms(formula.terms, compiler, strata.expressions)
    multipliers, features, inputs = split_terms(design, compiler)
    multiplier_values, input_values = matrix_of(multipliers, compiler), matrix_of(inputs, compiler)

    # A compiler of their own keeps what only the imputation model reads out of the stored encoding.
    helper = Compiler(columns, people=people, represent=sampling.represent)
    helpers = {name: product(parts) for name, parts in code_terms(roles.auxiliary, helper).columns.items()}
    auxiliary_design = matrix_of(helpers, helper)

    by_row = measurements.main_effects(design, compiler)
    by_row |= zip([*inputs, *helpers], [*input_values.T, *auxiliary_design.T], strict=True)
    if formula.entry and outcome.entry is not None:
        by_row.setdefault(formula.entry.text, outcome.entry)
    predictors = {name: values[people.first] for name, values in by_row.items()}
    imputing, at_entry = whole_cohort and bool(roles.expensive), stratum[people.first]
    needed = (
        measurements.strata_with_own_intercept(at_entry, sampling.ending > 0, strata.labels, compiler)
        if imputing
        else None
    )
    predictors |= measurements.indicators(at_entry, strata.labels, imputing, among=needed)
    predictors |= measurements.indicators(
        participants.baseline_stratum, participants.baseline_labels, imputing
    )
    baseline = rows_of(columns, people.first)
    measured = measurements.gather(design, compiler, predictors, baseline, roles.outcome)

    cohort = Cohort(
        outcome.entry,
        outcome.time,
        outcome.event,
        stratum,
        tuple(design.columns),
        multiplier_values,
        features,
        input_values,
        assay_limits.mark(measured, baseline),
        people.of_row,
        participants.competing,
    )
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
        tuple(design.windows.values()),
        tuple(name for name, _ in participants.competing),
        tuple(
            _with_cases(each, compiler, outcome.event)
            for each in compiler.quantiles.values()
            if each.factor in design.codings
        ),
    )
    return CodedRows(cohort, encoding, auxiliary_design, tuple(helpers))


def _with_cases(groups: QuantileGroups, compiler: Compiler, event: np.ndarray) -> QuantileGroups:
    values = values_of(groups.expression, compiler, ranked=True)[event]
    cases = np.bincount(
        np.searchsorted(groups.edges, values[~np.isnan(values)]), minlength=len(groups.labels)
    )
    return replace(groups, cases=tuple(cases.tolist()))


def _derive_log_ratios(roles: Roles, columns: Columns, participants: Participants) -> tuple[Composition, ...]:
    if not roles.compositions:
        return ()
    baseline, sampling = rows_of(columns, participants.people.first), participants.sampling
    reference: tuple[np.ndarray, str] = (sampling.ending != 1, "measured non-cases")
    if sampling.weights is not None:
        reference = (sampling.weights, "weighted sample")
    elif sampling.subcohort is not None:
        reference = (sampling.subcohort, "subcohort")
    compositions = tuple(
        fit_composition(baseline, parts, *reference, **options_of(node, columns))
        for parts, node in roles.compositions.items()
    )
    for composition in compositions:
        composition.derive(columns)
    return compositions
