from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import bayescc_jax as bcc
from bayescc_jax.priors.shrinkage import ShrinkageBlock
from tests.studies import FORMULA

pytestmark = pytest.mark.usefixtures("x64")


@jax.jit
def implied_log_density(prior, coordinates):
    """Of beta, by the change of variables."""
    jacobian = jax.jacfwd(lambda each: prior(each).beta)(coordinates)
    return prior(coordinates).beta, prior(coordinates).log_density - jnp.log(
        jnp.abs(jnp.linalg.det(jacobian))
    )


def changes(prior, log_density):
    """Our log density's change between two points, and the expected one."""
    (a, ours_a), (b, ours_b) = (implied_log_density(prior, np.array(c)) for c in ([0.3, -1.2], [-0.8, 0.5]))
    return ours_a - ours_b, log_density(np.asarray(a)) - log_density(np.asarray(b))


def test_the_default_is_student_t_per_standard_deviation_or_per_unit_of_an_indicator(study):
    table = study.assign(z=10 * study["z"], w=(study["w"] > 1).astype(int))
    scale = np.array([table["z"].std(), 1])
    ours, expected = changes(
        bcc.Model(FORMULA, table)._prior, lambda beta: stats.t.logpdf(beta * scale, 3).sum()
    )
    assert ours == pytest.approx(expected)


@pytest.mark.parametrize(
    ("prior", "log_density"),
    [
        ("flat", lambda beta: 0),
        (dist.Normal(1, 2), lambda beta: stats.norm.logpdf(beta, 1, 2).sum()),
        (dist.Normal(np.array([1.0, 0.0]), 2), lambda beta: stats.norm.logpdf(beta, [1, 0], 2).sum()),
        (
            dist.MultivariateNormal(np.zeros(2), np.eye(2) + 1),
            stats.multivariate_normal(cov=np.eye(2) + 1).logpdf,
        ),
        (dist.Uniform(-1, 3), lambda beta: stats.uniform.logpdf(beta, -1, 4).sum()),
        (dist.TruncatedNormal(low=0.0, high=np.inf), lambda beta: stats.halfnorm.logpdf(beta).sum()),
        (
            dist.TransformedDistribution(dist.Exponential(2.0), dist.transforms.AffineTransform(0.0, -1.0)),
            lambda beta: stats.expon.logpdf(-beta, scale=0.5).sum(),
        ),
        ({"w": dist.HalfNormal(2), "z": "flat"}, lambda beta: stats.halfnorm.logpdf(beta[1], scale=2)),
        ({("w", "z"): dist.Normal(np.array([1.0, 0.0]))}, lambda beta: stats.norm.logpdf(beta, [0, 1]).sum()),
    ],
)
def test_a_users_prior_is_on_the_coefficients_in_the_users_units(study, prior, log_density):
    ours, expected = changes(
        bcc.Model(FORMULA, study.assign(z=10 * study["z"]), prior=prior)._prior, log_density
    )
    assert ours == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("choice", [bcc.NormalShrinkage(0.3), bcc.Horseshoe(0.3, slab_scale=2, slab_df=5)])
def test_shrinkage_coordinates_give_the_stated_hierarchy_whatever_quadratic_they_use(choice):
    rng, count = np.random.default_rng(0), 200_000
    sd = 0.3 * np.abs(rng.standard_cauchy((count, 1))) * np.ones(2)
    if isinstance(choice, bcc.Horseshoe):
        sd, slab = (
            sd * np.abs(rng.standard_cauchy((count, 2))),
            stats.invgamma(2.5, scale=10).rvs((count, 1), rng),
        )
        sd = np.sqrt(slab * sd**2 / (slab + sd**2))

    def bump(beta):
        return np.exp(-np.sum((beta - [0.4, 0]) ** 2, axis=1) * 4)

    expected = bump(sd * rng.normal(size=(count, 2)))
    plain = ShrinkageBlock.of(choice, np.ones(2))
    told = replace(plain, information=np.array([[5.0, 1.0], [1.0, 4.0]]), score=np.array([2.0, 0.5]))
    proposal = stats.t(6)
    coordinates = proposal.rvs((count, plain.size), rng)
    # The plain form gives the normalising constant, which the two share.
    (_, plain_density, _), (beta, density, _) = (
        jax.jit(jax.vmap(b))(coordinates) for b in (lambda c: plain(c), lambda c: told(c))
    )
    weights = np.nan_to_num(
        np.exp(np.array([plain_density, density]) - proposal.logpdf(coordinates).sum(axis=1))
    )
    terms = weights[1] * np.nan_to_num(bump(np.asarray(beta))) / weights[0].mean()
    error = np.hypot(
        (terms - expected.mean() * weights[0] / weights[0].mean()).std(), expected.std()
    ) / np.sqrt(count)
    assert abs(terms.mean() - expected.mean()) < 4 * error < 0.03 * expected.mean()


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"zz": "flat"}, "Did you mean 'z'"),
        ({"z": "flat", ("z", "w"): None}, "more than once"),
        ("normal", "numpyro distribution"),
        (dist.Poisson(1), "continuous"),
        (dist.Delta(0.0), "continuous"),
        (dist.TruncatedNormal(low=np.array([0, -np.inf]), high=np.inf), "bounds only some"),
        (dist.Normal(np.zeros(3)), "shape"),
    ],
)
def test_a_prior_that_cannot_be_used_is_refused(study, prior, message):
    with pytest.raises(bcc.DataError, match=message):
        bcc.Model(FORMULA, study, prior=prior)


def test_a_wrapped_prior_is_described_by_its_family(study):
    prior = dist.Normal(0, 2).expand([2]).to_event()
    assert "Normal(loc=0, scale=2)" in repr(bcc.Model(FORMULA, study, prior=prior))
