"""Bounds that numpyro's own `support` gets wrong."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.distributions.transforms import AffineTransform, ExpTransform
from scipy import stats

from bayescc_jax.imputation.generative.conversion import as_law
from bayescc_jax.imputation.generative.sites import constrain


def moved(base, loc, scale):
    return dist.TransformedDistribution(base, AffineTransform(loc, scale))


CASES = {
    "percentage": (lambda: moved(dist.Beta(2.0, 3.0), 0.0, 100.0), stats.beta(2, 3, scale=100)),
    "shifted": (lambda: moved(dist.Exponential(1.0), 5.0, 2.0), stats.expon(5, 2)),
    "mirrored": (lambda: moved(dist.Exponential(1.0), 1.0, -1.0), stats.weibull_max(1, 1)),
    "above one": (
        lambda: dist.TransformedDistribution(dist.Exponential(2.0), ExpTransform()),
        stats.pareto(2),
    ),
    "open truncation": (lambda: dist.TruncatedNormal(low=1.0, high=np.inf), stats.truncnorm(1, np.inf)),
}


@pytest.mark.parametrize("name", ["percentage", "shifted", "mirrored", "above one"])
def test_a_transformed_column_has_no_density_past_the_image_of_its_base(name):
    ours, theirs = CASES[name]
    values = np.array([-3.0, 0.5, 7.0, 120.0])

    @jax.jit
    def evaluate(values):
        law = as_law(ours(), None)
        return law.support()[0][:2], law.log_density((values,))

    with numpyro.validation_enabled(False):
        support, log_density = evaluate(values)
    np.testing.assert_allclose(support, theirs.support())
    np.testing.assert_allclose(log_density, theirs.logpdf(values), rtol=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_a_parameter_covers_its_priors_true_support_and_no_more(name):
    ours, theirs = CASES[name]
    evaluate = jax.value_and_grad(lambda free: constrain(ours(), free), has_aux=True)
    (values, log_jacobian), slopes = jax.jit(jax.vmap(evaluate))(np.array([-20.0, 0.3, 20.0]))
    np.testing.assert_allclose(np.sort(theirs.cdf(values))[[0, 2]], [0, 1], atol=1e-6)
    assert np.isfinite(theirs.logpdf(values[:2])).all()
    assert log_jacobian[1] == pytest.approx(np.log(abs(slopes[1])))
