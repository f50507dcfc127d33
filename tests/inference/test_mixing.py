import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy.signal import lfilter

from bayescc_jax.inference.mixing import mixing


@pytest.mark.parametrize(("chains", "draws"), [(4, 1000), (2, 501), (3, 8), (2, 11), (1, 203)])
def test_every_column_is_arvizs_for_alternating_slow_and_tied_chains(chains, draws):
    noise = np.random.default_rng(0).standard_normal((6, chains, draws))
    terms = [lfilter([1], [1, -rho], noise) for rho in (-0.7, 0, 0.6, 0.999)]
    terms = np.stack([*terms, np.exp(noise), np.repeat(noise, 3, axis=-1)[..., :draws]], axis=1)
    found = mixing(np.moveaxis(terms, 1, -1))

    np.testing.assert_allclose(found.mcse_mean, array_stats.mcse(terms, method="mean"))
    np.testing.assert_allclose(found.ess_bulk, array_stats.ess(terms, method="bulk"))
    np.testing.assert_allclose(found.ess_tail, array_stats.ess(terms, method="tail", prob=(0.05, 0.95)))
    halves = np.concatenate([terms[..., : draws // 2], terms[..., -(draws // 2) :]], axis=-2)
    np.testing.assert_allclose(found.r_hat, array_stats.rhat(terms if chains > 1 else halves))


def test_one_drifting_chain_has_a_high_r_hat_and_a_frozen_one_has_none():
    drifting = np.random.default_rng(0).normal(size=1000) + np.linspace(0, 1, 1000)
    r_hat = mixing(np.stack([drifting, np.ones(1000)], axis=-1)[None]).r_hat
    assert r_hat[0] > 1.01
    assert np.isnan(r_hat[1])
