"""Whole fits with several rows a person, periods and competing causes."""

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxTimeVaryingFitter

import bayescc_jax as bcc
from tests.oracles import assert_posterior, assert_same_posterior
from tests.tables import cut_follow_up

OVER_TIME = {
    "effects": {"biomarker": [0.7, 0.2], "smoker": 0.5},
    "competing": {"biomarker": 0.5, "smoker": 0.3},
    "periods": [6],
    "visits": 3,
    "rate": 0.006,
}


@pytest.fixture(scope="module")
def cohort():
    return bcc.simulate_cohort(1500, **OVER_TIME)


def test_cutting_follow_up_changes_no_posterior(cohort):
    study = bcc.sample_case_cohort(cohort, "biomarker", fraction=0.2)
    options = {"subcohort": "subcohort", "auxiliary": ["diet"], **cohort.attrs["options"]}
    whole = bcc.fit(cohort.attrs["formula"], study, **options)
    for seed in range(2):
        rng = np.random.default_rng(seed)
        cut = cut_follow_up(study, rng, once=["biomarker"] * seed, ends=["event", "died"])
        assert_same_posterior(bcc.fit(cohort.attrs["formula"], cut, seed=1 + seed, **options), whole)


def test_split_follow_up_gives_the_clean_files_answer(shared):
    clean = bcc.fit("Surv(time, event) ~ x + w", shared / "faults/clean.csv", subcohort="subcohort")
    path = shared / "faults/split_follow_up.csv"
    split = bcc.fit("Surv(start, time, event) ~ x + w", path, subcohort="subcohort", id="id", seed=1)
    assert_same_posterior(split, clean)


@pytest.mark.filterwarnings("ignore::bayescc_jax.DataWarning", "ignore:Starting with pandas")
def test_with_nothing_missing_changing_covariates_and_effects_match_lifelines(cohort):
    early, late = cohort[cohort.entry < 6], cohort[cohort.time > 6]
    early = early.assign(time=early.time.clip(upper=6), event=early.event * (early.time <= 6))
    late = late.assign(entry=late.entry.clip(lower=6))
    by_hand = pd.concat([early.assign(a=early.biomarker, b=0.0), late.assign(a=0.0, b=late.biomarker)])
    columns = ["entry", "time", "event", "a", "b", "smoker"]
    theirs = CoxTimeVaryingFitter().fit(by_hand[columns], "event", "entry", "time")
    coef, se = theirs.params_.to_numpy(), theirs.standard_errors_.to_numpy()

    formula, options = cohort.attrs["formula"], cohort.attrs["options"]
    classical = bcc.weighted_cox(formula, cohort, method="full-cohort", id="id").summary()
    np.testing.assert_allclose(classical["coef"], coef, atol=1e-5)
    # A posterior's mean and its mode differ by the order of one SD over the root of the number of cases.
    slack = 1 / np.sqrt(early.event.sum())
    assert_posterior(bcc.fit(formula, cohort, prior="flat", **options), coef, se, slack=slack)
