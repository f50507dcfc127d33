"""The map from noise to parameters: exact once weighted, and close enough that weights are even."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

from bayescc_jax.imputation.gaussian_noise import heavier_tails

DRAWS = 8000
FLAT = dist.ImproperUniform(dist.constraints.real, (), ())


@jax.jit
def _draw(model, noise):
    def one(noise):
        stretched, log_stretch = heavier_tails(noise)
        parameters, log_ratio = model.parameters(stretched)
        return model.named(parameters), log_ratio + log_stretch

    return jax.vmap(one)(noise)


def weighted_draws(model):
    named, log_ratio = _draw(model, np.random.default_rng(0).normal(size=(DRAWS, model.parameter_size)))
    return jax.tree.map(np.asarray, named), special.softmax(log_ratio)


def efficiency(weights):
    return 1 / (DRAWS * weights @ weights)


def assert_mean(values, weights, expected):
    mean = weights @ values
    assert abs(mean - expected) < 4 * np.linalg.norm(weights * (values - mean))


def jeffreys(data):
    a, b, log_scale = (numpyro.sample(name, FLAT) for name in ("a", "b", "log_scale"))
    numpyro.sample("z", dist.Normal(a + b * data["year"], jnp.exp(log_scale)))


@pytest.mark.parametrize(("measured", "unit"), [(60, 1e5), (60, 1e-5), (9, 1.0)])
def test_flat_priors_and_an_uncentred_predictor_give_the_conjugate_posterior(bind, measured, unit):
    random = np.random.default_rng(1)
    year = random.uniform(1990, 2000, 80)
    z = unit * (300 + 2 * (year - 1995) + random.normal(size=80))
    z[measured:] = np.nan
    named, weights = weighted_draws(bind(jeffreys, {"z": z}, year=year)[0])
    (slope, _), (squares,), *_ = np.polyfit(year[:measured], z[:measured], 1, full=True)
    assert efficiency(weights) > 0.5
    assert_mean(named["b"], weights, slope)
    assert_mean(np.exp(-2 * named["log_scale"]), weights, (measured - 2) / squares)


def centred(data):
    mean, spread = numpyro.sample("mean", dist.Normal(0, 5)), numpyro.sample("spread", dist.HalfNormal(2))
    with numpyro.plate("centres", len(np.unique(data["centre"]))):
        level = numpyro.sample("level", dist.Normal(mean, spread))
    numpyro.sample("z", dist.Normal(level[data["centre"]], 1))


def not_centred(data):
    mean, spread = numpyro.sample("mean", dist.Normal(0, 5)), numpyro.sample("spread", dist.HalfNormal(2))
    unit = numpyro.sample("unit", dist.Normal(0, 1).expand([int(data["centre"].max()) + 1]))
    numpyro.sample("z", dist.Normal(mean + spread * unit[data["centre"]], 1))


@pytest.mark.parametrize(("model", "spread"), [(centred, 0.0), (centred, 2.0), (not_centred, 0.2)])
def test_random_effects_give_the_posterior_found_on_a_grid(bind, model, spread):
    random, centre = np.random.default_rng(2), np.tile(np.arange(8), 30)
    z = 1 + spread * random.normal(size=8)[centre] + random.normal(size=240)
    z[200:] = np.nan
    named, weights = weighted_draws(bind(model, {"z": z}, centre=centre)[0])

    grid, means = np.linspace(0, 10, 2001)[1:] - 0.0025, z[:200].reshape(25, 8).mean(axis=0)
    variances = grid**2 + 1 / 25
    log_density = stats.halfnorm.logpdf(grid, scale=2) - 3.5 * np.log(variances) - 4 * means.var() / variances
    log_density += stats.norm.logpdf(means.mean(), 0, np.sqrt(25 + variances / 8))
    assert efficiency(weights) > 0.5
    assert_mean(named["spread"], weights, special.softmax(log_density) @ grid)


def test_constrained_parameters_give_the_conjugate_posterior(bind):
    def model(data):
        shares = numpyro.sample("shares", dist.Dirichlet(jnp.array([1.0, 2.0, 3.0])))
        rate = numpyro.sample("rate", dist.Gamma(2, 1))
        with numpyro.plate("rows", 12):
            numpyro.sample("kind", dist.Categorical(shares))
            numpyro.sample("count", dist.Poisson(rate))

    kind = np.array([0, 0, 0, 1, 2, 0, 2, 1, 0, 2, np.nan, np.nan])
    count = np.array([3, 0, 1, 4, 2, 2, 5, 1, 0, np.nan, 9, np.nan])
    named, weights = weighted_draws(bind(model, {"kind": kind, "count": count})[0])
    assert efficiency(weights) > 0.5
    assert_mean(named["shares"][:, 0], weights, (1 + 5) / (6 + 9))
    assert_mean(named["rate"], weights, (2 + 18) / (1 + 9))
