"""The correlated pseudo-marginal kernel of Deligiannidis, Doucet and Pitt (2018)."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from bayescc_jax.kernels.proposals import Proposal

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm

LogEstimator = Callable[[PyTree, PyTree], Any]


class PseudoMarginalState(NamedTuple):
    """The state of a chain.

    Attributes:
        position: The parameters.
        noise: The standard normals behind the current estimate.
        logdensity: The log estimate there. It leaves out the noise's own density.
        aux: The estimator's second output under `has_aux`; otherwise None.
    """

    position: PyTree
    noise: PyTree
    logdensity: Float[Array, ""]
    aux: PyTree = None


class PseudoMarginalInfo(NamedTuple):
    """What happened in a step.

    Attributes:
        acceptance_rate: The probability with which the proposal was accepted.
        is_accepted: Whether it was.
        is_nonfinite: Whether it was rejected for being NaN or infinite.
    """

    acceptance_rate: Float[Array, ""]
    is_accepted: Bool[Array, ""]
    is_nonfinite: Bool[Array, ""]


def init(
    position: PyTree, noise: PyTree, estimator: LogEstimator, has_aux: bool = False
) -> PseudoMarginalState:
    """Start a chain. In place of noise, a PRNG key draws it from `estimator.sample_noise`."""
    if _is_key(noise):
        if not hasattr(estimator, "sample_noise"):
            raise TypeError("This estimator has no sample_noise method: pass its noise, not a key.")
        noise = estimator.sample_noise(noise)
    position, noise = jax.tree.map(
        lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf, 1.0)), (position, noise)
    )
    output = estimator(position, noise)
    logdensity, aux = output if has_aux else (output, None)
    return PseudoMarginalState(position, noise, jnp.asarray(logdensity), aux)


def build_kernel(has_aux: bool = False) -> Callable:
    """Build `kernel(rng_key, state, estimator, proposal, rho) -> (state, info)`."""

    def kernel(
        rng_key: PRNGKeyArray,
        state: PseudoMarginalState,
        estimator: LogEstimator,
        proposal: Proposal,
        rho: PyTree = 0.0,
    ) -> tuple[PseudoMarginalState, PseudoMarginalInfo]:
        position_key, noise_key, accept_key = jax.random.split(rng_key, 3)
        position, log_proposal_ratio = proposal(position_key, state.position)
        proposed = init(position, autoregress(noise_key, state.noise, rho), estimator, has_aux)

        is_finite = jnp.isfinite(proposed.logdensity + log_proposal_ratio)
        for leaf in jax.tree.leaves(position):
            is_finite &= jnp.isfinite(leaf).all()
        # A chain that starts where the estimate is not finite takes the first way out.
        current = jnp.where(jnp.isfinite(state.logdensity), state.logdensity, -jnp.inf)
        log_ratio = proposed.logdensity - current + log_proposal_ratio
        probability = jnp.where(is_finite, jnp.exp(jnp.minimum(log_ratio, 0)), 0)
        is_accepted = jax.random.uniform(accept_key, dtype=probability.dtype) < probability

        state = jax.tree.map(lambda new, old: jnp.where(is_accepted, new, old), proposed, state)
        return state, PseudoMarginalInfo(probability, is_accepted, ~is_finite)

    return kernel


class _CorrelatedPseudoMarginal:
    """Metropolis-Hastings on an unbiased estimate of a density, with correlated noise.

    The position's marginal is exactly the density that `exp(estimator)` averages to. As in blackjax,
    `correlated_pseudo_marginal.init` and `.build_kernel` give the pieces.

    Args:
        estimator: `(position, noise) -> scalar`, the log of the estimate. Both are pytrees, and the
            noise is standard normal.
        proposal: See `bayescc_jax.proposals`.
        rho: The correlation between current and proposed noise: a number, or a pytree prefix of the
            noise. At zero the noise is drawn afresh.
        has_aux: Whether the estimator returns a pair, whose second part is kept in the state.

    Returns:
        A blackjax `SamplingAlgorithm`, with `init(position, noise)` and `step(key, state)`. If the
        estimator has `sample_noise`, blackjax's own `init(position, rng_key)` works too.

    Example:
        >>> from bayescc_jax import proposals
        >>> def estimator(position, noise):
        ...     return -((position - noise) ** 2) / 2
        >>> kernel = correlated_pseudo_marginal(estimator, proposals.random_walk(1.0), rho=0.9)
        >>> state, info = kernel.step(jax.random.key(0), kernel.init(0.0, 0.0))
        >>> bool(0 < info.acceptance_rate <= 1)
        True
    """

    init = staticmethod(init)
    build_kernel = staticmethod(build_kernel)

    def __call__(
        self, estimator: LogEstimator, proposal: Proposal, rho: PyTree = 0.0, *, has_aux: bool = False
    ) -> "SamplingAlgorithm":
        # Importing blackjax starts JAX's backend, after which devices can no longer be set up.
        from blackjax.base import SamplingAlgorithm

        for leaf in jax.tree.leaves(rho):
            if not isinstance(leaf, jax.core.Tracer) and not np.all(np.abs(np.asarray(leaf)) <= 1):
                raise ValueError(f"rho is a correlation, so it must lie between -1 and 1, not {leaf}.")
        kernel = build_kernel(has_aux)

        def init_fn(
            position: PyTree, noise: PyTree = None, *, rng_key: PRNGKeyArray | None = None
        ) -> PseudoMarginalState:
            if noise is None and rng_key is None:
                raise TypeError("init needs the estimator's noise, or a key from which to draw it.")
            return init(position, rng_key if noise is None else noise, estimator, has_aux)

        def step_fn(rng_key: PRNGKeyArray, state: PseudoMarginalState) -> tuple:
            return kernel(rng_key, state, estimator, proposal, rho)

        return SamplingAlgorithm(init_fn, step_fn)


correlated_pseudo_marginal = _CorrelatedPseudoMarginal()


def autoregress(key: PRNGKeyArray, noise: PyTree, rho: PyTree) -> PyTree:
    """A move of standard normals that keeps them so, with correlation `rho`: a pytree prefix."""
    leaves, structure = jax.tree.flatten(noise)
    correlations = jax.tree.leaves(jax.tree.broadcast(rho, noise))
    keys = [key] if len(leaves) == 1 else jax.random.split(key, len(leaves))

    def step(key: PRNGKeyArray, leaf: Array, correlation: Array) -> Array:
        innovation = jnp.sqrt(1 - correlation**2).astype(leaf.dtype)
        kept = jnp.asarray(correlation, leaf.dtype)
        return kept * leaf + innovation * jax.random.normal(key, leaf.shape, leaf.dtype)

    return jax.tree.unflatten(structure, map(step, keys, leaves, correlations))


def _is_key(value: PyTree) -> bool:
    dtype = getattr(value, "dtype", None)
    return dtype is not None and (jnp.issubdtype(dtype, jax.dtypes.prng_key) or dtype == jnp.uint32)
