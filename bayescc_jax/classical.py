"""Weighted Cox estimators and their kin, from a formula and a table."""

import textwrap
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayescc_jax.errors import ConvergenceWarning, DataError, DataWarning
from bayescc_jax.formula.arguments import as_names
from bayescc_jax.formula.columns import label_of
from bayescc_jax.study.study import Study, prepare
from bayescc_jax.weighted.methods import Method, estimate, find_method
from bayescc_jax.weighted.sample import wald_columns

CohortSize: TypeAlias = float | Mapping[Any, float] | pd.Series | None


@dataclass(frozen=True, repr=False, eq=False)
class WeightedFit:
    """The result of `weighted_cox`. Printing it shows the design as it was understood.

    Attributes:
        formula: As given.
        method: The estimator's name.
        ties: The rule for ties that was applied.
        coef: The log hazard ratios, by term.
        covariance: Their covariance under the sampling design.
        problem: Why the estimate cannot be trusted; None if it converged.
        design: The cohort and the sample, in words.
        notes: How the data were used, and any doubts about them.
    """

    formula: str
    method: str
    ties: str
    coef: pd.Series
    covariance: pd.DataFrame
    problem: str | None
    design: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def converged(self) -> bool:
        """Whether a finite maximum was found."""
        return self.problem is None

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """By term: `coef`, `se`, the Wald interval `lower` to `upper`, these as hazard ratios, and `p`."""
        columns = wald_columns(self.coef.to_numpy(), np.sqrt(np.diag(self.covariance)), level)
        return pd.DataFrame(columns, index=self.coef.index)

    def __repr__(self) -> str:
        heading = f"Cox regression: {find_method(self.method).title}, with {self.ties.title()}'s ties"
        table = self.summary().drop(columns=["lower", "upper"]).rename_axis(index=None)
        remarks = [f"NOT CONVERGED. {self.problem}", *self.notes] if self.problem else self.notes
        paragraphs = (
            "\n".join([heading, self.formula, *self.design]),
            table.to_string(float_format="{:.4g}".format, formatters={"p": "{:.2g}".format}),
            "\n".join(textwrap.fill(remark, 100, subsequent_indent="  ") for remark in remarks),
        )
        return "\n\n".join(filter(None, paragraphs))


def weighted_cox(
    formula: str,
    data: Any,
    subcohort: str | None = "subcohort",
    method: str = "prentice",
    cohort_size: CohortSize = None,
    *,
    ties: str = "efron",
    auxiliary: str | Sequence[str] = (),
    sampling_strata: str | Sequence[str] = (),
    controls: int | None = None,
    drop_incomplete: bool = False,
    id: str | None = None,
    competing: str | Sequence[str] | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
) -> WeightedFit:
    """Fit a Cox model to a case-cohort or nested case-control sample by a classical method.

    Args:
        formula: As for `fit`, such as `"Surv(entry, time, event) ~ crp + age + strata(centre)"`.
        data: The whole cohort with unmeasured values missing, or all its cases and the subcohort.
        subcohort: The 0/1 column that marks the subcohort. The last three methods need none.
        method: "prentice", "self-prentice", "barlow", "kalbfleisch-lawless", "lin-ying", "chen-lo",
            "borgan-i", "borgan-ii", "calibrated", "nested-case-control", "npmle" or "full-cohort".
            The last four need a row for every member of the cohort.
        cohort_size: The whole cohort's size, if the table holds only the sample. With sampling strata,
            a mapping from each stratum to its size; the keys are tuples if there are several columns.
        ties: "efron" or "breslow".
        auxiliary: Columns that predict the expensive ones, for "calibrated" and "npmle".
        sampling_strata: Columns within whose levels the subcohort was drawn, or controls were matched.
        controls: Controls per case in a nested case-control sample. By default it is estimated.
        drop_incomplete: Drop, and report, rows that lack their follow-up, a stratum or an auxiliary.

    Raises:
        DataError: If the data do not fit the formula or the method.

    Examples:
        >>> import bayescc_jax as bcc
        >>> study = bcc.sample_case_cohort(bcc.simulate_cohort(), "biomarker", size=400)
        >>> fit = bcc.weighted_cox("Surv(time, event) ~ biomarker + age", study, method="lin-ying")
        >>> fit.converged, list(fit.summary().index)
        (True, ['biomarker', 'age'])
    """
    chosen = find_method(method)
    strata = as_names(sampling_strata, "sampling_strata")
    study = prepare(
        formula,
        data,
        auxiliary=auxiliary,
        subcohort=subcohort if chosen.needs_subcohort else None,
        sampling_strata=strata,
        drop_incomplete=drop_incomplete,
        id=id,
        competing=competing,
        sheet=sheet,
        encoding=encoding,
        whole_cohort=False,
    )
    if not chosen.needs_subcohort and chosen.name != "nested-case-control" and subcohort in study.table:
        # These methods ignore the subcohort, but it can show that the table is only a sample.
        study = replace(study, subcohort=study.table[subcohort].isin([1, True]).to_numpy(bool))
    sizes = _sizes(cohort_size, _levels(study, strata))
    fit, doubts = _fit(study, chosen, sizes, ties, strata, controls)
    for doubt in doubts:
        warnings.warn(doubt, DataWarning, stacklevel=2)
    if fit.problem:
        warnings.warn(fit.problem, ConvergenceWarning, stacklevel=2)
    readings = (note for note in study.notes if "imputation model" not in note)  # there is none here
    return replace(fit, notes=(*study.warnings, *fit.notes, *readings))


def _fit(
    study: Study,
    method: Method,
    sizes: list[float] | None,
    ties: str,
    strata: Sequence[str],
    controls: int | None,
) -> tuple[WeightedFit, tuple[str, ...]]:
    result = estimate(
        study.cohort,
        study.subcohort,
        method.name,
        sizes,
        ties=ties,
        sampling_stratum=study.sampling_stratum,
        labels=study.sampling_labels or None,
        controls=controls,
    )
    notes = result.doubts + result.notes
    if study.auxiliary and method.name not in ("calibrated", "npmle"):
        notes += ("This method does not use the auxiliaries; 'calibrated' does.",)
    terms = pd.Index(study.cohort.terms, name="term")
    fit = WeightedFit(
        formula=study.formula,
        method=method.name,
        ties=result.ties,
        coef=pd.Series(result.coef, terms, name="coef"),
        covariance=pd.DataFrame(result.covariance, terms, terms),
        problem=result.problem,
        design=_describe(study, method, sizes, strata),
        notes=notes,
    )
    return fit, result.doubts


def _levels(study: Study, strata: Sequence[str]) -> list[Any]:
    """Each sampling stratum as the user would write it, in the order of its code."""
    if study.sampling_stratum is None or not strata:
        return []
    if not all(name in study.given_table for name in strata):
        return list(study.sampling_labels)
    rows = np.unique(study.sampling_stratum, return_index=True)[1]
    # Cleaning reads words such as "yes" as numbers, but it also puts value labels in place of codes.
    labelled = study.given_table.attrs.get("value_labels", {})
    first = [(study.table if name in labelled else study.given_table)[name].iloc[rows] for name in strata]
    levels = [
        tuple(int(part) if isinstance(part, float) and part.is_integer() else part for part in level)
        for level in zip(*first, strict=True)
    ]
    return levels if len(strata) > 1 else [level for (level,) in levels]


def _sizes(cohort_size: CohortSize, levels: list[Any]) -> list[float] | None:
    if cohort_size is None:
        return None
    if isinstance(cohort_size, Mapping | pd.Series):
        if not levels:
            raise DataError(
                "cohort_size is given by stratum, so name the strata's column in sampling_strata=."
            )
        # Keys may be the levels' text, as when they come from JSON.
        spelt = {label_of(level): level for level in levels}
        given = {
            key if key in levels else spelt.get(label_of(key), key): size for key, size in cohort_size.items()
        }
        unmatched = [level for level in levels if level not in given]
        unmatched += [level for level, size in given.items() if level not in levels and size != 0]
        if unmatched:
            raise DataError(
                f"cohort_size and the table disagree about the sampling strata {unmatched[:5]}. "
                f"Give one size for each of {levels[:10]}."
            )
        sizes = [given[level] for level in levels]
    elif len(levels) > 1:
        raise DataError(f"cohort_size must map each sampling stratum to its size: {levels[:10]}.")
    else:
        sizes = [cohort_size]
    if not all(isinstance(size, Real) for size in sizes):
        raise DataError(f"cohort_size must be a number of people, not {cohort_size!r}.")
    return [float(size) for size in sizes]


def _describe(
    study: Study, method: Method, sizes: list[float] | None, strata: Sequence[str]
) -> tuple[str, ...]:
    cohort = study.cohort
    rows, measured = len(cohort.time), ~np.isnan(cohort.design).any(axis=1)
    size = rows if sizes is None else round(sum(sizes))
    facts = [f"{size:,} members" + (f" ({rows:,} in the table)" if size > rows else "")]
    facts.append(f"{cohort.event.sum():,} cases")
    if cohort.entry is not None:
        facts.append("late entry")
    if cohort.stratum.any():
        facts.append(f"{cohort.stratum.max() + 1:,} baseline hazards")
    lines = [f"Cohort     {', '.join(facts)}"]

    groups = 1 if study.sampling_stratum is None else study.sampling_stratum.max() + 1
    within = f"within {groups:,} strata" + (f" of {', '.join(strata)}" if strata else "")
    if method.needs_subcohort and study.subcohort is not None:
        members, among = study.subcohort.sum(), (study.subcohort & cohort.event).sum()
        lines.append(
            f"Subcohort  {members:,} members ({members / size:.1%}), {among:,} "
            f"of them cases, drawn at random {within if groups > 1 else 'from the whole cohort'}"
        )
    elif method.name == "nested-case-control":
        lines.append(
            f"Controls   drawn from the risk sets, {f'matched {within}' if groups > 1 else 'unmatched'}"
        )
    cases = (measured & cohort.event).sum()
    return (*lines, f"Measured   {cases:,} cases and {measured.sum() - cases:,} non-cases")
