"""A Crank-Nicolson update of the noise alone, for Gibbs schemes."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from bayescc_jax.kernels import pseudo_marginal
from bayescc_jax.kernels.pseudo_marginal import LogEstimator, PseudoMarginalState

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm


def build_kernel(has_aux: bool = False) -> Callable:
    """Build `kernel(rng_key, state, estimator, rho) -> (state, info)`."""
    joint_kernel = pseudo_marginal.build_kernel(has_aux)

    def kernel(
        rng_key: PRNGKeyArray, state: PseudoMarginalState, estimator: LogEstimator, rho: PyTree = 0.0
    ) -> tuple:
        return joint_kernel(rng_key, state, estimator, _stay, rho)

    return kernel


class _NoiseRefresh:
    """Update the noise given the position. Alternate it with any kernel on the position.

    Its state and info are those of `correlated_pseudo_marginal`. After another kernel has moved the
    position, call `init` again so that `logdensity` is current.

    Args:
        estimator: `(position, noise) -> scalar`, with standard normal noise.
        rho: The correlation between current and proposed noise: a number, or a pytree prefix.
        has_aux: Whether the estimator returns a pair, whose second part is kept in the state.

    Example:
        >>> import jax
        >>> refresh = noise_refresh(lambda position, noise: position * noise, rho=0.5)
        >>> state, _ = refresh.step(jax.random.key(0), refresh.init(2.0, 0.0))
        >>> float(state.position)
        2.0
    """

    init = staticmethod(pseudo_marginal.init)
    build_kernel = staticmethod(build_kernel)

    def __call__(
        self, estimator: LogEstimator, rho: PyTree = 0.0, *, has_aux: bool = False
    ) -> "SamplingAlgorithm":
        return pseudo_marginal.correlated_pseudo_marginal(estimator, _stay, rho, has_aux=has_aux)


noise_refresh = _NoiseRefresh()


def _stay(key: PRNGKeyArray, position: PyTree) -> tuple[PyTree, Array]:
    return position, jnp.asarray(0.0)
