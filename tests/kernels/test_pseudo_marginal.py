import warnings

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bayescc_jax as bcc
from bayescc_jax.inference.splitmix import SPLITMIX

pytestmark = pytest.mark.usefixtures("x64", "optimised")

# theta ~ N(0, 1), latent x_i ~ N(theta, 1), y_i ~ N(x_i, 1); so y_i ~ N(theta, 2).
OBSERVED = np.array([0.3, 1.9, 1.1])
VARIANCE = 1 / (1 + OBSERVED.size / 2)
MEAN = VARIANCE * OBSERVED.sum() / 2
CHAINS = 100


def toy(theta, noise):
    by_draw = -jnp.sum((OBSERVED - theta - noise) ** 2, axis=1) / 2
    return jax.nn.logsumexp(by_draw) - theta**2 / 2


def over_chains(chain, count):
    """With the generator that `fit` uses, which compiles in a fraction of the default's time."""
    return jax.jit(lambda: jax.vmap(chain)(jax.random.split(jax.random.key(0, impl=SPLITMIX), count)))()


def run(kernel, imputations, steps=2000):
    def chain(key):
        start = kernel.init(0.0, jax.random.normal(key, (imputations, OBSERVED.size)))

        def step(state, key):
            state, _ = kernel.step(key, state)
            return state, state.position

        return jax.lax.scan(step, start, jax.random.split(key, steps))[1][steps // 2 :]

    return np.asarray(over_chains(chain, CHAINS))


def assert_mean(by_chain, expected):
    assert abs(by_chain.mean() - expected) < 4 * by_chain.std() / np.sqrt(len(by_chain))


@pytest.mark.parametrize(
    ("imputations", "rho", "proposal"),
    [
        (1, 0.0, bcc.proposals.random_walk(1.0)),
        (1, 0.99, bcc.proposals.crank_nicolson(0.7, df=4)),
        (8, 0.0, bcc.proposals.crank_nicolson(1.0, df=4)),
        (8, 0.99, bcc.proposals.crank_nicolson(0.6)),
    ],
)
def test_the_chain_has_the_closed_form_posterior(imputations, rho, proposal):
    draws = run(bcc.correlated_pseudo_marginal(toy, proposal, rho), imputations)
    assert_mean(draws.mean(axis=1), MEAN)
    assert_mean(((draws - MEAN) ** 2).mean(axis=1), VARIANCE)


def test_the_refresh_samples_the_noise_given_the_position():
    # exp(position * noise) tilts a standard normal to have mean `position`.
    refresh = bcc.noise_refresh(lambda position, noise: position * noise, rho=0.5)

    def chain(key):
        return jax.lax.scan(
            lambda s, k: refresh.step(k, s), refresh.init(1.5, 0.0), jax.random.split(key, 100)
        )[0]

    states = jax.device_get(over_chains(chain, 500))
    assert (states.position == 1.5).all()
    assert_mean(states.noise, 1.5)


@jax.jit
def step_towards(bad):
    kernel = bcc.correlated_pseudo_marginal(
        lambda x, _: jnp.where(x == 0, 0.0, bad), bcc.proposals.random_walk(1.0)
    )
    return kernel.step(jax.random.key(0, impl=SPLITMIX), kernel.init(0.0, 0.0))


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_nonfinite_proposal_is_rejected_and_counted(bad):
    state, info = jax.device_get(step_towards(bad))
    assert (state.position, state.logdensity) == (0, 0)
    assert (info.acceptance_rate, info.is_accepted, info.is_nonfinite) == (0, False, True)


def test_rho_may_be_a_prefix_of_the_noise():
    kernel = bcc.correlated_pseudo_marginal(
        lambda *_: 0.0, bcc.proposals.random_walk(1.0), {"a": 1.0, "b": 0.0}
    )
    position, noise = {"x": 0.0, "y": np.zeros(2)}, {"a": (np.ones(2), np.ones(3)), "b": np.ones(2)}
    step = jax.jit(lambda: kernel.step(jax.random.key(0, impl=SPLITMIX), kernel.init(position, noise)))
    state, info = jax.device_get(step())
    assert info.is_accepted
    assert all((leaf == 1).all() for leaf in state.noise["a"])
    assert (state.noise["b"] != 1).all()


class Toy:
    __call__ = staticmethod(toy)

    def sample_noise(self, key):
        return jax.random.normal(key, (1, OBSERVED.size))


def test_blackjaxs_loop_can_start_it_from_a_position_and_run_it():
    kernel = bcc.correlated_pseudo_marginal(Toy(), bcc.proposals.random_walk(1.0), 0.5)
    assert isinstance(kernel, blackjax.base.SamplingAlgorithm)
    loop = jax.jit(lambda key: blackjax.util.run_inference_algorithm(key, kernel, 50, initial_position=0.0))
    _, (states, infos) = loop(jax.random.key(0))
    np.testing.assert_array_equal(np.diff(states.position, prepend=0) != 0, infos.is_accepted)


def test_the_pieces_and_blackjaxs_keyword_give_the_same_step():
    api, proposal = bcc.correlated_pseudo_marginal, bcc.proposals.random_walk(1.0)
    kernel = api(Toy(), proposal, 0.5)

    def both(key):
        start = api.init(0.0, Toy().sample_noise(key), toy)
        by_pieces = api.build_kernel()(key, start, toy, proposal, 0.5)
        return by_pieces, kernel.step(key, kernel.init(0.0, rng_key=key))

    jax.tree.map(np.testing.assert_array_equal, *over_chains(both, 8))


def test_a_chain_cannot_start_without_noise():
    with pytest.raises(TypeError, match="needs the estimator's noise"):
        bcc.correlated_pseudo_marginal(toy, bcc.proposals.random_walk(1.0)).init(0.0)


def test_a_correlation_past_one_is_refused():
    with pytest.raises(ValueError, match="between -1 and 1"):
        bcc.correlated_pseudo_marginal(toy, bcc.proposals.random_walk(1.0), rho=99)


def test_a_covariance_given_as_a_random_walks_scale_warns_and_its_factor_does_not():
    covariance = np.array([[1, 0.5], [0.5, 2]])
    with pytest.warns(bcc.DataWarning, match="cholesky"):
        bcc.proposals.random_walk(covariance)
    with pytest.raises(ValueError, match="square"):
        bcc.proposals.random_walk(covariance[:1])
    with warnings.catch_warnings(action="error"):
        for scale in (np.linalg.cholesky(covariance), [1, 2], 0.5):
            bcc.proposals.random_walk(scale)
            jax.eval_shape(lambda own: bcc.proposals.random_walk(own)(jax.random.key(0), np.zeros(2)), scale)
