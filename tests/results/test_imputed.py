import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import invwishart

import bayescc_jax as bcc


@pytest.fixture(scope="module")
def binary_study():
    """A yes/no column with a strong effect, unmeasured in half of the cases, under a shuffled text index."""
    cohort = bcc.simulate_cohort(1500, effects={"smoker": 1.5, "age": 0.04}, rate=0.01, seed=3)
    cohort["smoker"] = np.where(cohort["smoker"] == 1, "yes", "no")
    study = bcc.sample_case_cohort(cohort, "smoker", size=300, case_fraction=0.5)
    return study.set_axis([f"id{k}" for k in study.index]).sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def binary_fit(binary_study):
    return bcc.fit("Surv(time, event) ~ smoker + age", binary_study)


def test_a_binary_gap_is_filled_with_its_exact_conditional_probability(binary_fit, binary_study):
    gaps = binary_study[binary_study["smoker"].isna()]
    event, thinned = gaps["event"].to_numpy(), np.s_[:, ::20]
    logits = binary_fit.imputation_parameters()["smoker_coefficients"].values[thinned]
    logits = logits[..., :1] + logits[..., 1:] * gaps["age"].to_numpy()
    # A non-smoker's hazard is that at age 60 times the effect of age.
    beta = binary_fit.beta[thinned]
    hazard = -np.log(binary_fit.survival({"smoker": "no", "age": 60}, gaps["time"])[thinned][:, :, 0])
    hazard *= np.exp(beta[..., 1:] * (gaps["age"].to_numpy() - 60))
    exact = expit(logits + event * beta[..., :1] - hazard * np.expm1(beta[..., :1])).mean(axis=(0, 1))

    filled = np.array([each.loc[gaps.index, "smoker"] == "yes" for each in binary_fit.completed_cohorts(100)])
    assert exact[event == 1].mean() > 2 * exact[event == 0].mean()
    for rows in (event == 1, (event == 0) & (gaps["age"] > 65), (event == 0) & (gaps["age"] <= 65)):
        shares = filled[:, rows].mean(axis=1)
        assert shares.mean() == pytest.approx(exact[rows].mean(), abs=4 * shares.std() * np.sqrt(1.5 / 100))


def test_a_completed_cohort_differs_from_the_users_table_only_in_its_gaps(binary_fit, binary_study):
    (table,) = binary_fit.completed_cohorts(1)
    assert set(table["smoker"]) == {"yes", "no"}
    pd.testing.assert_frame_equal(table.where(binary_study.notna()), binary_study)


def test_completed_cohorts_follow_their_seed_and_leave_the_data_alone(fit, study):
    first, again, other = (fit.completed_cohorts(2, seed)[1] for seed in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)
    first.iloc[:, 0] = 0.0
    assert study["biomarker"].isna().any()
    assert study["time"].all()


def test_rubins_rules_on_completed_cohorts_recover_the_posterior(fit):
    count, formula = 40, "Surv(time, event) ~ biomarker + age + smoker"
    fits = [
        bcc.weighted_cox(formula, each, method="full-cohort").summary()
        for each in fit.completed_cohorts(count)
    ]
    estimates, errors = (np.array([each[name] for each in fits]) for name in ("coef", "se"))
    sd = np.sqrt((errors**2).mean(axis=0) + estimates.var(axis=0, ddof=1))
    np.testing.assert_allclose(
        (estimates.mean(axis=0) - fit.summary()["mean"]) / sd, 0, atol=3 / np.sqrt(count)
    )
    np.testing.assert_allclose(sd, fit.summary()["sd"], rtol=2 / np.sqrt(2 * count))


def test_a_composition_comes_back_as_raw_shares_whose_log_ratios_were_drawn(shares_fit, shares_study):
    parts, measured = ["$a_$ <b>", "n/6"], shares_study["n/6"].notna()
    (table,) = shares_fit.completed_cohorts(1)
    pd.testing.assert_frame_equal(table[measured], shares_study[measured])
    drawn, seen = table.loc[~measured, parts], shares_study.query("subcohort == 1")[parts]
    np.testing.assert_allclose((drawn.mean() - seen.mean()) / seen.std(), 0, atol=4 / np.sqrt(len(seen)))
    np.testing.assert_allclose(drawn.std() / seen.std(), 1, atol=4 / np.sqrt(2 * len(seen)))


@pytest.mark.filterwarnings("ignore::bayescc_jax.ConvergenceWarning")
def test_a_completed_composition_holds_the_fits_replacement_for_zeros(shares_study):
    first, table = shares_study["n/6"].first_valid_index(), shares_study.copy()
    table.loc[first, "n/6"] = 0
    fit = bcc.fit("Surv(time, event) ~ alr(`$a_$ <b>`, `n/6`, zero=2) + age", table, draws=20)
    assert fit.completed_cohorts(1)[0].loc[first, "n/6"] == 2


def test_a_column_modelled_on_the_log_scale_comes_back_in_its_own_units(
    selected_fit, selected_study, selected_cohort
):
    (table,), gaps = selected_fit.completed_cohorts(1), selected_study["biomarker"].isna()
    drawn, true = table["biomarker"], selected_cohort["biomarker"]
    assert drawn[~gaps].equals(true[~gaps])
    assert np.log(drawn[gaps]).std() == pytest.approx(np.log(true[gaps]).std(), rel=0.15)
    assert selected_fit.imputation_parameters()["column"].values.tolist() == ["log(biomarker)"]


def test_parameters_are_labelled_and_near_the_full_cohorts_regression(fit):
    cohort = bcc.simulate_cohort().assign(Intercept=1.0)
    draws = fit.imputation_parameters()["coefficients"].sel(column="biomarker")
    exact = np.linalg.lstsq(cohort[list(draws["regressor"].values)], cohort["biomarker"])[0]
    assert (np.abs(draws.mean(("chain", "draw")) - exact) < 3 * draws.std(("chain", "draw"))).all()


def test_collapsed_parameters_are_unchanged_by_a_gibbs_step(shares_fit, shares_study):
    # Given a completed cohort, the Jeffreys posterior is conjugate. Its average is the marginal posterior.
    rng, parts = np.random.default_rng(0), ["$a_$ <b>", "n/6"]
    like = bcc.log_ratios(shares_study, parts, subcohort="subcohort")
    predictors = np.column_stack([np.ones(len(shares_study)), shares_study["age"]])
    root, reference = np.linalg.cholesky(np.linalg.inv(predictors.T @ predictors)), []
    for table in shares_fit.completed_cohorts(150):
        values = bcc.log_ratios(table, parts, like=like).to_numpy()
        estimate = np.linalg.lstsq(predictors, values)[0]
        residuals = values - predictors @ estimate
        covariance = invwishart.rvs(len(values) - 2, residuals.T @ residuals, random_state=rng)
        coefficients = estimate + root @ rng.standard_normal((2, 2)) @ np.linalg.cholesky(covariance).T
        reference.append([*coefficients.ravel(), *covariance.ravel()])
    found = shares_fit.imputation_parameters()
    draws = np.hstack([found[name].values.reshape(-1, 4) for name in ("coefficients", "covariance")])
    np.testing.assert_allclose(
        (np.mean(reference, 0) - draws.mean(0)) / draws.std(0), 0, atol=4 / np.sqrt(150)
    )
    np.testing.assert_allclose(np.std(reference, 0) / draws.std(0), 1, atol=4 / np.sqrt(300))


def test_the_calibration_of_a_right_logistic_model_is_not_flagged(binary_fit):
    table = binary_fit.check_imputation().table
    assert {"share", "calibration", "non-linearity"} <= set(table["aspect"])
    assert not table["flag"].any()


def test_with_nothing_missing_nothing_is_imputed(full_fit, full_cohort):
    pd.testing.assert_frame_equal(full_fit.completed_cohorts(1)[0], full_cohort)
    assert not full_fit.imputation_parameters().data_vars
    assert full_fit.check_imputation().table.empty


@pytest.mark.parametrize("count", [0, 1.5, True])
def test_a_count_that_is_not_a_positive_whole_number_is_refused(fit, count):
    with pytest.raises(bcc.DataError, match="count must be"):
        fit.completed_cohorts(count)
