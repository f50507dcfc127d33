"""Each distribution's density, quantiles and quadrature, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, special, stats

from bayescc_jax.imputation.generative.conversion import as_law
from bayescc_jax.imputation.generative.laws import Measured, Need

NOISE = np.array([-5.0, -2.1, -0.6, 0.0, 0.03, 0.9, 2.4, 5.0])
X = np.array([0.4, 30.0, 1.0, 2.5, 0.7, 9.0, 120.0, 3.0])
CUTS = np.array([0.5, 2.0, 4.0])


def finite(probabilities):
    return stats.rv_discrete(values=(np.arange(len(probabilities)), probabilities))


def ordered(x):
    return finite(np.diff(special.expit(CUTS - np.log(x)), prepend=0, append=1))


CONTINUOUS = {
    "normal": (lambda x: dist.Normal(x, 2.0), lambda x: stats.norm(x, 2)),
    "log-normal": (lambda x: dist.LogNormal(jnp.log(x), 0.7), lambda x: stats.lognorm(0.7, scale=x)),
    "student": (lambda x: dist.StudentT(2 + x, 1.0, x), lambda x: stats.t(2 + x, 1, x)),
    "gamma": (lambda x: dist.Gamma(x, 2.0), lambda x: stats.gamma(x, scale=0.5)),
    "beta": (lambda x: dist.Beta(x, 1.5), lambda x: stats.beta(x, 1.5)),
    "left-truncated": (
        lambda x: dist.TruncatedNormal(3 - jnp.log(x) * 2, 1.0, low=0.0),
        lambda x: stats.truncnorm(np.log(x) * 2 - 3, np.inf, 3 - np.log(x) * 2),
    ),
    "two-sided": (
        lambda x: dist.TruncatedNormal(1.0, x, low=-1.0, high=2.0),
        lambda x: stats.truncnorm(-2 / x, 1 / x, 1, x),
    ),
    "weibull": (lambda x: dist.Weibull(x, 1.5), lambda x: stats.weibull_min(1.5, scale=x)),
    "by icdf": (lambda x: dist.Logistic(x, 0.5), lambda x: stats.logistic(x, 0.5)),
}
DISCRETE = {
    "bernoulli": (lambda x: dist.Bernoulli(logits=jnp.log(x)), lambda x: stats.bernoulli(x / (1 + x))),
    "categorical": (
        lambda x: dist.Categorical(logits=jnp.log(x)[:, None] * np.array([0, 1, -1])),
        lambda x: finite(special.softmax(np.log(x) * np.array([0, 1, -1]))),
    ),
    "ordered": (lambda x: dist.OrderedLogistic(jnp.log(x), CUTS), ordered),
    "binomial": (lambda x: dist.Binomial(2, x / (2 + x)), lambda x: stats.binom(2, x / (2 + x))),
    "poisson": (lambda x: dist.Poisson(x**2), lambda x: stats.poisson(x**2)),
    "negative binomial": (lambda x: dist.NegativeBinomial2(x, 6.0), lambda x: stats.nbinom(6, 6 / (6 + x))),
}


def wave(values, centre, spread, xp=np):
    """A bounded integrand that needs the whole distribution to be right."""
    return xp.exp(-(((values - centre) / spread) ** 2) / 4)


@pytest.mark.parametrize("name", CONTINUOUS | DISCRETE)
def test_density_quantiles_and_quadrature_match_scipy(name):
    ours, theirs = (CONTINUOUS | DISCRETE)[name]
    rows, discrete = [theirs(x) for x in X], name in DISCRETE
    expected = np.array([r.ppf(special.ndtr(z)) for r, z in zip(rows, NOISE, strict=True)])
    centre, spread = np.array([(r.mean(), r.std()) for r in rows]).T

    @jax.jit
    def evaluate(x):
        law = as_law(ours(x), None)
        log_weight, (nodes,), _ = law.mixture((None,), 128, (Need(True),))
        integral = jnp.sum(jnp.exp(log_weight) * wave(nodes, centre, spread, jnp), axis=0)
        return law.impute((None,), NOISE[None]), law.log_density((expected,)), integral

    ((drawn,), log_weight), log_density, integral = evaluate(X)
    np.testing.assert_allclose(drawn, expected, rtol=1e-6, atol=1e-9)
    np.testing.assert_array_equal(log_weight, 0)
    densities = [(r.logpmf if discrete else r.logpdf)(v) for r, v in zip(rows, expected, strict=True)]
    np.testing.assert_allclose(log_density, densities, rtol=1e-6, atol=1e-7)
    for row, c, s, found in zip(rows, centre, spread, integral, strict=True):
        if discrete:
            counts = np.arange(row.ppf(1 - 1e-12) + 1)
            exact = row.pmf(counts) @ wave(counts, c, s)
        else:
            exact = integrate.tanhsinh(lambda u, row=row, c=c, s=s: wave(row.ppf(u), c, s), 0, 1).integral
        assert found == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize("name", ["gamma", "beta"])
def test_quantiles_have_the_derivative_of_scipys(name):
    ours, theirs = CONTINUOUS[name]
    noise = NOISE / 2
    found = jax.jit(jax.grad(lambda x: as_law(ours(x), None).impute((None,), noise[None])[0][0].sum()))(X)
    above, below = (theirs(X * (1 + step)).ppf(special.ndtr(noise)) for step in (1e-5, -1e-5))
    np.testing.assert_allclose(found, (above - below) / (2e-5 * X), rtol=1e-5)


def test_a_mixture_of_normals_is_exact_and_draws_each_part_in_proportion():
    share, means, scales = np.array([0.3, 0.7]), np.array([-2.0, 1.0]), np.array([0.5, 1.5])
    noise = np.random.default_rng(0).normal(size=(2, 20_000))

    @jax.jit
    def evaluate(means):
        law = as_law(dist.MixtureSameFamily(dist.Categorical(share), dist.Normal(means, scales)), None)
        return law.mixture((None,), 8, (Need(),)), law.impute((None,), noise)[0][0], law.log_density((X,))

    (log_weight, (mean,), (loading,)), drawn, log_density = evaluate(means)
    np.testing.assert_allclose(np.hstack([np.exp(log_weight), mean, loading[0]]).T, [share, means, scales])
    np.testing.assert_allclose(
        log_density, special.logsumexp(stats.norm.logpdf(X[:, None], means, scales), 1, share)
    )
    assert stats.kstest(drawn, lambda v: stats.norm.cdf(v[:, None], means, scales) @ share).pvalue > 1e-3


@pytest.mark.parametrize(("mean", "shape"), [(5.0, 0.5), (150.0, 0.5), (3000.0, 0.3), (250.0, 20.0)])
def test_the_first_order_sums_a_wide_and_skewed_count(mean, shape):
    law = as_law(dist.NegativeBinomial2(np.array([mean]), shape), None)
    log_weight, (values,), _ = jax.jit(lambda: law.mixture((None,), 16, (Need(True),)))()
    counts = np.arange(1e6)
    exact = stats.nbinom.pmf(counts, shape, shape / (shape + mean)) @ np.sqrt(1 + counts)
    # The window leaves out a tail of about this share, which doubling the order takes in.
    assert (np.exp(log_weight) * np.sqrt(1 + values)).sum() == pytest.approx(exact, rel=1e-3)


def test_zero_inflation_adds_a_point_at_zero():
    @jax.jit
    def evaluate(rate):
        return as_law(dist.ZeroInflatedPoisson(0.25, rate), None).mixture((None,), 32, (Need(True),))

    log_weight, (values,), _ = evaluate(np.array([40.0]))
    weights = np.exp(log_weight)
    assert weights[values == 0].sum() == pytest.approx(0.25)
    assert (weights * values).sum() == pytest.approx(30)


@pytest.mark.parametrize("fixed", [(False, False, False), (False, True, False)])
def test_a_multivariate_normal_is_conditioned_on_every_pattern_of_gaps(fixed):
    covariance = np.array([[2.0, 0.8, -0.5], [0.8, 1.0, 0.3], [-0.5, 0.3, 1.5]])
    mean, values = np.random.default_rng(1).normal(size=(2, 8, 3))
    known = np.array(list(np.ndindex(2, 2, 2)), bool)
    evidence = tuple(map(Measured, values.T, known.T))

    @jax.jit
    def evaluate(mean):
        law = as_law(dist.MultivariateNormal(mean, covariance), 3)
        impute = lambda noise: jnp.stack(law.impute(evidence, noise[:, None] + np.zeros(8))[0])  # noqa: E731
        return (
            law.mixture(evidence, 8, tuple(map(Need, fixed))),
            impute(np.zeros(3)),
            jax.jacfwd(impute)(np.zeros(3)),
        )

    mixture, drawn, slopes = jax.tree.map(np.asarray, evaluate(mean))
    assert [each is None for each in mixture.loading] == list(fixed)
    for row, k in enumerate(known):
        gain = covariance[:, k] @ np.linalg.inv(covariance[np.ix_(k, k)])
        centre, spread = mean[row] + gain @ (values - mean)[row, k], covariance - gain @ covariance[k]
        density = (
            stats.multivariate_normal(mean[row, k], covariance[np.ix_(k, k)]).pdf(values[row, k])
            if k.any()
            else 1
        )
        weights = np.exp(mixture.log_weight[:, row])
        offsets = np.array([each[:, row] for each in mixture.mean]) - centre[:, None]
        loading = np.array([np.zeros(3) if each is None else each[:, 0, row] for each in mixture.loading])
        assert weights.sum() == pytest.approx(density)
        np.testing.assert_allclose(offsets @ weights, 0, atol=1e-12)
        np.testing.assert_allclose(
            offsets * weights @ offsets.T / density + loading @ loading.T, spread, atol=1e-12
        )
        np.testing.assert_allclose(drawn[:, row], centre)
        np.testing.assert_allclose(slopes[:, row] @ slopes[:, row].T, spread, atol=1e-12)


def test_a_multivariate_log_normal_is_conditioned_on_the_log_scale():
    evidence = (Measured(np.array([2.0])), None)

    @jax.jit
    def evaluate(mean):
        normal = dist.MultivariateNormal(mean, np.array([[1.0, 0.6], [0.6, 1.0]]))
        law = as_law(dist.TransformedDistribution(normal, dist.transforms.ExpTransform()), 2)
        return law.mixture(evidence, 16, (Need(), Need()))

    log_weight, (_, second), _ = evaluate(np.zeros((1, 2)))
    weights = np.exp(log_weight)
    assert weights.sum() == pytest.approx(stats.lognorm(1).pdf(2))
    assert (weights * second).sum() / weights.sum() == pytest.approx(2**0.6 * np.exp(0.64 / 2))
