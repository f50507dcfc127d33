"""Checks that a cohort, as it was measured, can answer its formula."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Bool

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.cohort.expression import columns_in
from bayescc_jax.errors import DataError
from bayescc_jax.files.names import quote
from bayescc_jax.formula.columns import Columns, Report
from bayescc_jax.formula.periods import Window, cuts_of
from bayescc_jax.formula.scope import not_finite
from bayescc_jax.study.people import Roster
from bayescc_jax.study.rank import redundant, scatter
from bayescc_jax.study.separation import Comparisons, by_cause, separating_terms

Rows = Bool[np.ndarray, " rows"]
_FEW_MEASURED_CASES = 20
_HEAVY_TIES = 0.05


def without_latent(cohort: Cohort) -> Cohort:
    """Leave out the last columns if nobody has them, and their terms: the table says nothing about those."""
    measurements = cohort.measurements
    seen = int(measurements.assayed.any(axis=0).sum())
    if seen == len(measurements.columns):
        return cohort
    kept = [k for k, feature in enumerate(cohort.features) if max(columns_in(feature), default=-1) < seen]
    limits = None if measurements.limits is None else measurements.limits[:, :seen]
    return replace(
        cohort,
        terms=tuple(cohort.terms[k] for k in kept),
        multipliers=cohort.multipliers[:, kept],
        features=tuple(cohort.features[k] for k in kept),
        measurements=replace(
            measurements,
            columns=measurements.columns[:seen],
            values=measurements.values[:, :seen],
            limits=limits,
        ),
    )


def check_measured(cohort: Cohort, whole_cohort: bool, report: Report) -> None:
    """Check that the measured people can inform both the hazard ratios and the imputation model."""
    measurements, event = cohort.measurements, cohort.is_case
    for column in sorted(frozenset().union(*map(columns_in, cohort.features))):
        name, measured = measurements.columns[column].name, measurements.assayed[:, column]
        if not measured[event].any():
            raise DataError(
                f"{name!r} is missing for all {event.sum():,} cases, so its effect cannot be estimated. Was "
                "the wrong column named?"
            )
        if whole_cohort and not event.all() and not measured[~event].any():
            raise DataError(
                f"{name!r} is measured only in cases, so there is nobody to compare them with and its effect "
                "cannot be estimated. It must also be measured in a subcohort or in controls."
            )
        known = int(measured[event].sum())
        if whole_cohort and known < _FEW_MEASURED_CASES and event.sum() > 5 * known:
            report.warn(
                f"{name!r} is measured in only {known} of the {event.sum():,} cases. The others can show the "
                "size of an effect without its sign, so the posterior may have a second mode that the chains "
                "miss. Measure more of the cases, or give a prior that fixes the sign."
            )
        for cause, ends in cohort.competing if whole_cohort else ():
            if not measured[cohort.person[ends]].any():
                report.warn(
                    f"{name!r} is measured in none of the {ends.sum():,} people with the competing event "
                    f"{cause!r}, so little but the prior tells its effect on that cause. If the subcohort's "
                    "values were blanked for them, put those back."
                )
    complete = int(measurements.assayed.all(axis=1).sum())
    parameters = 1 + len(measurements.predictor_names) + len(measurements.columns)
    if whole_cohort and complete < min(3 * parameters, len(event)):
        report.warn(
            f"Only {complete:,} rows are measured in full, which is few for the imputation model: three for "
            f"each predictor and column would be {3 * parameters}. Use fewer auxiliaries, strata or "
            "expensive columns."
        )


def check_estimable(cohort: Cohort, windows: Sequence[Window], has_prior: bool, report: Report) -> Rows:
    """Check each cause's Cox model, and return the spells that are in a risk set of any.

    Args:
        cohort: Cut at the periods, with values below a limit standing at it.
        windows: When each term applies.
        has_prior: False for a weighted estimator, which also fits no model of the competing causes.
        report: Takes the warnings.
    """
    at_risk = np.zeros(len(cohort.time), bool)
    for k, model in enumerate(by_cause(cohort) if has_prior else [cohort]):
        risk = Comparisons.of(model)
        _check_periods(model, windows)
        model = without_latent(model)
        check_rank(model, risk.last > risk.first, cuts_of(windows))
        if has_prior and not k:
            check_ties(risk, report)
        check_separation(model, risk, has_prior, report, is_competing=k > 0)
        at_risk |= risk.last > risk.first
    return at_risk


def count_never_at_risk(at_risk: Bool[np.ndarray, " people"], roster: Roster) -> int:
    """Report the people who are in no risk set."""
    never, report = ~at_risk, roster.columns.report
    if never.any():
        tell = report.warn if never.mean() > 0.25 else report.note
        tell(
            f"{never.sum():,} of {len(never):,} {'people' if roster.has_repeats else 'rows'} are never at "
            f"risk at an event time in their stratum ({roster.columns.rows(never[roster.person])}), so they "
            "add nothing to the partial likelihood."
        )
    return int(never.sum())


def _check_periods(cohort: Cohort, windows: Sequence[Window]) -> None:
    """Refuse a term whose period has no events. Differences from an empty first period have none either."""
    times = cohort.time[cohort.event]
    for term, window in zip(cohort.terms, windows, strict=True):
        if not window.holds(times).any():
            empty = window
        elif times.min() > window.start > -np.inf:
            empty = Window(end=window.start)
        else:
            continue
        raise DataError(
            f"The period {empty.label!r} has no events, so {term!r} cannot be estimated. Its events are at "
            f"times from {times.min():g} to {times.max():g}. Move or remove a cut in period()."
        )


def check_ties(risk: Comparisons, report: Report) -> None:
    """Warn when so many events share a time that Breslow's rule shrinks the hazard ratios."""
    entering, leaving = (np.bincount(each, minlength=len(risk.cases) + 1) for each in (risk.first, risk.last))
    at_risk, slot = np.cumsum(entering - leaving)[:-1], risk.last[risk.cases]
    if (share := np.mean((np.bincount(slot)[slot] - 1) / at_risk)) > _HEAVY_TIES:
        report.warn(
            f"Ties are heavy: on average, {share:.0%} of those at risk have their event at the same time as "
            "a case. Breslow's rule then shrinks hazard ratios towards 1, and more so for an imputed "
            "covariate. Use finer times, or compare with a weighted estimator, which has Efron's rule."
        )


def check_rank(cohort: Cohort, at_risk: Rows, cuts: Sequence[float] = ()) -> None:
    """Refuse a term that is constant within strata and periods, or a combination of other terms."""
    group = cohort.stratum * (len(cuts) + 1) + np.searchsorted(cuts, cohort.time)
    cheap = [k for k, feature in enumerate(cohort.features) if feature is None]
    costly = [k for k, feature in enumerate(cohort.features) if feature is not None]
    if cheap:
        correlations = scatter(cohort.multipliers, np.flatnonzero(at_risk), group)
        for term, partners in redundant(correlations[np.ix_(cheap, cheap)]).items():
            where = "" if at_risk.all() else " among the rows at risk"
            raise _aliased(cohort, cheap[term], [cheap[k] for k in partners], where)
    if not costly:
        return

    def among_measured(terms: list[int]) -> tuple[dict[int, list[int]], int]:
        gaps = np.any([np.isnan(cohort.design[:, k]) for k in terms if k in costly], axis=0)
        rows = np.flatnonzero(~gaps)
        if not len(rows):
            return {}, 0
        found = redundant(scatter(cohort.design[rows][:, terms], None, group[rows]))
        return {terms[k]: [terms[j] for j in found[k]] for k in found}, len(np.unique(cohort.person[rows]))

    suspects, rows = among_measured(cheap + costly)
    for term in costly:
        if term in suspects or not rows:
            # Rows that lack some other column may still tell this term from its partners.
            found, count = among_measured([*suspects.get(term, ()), term])
            if term in found and 1 < count <= len(found[term]) + 1:
                raise DataError(
                    f"{cohort.terms[term]!r} is measured in only {count} rows, too few to tell its effect "
                    f"from those of {quote(cohort.terms[k] for k in found[term])}. Use fewer terms."
                )
            if term in found:
                raise _aliased(cohort, term, found[term], f" in the {count:,} rows where it is measured")


def check_inputs(cohort: Cohort, columns: Columns) -> None:
    """Refuse a cheap value that spoils a term whatever is imputed, as a zero does in `I(crp / bmi)`."""
    if not cohort.inputs.size or not cohort.measurements.columns:
        return
    values = cohort.measurements.values
    spoilt = np.ones(cohort.multipliers.shape, bool)
    for typical in np.nanquantile(values, [0, 0.5, 1], axis=0, method="nearest"):
        spoilt &= ~np.isfinite(cohort.design_given(np.where(np.isnan(values), typical, values)))
    for name, rows in zip(cohort.terms, spoilt.T, strict=True):
        if rows.any():
            raise not_finite(name, columns.rows(rows))


def check_separation(
    cohort: Cohort, risk: Comparisons, has_prior: bool, report: Report, is_competing: bool
) -> None:
    """Warn of terms along which the likelihood never falls."""
    if terms := separating_terms(cohort, is_competing, risk):
        consequence = (
            "only the prior bounds the estimate, and a flat prior is improper. Merge levels, remove the "
            "term, or use a proper prior."
            if has_prior
            else "the estimate may be infinite. Merge levels or remove the term."
        )
        report.warn(
            f"The events are separated by {quote(terms, most=8)}, as by a level with no events. The "
            f"likelihood is monotone there, so {consequence}"
        )


def _aliased(cohort: Cohort, term: int, partners: Sequence[int], where: str) -> DataError:
    name, within = cohort.terms[term], " within strata" if cohort.stratum.any() else ""
    if not partners:
        return DataError(
            f"{name!r} is constant{within}{where}, so its effect cannot be estimated. Remove it."
        )
    return DataError(
        f"{name!r} is collinear with {quote((cohort.terms[k] for k in partners), most=8)}{within}{where}, so "
        "their effects cannot be told apart. Remove one of them."
    )
