"""The weighted estimators for a case-cohort sample.

A variance has two phases: that of the whole cohort's estimate, and what sampling adds. Divisors and
finite-population corrections follow R's `survival::cch` for the five methods that it has. Every method
weights by sampling stratum, and takes a sampled row's measurement to be missing at random given its
stratum and whether it is a case.
"""

import numpy as np

from bayescc_jax.weighted.cox import CoxFit, Ties, Weights, cox_at, fit_cox
from bayescc_jax.weighted.sample import Estimate, RandomSample, Sample, cohort_variance


def prentice(sample: Sample, ties: Ties) -> Estimate:
    """The subcohort forms the risk sets, and any other case joins only its own."""
    members, at_risk = _subcohort(sample)
    at_event = sample.cases.rows * members.inflation[sample.stratum]
    fit = fit_cox(sample.cohort, Weights(sample.cases.weight, at_risk, at_event), ties)
    # The two estimators share a limit, and it is customary to report Self and Prentice's variance.
    weights = Weights(sample.cases.weight, at_risk, at_risk)
    twin = fit_cox(sample.cohort, weights, "breslow", start=fit.coef)
    if twin.problem or fit.problem:
        twin = cox_at(sample.cohort, sample.cohort.design, weights, "breslow", fit.coef)
    return Estimate(fit.coef, _subcohort_variance(sample, members, twin, bessel=False), ties, fit.problem)


def self_prentice(sample: Sample, ties: Ties, *, bessel: bool = False) -> Estimate:
    """The subcohort alone forms the risk sets. Cases are not in them as such, so ties need no rule."""
    members, at_risk = _subcohort(sample)
    fit = fit_cox(sample.cohort, Weights(sample.cases.weight, at_risk, at_risk), "breslow")
    notes = (f"Cases left out because no member of the subcohort was at risk: {fit.uncompared:,}.",)
    covariance = _subcohort_variance(sample, members, fit, bessel=bessel)
    return Estimate(fit.coef, covariance, "breslow", fit.problem, notes if fit.uncompared else ())


def borgan_i(sample: Sample, ties: Ties) -> Estimate:
    """Self and Prentice's estimator within sampling strata."""
    return self_prentice(sample, ties, bessel=True)


def barlow(sample: Sample, ties: Ties) -> Estimate:
    """The subcohort is weighted up to the cohort, and a case stands for itself at its own event."""
    members, at_risk = _subcohort(sample)
    fit = fit_cox(sample.cohort, Weights(sample.cases.weight, at_risk, 1.0 * sample.cases.rows), ties)
    variance = fit.score.T @ fit.score
    if len(sample.sizes) > 1:
        # The jackknife counts differences between strata, which stratified sampling has removed.
        exposure = fit.exposure[members.rows]
        uncentred = (exposure.T * (1 - 1 / members.weight[members.rows])) @ exposure
        variance += members.variance(fit.exposure) - uncentred
    return Estimate(fit.coef, fit.sandwich(variance), ties, fit.problem)


def kalbfleisch_lawless(sample: Sample, ties: Ties) -> Estimate:
    """Cases count throughout, and non-cases by the inverse of the subcohort's sampling fraction."""
    members, at_risk = _subcohort(sample)
    non_case = sample.non_cases.rows
    weight = sample.cases.weight + at_risk * non_case
    fit = fit_cox(sample.cohort, Weights.constant(weight, sample.cohort.event), ties)
    sampling = members.variance(fit.score * non_case[:, None]) + sample.cases.variance(fit.score)
    return Estimate(fit.coef, fit.sandwich(cohort_variance(fit.score, weight) + sampling), ties, fit.problem)


def lin_ying(sample: Sample, ties: Ties, *, robust: bool = False, bessel: bool = False) -> Estimate:
    """Cases count throughout, and non-cases by the inverse of the fraction of non-cases sampled."""
    weight = sample.cases.weight + sample.non_cases.weight
    fit = fit_cox(sample.cohort, Weights.constant(weight, sample.cohort.event), ties)
    sampling = sum(draw.variance(fit.score, bessel=bessel) for draw in (sample.cases, sample.non_cases))
    whole = fit.sandwich(cohort_variance(fit.score, weight)) if robust else fit.inverse_information
    return Estimate(fit.coef, whole + fit.sandwich(np.asarray(sampling)), ties, fit.problem)


def chen_lo(sample: Sample, ties: Ties) -> Estimate:
    """Chen and Lo's estimator for known cohort totals. It is Lin and Ying's, with a robust variance."""
    return lin_ying(sample, ties, robust=True)


def borgan_ii(sample: Sample, ties: Ties) -> Estimate:
    """Lin and Ying's estimator within sampling strata."""
    return lin_ying(sample, ties, bessel=True)


def _subcohort(sample: Sample) -> tuple[RandomSample, np.ndarray]:
    """The measured subcohort, and weights that keep the whole subcohort's balance of cases and others."""
    members = sample.draw(sample.subcohort, sample.sizes, "member of the subcohort")
    cell = 2 * sample.stratum + sample.cohort.event
    chosen, measured = (
        np.bincount(cell[rows], minlength=2 * len(sample.sizes)) for rows in (sample.subcohort, members.rows)
    )
    response = members.rows * (chosen / np.maximum(measured, 1))[cell]
    totals = np.bincount(sample.stratum, response, len(sample.sizes))
    return members, response * (sample.sizes / np.maximum(totals, 1))[sample.stratum]


def _subcohort_variance(sample: Sample, members: RandomSample, fit: CoxFit, *, bessel: bool) -> np.ndarray:
    sampling = members.variance(fit.exposure, bessel=bessel) + sample.cases.variance(fit.schoenfeld)
    return fit.inverse_information + fit.sandwich(sampling)
