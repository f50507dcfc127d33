"""The weighted estimators for a case-cohort sample.

A variance has two phases: that of the whole cohort's estimate, and what sampling adds. Divisors and
finite-population corrections follow R's `survival::cch` for the five methods that it has. Every method
weights by sampling stratum, and takes a sampled person's measurement to be missing at random given its
stratum and whether it is a case.
"""

from dataclasses import replace

import numpy as np

from bayescc_jax.weighted.cox import CoxFit, Ties, Weights, cox_at, fit_cox
from bayescc_jax.weighted.estimate import Design, Estimate
from bayescc_jax.weighted.sample import RandomSample, Sample


def prentice(sample: Sample, ties: Ties) -> Estimate:
    """The subcohort forms the risk sets, and any other case joins only its own."""
    cohort, (members, at_risk) = sample.cohort, _subcohort(sample)
    at_event = sample.cases.who * members.inflation[sample.stratum]
    fit = fit_cox(cohort, Weights.of_people(cohort, sample.cases.weight, at_risk, at_event), ties)
    # The two estimators share a limit, and it is customary to report Self and Prentice's variance.
    weights = Weights.of_people(cohort, sample.cases.weight, at_risk, at_risk)
    twin = fit_cox(cohort, weights, "breslow", start=fit.coef)
    if twin.problem or fit.problem:
        twin = cox_at(cohort, cohort.design, weights, "breslow", fit.coef)
    result = Estimate.of(twin, _subcohort_design(sample, members, at_risk, twin), ties)
    return replace(result, coef=fit.coef, problem=fit.problem)


def self_prentice(sample: Sample, ties: Ties, *, bessel: bool = False) -> Estimate:
    """The subcohort alone forms the risk sets. Cases are not in them as such, so ties need no rule."""
    cohort, (members, at_risk) = sample.cohort, _subcohort(sample)
    fit = fit_cox(cohort, Weights.of_people(cohort, sample.cases.weight, at_risk, at_risk), "breslow")
    result = Estimate.of(fit, _subcohort_design(sample, members, at_risk, fit, bessel=bessel), "breslow")
    notes = (f"Cases left out because no member of the subcohort was at risk: {fit.uncompared:,}.",)
    return replace(result, notes=notes if fit.uncompared else ())


def borgan_i(sample: Sample, ties: Ties) -> Estimate:
    """Self and Prentice's estimator within sampling strata."""
    return self_prentice(sample, ties, bessel=True)


def barlow(sample: Sample, ties: Ties) -> Estimate:
    """The subcohort is weighted up to the cohort, and a case stands for itself at its own event."""
    cohort, (members, at_risk) = sample.cohort, _subcohort(sample)
    fit = fit_cox(
        cohort, Weights.of_people(cohort, sample.cases.weight, at_risk, 1.0 * sample.cases.who), ties
    )
    variance = fit.score.T @ fit.score
    if len(sample.sizes) > 1:
        # The jackknife counts differences between strata, which stratified sampling has removed.
        exposure = fit.exposure[members.who]
        uncentred = (exposure.T * (1 - 1 / members.weight[members.who])) @ exposure
        variance += members.variance(fit.exposure) - uncentred
    design = replace(_subcohort_design(sample, members, at_risk, fit), robust=True)
    return Estimate(fit.coef, fit.sandwich(variance), ties, fit.problem, design)


def kalbfleisch_lawless(sample: Sample, ties: Ties) -> Estimate:
    """Cases count throughout, and non-cases by the inverse of the subcohort's sampling fraction."""
    members, at_risk = _subcohort(sample)
    non_case = sample.non_cases.who
    weight = sample.cases.weight + at_risk * non_case
    fit = fit_cox(sample.cohort, sample.weights(weight), ties)
    drawn = members.step(fit.influence * non_case[:, None])._replace(weighted=non_case)
    return Estimate.of(fit, sample.design(weight, drawn, sample.cases.step(fit.influence), robust=True), ties)


def lin_ying(sample: Sample, ties: Ties, *, robust: bool = False, bessel: bool = False) -> Estimate:
    """Cases count throughout, and non-cases by the inverse of the fraction of non-cases sampled."""
    weight = sample.cases.weight + sample.non_cases.weight
    fit = fit_cox(sample.cohort, sample.weights(weight), ties)
    steps = (drawn.step(fit.influence, bessel=bessel) for drawn in (sample.cases, sample.non_cases))
    return Estimate.of(fit, sample.design(weight, *steps, robust=robust), ties)


def chen_lo(sample: Sample, ties: Ties) -> Estimate:
    """Chen and Lo's estimator for known cohort totals. It is Lin and Ying's, with a robust variance."""
    return lin_ying(sample, ties, robust=True)


def borgan_ii(sample: Sample, ties: Ties) -> Estimate:
    """Lin and Ying's estimator within sampling strata."""
    return lin_ying(sample, ties, bessel=True)


def _subcohort(sample: Sample) -> tuple[RandomSample, np.ndarray]:
    """The measured subcohort, and weights that keep the whole subcohort's balance of cases and others."""
    members = sample.draw(sample.subcohort, sample.sizes, "member of the subcohort")
    cell = 2 * sample.stratum + sample.cohort.is_case
    chosen, measured = (
        np.bincount(cell[who], minlength=2 * len(sample.sizes)) for who in (sample.subcohort, members.who)
    )
    response = members.who * (chosen / np.maximum(measured, 1))[cell]
    totals = np.bincount(sample.stratum, response, len(sample.sizes))
    return members, response * (sample.sizes / np.maximum(totals, 1))[sample.stratum]


def _subcohort_design(
    sample: Sample, members: RandomSample, at_risk: np.ndarray, fit: CoxFit, *, bessel: bool = False
) -> Design:
    """For a fit whose risk sets are the subcohort. Its hazard has Kalbfleisch and Lawless's weights."""
    non_case = members.who & ~sample.cohort.is_case
    drawn = members.step(fit.exposure @ fit.inverse_information, bessel=bessel)._replace(weighted=non_case)
    cases = sample.cases.step(fit.schoenfeld @ fit.inverse_information)
    return sample.design(sample.cases.weight + at_risk * non_case, drawn, cases, robust=False)
