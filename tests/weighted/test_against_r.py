"""People over time, given weights, shared controls and risks, against figures from R."""

import pickle

import numpy as np
import pandas as pd
import pytest

import bayescc_jax as bcc

PEOPLE = pd.DataFrame({"z": [0.5, -1.0], "w": [1.0, 0.0], "site": [0, 1]})


def visits():
    """Two rows a person, with tied times, a covariate that changes and weights. Nothing here is random."""
    id = np.arange(300)
    z, fate = np.round(np.sin(id * 1.7) * 1.5, 2), id * 37 % 10
    time = 2 + np.ceil((id * 61 % 47 + 1) / 6 * np.exp(-0.3 * z))
    people = pd.DataFrame({"id": id, "z": z, "site": id % 2, "weight": 1 + id * 13 % 7 / 2})
    first = people.assign(entry=id % 3 / 2, time=2.0, event=0, died=0, w=id % 5 // 3)
    second = people.assign(entry=2.0, time=time, event=1 * (fate < 4), died=1 * (fate > 7), w=id % 7 // 4)
    return pd.concat([first, second], ignore_index=True)


def figures(fit):
    return np.r_[fit.coef, fit.summary()["se"]]


def test_periods_and_changing_covariates_match_coxph():
    # s <- survSplit(Surv(entry, time, event) ~ ., d, cut = 5); z1 and z2 are z before and after the cut
    # f <- coxph(Surv(entry, time, event) ~ z1 + z2 + w + strata(site), s); survfit(f, path, id = id)
    formula = "Surv(entry, time, event) ~ z:period(5) + w + strata(site)"
    fit = bcc.weighted_cox(formula, visits(), method="full-cohort", id="id")
    expected = [0.64426491, 0.59453756, -0.01326916, 0.17752038, 0.13020121, 0.18580009]
    np.testing.assert_allclose(figures(fit), expected, atol=1e-7)
    np.testing.assert_allclose(fit.risk(PEOPLE, 8, start=3)["mean"], [0.551956439, 0.269056823], atol=1e-7)


def test_risks_and_their_errors_match_survfit():
    # summary(survfit(coxph(Surv(entry, time, event) ~ z + w, d), people), times = 8)
    fit = bcc.weighted_cox("Surv(entry, time, event) ~ z + w", visits(), method="full-cohort", id="id")
    risk = pickle.loads(pickle.dumps(fit)).risk(PEOPLE.set_axis(["a", "b"]), 8)
    assert list(risk) == ["row", "time", "mean", "sd", "lower", "upper", "beyond_follow_up"]
    assert risk["row"].tolist() == ["a", "b"]
    np.testing.assert_allclose(
        risk[["mean", "sd"]].T, [[0.55536014, 0.27795132], [0.05739079, 0.04420123]], atol=1e-7
    )


def test_a_risk_with_competing_deaths_is_the_cumulative_incidence():
    # survfit of coxph(Surv(entry, time, factor(event + 2 * died)) ~ z + w, d, id = id, ties = "breslow")
    options = {"method": "full-cohort", "id": "id", "competing": "died", "ties": "breslow"}
    fit = bcc.weighted_cox("Surv(entry, time, event) ~ z + w", visits(), **options)
    np.testing.assert_allclose(fit.risk(PEOPLE, 8)["mean"], [0.460924235, 0.257131167], atol=1e-7)


@pytest.mark.parametrize(
    ("strata", "errors"),
    [
        ([], [0.11156682, 0.19426238]),  # coxph(..., weights = weight, cluster = id)
        (
            ["site"],
            [0.11157465, 0.19486419],
        ),  # svycoxph(..., svydesign(~id, strata = ~site, weights = ~weight))
    ],
)
def test_given_weights_match_coxph_and_survey(strata, errors):
    formula = "Surv(entry, time, event) ~ z + w"
    fit = bcc.weighted_cox(formula, visits(), weights="weight", id="id", sampling_strata=strata)
    np.testing.assert_allclose(figures(fit), [0.59134277, 0.00660804, *errors], atol=1e-7)


def test_the_error_of_an_incidence_is_that_of_perturbing_each_weight():
    table = visits().query("id < 45")
    formula, step = "Surv(entry, time, event) ~ z:period(4)", 1e-5

    def risk(person):
        weight = table["weight"] * (1 + step * (table["id"] == person))
        fit = bcc.weighted_cox(
            formula, table.assign(weight=weight), weights="weight", id="id", competing="died", ties="breslow"
        )
        return fit.risk(PEOPLE, 6, start=3)

    centre = risk(-1)
    slopes = np.array([risk(person)["mean"] - centre["mean"] for person in range(45)]) / step
    np.testing.assert_allclose(centre["sd"], np.sqrt((slopes**2).sum(axis=0)), rtol=1e-3)


def test_shared_controls_match_multiple_ncc(shared):
    # wpl(Surv(time, event + other) ~ x + w, d, samplestat, m = 1, variance = "Modelbased")
    options = {"method": "nested-case-control", "competing": "other", "controls": 1}
    fit = bcc.weighted_cox("Surv(time, event) ~ x + w", shared / "faults" / "shared_controls.csv", **options)
    np.testing.assert_allclose(figures(fit), [0.362116, 0.099728, 0.124403, 0.119087], atol=2e-5)


def test_a_competing_cause_that_had_no_controls_changes_no_weight(shared):
    table = pd.read_csv(shared / "data" / "cvd_accidents.csv")
    table["sbp"] = table["sbp"].where(table["samplestat"] > 0)
    formula = "Surv(agestart, agestop, dead2) ~ sbp + bmi"
    options = {"method": "nested-case-control", "sampling_strata": "sex"}
    sampled = bcc.weighted_cox(formula, table, competing="dead4", **options)
    every = bcc.weighted_cox(formula, table, competing=["dead1", "dead3", "dead4"], **options)
    np.testing.assert_allclose(figures(every), figures(sampled))
    assert "Controls are shared with 'dead4'" in str(every)


def test_a_stratified_samples_risk_matches_case_cohort_cox_survival(shared):
    formula, path = "Surv(event_time, status) ~ X1 + X2 + X3", shared / "data" / "stratified_case_cohort.csv"
    fit = bcc.weighted_cox(formula, path, method="kalbfleisch-lawless", sampling_strata="W")
    risk = fit.risk({"X1": [1], "X2": [-1], "X3": [0.6]}, 8).iloc[0]
    assert risk["mean"] == pytest.approx(0.0101712, abs=1e-7)
    # That package divides by n - 1, and the smallest stratum has 97 members.
    assert risk["sd"] ** 2 == pytest.approx(1.595108e-06, rel=1 / 97)
