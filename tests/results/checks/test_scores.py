import numpy as np
import pytest

import bayescc_jax as bcc
from bayescc_jax.results.checks.scores import _pooled, check_outcome_model
from bayescc_jax.study.study import prepare


def checks_of(table, auxiliary):
    formula = "Surv(entry, time, event) ~ biomarker + smoker + strata(centre)"
    study = prepare(formula, table, auxiliary=[auxiliary], whole_cohort=False)
    beta = bcc.weighted_cox(formula, table, method="full-cohort", ties="breslow").coef.to_numpy()
    return beta, *check_outcome_model(study, [study.cohort.measurements.values], beta, robust=False)


def test_the_tests_are_the_brute_force_score_tests_with_ties_late_entry_and_strata(full_cohort):
    table = full_cohort.assign(entry=np.floor(full_cohort["entry"]), time=np.ceil(full_cohort["time"]))
    beta, hazards, auxiliary = checks_of(table, "age")
    cases, score, information = table[table["event"] == 1], np.zeros(5), np.zeros((5, 5))
    own, age = table[["biomarker", "smoker"]].to_numpy(), table["age"].to_numpy()
    entry, time, centre = table[["entry", "time", "centre"]].to_numpy().T
    for case, rank in cases["time"].rank(pct=True).items():
        x = np.column_stack([own, own * rank, age])
        weights = np.exp(own @ beta) * (entry < time[case]) * (time[case] <= time) * (centre == centre[case])
        score += x[case] - np.average(x, axis=0, weights=weights)
        information += np.cov(x.T, aweights=weights, bias=True)
    variances = [np.linalg.inv(information[np.ix_([0, 1, k], [0, 1, k])])[2, 2] for k in (2, 3, 4)]
    found = [*hazards.table["z"], *auxiliary.table["z"]]
    np.testing.assert_allclose(found, score[2:] * np.sqrt(variances), rtol=1e-6)


def test_an_auxiliary_that_the_cox_terms_determine_is_not_tested(full_cohort):
    _, _, check = checks_of(full_cohort.assign(twice=2 * full_cohort["smoker"]), "twice")
    assert check.table["p"].isna().all()
    assert not check.flagged


@pytest.mark.parametrize("missing", [0.0, 0.3, 0.6])
def test_the_pooled_test_keeps_its_size_whatever_share_of_information_is_missing(missing):
    rng, tests = np.random.default_rng(0), 40_000
    scores = rng.normal(0, np.sqrt(1 - missing), tests) + rng.normal(0, np.sqrt(missing), (20, tests))
    estimate, se = _pooled(scores, np.ones_like(scores))
    assert 0.01 < np.mean(np.abs(estimate / se) > 1.96) < 0.05 + 3 * np.sqrt(0.05 / tests)


def test_a_right_model_passes_and_an_omitted_risk_factor_does_not(fit, full_fit):
    assert not fit.check_auxiliary().flagged
    assert not fit.check_proportional_hazards().flagged
    line = full_fit.check_auxiliary().table.loc["age"]
    assert line["flag"]
    assert line["coef"] == pytest.approx(0.04, abs=3 * line["se"])


def test_an_expensive_effect_that_fades_is_flagged(refit, study):
    # Dealing the event times out again, earliest to the highest values, keeps the cohort's shape.
    cases = study[study["event"] == 1]
    order = np.argsort(-cases["biomarker"].to_numpy() + np.random.default_rng(0).normal(0, 2, len(cases)))
    table = study.copy()
    table.loc[cases.index[order], "time"] = np.sort(cases["time"])
    check = refit(table, draws=200).check_proportional_hazards()
    # Each term is tested alone, so age, which is correlated with the biomarker, may be flagged after it.
    assert check.table.loc[["biomarker", "smoker"], "flag"].tolist() == [True, False]
    assert check.table["p"].idxmin() == "biomarker"
    assert check.table.loc["biomarker", "change"] < 0
    assert "changes with time for biomarker" in check.verdict
