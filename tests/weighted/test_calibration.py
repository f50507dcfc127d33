import numpy as np
import pytest

import bayescc_jax as bcc
from bayescc_jax.weighted.calibration import rake


def test_raking_on_group_indicators_is_post_stratification():
    groups = np.eye(2)[[0, 0, 1, 1, 1]]
    weight = rake(groups, np.array([1.0, 3, 2, 2, 4]), np.array([40.0, 4]))
    np.testing.assert_allclose(weight, [10, 30, 1, 1, 2])


def test_totals_that_no_positive_weights_reach_are_refused():
    with pytest.raises(bcc.DataError, match="No positive weights"):
        rake(np.array([[1, 0.0], [1, 1]]), np.ones(2), np.array([2.0, 3]))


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
