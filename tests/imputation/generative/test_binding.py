"""A user's model through `Model` and `fit`."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import bayescc_jax as bcc
from bayescc_jax.imputation import definitions


@pytest.fixture(scope="module")
def study():
    cohort = bcc.simulate_cohort(1500, rate=0.004, centres=3, seed=1)
    return bcc.sample_case_cohort(cohort, "biomarker", fraction=0.1, case_fraction=0.8, seed=1)


def test_a_users_copy_of_the_default_model_gives_the_same_posterior(study):
    copy = definitions.regression(["age", "smoker", "diet"], {}, ["biomarker"])
    built_in, own = (
        bcc.fit(study.attrs["formula"], study, auxiliary=["diet"], imputation=imputation, seed=seed).summary()
        for seed, imputation in enumerate((None, copy))
    )
    assert (
        np.abs(own["mean"] - built_in["mean"]) < 4 * np.hypot(own["mcse_mean"], built_in["mcse_mean"])
    ).all()
    error_of_log_sd = np.sqrt((1 / own["ess_tail"] + 1 / built_in["ess_tail"]) / 2)
    assert (np.abs(np.log(own["sd"] / built_in["sd"])) < 4 * error_of_log_sd).all()


def test_integer_columns_can_index_and_the_outcome_is_hidden(study):
    def model(data):
        assert "event" not in data
        numpyro.sample("biomarker", dist.Normal(np.array([0.0, 0.1, 0.2])[data["centre"] - 1]))

    printed = repr(bcc.Model(study.attrs["formula"], study, imputation=model))
    assert "numpyro model model for biomarker; parameters: none" in printed


def test_fits_in_threads_equal_fits_in_turn(study):
    def slow(data):
        centre = numpyro.sample("centre", dist.Normal(0, 1))
        with numpyro.plate("rows", len(data["age"])):
            time.sleep(0.1)  # The other thread enters its own model meanwhile, if it can.
            numpyro.sample("biomarker", dist.Normal(centre, 1))

    def fit(seed):
        options = {"imputation": slow, "prior": dist.StudentT(4, 0, 1), "seed": seed, "progress": False}
        return bcc.fit(study.attrs["formula"], study, draws=200, **options).beta

    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(fit, (1, 2)))
    np.testing.assert_array_equal(together, [fit(1), fit(2)])
    with pytest.raises(ValueError, match="scale"):  # numpyro's own checks are still on.
        dist.Normal(0, -1)
