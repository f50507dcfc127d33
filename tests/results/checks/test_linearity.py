import numpy as np
import pandas as pd
import pytest

import bayescc_jax as bcc
from bayescc_jax.results.checks.linearity import check_linearity
from bayescc_jax.study.study import prepare
from tests.studies import censor, sample
from tests.tables import cut_follow_up

OUTCOME = "Surv(entry, time, event) ~ "


def test_with_nothing_missing_it_is_rs_score_test_however_follow_up_is_cut(quick, cohort):
    # R: coxph's score test for adding u + I(u^2) + I(u^3), where u is the rank among the cases.
    table = quick(OUTCOME + "marker + age", cohort).check_linearity().table
    assert table.loc["marker", "chi_squared"] == pytest.approx(59.1534, abs=1e-3)
    assert table["flag"].tolist() == [True, False]
    cut = quick(OUTCOME + "marker + age", cut_follow_up(cohort, np.random.default_rng(0)), id="id")
    pd.testing.assert_frame_equal(cut.check_linearity().table, table)


def test_false_alarms_are_rare_with_a_strong_effect_and_a_small_subcohort():
    p, repeats = [], 60
    for seed in range(repeats):
        rng = np.random.default_rng(seed)
        whole = pd.DataFrame({"z": rng.normal(size=2000)})
        table = sample(censor(whole, whole["z"], 0.1, rng), ["z"], 0.05, rng)
        study = prepare("Surv(time, event) ~ z", table, subcohort="subcohort")
        p.append(check_linearity(study, whole.to_numpy(), robust=False).table["p"].item())
    assert np.sum(np.array(p) < 0.05) <= 0.05 * repeats + 3 * np.sqrt(0.05 * repeats)


def test_a_levelling_dose_response_is_found_in_a_sample_and_the_spline_is_the_remedy(quick, cohort):
    study = bcc.sample_case_cohort(cohort, "marker", size=500)
    check = quick(OUTCOME + "marker + age + sex", study, subcohort="subcohort").check_linearity()
    assert check.table["flag"].to_dict() == {"marker": True, "age": False}
    assert "cr(marker, df=4)" in check.verdict
    assert (
        not quick(OUTCOME + "cr(marker, df=4) + age", study, subcohort="subcohort").check_linearity().flagged
    )
