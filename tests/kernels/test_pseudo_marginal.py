import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bayescc_jax as bcc

pytestmark = pytest.mark.usefixtures("x64")

# theta ~ N(0, 1), latent x_i ~ N(theta, 1), y_i ~ N(x_i, 1); so y_i ~ N(theta, 2).
OBSERVED = np.array([0.3, 1.9, 1.1])
VARIANCE = 1 / (1 + OBSERVED.size / 2)
MEAN = VARIANCE * OBSERVED.sum() / 2
CHAINS = 100


def toy(theta, noise):
    by_draw = -jnp.sum((OBSERVED - theta - noise) ** 2, axis=1) / 2
    return jax.nn.logsumexp(by_draw) - theta**2 / 2


def run(kernel, imputations, steps=2000):
    def chain(key):
        start = kernel.init(0.0, jax.random.normal(key, (imputations, OBSERVED.size)))

        def step(state, key):
            state, _ = kernel.step(key, state)
            return state, state.position

        return jax.lax.scan(step, start, jax.random.split(key, steps))[1][steps // 2 :]

    return np.asarray(jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), CHAINS)))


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

    states = jax.vmap(chain)(jax.random.split(jax.random.key(1), 500))
    assert (states.position == 1.5).all()
    assert_mean(np.asarray(states.noise), 1.5)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_nonfinite_proposal_is_rejected_and_counted(bad):
    kernel = bcc.correlated_pseudo_marginal(
        lambda x, _: jnp.where(x == 0, 0.0, bad), bcc.proposals.random_walk(1.0)
    )
    state, info = kernel.step(jax.random.key(0), kernel.init(0.0, 0.0))
    assert (state.position, state.logdensity) == (0, 0)
    assert (info.acceptance_rate, info.is_accepted, info.is_nonfinite) == (0, False, True)


def test_rho_may_be_a_prefix_of_the_noise():
    kernel = bcc.correlated_pseudo_marginal(
        lambda *_: 0.0, bcc.proposals.random_walk(1.0), {"a": 1.0, "b": 0.0}
    )
    noise = {"a": (jnp.ones(2), jnp.ones(3)), "b": jnp.ones(2)}
    state, info = kernel.step(jax.random.key(0), kernel.init({"x": 0.0, "y": jnp.zeros(2)}, noise))
    assert info.is_accepted
    assert all((leaf == 1).all() for leaf in state.noise["a"])
    assert (state.noise["b"] != 1).all()


def test_it_runs_in_blackjaxs_loop_and_matches_its_own_pieces():
    proposal, noise = bcc.proposals.random_walk(1.0), jnp.zeros((1, 3))
    kernel = bcc.correlated_pseudo_marginal(toy, proposal, 0.5)
    assert isinstance(kernel, blackjax.base.SamplingAlgorithm)
    start = bcc.correlated_pseudo_marginal.init(0.0, noise, toy)
    _, (states, infos) = blackjax.util.run_inference_algorithm(
        jax.random.key(0), kernel, 50, initial_state=start
    )
    np.testing.assert_array_equal(np.diff(states.position, prepend=0) != 0, infos.is_accepted)
    low_level, _ = bcc.correlated_pseudo_marginal.build_kernel()(jax.random.key(1), start, toy, proposal, 0.5)
    assert low_level.position == kernel.step(jax.random.key(1), start)[0].position


def test_a_correlation_past_one_is_refused():
    with pytest.raises(ValueError, match="between -1 and 1"):
        bcc.correlated_pseudo_marginal(toy, bcc.proposals.random_walk(1.0), rho=99)
