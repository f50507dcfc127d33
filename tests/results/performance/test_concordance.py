from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayescc_jax as bcc
from bayescc_jax.results.performance.concordance import concordance
from tests.tables import cut_follow_up

FORMULA = "Surv(entry, time, event) ~ np.log(marker) + age + strata(site)"
# R: concordance() of the coxph fits with and without the marker, and their difference.
IN_R = np.array([[0.694594, 0.583742, 0.110852], [0.0121995, 0.0134229, 0.0143422]])


@given(st.integers(0, 10**6))
def test_it_is_the_share_of_ordered_pairs_by_brute_force(seed):
    rng, size = np.random.default_rng(seed), 60
    entry, stratum, eta = rng.integers(3, size=(3, size))
    time, event, eta = (
        entry + rng.integers(1, 5, size),
        rng.random(size) < 0.5,
        eta + rng.integers(9, size=size),
    )
    weights = rng.choice([0, 1, 2.5], size)
    cohort = SimpleNamespace(
        entry=entry, time=time, event=event, stratum=stratum, person=np.arange(size), people=size
    )
    at = time[:, None]
    pairs = (
        event[:, None] & (stratum[:, None] == stratum) & (entry < at) & ((time > at) | (time == at) & ~event)
    )
    ordered = (np.sign(eta[:, None] - eta) + 1) / 2
    expected = np.average(ordered, weights=pairs * np.outer(weights, weights))
    assert concordance(cohort, eta, weights).value == pytest.approx(expected)


def test_with_nothing_missing_it_is_rs_however_follow_up_is_cut(quick, cohort):
    cut = cut_follow_up(cohort.assign(id=cohort.index), np.random.default_rng(0))
    for fit in (quick(FORMULA, cohort), quick(FORMULA, cut, id="id")):
        table = fit.concordance(without="marker")
        assert table.index.tolist() == ["whole model", "without marker", "change"]
        np.testing.assert_allclose(table[["mean", "sd"]].T, IN_R, atol=2e-4)


def test_a_sample_gives_the_cohorts_within_the_variance_that_sampling_adds(quick, cohort):
    fit = quick(FORMULA, bcc.sample_case_cohort(cohort, "marker", size=400), subcohort="subcohort")
    table = fit.concordance(without=["np.log(marker)"])
    added = np.sqrt(np.maximum(table["sd"] ** 2 - IN_R[1] ** 2, 0))
    assert (np.abs(table["mean"] - IN_R[0]) < 3 * added + 1e-6).all()
    assert added.iloc[0] > 0.005
    assert fit.concordance(without=["marker", "age"])["mean"].iloc[1] == 0.5
