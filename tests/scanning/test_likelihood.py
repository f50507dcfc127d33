"""The scan's own likelihood, against the plain definition."""

import numpy as np
import pytest
from scipy import integrate, optimize

from bayescc_jax.cox.sums import RiskSums
from bayescc_jax.scanning.likelihood import Likelihood, MarkerModel

PEOPLE = 40


def tiny(patterns, cut):
    """Two spells a person, gaps in cases too, some values below a limit, and a term that may jump."""
    rng = np.random.default_rng(1)
    middle, end = rng.uniform(1, 2, PEOPLE), 2 + rng.integers(1, 6, PEOPLE)
    event = np.r_[np.zeros(PEOPLE, bool), rng.random(PEOPLE) < 0.4]
    entry, time, kind = np.r_[np.zeros(PEOPLE), middle + 2], np.r_[middle + 2, end + 2], rng.random(PEOPLE)
    event[:3], is_low = True, (kind < 0.15) & cut
    event[PEOPLE : PEOPLE + 3], time[PEOPLE : PEOPLE + 3] = False, entry[PEOPLE : PEOPLE + 3]
    return MarkerModel(
        sums=RiskSums.from_times(time, event, entry),
        event=event,
        person=np.tile(np.arange(PEOPLE), 2),
        cheap=rng.standard_normal((2 * PEOPLE, 1)),
        pattern=rng.integers(0, patterns, 2 * PEOPLE),
        multipliers=rng.uniform(0.5, 1.5, (patterns, 2)),
        features=lambda z: np.stack([z, 1.0 * (z > 0.3) if cut else np.tanh(z)], axis=-1),
        centre=np.array([0.1, 0.2]),
        value=np.where(kind > 0.5, rng.standard_normal(PEOPLE), np.nan),
        limit=np.where(is_low, -0.5, np.inf),
        regressors=np.column_stack([np.ones(PEOPLE), rng.standard_normal(PEOPLE)]),
        cuts=np.array([-0.5, 0.3] if cut else []),
        is_linear=cut,
    )


def definition(model, point, log_jumps):
    hazard, total = model.sums.over_times(np.exp(log_jumps)[None])[0], 0
    for person in range(PEOPLE):
        own, mean = model.person == person, model.regressors[person] @ point[3:5]

        def joint(z, own=own, mean=mean):
            terms = model.multipliers[model.pattern[own]] * model.features(np.array([z])) - model.centre
            eta = model.cheap[own] @ point[:1] + terms @ point[1:3]
            log_density = -(((z - mean) / np.exp(point[5])) ** 2) / 2 - point[5]
            return np.exp(eta @ model.event[own] - hazard[own] @ np.exp(eta) + log_density)

        top = min(model.limit[person], 9)
        known = ~np.isnan(model.value[person])
        total += np.log(
            joint(model.value[person]) if known else integrate.quad(joint, -9, top, points=[min(0.3, top)])[0]
        )
    return total


@pytest.fixture(params=[(1, False), (3, True), (60, False)], ids=["shared", "jumps", "continuous"])
def at(request):
    model = tiny(*request.param)
    return model, np.array([0.3, 0.6, -0.4, 0.1, 0.5, -0.1]), np.full(model.sums.slots, -2.5)


def test_the_likelihood_is_the_integral_over_each_unknown_value(at):
    model, point, log_jumps = at
    found = Likelihood(model, np.ones(PEOPLE)).height(point, log_jumps)
    assert found.value == pytest.approx(definition(model, point, log_jumps), abs=1e-3)


def test_the_gradient_and_the_profile_information_match_differences(at):
    model, point, log_jumps = at
    likelihood, size = Likelihood(model, np.ones(PEOPLE)), len(point)

    def gradient(both):
        height = likelihood.height(both[:size], both[size:])
        return np.r_[height.gradient, -height.by_slot]

    both = np.r_[point, log_jumps]
    slope = optimize.approx_fprime(both, lambda x: likelihood.height(x[:size], x[size:]).value)
    np.testing.assert_allclose(gradient(both), slope, atol=5e-3)
    profile = np.linalg.inv(np.linalg.inv(-optimize.approx_fprime(both, gradient))[:size, :size])
    scale = np.sqrt(np.outer(np.diag(profile), np.diag(profile)))
    # The jumps are profiled along one direction for each parameter, which is nearly but not quite exact.
    np.testing.assert_allclose(
        likelihood.curvature(point, log_jumps).information / scale, profile / scale, atol=0.01
    )
