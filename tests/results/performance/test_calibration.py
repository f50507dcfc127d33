import numpy as np
import pytest

import bayescc_jax as bcc
from bayescc_jax.results.performance.calibration import _observed
from bayescc_jax.study.study import prepare

FORMULA = "Surv(entry, time, event) ~ np.log(marker) + age"


def test_observed_risk_is_rs_aalen_johansen_estimate(cohort):
    # R: survfit(Surv(time - entry, state) ~ 1) at time 8, whose standard error is 0.00676.
    study = prepare(FORMULA, cohort, competing="died", whole_cohort=False)
    _, risk, lower, upper = _observed(study, np.ones(len(cohort)), cohort["entry"].to_numpy(), 8)
    assert risk == pytest.approx(0.149158, abs=1e-3)
    assert (upper - lower) / 3.92 == pytest.approx(0.00676, rel=0.1)


def test_a_nearly_right_model_is_calibrated_in_a_sample_though_people_die_of_other_things(quick, cohort):
    study = bcc.sample_case_cohort(cohort, "marker", size=600)
    fit = quick(FORMULA, study, subcohort="subcohort", competing="died")
    table = fit.calibration(8)
    assert table["people"].sum() == pytest.approx(len(cohort))
    assert np.average(table["predicted"], weights=table["people"]) == pytest.approx(0.149, abs=3 * 0.007)
    assert table["predicted"].between(table["lower"], table["upper"]).sum() >= 8
    assert table["observed"].iloc[-1] > 3 * table["observed"].iloc[0]
    with pytest.raises(bcc.DataError, match="time since entry"):
        fit.calibration(70)
