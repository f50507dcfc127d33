import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax

import bayescc_jax as bcc
from tests.oracles import brute_force_log_partial_likelihood as brute_force

DESIGNS = [(False, False), (True, False), (False, True), (True, True)]


def follow_up(seed, late_entry=True, stratified=True, rows=60):
    """Heavily tied, with entries tied to event times, and with every one of 8 times in 3 strata used."""
    rng = np.random.default_rng(seed)
    time, event, strata = rng.integers(1, 9, rows), rng.random(rows) < 0.5, rng.integers(0, 3, rows)
    time[:24], strata[:24], event[:24] = np.arange(24) % 8 + 1, np.arange(24) // 8, True
    return time, event, rng.integers(0, time) if late_entry else None, strata if stratified else None


def test_a_worked_example_with_a_tie_and_late_entry(x64):
    # At 2, two fail among risks 1, 2 and 3; the fourth enters only then. At 5 it fails beside risk 3.
    risk = bcc.RiskSets.from_times([2, 2, 6, 5], [1, 1, 0, 1], entry=[0, 1, 0, 2])
    value = bcc.log_partial_likelihood(np.log([1.0, 2.0, 3.0, 4.0]), risk)
    assert np.exp(value) == pytest.approx(1 / 6 * 2 / 6 * 4 / 7, rel=1e-13)


def test_without_entry_a_row_is_at_risk_at_time_zero(x64):
    risk = bcc.RiskSets.from_times([0, 0, 1], [1, 0, 0], strata=["a", "a", "a"])
    assert bcc.log_partial_likelihood(np.zeros(3), risk) == pytest.approx(-np.log(3))


@pytest.mark.parametrize(("late_entry", "stratified"), DESIGNS)
@pytest.mark.parametrize(("shift", "spread"), [(0, 1), (700, 1), (-700, 50), (0, 400)])
def test_value_and_gradient_match_brute_force(x64, late_entry, stratified, shift, spread):
    design = follow_up(0, late_entry, stratified)
    eta = shift + np.random.default_rng(1).uniform(-spread, spread, 60)
    value, gradient = jax.value_and_grad(bcc.log_partial_likelihood)(eta, bcc.RiskSets.from_times(*design))
    step = 1e-4 * np.eye(60)
    assert value == pytest.approx(brute_force(eta, *design), rel=1e-12)
    numerical = (brute_force(eta + step, *design) - brute_force(eta - step, *design)) / 2e-4
    np.testing.assert_allclose(gradient, numerical, atol=1e-6)


def test_value_and_score_match_lifelines(x64):
    from lifelines import CoxPHFitter

    rng = np.random.default_rng(2)
    table = pd.DataFrame(
        {"x": rng.normal(size=60), "time": rng.uniform(1, 2, 60), "entry": rng.uniform(0, 1.5, 60)}
    )
    table = table.assign(event=rng.random(60) < 0.6, centre=rng.integers(0, 2, 60)).query("entry < time")
    peer = CoxPHFitter().fit(
        table, "time", "event", entry_col="entry", strata="centre", fit_options={"precision": 1e-12}
    )
    risk = bcc.RiskSets.from_times(table["time"], table["event"], table["entry"], table["centre"])
    value, gradient = jax.value_and_grad(bcc.log_partial_likelihood)(
        peer.params_["x"] * table["x"].to_numpy(), risk
    )
    assert value == pytest.approx(peer.log_likelihood_, rel=1e-9)
    assert gradient @ table["x"].to_numpy() == pytest.approx(0, abs=1e-3)


@given(st.integers(0, 2**32))
def test_row_order_time_scale_and_shifts_within_strata_change_nothing(seed):
    rng = np.random.default_rng(seed)
    (time, event, entry, strata), eta, order = follow_up(seed), rng.normal(size=60), rng.permutation(60)
    moved = bcc.RiskSets.from_times(np.exp(time[order]), event[order], np.exp(entry[order]), -strata[order])
    with jax.enable_x64(True):
        value = bcc.log_partial_likelihood((eta + 2000 * strata)[order], moved)
    assert float(value) == pytest.approx(brute_force(eta, time, event, entry, strata), rel=1e-10)


def test_leading_axes_are_batched(x64):
    design, eta = follow_up(3), np.random.default_rng(3).normal(size=(2, 3, 60))
    value = bcc.log_partial_likelihood(eta, bcc.RiskSets.from_times(*design))
    np.testing.assert_allclose(value, brute_force(eta, *design), rtol=1e-12)


def test_risk_sets_can_be_built_under_jit_and_vmap(x64):
    designs, eta = [follow_up(4), follow_up(5)], np.random.default_rng(4).normal(size=60)
    batched = jax.jit(
        jax.vmap(lambda *design: bcc.log_partial_likelihood(eta, bcc.RiskSets.from_times(*design)))
    )
    values = batched(*(np.stack(parts) for parts in zip(*designs, strict=True)))
    np.testing.assert_allclose(values, [brute_force(eta, *design) for design in designs], rtol=1e-12)


def test_float32_follows_its_input_and_survives_a_spread_of_fifty():
    design, eta = follow_up(6), np.random.default_rng(6).uniform(-50, 50, 60).astype("float32")
    value = bcc.log_partial_likelihood(eta, bcc.RiskSets.from_times(*design))
    assert value.dtype == jnp.float32
    assert float(value) == pytest.approx(brute_force(eta, *design), rel=1e-5)


def test_times_are_not_rounded_into_ties_without_x64():
    assert bcc.RiskSets.from_times(np.array([1e9, 1e9 + 1]), [1, 1]).deaths.tolist() == [1, 1]


def test_a_spread_past_the_range_of_floats_is_nan_and_not_a_false_mode(x64):
    assert np.isnan(
        bcc.log_partial_likelihood(np.array([2000.0, 0.0]), bcc.RiskSets.from_times([1, 2], [1, 1]))
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, np.nan], [1, 0]), "'time' is missing"),
        (([1, 2], [1, 2]), "neither 0 nor 1"),
        (([1, 2], [1, 0], [1, 0]), "not before"),
        (([1, 2], [1]), "shape"),
    ],
)
def test_bad_follow_up_is_refused(arguments, message):
    with pytest.raises(bcc.DataError, match=message):
        bcc.RiskSets.from_times(*arguments)


def test_strata_may_be_text_beside_traced_events():
    time, event, strata = np.arange(1.0, 5), np.array([1, 1, 0, 1]), ["b", "a", "b", "a"]

    def at_zero(event):
        return bcc.log_partial_likelihood(np.zeros(4), bcc.RiskSets.from_times(time, event, strata=strata))

    assert jax.jit(at_zero)(event) == pytest.approx(-2 * np.log(2), rel=1e-6)


def exact_derivatives(eta, time, event, entry, strata):
    """Each case adds the mean and the covariance of a choice from its risk set."""
    entry, strata = (np.zeros(len(time)) - 1 if each is None else each for each in (entry, strata))
    gradient, hessian = np.array(event, float), np.zeros((len(eta), len(eta)))
    for case in np.flatnonzero(event):
        at_risk = (entry < time[case]) & (time[case] <= time) & (strata == strata[case])
        share = softmax(np.where(at_risk, eta.astype(float), -np.inf))
        gradient, hessian = gradient - share, hessian + np.outer(share, share) - np.diag(share)
    return gradient, hessian


@pytest.mark.parametrize(("dtype", "widest"), [("float32", 150), ("float64", 1300)])
@pytest.mark.parametrize("late_entry", [False, True])
def test_first_and_second_derivatives_hold_over_the_whole_range(x64, dtype, widest, late_entry):
    design = follow_up(0, late_entry, stratified=late_entry)
    risk, rng, f = bcc.RiskSets.from_times(*design), np.random.default_rng(2), bcc.log_partial_likelihood
    derivatives = jax.jit(
        lambda eta: (jax.grad(f)(eta, risk), jax.hessian(f)(eta, risk), jax.jacrev(jax.grad(f))(eta, risk))
    )
    for spread in np.linspace(1, widest, 8):
        # Early exits at the top leave later risk sets that hold only the bottom of the range.
        for shape in (rng.random(60), design[0] < 3, design[0] > 6, np.arange(60) == 0):
            eta = ((spread - 1) * shape + rng.random(60)).astype(dtype)
            gradient, hessian = exact_derivatives(eta, *design)
            for found, expected in zip(derivatives(eta), (gradient, hessian, hessian), strict=True):
                np.testing.assert_allclose(found, expected, atol=60 * spread * np.finfo(dtype).eps * 4)
