from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter

import bayescc_jax as bcc
from bayescc_jax.results.prediction import Prediction
from tests.studies import FORMULA, small_study

ROWS = pd.DataFrame({"biomarker": [0.0, 1.0], "habit": ["never", "smoker"], "centre": [1, 2]})


def risk_set_sums(cohort, centre, beta):
    """The event times of one stratum, and each draw's sum of relative risks there, by brute force."""
    own = cohort[cohort["centre"] == centre]
    times = np.sort(own["time"][own["event"] == 1].to_numpy())
    at_risk = (own["entry"].to_numpy()[:, None] < times) & (times <= own["time"].to_numpy()[:, None])
    return times, np.exp(beta @ own[["biomarker", "smoker"]].to_numpy().T) @ at_risk


def test_mean_survival_is_that_of_gamma_jumps_on_brute_force_risk_sets(full_fit, full_cohort):
    # Given beta, a jump is Exp(1) / S, so the mean of exp(-risk * jump) is S / (S + risk).
    beta, starts = full_fit.beta.reshape(-1, 2), [3.0, 6.0]
    found = full_fit.survival(ROWS, [8, 15], start=starts).reshape(-1, 2, 2)
    for row, (centre, design) in enumerate([(1, [0, 0]), (2, [1, 1])]):
        times, sums = risk_set_sums(full_cohort, centre, beta)
        factors = sums / (sums + np.exp(beta @ design)[:, None])
        for column, end in enumerate([8, 15]):
            error = found[:, row, column] - factors[:, (starts[row] < times) & (times <= end)].prod(axis=1)
            assert abs(error.mean()) < 4 * error.std() / np.sqrt(1000)


def test_the_baseline_hazard_is_breslows_at_the_coefficients_of_lifelines(full_fit, full_cohort):
    columns = ["entry", "time", "event", "biomarker", "smoker", "centre"]
    peer = CoxPHFitter().fit(full_cohort[columns], "time", "event", entry_col="entry", strata=["centre"])
    table = full_fit.baseline_hazard([8, 15])
    for centre, label in enumerate(table["stratum"].unique(), 1):
        times, sums = risk_set_sums(full_cohort, centre, peer.params_.to_numpy())
        for line in table[table["stratum"] == label].itertuples():
            assert line.mean == pytest.approx(np.sum(1 / sums[times <= line.time]), abs=0.2 * line.sd)


def test_risk_from_a_sample_is_near_the_breslow_curve_of_its_full_cohort(fit, people):
    cohort = bcc.simulate_cohort().drop(columns="diet")
    peer = CoxPHFitter().fit(cohort, "time", "event").predict_survival_function(people, times=[5, 10])
    table = fit.risk(people, [5, 10])
    assert (np.abs(table["mean"] - (1 - peer.to_numpy().T.ravel())) < 2 * table["sd"]).all()


@pytest.fixture(scope="module")
def small_fit():
    """Of the study for which the tests of `fit` compile every sampler."""
    return bcc.fit(FORMULA, small_study())


@pytest.mark.filterwarnings("ignore::bayescc_jax.ConvergenceWarning")
@pytest.mark.parametrize(
    "sampler", ["nuts", bcc.PseudoMarginal(B=4, rho=0.9, rho_gamma=0.9, thin=5)], ids=["nuts", "paper"]
)
def test_every_sampler_gives_the_same_risks_and_parameters(small_fit, sampler):
    fit, people = small_fit, {"z": [0.0, 1.5], "w": [-0.5, 1.0]}
    other = bcc.fit(FORMULA, small_study(), sampler=sampler, draws=300)
    tolerance = 4 * np.sqrt(1 / other.diagnostics["ess_bulk"] + 1 / fit.diagnostics["ess_bulk"])
    ours, theirs = fit.risk(people, [0.3, 0.9]), other.risk(people, [0.3, 0.9])
    np.testing.assert_allclose((theirs["mean"] - ours["mean"]) / ours["sd"], 0, atol=tolerance)
    np.testing.assert_allclose(theirs["sd"] / ours["sd"], 1, atol=tolerance)
    ours, theirs = (each.imputation_parameters()["coefficients"].values for each in (fit, other))
    shift = (theirs.mean(axis=(0, 1)) - ours.mean(axis=(0, 1))) / ours.std(axis=(0, 1))
    np.testing.assert_allclose(shift, 0, atol=tolerance)


def test_survival_from_a_start_is_a_ratio_of_survivals(fit, people):
    whole = fit.survival(people, [4, 9])
    later = fit.survival(people, [9, 4, 2], start=4)
    np.testing.assert_allclose(later[..., 0], whole[..., 1] / whole[..., 0], rtol=1e-12)
    assert (later[..., 1:] == 1).all()


def test_the_curve_steps_at_an_event_time_and_not_before(fit, study, people):
    first = study["time"][study["event"] == 1].min()
    survival = fit.survival(people, [0, np.nextafter(first, 0), first])
    assert (survival[..., :2] == 1).all()
    assert (survival[..., 2] < 1).all()


def test_event_times_that_share_a_bin_take_their_shares_of_it(fit, people):
    baseline = fit._record.baseline
    bins, jumps = np.arange(baseline.time.size) // 7, np.exp(baseline.log_increments[:1, :1], dtype=float)
    totals = np.bincount(bins, jumps.ravel())
    binned = replace(
        baseline, bin=bins, share=jumps.ravel() / totals[bins], log_increments=np.log([[totals]])
    )
    record, times = replace(fit._record, baseline=binned, beta=fit.beta[:1, :1]), np.linspace(0, 10, 30)
    found = Prediction.of(record, people, times, 1.0).survival()
    np.testing.assert_allclose(found, fit.survival(people, times, 1.0)[:1, :1], rtol=1e-12)


def test_risk_summarises_survival_under_the_rows_own_labels(fit, people):
    table, draws = fit.risk(people, [10, 5]), 1 - fit.survival(people, [10, 5]).reshape(-1, 4)
    assert table[["row", "time"]].to_numpy().tolist() == [["low", 10], ["low", 5], ["high", 10], ["high", 5]]
    np.testing.assert_allclose(table["mean"], draws.mean(axis=0))
    np.testing.assert_allclose(table[["lower", "upper"]].T, np.quantile(draws, [0.025, 0.975], axis=0))


def test_the_baseline_hazard_is_that_of_a_row_of_zeros(fit):
    hazard = -np.log(fit.survival({"biomarker": 0, "age": 0, "smoker": 0}, 5))
    assert fit.baseline_hazard(5)["mean"].item() == pytest.approx(hazard.mean())


def test_an_overflowing_relative_risk_gives_certainty_and_not_nan(fit):
    survival = fit.survival({"biomarker": 1e5, "age": 60, "smoker": 0}, [0, 5])
    assert (survival == [1, 0]).all()


def test_a_stratum_with_no_events_is_flagged(full_fit):
    baseline = full_fit._record.baseline
    emptied = replace(full_fit._record, baseline=replace(baseline, stratum=0 * baseline.stratum))
    with pytest.warns(bcc.DataWarning, match="The stratum centre=2 has no events"):
        Prediction.of(emptied, ROWS, 8, None).warned()


def test_times_outside_follow_up_are_flagged(fit, full_fit, people):
    with pytest.warns(bcc.DataWarning, match="Time 12 is past the end of follow-up"):
        assert fit.risk(people[:1], [10, 12])["beyond_follow_up"].tolist() == [False, True]
    with pytest.warns(bcc.DataWarning, match="before follow-up begins"):
        full_fit.survival(ROWS, 5, start=-1)
    with pytest.warns(bcc.DataWarning, match="Every time is before 6, where risk begins"):
        fit.risk(people, times=[2, 3], start=6)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (ROWS.assign(habit="former"), {}, "has not seen"),
        (ROWS.assign(centre=3), {}, "has not seen"),
        (ROWS.assign(biomarker=[1, np.nan]), {}, "'biomarker' is missing"),
        (ROWS, {"times": [1, np.nan]}, "missing or infinite"),
        (ROWS, {"times": []}, "one time or a flat list"),
        (ROWS, {"times": [[1, 2]]}, "one time or a flat list"),
        (ROWS, {"start": [1, 2, 3]}, "3 values for 2 rows"),
        (ROWS.loc[[0] * 20_000], {"times": np.linspace(0, 5, 5000)}, "Use fit.risk"),
    ],
)
def test_a_prediction_that_cannot_be_made_is_refused(full_fit, rows, options, message):
    with pytest.raises(bcc.DataError, match=message):
        full_fit.survival(rows, **{"times": 5} | options)


def test_a_contrast_of_one_unit_is_the_terms_own_hazard_ratio(fit, people):
    table = fit.contrast(people.assign(smoker=1), people.assign(smoker=0))
    assert list(table.index) == ["low", "high"]
    np.testing.assert_allclose(table.loc["high"], fit.summary().loc["smoker", table.columns])


def test_a_contrast_in_raw_shares_moves_every_log_ratio(shares_fit, shares_study):
    before = {"$a_$ <b>": 10.0, "n/6": 25.0, "age": 60}
    shares = shares_study.query("subcohort == 1")[["$a_$ <b>", "n/6"]]
    scales = np.log(shares.div(100 - shares.sum(axis=1), axis=0)).std().to_numpy()
    change = (np.log(np.array([10, 30]) / 60) - np.log(np.array([10, 25]) / 65)) / scales
    found = shares_fit.contrast(before | {"n/6": 30.0}, before)
    assert found["hr"].item() == pytest.approx(np.exp(shares_fit.beta[..., :2] @ change).mean())


def test_a_contrast_needs_no_stratum_but_cannot_cross_one(full_fit):
    assert len(full_fit.contrast(ROWS.drop(columns="centre"), ROWS.drop(columns="centre")[:1])) == 2
    with pytest.raises(bcc.DataError, match="different strata"):
        full_fit.contrast(ROWS, ROWS[:1])
