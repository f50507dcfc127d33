"""A real nested case-control sample, against the cohort from which it was drawn."""

import numpy as np
import pandas as pd
import pytest

import bayescc_jax as bcc

FORMULA = "Surv(agestart, agestop, dead2) ~ log_sbp + bmi + smoker + strata(sex)"


@pytest.fixture(scope="module")
def summaries(shared):
    cohort = pd.read_csv(shared / "data" / "cvd_accidents.csv").query("sbp > 0")  # zero is no reading
    cohort = cohort.assign(log_sbp=np.log(cohort["sbp"]), smoker=(cohort["smoking3gr"] == 3).astype(int))
    sample = cohort.assign(log_sbp=cohort["log_sbp"].where(cohort["samplestat"] > 0))
    fit = bcc.fit(FORMULA, sample, prior="flat")
    assert fit.converged
    full = bcc.weighted_cox(FORMULA, cohort, method="full-cohort", ties="breslow")
    weighted = bcc.weighted_cox(FORMULA, sample, method="nested-case-control", sampling_strata="sex")
    return fit.summary(), full.summary(), weighted.summary()


def test_the_posterior_is_within_sampling_error_of_the_full_cohort(summaries):
    ours, full, weighted = summaries
    # What sampling adds to the weighted estimator's variance bounds what it adds to an efficient one's.
    error = np.sqrt(weighted["se"] ** 2 - full["se"] ** 2 + ours["mcse_mean"] ** 2)
    np.testing.assert_array_less((ours["mean"] - full["coef"]).abs(), 3 * error)
    assert full["coef"].between(ours["lower"], ours["upper"]).all()


def test_the_sample_costs_precision_in_the_sampled_covariate_but_less_than_weighting_does(summaries):
    ours, full, weighted = summaries
    assert ours.loc["log_sbp", "sd"] > full.loc["log_sbp", "se"]
    assert (ours["sd"] < weighted["se"]).all()
