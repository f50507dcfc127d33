from statistics import NormalDist

import numpy as np
import pytest
from scipy.stats import kstest

import bayescc_jax as bcc
from bayescc_jax.results.checks import imputation
from bayescc_jax.results.checks.predictions import Predictions


def flagged(fit):
    table = fit.check_imputation().table
    return set(table.loc[table["flag"], ["aspect", "against"]].itertuples(index=False, name=None))


def test_a_right_model_passes(fit, shares_fit):
    assert "No clear misfit to 400 measured members of the subcohort" in repr(fit.check_imputation())
    assert "correlation" in set(shares_fit.check_imputation().table["aspect"])
    assert not flagged(shares_fit)


def test_many_predictors_do_not_make_the_spread_look_wrong(refit, study):
    noise = np.random.default_rng(0).standard_normal((100, len(study)))
    helpers = {f"x{k}": column for k, column in enumerate(noise)}
    fit = refit(study.assign(**helpers), auxiliary=["diet", *helpers], draws=200)
    assert abs(fit.check_imputation().table.set_index("aspect").loc["spread", "z"]) < 3


def test_tied_predictions_are_not_taken_for_leverage():
    rng, quantiles = np.random.default_rng(0), np.array([0.05, 0.3, 0.9])
    counts = Predictions(rng.poisson(0.3, (1, 100, 512)), np.full((100, 512), 1 / 512), np.zeros(100))
    # Independent candidates put 1/32 of the variance between draws, which moves a quantile by under 0.01.
    np.testing.assert_allclose(counts.as_if_new(0, quantiles, rng), quantiles, atol=0.01)


def test_values_beyond_a_limit_take_uniform_quantiles_under_a_right_model():
    rng, rows = np.random.default_rng(0), 1000
    mean = rng.standard_normal(rows)
    values, candidates = mean + rng.standard_normal(rows), mean[:, None] + rng.standard_normal((rows, 200))
    predictions = Predictions(candidates[None], np.full((rows, 200), 1 / 200), np.full(rows, 1 / 200))
    least = np.where(values <= 0, -np.inf, np.minimum(values, 2))
    most = np.where(values > 2, np.inf, np.maximum(values, 0))
    assert kstest(predictions.quantile_of(0, least, most, rng), "uniform").pvalue > 0.001


def test_a_skewed_covariate_is_a_line_in_the_printed_fit(refit, study):
    fit = refit(study.assign(biomarker=np.exp(0.7 * study["biomarker"])), draws=200)
    assert ("skew", "") in flagged(fit)
    assert "MISFIT" in repr(fit)
    assert "Regression(log=['biomarker'])" in repr(fit)


def test_omitted_curvature_is_found_in_its_own_predictor(refit, study):
    fit = refit(study.assign(biomarker=study["biomarker"] + 0.3 * study["diet"] ** 2), draws=200)
    assert flagged(fit) == {("non-linearity", "diet")}
    assert next(iter(fit.check_imputation().views)) == "diet"


def test_a_cheap_interaction_that_predicts_the_column_is_found_and_its_remedy_works(refit, study):
    table = study.assign(biomarker=study["biomarker"] + 0.15 * (study["age"] - 60) * study["smoker"])
    formula = "Surv(time, event) ~ biomarker + age * smoker"
    assert ("interaction", "age:smoker") in flagged(refit(table, formula, draws=200))
    assert not flagged(refit(table, formula, auxiliary=["diet", "age:smoker"], draws=200))


def test_a_spread_that_depends_on_a_predictor_is_found(refit, study):
    residual = study["biomarker"] - 0.3 * (study["age"] - 60) / 8 - 0.5 * study["diet"]
    fit = refit(study.assign(biomarker=residual * (1 + study["smoker"])), draws=200)
    assert ("changing spread", "smoker") in flagged(fit)


def test_selecting_non_cases_on_a_strong_log_normal_risk_factor_raises_no_alarm(selected_fit, selected_study):
    assert np.log(selected_study.query("event == 0")["biomarker"]).mean() < -0.3
    assert "measured non-cases" in selected_fit.check_imputation().verdict
    assert not flagged(selected_fit)


def test_the_bootstraps_assumption_of_independence_is_tested(refit):
    with pytest.warns(bcc.DataWarning, match="bootstrap assumes"):
        fit = refit(imputation="bootstrap", draws=100)
    assert flagged(fit) == {("trend", "age"), ("trend", "diet")}
    assert fit.imputation_parameters()["mean"].dims == ("chain", "draw", "group", "column")


@pytest.mark.parametrize("kind", ["continuous", "rare"])
def test_false_alarms_are_rare_with_few_rows_and_awkward_predictors(kind):
    rng, rows, alarms, repeats = np.random.default_rng(0), 60, 0, 300
    for _ in range(repeats):
        predictors = {
            "skewed": np.exp(2 * rng.standard_normal(rows)),
            "rare": 1.0 * (rng.random(rows) < 0.05),
        }
        directions = imputation._directions(predictors)
        if kind == "continuous":
            tests = imputation._continuous_tests("z", rng.random(rows), directions)
        else:
            chances = np.tile(rng.uniform(0.005, 0.1, rows), (2, 1))
            tests = imputation._discrete_tests("z", rng.random(rows) < chances[0], chances, directions)
        z = np.abs([test.z for test in tests])
        alarms += np.nanmax(z) > NormalDist().inv_cdf(1 - imputation.LEVEL / 2 / len(z))
    assert alarms <= repeats * imputation.LEVEL + 3 * np.sqrt(repeats * imputation.LEVEL)


def test_a_discrete_column_with_omitted_curvature_is_found():
    rng = np.random.default_rng(0)
    x = rng.standard_normal(500)
    found = rng.random(500) < 1 / (1 + np.exp(1.5 - 0.7 * x**2))
    tests = imputation._discrete_tests(
        "z", found, np.full((2, 500), found.mean()), imputation._directions({"x": x})
    )
    assert imputation._table(list(tests)).query("flag")["aspect"].tolist() == ["non-linearity"]
