import numpy as np
import pandas as pd
import pytest

import bayescc_jax as bcc

# Table 2 of Yiu et al.
MEANS = np.array([-5.42, -4.86, -4.95, -0.59, -1.36, -5.89, -5.27, -6.13, -5.44])
SDS = np.array([0.27, 0.26, 0.26, 0.07, 0.11, 0.31, 0.24, 0.70, 0.26])


@pytest.fixture(scope="module")
def study():
    return bcc.simulate_fatty_acid_study(multiple=5)


def log_ratios(study):
    shares = study.filter(like=":0").replace(0, 0.005)
    return np.log(shares.div(100 - shares.sum(axis=1), axis=0))


def test_counts_are_the_published_ones_multiplied(study):
    unmeasured = study["C16:0"].isna()
    assert (len(study), study["event"].sum(), study["subcohort"].sum()) == (5 * 22_219, 5 * 797, 5 * 886)
    assert unmeasured[study["subcohort"] == 1].sum() == 5 * 14
    assert unmeasured[study.eval("event == 1 and subcohort == 0")].sum() == 5 * 95
    assert unmeasured[study.eval("event == 0 and subcohort == 0")].all()


def test_the_subcohort_has_the_published_log_ratios(study):
    members = study.query("subcohort == 1").dropna()
    ratios, error = log_ratios(members), SDS / np.sqrt(len(members))
    # The published figures are rounded to 0.005.
    assert (np.abs(ratios.mean() - MEANS) < 0.005 + 4 * error).all()
    assert (np.abs(ratios.std() - SDS) < 0.005 + 2 * error * np.sqrt(ratios.kurt() + 2)).all()
    assert (members["C23:0"] == 0).any()
    assert members["C16:0"].corr(members["C18:0"]) < -0.4
    assert abs(ratios["C16:0"].corr(ratios["C18:0"])) < 0.1


def test_a_weighted_fit_recovers_the_truth(study):
    ratios = log_ratios(study)
    activity = pd.get_dummies(study["activity"], drop_first=True, dtype=float)
    terms = [ratios / ratios[study["subcohort"] == 1].std(), study[["age", "male", "waist", "bmi"]]]
    terms = pd.concat([*terms, activity.rename(columns="activity[T.{}]".format)], axis=1)
    truth = pd.Series(study.attrs["truth"])[terms.columns].to_numpy()
    terms.columns = [f"x{k}" for k in range(len(truth))]
    data = terms.join(study[["time", "event", "subcohort"]])
    summary = bcc.weighted_cox(f"Surv(time, event) ~ {' + '.join(terms)}", data, method="chen-lo").summary()
    assert (np.abs(summary["coef"] - truth) < 4 * summary["se"]).all()
