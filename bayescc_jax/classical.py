"""Weighted Cox estimators and their kin, from a formula and a table."""

import textwrap
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.errors import ConvergenceWarning, DataError, DataWarning
from bayescc_jax.formula.arguments import as_names
from bayescc_jax.formula.encoding import Encoding
from bayescc_jax.study.sampling import CohortSize
from bayescc_jax.study.study import Study, prepare
from bayescc_jax.weighted.estimate import Estimate, wald_columns
from bayescc_jax.weighted.methods import Method, estimate, find_method
from bayescc_jax.weighted.risk import AbsoluteRisk, risk_interval
from bayescc_jax.weighted.sample import spell_ends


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
    _source: tuple[Cohort, Encoding, Estimate] = field(kw_only=True)

    @property
    def converged(self) -> bool:
        """Whether a finite maximum was found."""
        return self.problem is None

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """By term: `coef`, `se`, the Wald interval `lower` to `upper`, these as hazard ratios, and `p`."""
        columns = wald_columns(self.coef.to_numpy(), np.sqrt(np.diag(self.covariance)), level)
        return pd.DataFrame(columns, index=self.coef.index)

    def risk(self, new_rows: Any, times: Any, start: Any = None) -> pd.DataFrame:
        """Absolute risk, with the variance of the sampling design. With `competing`, cumulative incidence.

        Args:
            new_rows: A table with every covariate and stratum, in the units and spelling of the data.
            times: Points on the fit's time axis. One past the end of follow-up gets a `DataWarning`.
            start: Condition on being at risk at this time: one for all rows, or one for each.

        Returns:
            A line for each `row` and `time`: the estimate `mean`, its standard error `sd`, the 95% interval
            `lower` to `upper`, and whether the time is `beyond_follow_up`.

        Raises:
            DataError: If the fit did not converge, its method is "npmle", or a row has a gap.
        """
        if self.problem:
            raise DataError(f"A fit that did not converge gives no risks. {self.problem}")
        cohort, encoding, result = self._source
        if result.design is None:
            raise DataError(
                f"method={self.method!r} gives no risks. Choose a method with weights, such as 'lin-ying'."
            )
        cuts = encoding.periods
        terms = np.stack([encoding.design(new_rows, period) for period in range(len(cuts) + 1)], axis=1)
        stratum, ends = encoding.strata(new_rows), _times(encoding, times, "times")
        starts = np.array([-np.inf]) if start is None else _times(encoding, start, "start")
        if len(starts) not in (1, len(terms)):
            raise DataError(f"Give one start, or one for each of the {len(terms)} rows, not {len(starts)}.")
        starts = np.broadcast_to(starts, len(terms))
        risk = AbsoluteRisk(cohort, result.design, result.ties, result.coef, cuts)
        for doubt in risk.doubts(stratum, starts, ends):
            warnings.warn(doubt, DataWarning, stacklevel=2)
        mean, sd = risk(terms, stratum, starts, ends).reshape(2, -1)
        lower, upper = risk_interval(mean, sd)
        is_labelled = isinstance(new_rows, pd.DataFrame) and len(new_rows) == len(terms)
        labels = new_rows.index.to_flat_index() if is_labelled else pd.RangeIndex(len(terms))
        asked = {"row": labels.repeat(len(ends)), "time": np.tile(ends, len(terms))}
        beyond = (ends > risk.last[stratum, None]).ravel()
        return pd.DataFrame(
            asked | {"mean": mean, "sd": sd, "lower": lower, "upper": upper, "beyond_follow_up": beyond}
        )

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
    weights: str | None = None,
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
        id: The column that says whose each row is, when people have several (entry, time] rows.
        competing: What marks a competing event, as for `fit`. Risks are then cumulative incidences, and in a
            nested sample the controls of every outcome are shared.
        weights: A column of sampling weights, in place of `method`, `subcohort` and `cohort_size`. The
            variance is then the robust one, between people.
        sheet: Which sheet of a workbook to read.
        encoding: A text file's character encoding, if it is detected wrongly.

    Raises:
        DataError: If the data do not fit the formula or the method.

    Examples:
        >>> import bayescc_jax as bcc
        >>> study = bcc.sample_case_cohort(bcc.simulate_cohort(), "biomarker", size=400)
        >>> fit = bcc.weighted_cox("Surv(time, event) ~ biomarker + age", study, method="lin-ying")
        >>> fit.converged, list(fit.summary().index)
        (True, ['biomarker', 'age'])
    """
    chosen, strata = _method(method, weights, cohort_size), as_names(sampling_strata, "sampling_strata")
    study = prepare(
        formula,
        data,
        auxiliary=auxiliary,
        # The other methods weight no subcohort, but it sets the scale of per_sd() and alr() for them too.
        subcohort=subcohort if chosen.needs_subcohort else None,
        subcohort_if_present=None if chosen.needs_subcohort or weights is not None else subcohort,
        sampling_strata=strata,
        drop_incomplete=drop_incomplete,
        id=id,
        competing=competing,
        sheet=sheet,
        encoding=encoding,
        whole_cohort=False,
        method=chosen.name,
        weights=weights,
        cohort_size=cohort_size,
    )
    result = estimate(
        study.cohort,
        study.subcohort,
        chosen.name,
        study.cohort_sizes,
        ties=ties,
        sampling_stratum=study.sampling_stratum,
        labels=study.sampling_labels or None,
        controls=controls,
        weights=study.weights,
    )
    for doubt in result.doubts:
        warnings.warn(doubt, DataWarning, stacklevel=2)
    if result.problem:
        warnings.warn(result.problem, ConvergenceWarning, stacklevel=2)
    notes = [*study.warnings, *result.doubts, *result.notes]
    if study.auxiliary and chosen.name not in ("calibrated", "npmle"):
        notes.append("This method does not use the auxiliaries; 'calibrated' does.")
    notes += [note for note in study.notes if "imputation model" not in note]  # there is none here
    terms = pd.Index(study.cohort.terms, name="term")
    return WeightedFit(
        formula=study.formula,
        method=chosen.name,
        ties=result.ties,
        coef=pd.Series(result.coef, terms, name="coef"),
        covariance=pd.DataFrame(result.covariance, terms, terms),
        problem=result.problem,
        design=_describe(study, chosen, strata),
        notes=tuple(notes),
        _source=(study.cohort, study.encoding, result),
    )


def _method(name: str, weights: str | None, cohort_size: CohortSize) -> Method:
    chosen = find_method(name)
    if weights is None:
        return chosen
    if chosen.name not in ("prentice", "full-cohort", "weights"):  # The first is only the default.
        raise DataError(
            f"method={chosen.name!r} forms its own weights, so it cannot take weights=. Drop one of them."
        )
    if cohort_size is not None:
        raise DataError("The weights say whom each person stands for, so leave out cohort_size= or weights=.")
    return find_method("weights")


def _times(encoding: Encoding, times: Any, name: str) -> np.ndarray:
    is_flat = times is not None and np.ndim(times) <= 1 and np.size(times) > 0
    if not (is_flat and np.isfinite(values := encoding.times(times)).all()):
        raise DataError(f"{name} must be one finite time or a flat list of them, such as [5, 10].")
    return values


def _describe(study: Study, method: Method, strata: Sequence[str]) -> tuple[str, ...]:
    cohort, sizes = study.cohort, study.cohort_sizes
    rows, measured = cohort.people, cohort.by_person(np.isnan(cohort.design).any(axis=1)) == 0
    size = rows if sizes is None else round(sum(sizes))
    facts = [f"{size:,} members" + (f" ({rows:,} in the table)" if size > rows else "")]
    if study.weights is not None:
        stood_for = study.weights[spell_ends(cohort)[0]] @ measured
        facts = [f"{rows:,} people in the table, whose weights add up to {stood_for:,.0f}"]
    facts.append(f"{cohort.event.sum():,} cases")
    facts += [f"{ends.sum():,} competing events ({name})" for name, ends in cohort.competing]
    if study.counts.get("spells", rows) > rows:
        facts.append(f"{study.counts['spells']:,} rows of follow-up")
    elif cohort.entry is not None and np.isfinite(cohort.entry[spell_ends(cohort)[0]]).any():
        facts.append("late entry")
    if cohort.stratum.any():
        facts.append(f"{cohort.stratum.max() + 1:,} baseline hazards")
    lines = [f"Cohort     {', '.join(facts)}"]

    groups = 1 if study.sampling_stratum is None else study.sampling_stratum.max() + 1
    within = f"within {groups:,} strata" + (f" of {', '.join(strata)}" if strata else "")
    if method.needs_subcohort and study.subcohort is not None:
        members, among = study.subcohort.sum(), (study.subcohort & cohort.is_case).sum()
        lines.append(
            f"Subcohort  {members:,} members ({members / size:.1%}), {among:,} "
            f"of them cases, drawn at random {within if groups > 1 else 'from the whole cohort'}"
        )
    elif method.name == "nested-case-control":
        lines.append(
            f"Controls   drawn from the risk sets, {f'matched {within}' if groups > 1 else 'unmatched'}"
        )
    elif study.weights is not None:
        lines.append(f"Variance   robust, between people{f' {within}' if groups > 1 else ''}")
    cases = (measured & cohort.is_case).sum()
    return (*lines, f"Measured   {cases:,} cases and {measured.sum() - cases:,} non-cases")
