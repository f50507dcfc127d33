"""Cuts, limits and hurdles: each law's sums and draws against SciPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, special, stats

from bayescc_jax.imputation.generative.conversion import as_law
from bayescc_jax.imputation.generative.laws import Measured, Need
from bayescc_jax.imputation.generative.stretches import Interval

X = np.array([1.3, 2.0, 3.1, 2.4])
CUTS = np.array([1.0, 3.0])
# Nothing known; below a limit; above an assay's range; and measured.
INTERVAL = Interval(np.array([-np.inf, -np.inf, 2.0, -np.inf]), np.array([np.inf, 2.0, np.inf, np.inf]))
KNOWN = Measured(np.full(4, 4.0), np.arange(4) == 3, INTERVAL)

FALLING = dist.transforms.AffineTransform(6.0, -1.0)
CASES = {
    "normal": (lambda x: dist.Normal(x, 1.5), lambda x: stats.norm(x, 1.5)),
    "gamma": (lambda x: dist.Gamma(x, 0.8), lambda x: stats.gamma(x, scale=1.25)),
    "falling": (
        lambda x: dist.TransformedDistribution(dist.Exponential(1 / x), FALLING),
        lambda x: stats.weibull_max(1, 6, x),
    ),
    "binomial": (lambda x: dist.Binomial(6, x / 6), lambda x: stats.binom(6, x / 6)),
    "wide count": (lambda x: dist.NegativeBinomial2(9 * x, x), lambda x: stats.nbinom(x, 0.1)),
    "log-normal hurdle": (
        lambda x: dist.HurdleLogNormal(0.3, jnp.log(x), 0.7),
        lambda x: stats.lognorm(0.7, 0, x),
    ),
    "count hurdle": (lambda x: dist.HurdlePoisson(0.3, x), lambda x: stats.poisson(x)),
}


def term(z, xp=np):
    return xp.exp(-(z**2) / 50) + 0.5 * (z > 1) - 0.8 * (z > 3)


def expected(name, x):
    """For each row, the term's integral over what is possible."""
    sums = []
    for law, lower, upper in zip(map(CASES[name][1], x), *INTERVAL, strict=True):
        if hasattr(law, "pmf"):
            z = np.arange(3000)
            total, at_four = (law.pmf(z) * term(z))[(lower < z) & (z <= upper)].sum(), law.pmf(4)
        else:
            ends = np.unique(law.cdf(np.clip([-np.inf, *CUTS, np.inf], lower, upper)))
            total = integrate.tanhsinh(
                lambda u, law=law: term(law.ppf(u)), ends[:-1], ends[1:]
            ).integral.sum()
            at_four = law.pdf(4)
        if "hurdle" in name:
            zero = law.cdf(0)
            total = 0.7 * (total - zero * (lower < 0)) / (1 - zero) + 0.3 * (lower < 0)
            at_four *= 0.7 / (1 - zero)
        sums.append(total)
    return np.array([*sums[:3], at_four * term(4.0)])


@pytest.mark.parametrize("name", CASES)
def test_sums_their_gradients_and_draws_respect_cuts_and_limits(name):
    noise = special.ndtri(stats.qmc.Sobol(2, seed=0).random(4096))

    def sums(x):
        log_weight, (z,), _ = as_law(CASES[name][0](x), None).mixture((KNOWN,), 32, (Need(True, CUTS),))
        return jnp.sum(jnp.exp(log_weight) * term(z, jnp), axis=0)

    @jax.jit
    def evaluate(x):
        law = as_law(CASES[name][0](x), None)
        draws = jax.vmap(lambda each: law.impute((KNOWN,), each[: law.noise_size, None] + np.zeros(4)))(noise)
        return sums(x), jax.grad(lambda x: sums(x).sum())(x), draws

    found, gradient, ((z,), log_weight) = jax.device_get(evaluate(X))
    np.testing.assert_allclose(found, expected(name, X), atol=2e-5)
    slopes = (expected(name, X + 1e-4) - expected(name, X - 1e-4)) / 2e-4
    np.testing.assert_allclose(gradient, slopes, atol=1e-4)
    assert ((INTERVAL.lower < z) & (z <= INTERVAL.upper)).all()
    drawn = np.exp(log_weight) * term(z)
    assert (np.abs(drawn.mean(axis=0) - expected(name, X)) < drawn.std(axis=0) / 64 + 1e-9).all()


def test_a_cut_in_a_large_count_falls_between_the_right_whole_numbers():
    law = as_law(dist.Poisson(np.array([900.0])), None)
    log_weight, (z,), _ = jax.jit(lambda: law.mixture((None,), 32, (Need(True, np.array([910.0])),)))()
    assert np.sum(np.exp(log_weight) * (z > 910)) == pytest.approx(stats.poisson(900).sf(910), abs=1e-5)


def test_a_multivariate_log_normal_is_cut_in_one_column_and_limited_in_the_other():
    covariance = np.array([[1.0, 0.6], [0.6, 1.0]])
    below = Measured(np.ones(1), np.zeros(1, bool), Interval(np.array([-np.inf]), np.array([0.8])))
    noise = np.random.default_rng(0).normal(size=(2, 20_000))

    @jax.jit
    def evaluate(mean):
        normal = dist.MultivariateNormal(mean, covariance)
        law = as_law(dist.TransformedDistribution(normal, dist.transforms.ExpTransform()), 2)
        needs = Need(True, np.array([-1.0, 1.5])), Need()
        return law.mixture((None, below), 16, needs), law.impute((None, below), noise)

    (log_weight, (first, _), _), ((drawn, second), log_mass) = evaluate(np.zeros((1, 2)))
    exact = stats.multivariate_normal(cov=covariance).cdf(np.log([1.5, 0.8]))
    assert np.sum(np.exp(log_weight) * (first <= 1.5)) == pytest.approx(exact, abs=2e-5)
    assert second.max() <= 0.8
    terms = np.exp(log_mass) * (drawn <= 1.5)
    assert abs(terms.mean() - exact) < 4 * terms.std() / np.sqrt(len(terms))
