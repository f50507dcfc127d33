"""Weighted Cox estimators and their kin, from a formula and a table."""

import textwrap
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayescc_jax.errors import ConvergenceWarning, DataError, DataWarning
from bayescc_jax.formula.arguments import as_names
from bayescc_jax.formula.columns import label_of
from bayescc_jax.study.study import Study, prepare
from bayescc_jax.weighted.estimate import Estimate, wald_columns
from bayescc_jax.weighted.methods import Method, estimate, find_method
from bayescc_jax.weighted.risk import AbsoluteRisk, risk_interval
from bayescc_jax.weighted.sample import spell_ends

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
    _source: tuple[Study, Estimate] | None = field(default=None, kw_only=True)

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
        if self._source is None or self._source[1].design is None:
            raise DataError(
                f"method={self.method!r} gives no risks. Choose a method with weights, such as 'lin-ying'."
            )
        study, result = self._source
        encoding, cuts = study.encoding, getattr(study.encoding, "periods", ())
        terms = np.stack(
            [encoding.design(new_rows), *(encoding.design(new_rows, k + 1) for k in range(len(cuts)))], axis=1
        )
        stratum, ends = encoding.strata(new_rows), _times(study, times, "times")
        starts = np.array([-np.inf]) if start is None else _times(study, start, "start")
        if len(starts) not in (1, len(terms)):
            raise DataError(f"Give one start, or one for each of the {len(terms)} rows, not {len(starts)}.")
        starts = np.broadcast_to(starts, len(terms))
        risk = AbsoluteRisk(study.cohort, self._source[1].design, result.ties, result.coef, cuts)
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
        _source=(study, result),
    )
    return fit, result.doubts


def _times(study: Study, times: Any, name: str) -> np.ndarray:
    is_flat = times is not None and np.ndim(times) <= 1 and np.size(times) > 0
    if not (is_flat and np.isfinite(values := study.encoding.times(times)).all()):
        raise DataError(f"{name} must be one finite time or a flat list of them, such as [5, 10].")
    return values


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
    rows, measured = cohort.people, cohort.by_person(np.isnan(cohort.design).any(axis=1)) == 0
    size = rows if sizes is None else round(sum(sizes))
    facts = [f"{size:,} members" + (f" ({rows:,} in the table)" if size > rows else "")]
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
    cases = (measured & cohort.is_case).sum()
    return (*lines, f"Measured   {cases:,} cases and {measured.sum() - cases:,} non-cases")
