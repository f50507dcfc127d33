import numpy as np
import pandas as pd
import pytest

import bayescc_jax as bcc
from bayescc_jax.results.checks.censoring import check_censoring
from bayescc_jax.study.study import prepare
from tests.tables import cut_follow_up

FORMULA = "Surv(entry, time, event) ~ np.log(marker) + age"


@pytest.fixture(scope="module")
def sample(cohort):
    return bcc.sample_case_cohort(cohort, "marker", size=800)


def checked(table, formula=FORMULA, **options):
    return check_censoring(prepare(formula, table, subcohort="subcohort", **options), robust=False)


def test_deaths_that_depend_on_the_marker_are_found_and_naming_them_is_the_remedy(sample):
    check = checked(sample)
    assert check.flagged
    assert all(words in check.verdict for words in ("higher marker", "competing=", "robust=True"))
    # Three fifths of those who leave do so by dying, with a log hazard ratio of about 0.3 for each SD.
    line = check.table.set_index("exits").loc["all"]
    assert line["coef"] == pytest.approx(0.2, abs=3 * line["se"])
    assert not checked(sample, competing="died").flagged


def test_values_below_a_limit_and_levels_are_tested_too(sample):
    assert checked(sample, FORMULA.replace("np.log", "I"), below_limit={"marker": 0.8}).flagged
    high = sample.assign(marker=(sample["marker"] > 1).where(sample["marker"].notna()).astype(float))
    assert "higher marker[1]" in checked(high, FORMULA.replace("np.log", "I")).verdict


def test_cutting_follow_up_changes_nothing(sample):
    cut = cut_follow_up(sample, np.random.default_rng(0), once=["marker"], ends=("event", "died"))
    pd.testing.assert_frame_equal(checked(cut, id="id").table, checked(sample).table)


def test_leaving_that_depends_only_on_a_correlate_of_the_marker_passes():
    table = bcc.simulate_cohort(dropout=0)
    leaves = np.random.default_rng(0).exponential(15 * np.exp(-table["diet"]))
    table = table.assign(
        event=table["event"] * (table["time"] < leaves), time=np.minimum(table["time"], leaves)
    )
    study, formula = (
        bcc.sample_case_cohort(table, "biomarker", size=800),
        "Surv(time, event) ~ biomarker + age",
    )
    assert checked(study, formula).flagged
    assert not checked(study, formula, auxiliary=["diet"]).flagged


def test_the_end_of_the_study_is_not_leaving():
    study = bcc.sample_case_cohort(bcc.simulate_cohort(dropout=0, late_entry=True), "biomarker", size=400)
    assert "Nobody was censored" in checked(study, "Surv(entry, time, event) ~ biomarker + age").verdict
