"""Competing events."""

import jax
import numpy as np
import pytest

from bayescc_jax import DataError, DataWarning, Horseshoe
from bayescc_jax.study.prior_choice import check_proper, choose_prior
from bayescc_jax.study.study import prepare

FORMULA = "Surv(time, event) ~ crp + sex"
CAUSES = ["cause == 'cancer'", "cause == 'injury'"]


@pytest.fixture
def deaths(table):
    others = np.array(["alive", "cancer", "alive", "injury"])[np.arange(len(table)) % 4]
    table["cause"] = np.where(table.event == 1, "heart", others)
    return table.assign(dead=table.cause != "alive")


def test_a_row_with_the_event_too_is_a_case(deaths):
    study = prepare(FORMULA, deaths, competing="dead", subcohort="subcohort")
    ((name, ends),) = study.cohort.competing
    np.testing.assert_array_equal(ends, deaths.cause.isin(["cancer", "injury"]))
    assert (study.encoding.causes, study.counts["competing"]) == ((name,), ends.sum())
    assert study.counts["cases"] == deaths.event.sum()


def test_the_imputation_model_cannot_see_a_competing_event(deaths):
    covariates = prepare(FORMULA, deaths, competing=CAUSES).cohort.measurements.covariates
    assert "cause" not in covariates
    assert "age" in covariates
    with pytest.raises(DataError, match="'dead' is part of the outcome"):
        prepare(FORMULA, deaths, competing="dead", auxiliary=["dead"])


def test_competing_cases_may_be_measured_or_not(deaths, full_table):
    for crp in (deaths.crp, deaths.crp.where(deaths.cause != "cancer", full_table.crp)):
        assert not prepare(FORMULA, deaths.assign(crp=crp), competing=CAUSES, subcohort="subcohort").warnings


@pytest.mark.parametrize(
    ("competing", "message"),
    [
        (["dead", CAUSES[0]], "'dead' and \"cause == 'cancer'\" both hold in rows"),
        ("cause == 'heart'", "has no events: it holds only for cases"),
        ("stage > 7", "has no events: it holds for no row"),
        ("cause", 'Say which value it is, as in competing="cause == '),
        ("ldl > 1", "The competing event 'ldl' is missing in"),
        (3, "competing= takes names"),
    ],
)
def test_causes_that_cannot_be_modelled_are_refused(deaths, competing, message):
    with pytest.raises(DataError, match=message):
        prepare(FORMULA, deaths, competing=competing)


def test_each_cause_is_checked_on_its_own(deaths):
    deaths["prostate"] = (deaths.cause == "cancer") & (deaths.sex == "male")
    with pytest.warns(DataWarning, match=r"separated by 'sex\[T.male\] \(prostate\)'"):
        study = prepare(FORMULA, deaths, competing="prostate")
    with pytest.raises(DataError, match=r"\(prostate\).* improper"):
        check_proper(choose_prior("flat", study)[0], study.cohort)

    deaths["late"] = (deaths.cause == "cancer") & (deaths.time > 5)
    with pytest.raises(DataError, match=r"period 'up to 3' has no events, so .*\(late\)"):
        prepare("Surv(time, event) ~ crp:period(3)", deaths, competing="late")
    young = (deaths.time < 4) & (deaths.stage == 1)
    with pytest.raises(DataError, match=r"'young \(late\)' is constant"):
        prepare("Surv(time, event) ~ crp + young", deaths.assign(young=young), competing="late")


def test_each_cause_gets_the_prior_in_blocks_of_its_own(deaths):
    choice = {"crp": Horseshoe(), "sex": None}
    with jax.enable_x64(True):
        single, _ = choose_prior(choice, prepare(FORMULA, deaths))
        prior, text = choose_prior(choice, prepare(FORMULA, deaths, competing=CAUSES))
        coordinates = np.random.default_rng(0).normal(size=(3, single.size))
        apart, joint = [single(each) for each in coordinates], prior(coordinates.ravel())
    np.testing.assert_allclose(joint[0], np.concatenate([each[0] for each in apart]))
    np.testing.assert_allclose(joint[1], sum(float(each[1]) for each in apart))
    assert text.endswith("alike for each cause")
