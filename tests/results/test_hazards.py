from dataclasses import replace

import numpy as np
import pytest

import bayescc_jax as bcc
from bayescc_jax.results import hazards
from bayescc_jax.results.prediction import Prediction

FORMULA = "Surv(entry, time, event) ~ np.log(marker) + age"
ROWS = {"marker": [1, 3], "age": [60, 75]}


@pytest.fixture(scope="module")
def competing(quick, cohort):
    return quick(FORMULA, cohort, competing="died")


def at_estimates(record, cohort, beta):
    """A record whose one draw is these coefficients, with Breslow's hazards by brute force."""
    baseline, x = record.baseline, np.column_stack([np.log(cohort["marker"]), cohort["age"]])
    entry, time = cohort[["entry", "time"]].to_numpy().T
    risks = np.exp(x @ beta.reshape(2, 2).T - beta @ baseline.centre).T
    events = cohort[["event", "died"]].to_numpy().T
    jumps = [
        events[cause] @ (time == at) / (risks[cause] @ ((entry < at) & (at <= time)))
        for cause, at in zip(baseline.stratum, baseline.time, strict=True)
    ]
    slots = np.arange(len(jumps))
    breslow = replace(baseline, bin=slots, share=slots * 0 + 1.0, log_increments=np.log(jumps)[None, None])
    return replace(record, beta=beta[None, None], baseline=breslow)


@pytest.mark.parametrize(("steps", "tolerance"), [(10**6, 1e-6), (hazards._MOST_STEPS, 1e-4)])
def test_incidence_is_that_of_rs_multi_state_survfit(competing, cohort, monkeypatch, steps, tolerance):
    # R: survfit(coxph(Surv(entry, time, state) ~ log(marker) + age, id = id, ties = "breslow"), rows).
    monkeypatch.setattr(hazards, "_MOST_STEPS", steps)
    record = at_estimates(
        competing._record, cohort, np.array([1.0752136553, 0.0118052556, 0.4799945562, 0.0712382632])
    )
    asked = Prediction.of(record, ROWS, [4, 9], None)
    expected = [[0.809195, 0.633977, 0.384877, 0.126698], [0.0772483, 0.1408887, 0.213429, 0.293172]]
    np.testing.assert_allclose(
        [asked.survival().ravel(), asked.incidence().ravel()], expected, atol=tolerance
    )


def test_the_draws_centre_on_rs_incidence(competing):
    table = competing.risk(ROWS, [4, 9])
    assert (np.abs(table["mean"] - [0.0772483, 0.1408887, 0.213429, 0.293172]) < 0.2 * table["sd"]).all()


def test_risk_is_the_incidence_and_the_states_sum_to_one(competing):
    asked = ROWS, [1, 4, 9], [2, 3.3]
    incidence = competing.incidence(*asked)
    np.testing.assert_allclose(
        competing.survival(*asked) + incidence + competing.incidence(*asked, cause="died"), 1
    )
    np.testing.assert_allclose(competing.risk(*asked)["mean"], incidence.mean(axis=(0, 1)).ravel())
    assert not incidence[..., 0].any()


def test_the_event_of_interest_leads_and_other_causes_come_on_request(competing):
    assert competing.terms == ("np.log(marker)", "age")
    assert competing.beta.shape == (4, 1000, 2)
    for cause, in_r in {None: [1.07521, 0.011805], "died": [0.47999, 0.071238]}.items():
        table = competing.summary(cause)
        assert (np.abs(table["mean"] - in_r) < 0.15 * table["sd"]).all()
    assert "survival is being free of every cause" in " ".join(repr(competing).split())
    with pytest.raises(bcc.DataError, match="Choose among 'died'"):
        competing.summary("death")


def test_survival_follows_the_periods_as_rs_does(quick, cohort):
    # R: survfit of coxph on follow-up split at 5, for a person with a row in each period.
    fit = quick("Surv(entry, time, event) ~ np.log(marker):period(5) + age", cohort)
    row = {"marker": 3, "age": 70}
    survival = fit.survival(row, [4, 9]).reshape(-1, 2)
    assert (np.abs(survival.mean(axis=0) - [0.745028, 0.525105]) < 0.2 * survival.std(axis=0)).all()
    later = fit.survival(row, 9, start=4).ravel()
    np.testing.assert_allclose(later, survival[:, 1] / survival[:, 0])
    ratios = fit.contrast(row, row | {"marker": 3 / np.e}).loc[0]
    np.testing.assert_allclose(ratios.loc[["up to 5", "after 5"], "mean"], fit.summary()["mean"][:2])
