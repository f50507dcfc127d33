import numpy as np
import pytest

import bayescc_jax as bcc
from bayescc_jax.study.study import prepare
from bayescc_jax.weighted import estimate
from bayescc_jax.weighted.calibration import rake


def test_raking_on_group_indicators_is_post_stratification():
    groups = np.eye(2)[[0, 0, 1, 1, 1]]
    weight = rake(groups, np.array([1.0, 3, 2, 2, 4]), np.array([40.0, 4]), np.zeros(2))
    np.testing.assert_allclose(weight, [10, 30, 1, 1, 2])


def test_a_penalised_total_that_no_positive_weights_reach_is_approached():
    weight = rake(np.array([[1, 0.0], [1, 1]]), np.ones(2), np.array([2.0, 3]), np.array([0, 0.5]))
    assert weight.sum() == pytest.approx(2)
    assert 3 - weight[1] == pytest.approx(0.5 * np.log(weight[1] / weight[0]))


def test_an_auxiliary_with_outliers_does_no_harm():
    cohort = bcc.simulate_cohort(3000, effects={"biomarker": 0.7})
    cohort["proxy"] = cohort["biomarker"] + np.random.default_rng(0).standard_cauchy(len(cohort))
    formula, errors = "Surv(time, event) ~ biomarker + age", []
    full = bcc.weighted_cox(formula, cohort, method="full-cohort").coef.to_numpy()
    for seed in range(40):
        sample = bcc.sample_case_cohort(cohort, "biomarker", size=150, seed=seed)
        study = prepare(formula, sample, auxiliary=["proxy"], subcohort="subcohort")
        errors.append(
            [estimate(study.cohort, study.subcohort, m).coef - full for m in ("calibrated", "lin-ying")]
        )
    raked, plain = np.sqrt(np.square(errors).mean(axis=0))
    # Four Monte Carlo standard errors of the log ratio, for errors whose correlation is 0.9.
    assert (np.log(raked / plain) < 4 * np.sqrt((1 - 0.9**2) / len(errors))).all()


def test_a_perfect_auxiliary_recovers_the_full_cohort_estimate():
    cohort = bcc.simulate_cohort()
    study = bcc.sample_case_cohort(cohort.assign(proxy=cohort["biomarker"]), "biomarker")
    formula = cohort.attrs["formula"]
    full = bcc.weighted_cox(formula, cohort, method="full-cohort").summary()
    plain = bcc.weighted_cox(formula, study, method="chen-lo").summary()
    raked = bcc.weighted_cox(formula, study, method="calibrated", auxiliary="proxy").summary()
    # What is left of the sampling error is of second order.
    assert (np.abs(raked["coef"] - full["coef"]) < 0.25 * full["se"]).all()
    assert (raked["se"] - full["se"] < 0.5 * (plain["se"] - full["se"])).all()
