import numpy as np
import pandas as pd
import pytest

import bayescc_jax as bcc
from bayescc_jax.weighted.nested import ControlSampling
from bayescc_jax.weighted.sample import Sample


def sampling(cohort):
    rows = len(cohort.time)
    return ControlSampling(
        Sample(cohort, np.zeros(rows, bool), np.zeros(rows, int), np.array([rows]), ("",)), cohort.event
    )


def test_inclusion_probabilities_match_a_worked_example(make_cohort):
    # The first case draws one of four others; the second, one of three, after a late entry.
    entry = np.array([0, 0, 0, 0, 0, 2, 4.0])
    cohort = make_cohort([1, 2, 3, 5, 5, 5, 5], [1, 0, 1, 0, 0, 0, 0], np.zeros(7), entry=entry)
    np.testing.assert_allclose(sampling(cohort).probability(1), [0, 1 / 4, 0, 1 / 2, 1 / 2, 1 / 3, 0])
    np.testing.assert_allclose(sampling(cohort).probability(3), [0, 3 / 4, 0, 1, 1, 1, 0])
    assert sampling(cohort).controls_for(19 / 12) == pytest.approx(1)


def test_sampling_variance_matches_samuelsens_sum_over_pairs(make_cohort):
    rng, rows, controls = np.random.default_rng(0), 2000, 2
    entry = rng.random(rows) - 0.5
    time, event = entry + 1, (rng.random(rows) < 0.05) & (entry < 0.3)
    at_risk = 1.0 * ((entry[:, None] < time[event]) & (time[event] <= time[:, None]))
    others = at_risk.sum(axis=0) - 1
    one = np.log1p(-controls / others)
    both = one + np.log1p(-controls / (others - 1))
    drawn = ~event & (rng.random(rows) > np.exp(at_risk @ one))
    at_risk = at_risk[drawn]
    missed = np.exp(at_risk @ one)
    covariance = np.expm1((at_risk * (both - 2 * one)) @ at_risk.T) * np.outer(missed, missed)
    np.fill_diagonal(covariance, 0)
    weighted = (1 + rng.standard_normal((rows, 2))) * drawn[:, None]
    scaled = weighted[drawn] / (1 - missed)[:, None]
    pairs, singles = scaled.T @ covariance @ scaled, (weighted[drawn].T * missed) @ weighted[drawn]

    variance = sampling(make_cohort(time, event, np.zeros(rows), entry=entry)).variance(controls, weighted)
    # The terms left out are smaller by the whole sum of log ratios.
    np.testing.assert_allclose(variance - singles, pairs, rtol=-(both - 2 * one).sum())


def test_a_number_of_controls_that_the_sample_contradicts_is_doubted():
    study = bcc.sample_nested_case_control(bcc.simulate_cohort(), "biomarker", controls=3)
    with pytest.warns(bcc.DataWarning, match="With controls=1"):
        bcc.weighted_cox(study.attrs["formula"], study, method="nested-case-control", controls=1)


def test_a_table_of_only_the_sampled_rows_is_refused():
    study = bcc.sample_nested_case_control(bcc.simulate_cohort(), "biomarker")
    with pytest.raises(bcc.DataError, match="follow-up of the whole cohort"):
        bcc.weighted_cox(study.attrs["formula"], study.dropna(), method="nested-case-control")


def test_the_norwegian_sample_agrees_with_its_cohort(shared):
    cohort = pd.read_csv(shared / "data" / "cvd_accidents.csv")
    cohort = cohort.assign(
        former=1.0 * (cohort["smoking3gr"] == 2), current=1.0 * (cohort["smoking3gr"] == 3)
    )
    study = cohort.copy()
    study.loc[study["samplestat"] == 0, ["former", "current", "sbp"]] = np.nan
    formula = "Surv(agestart, agestop, dead24) ~ former + current + sbp + bmi + sex"
    full = bcc.weighted_cox(formula, cohort, method="full-cohort").summary()
    nested = bcc.weighted_cox(formula, study, method="nested-case-control", sampling_strata="sex").summary()
    assert (np.abs(nested["coef"] - full["coef"]) < 3 * np.sqrt(nested["se"] ** 2 - full["se"] ** 2)).all()
