import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

from bayescc_jax.imputation.bins import cut_into_bins
from bayescc_jax.imputation.tilt import TiltTerms, fit_to_bins, free_shape

QUANTILES = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)


def censored(values, limits):
    below = values <= limits
    return np.where(below, np.nan, values), np.where(below, limits, np.nan)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10_000), st.integers(0, 3), st.sampled_from([0, 1, 2, 30]), st.integers(6, 24))
def test_no_bin_straddles_a_cut_and_no_row_can_be_above_its_limit(seed, decimals, limit_count, count):
    rng = np.random.default_rng(seed)
    true = rng.lognormal(size=200).round(decimals)
    limit = rng.choice(rng.uniform(0.2, 1.5, limit_count), 200) if limit_count else np.full(200, -1.0)
    values, limits = censored(true, limit)
    cuts = [0.1, 2.0, np.nextafter(3.0, 0)]
    bins = cut_into_bins(values, limits, cuts, count)
    assert len(bins) <= count + len(cuts)
    assert (np.diff(bins.value) > 0).all()
    assert (np.diff(bins.score) > 0).all()
    assert bins.share.sum() == pytest.approx(1)
    np.testing.assert_array_equal(bins.holding(bins.value), np.arange(len(bins)))
    seen = ~np.isnan(values)
    for cut in cuts:
        np.testing.assert_array_equal(bins.value[bins.holding(values[seen])] > cut, values[seen] > cut)
    possible = bins.possible(values, limits)
    assert (possible[seen].sum(axis=1) == 1).all()
    assert possible.any(axis=1).all()
    assert not (possible & (bins.value > limits[:, None])).any()


def test_bins_keep_the_mean_and_give_a_spike_a_bin_of_its_own():
    values = np.where(np.arange(4000) % 3 == 0, 0, np.exp(QUANTILES))
    bins = cut_into_bins(values)
    assert bins.share @ bins.value == pytest.approx(values.mean())
    assert (bins.value[0], bins.share[0]) == (0, pytest.approx(1 / 3, abs=1e-3))


@pytest.mark.parametrize(("forward", "back"), [(np.exp, np.log), (lambda s: s + 1, lambda z: z - 1)])
def test_values_under_a_limit_continue_a_normal_or_log_normal_tail(forward, back):
    bins = cut_into_bins(*censored(forward(QUANTILES), forward(0.0)))
    share = bins.share[: bins.unseen]
    assert share.sum() == pytest.approx(0.5)
    mean = share @ back(bins.value[: bins.unseen]) / 0.5
    assert mean == pytest.approx(-np.sqrt(2 / np.pi), abs=2e-3)


def test_the_fit_finds_the_mode_and_curvature_and_the_slope_of_a_normal_regression():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3000, 1))
    values, limits = censored(0.6 * x[:, 0] + 0.8 * rng.normal(size=3000), rng.choice([-0.5, 0.0], 3000))
    bins = cut_into_bins(values, limits)
    possible = bins.possible(values, limits)
    terms = [free_shape(bins, 3000), TiltTerms(x, bins.score[:, None], 1.0)]
    tilt, mode, information = fit_to_bins(bins, terms, possible)
    slope = optimize.approx_fprime(mode, tilt.log_posterior, 1e-7, possible)
    assert slope @ np.linalg.solve(information, slope) < 1e-4
    step = 1e-3 * rng.normal(size=len(mode))
    heights = [tilt.log_posterior(mode + k * step, possible) for k in (-1, 0, 1)]
    assert -np.diff(heights, 2)[0] == pytest.approx(step @ information @ step, rel=1e-3)
    assert abs(mode[-1] - 0.6 / 0.8**2) < 3 * np.sqrt(np.linalg.inv(information)[-1, -1])
