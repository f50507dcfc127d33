import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import bayescc_jax as bcc
from bayescc_jax.priors.guided import GuidedBlock
from tests.oracles import assert_posterior, brute_force_log_partial_likelihood
from tests.studies import FORMULA, censor

pytestmark = pytest.mark.filterwarnings("ignore:No covariate is missing")

SPIKE_AND_SLAB = dist.MixtureSameFamily(
    dist.Categorical(np.full(2, 0.5)), dist.Normal(0, np.array([1e-3, 1]))
)
GRID = np.unique([*np.linspace(-1.5, 2.5, 81), *np.linspace(-0.008, 0.008, 17), -0.01, 0.01])


def cohort(effect):
    rng = np.random.default_rng(0)
    z = rng.normal(size=120)
    return censor(pd.DataFrame({"z": z, "w": 0.5 * z + rng.normal(size=120)}), effect * z, 0.4, rng)


def assert_matches_a_grid(fit, table, grid, prior):
    betas = np.stack(np.meshgrid(grid, grid), axis=-1).reshape(-1, 2)
    eta = betas @ table[["z", "w"]].to_numpy().T
    likelihood = brute_force_log_partial_likelihood(eta, table["time"].to_numpy(), table["event"].to_numpy())
    mass = prior(grid) * np.gradient(grid)
    weights = np.exp(likelihood - likelihood.max()) * np.outer(mass, mass).ravel()
    mean = np.average(betas, 0, weights)
    assert fit.converged
    assert_posterior(fit, mean, np.sqrt(np.average((betas - mean) ** 2, 0, weights)))


@pytest.mark.parametrize("effect", [0.0, 0.45, 1.2], ids=["spike", "both", "slab"])
def test_a_spike_and_a_slab_each_get_their_share(effect):
    table = cohort(effect)
    fit = bcc.fit(FORMULA, table, prior=SPIKE_AND_SLAB)
    assert_matches_a_grid(fit, table, GRID, lambda b: stats.norm.pdf(b, 0, 1e-3) + stats.norm.pdf(b))


def test_a_spike_at_a_bound_keeps_its_mass():
    table = cohort(0.0)
    fit = bcc.fit("Surv(time, event) ~ z", table, prior=dist.Gamma(0.02, 1))
    # Even steps of the prior's probability, with more of them in the upper tail.
    edges = 1 - np.linspace(1, 0, 2001) ** 3
    grid = stats.gamma.ppf((edges[1:] + edges[:-1]) / 2, 0.02)
    likelihood = brute_force_log_partial_likelihood(
        np.outer(grid, table["z"]), *table[["time", "event"]].T.to_numpy()
    )
    weights = np.exp(likelihood - likelihood.max()) * np.diff(edges)
    share = np.average(grid < 1e-12, weights=weights)
    error = np.sqrt(share * (1 - share) / fit.diagnostics["ess_tail"])
    assert (fit.beta < 1e-12).mean() == pytest.approx(share, abs=4 * error)


def test_bounds_far_from_the_posterior_do_no_harm():
    table = cohort(0.45)
    fit = bcc.fit(FORMULA, table, prior=dist.Uniform(-1e6, 1e6))
    assert_matches_a_grid(fit, table, GRID, np.ones_like)


@pytest.mark.parametrize(
    ("prior", "is_guided"),
    [
        (dist.Normal(0, 1e-4), False),
        (dist.Laplace(0, 1e-2), False),
        (dist.StudentT(3, 0, 1), False),
        (dist.Cauchy(0, 0.4), False),
        (dist.HalfNormal(1), False),
        (dist.Cauchy(0, 1e-3), True),
        (dist.TransformedDistribution(dist.Cauchy(0, 1e-5), dist.transforms.AffineTransform(0.33, 1)), True),
        (dist.TruncatedCauchy(0.7, 1e-4, low=-1, high=1), True),
        (
            dist.MixtureGeneral(dist.Categorical(np.full(2, 0.5)), [dist.Normal(0.7, 1e-5), dist.Laplace()]),
            True,
        ),
    ],
)
def test_only_a_prior_that_could_split_the_posterior_pays_for_a_pilot(study, prior, is_guided):
    assert isinstance(bcc.Model(FORMULA, study, prior=prior)._prior.blocks[0], GuidedBlock) == is_guided


def test_a_mixture_of_multivariate_priors_is_refused(study):
    components = dist.MultivariateNormal(np.eye(2), np.eye(2))
    with pytest.raises(bcc.DataError, match="a mixture of its own"):
        bcc.Model(FORMULA, study, prior=dist.MixtureSameFamily(dist.Categorical(np.full(2, 0.5)), components))
