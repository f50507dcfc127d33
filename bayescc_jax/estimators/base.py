"""What the two estimators have in common."""

import abc
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from bayescc_jax.estimators.measured import MeasuredRows
from bayescc_jax.imputation.gaussian_noise import log_normal_density
from bayescc_jax.integrals.routes.base import Noise, Route
from bayescc_jax.priors.blocks import Prior
from bayescc_jax.runtime.leaf import Leaf


class Draw(NamedTuple):
    """One draw from the joint posterior.

    Attributes:
        log_prior: As in `Coefficients`.
        jumps: The baseline hazard's jumps, for a row at the centre of every term.
        gamma: What `Route.parameters` needs.
    """

    beta: Float[Leaf, " terms"]
    log_prior: Float[Leaf, ""]
    jumps: Float[Leaf, " slots"]
    gamma: Float[Leaf, " size"]


class Estimator(eqx.Module):
    """The log of an unbiased estimate of the unnormalised posterior, as a function of (position, noise).

    Get one from `Model.estimator`. It is a pytree, so pass it to jitted functions as an argument. The
    position is a vector, whitened so that its posterior is near a standard normal. The noise is a dict
    of standard normals. Precision follows JAX's setting at the time of the call; use float64.
    Methods with a leading underscore are for this package's samplers, and may change.
    """

    prior: eqx.AbstractVar[Prior]
    route: eqx.AbstractVar[Route | None]
    measured: eqx.AbstractVar[MeasuredRows]
    location: eqx.AbstractVar[Float[Leaf, " size"]]
    factor: eqx.AbstractVar[Float[Leaf, "size size"]]

    def __call__(self, position: Float[Array, " size"], noise: Noise) -> Float[Array, ""]:
        return _log_estimate(self, position, noise)

    def __hash__(self) -> int:
        # By identity, as for a function, so that `jax.jit(estimator)` works.
        return id(self)

    def __eq__(self, other: object) -> bool:
        return self is other

    @property
    def initial_position(self) -> Float[Array, " size"]:
        """The centre of the Gaussian approximation to the posterior."""
        return jnp.zeros(self.location.shape[-1])

    def sample_noise(self, key: PRNGKeyArray) -> Noise:
        """Draw the noise from its standard normal distribution."""
        shapes = self._noise_shapes()
        leaves, structure = jax.tree.flatten(shapes)
        keys = jax.random.split(key, len(leaves))
        dtypes = [jax.dtypes.canonicalize_dtype(leaf.dtype) for leaf in leaves]
        return jax.tree.unflatten(
            structure, map(jax.random.normal, keys, [leaf.shape for leaf in leaves], dtypes)
        )

    def beta(self, position: Float[Array, "*batch size"]) -> Float[Array, "*batch terms"]:
        """The log hazard ratios at one or many positions, in the user's units."""
        return _beta(self.prior, self.location, self.factor, position)

    @property
    def latent_size(self) -> int:
        """The length of `latent` in `log_likelihood`."""
        noise = sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(self._noise_shapes()))
        return self._nuisance_size + noise

    def log_likelihood(
        self, beta: Float[Array, " terms"], latent: Float[Array, " latent"]
    ) -> Float[Array, ""]:
        """The log of an unbiased estimate of the averaged partial likelihood, for use in a larger model.

        Args:
            beta: Log hazard ratios in the user's units. No prior is applied to them.
            latent: Independent standard normals, which drive the imputation model and the noise.
        """
        return _log_likelihood(self, beta, latent)

    def _evaluate(self, position: Array, noise: Noise) -> tuple[Array, PyTree]:
        """The log estimate, and what `_draw` needs."""
        coordinates = self.location + self.factor @ position
        beta, log_density, log_prior = self.prior(coordinates[: self.prior.size])
        log_likelihood, extras = self._likelihood(beta, coordinates[self.prior.size :], noise)
        return log_density + log_likelihood, (beta, log_prior, extras)

    @property
    def _nuisance_size(self) -> int:
        """How many coordinates of the position are not the prior's."""
        return self.location.shape[-1] - self.prior.size

    @property
    @abc.abstractmethod
    def _incomplete_rows(self) -> int: ...

    @abc.abstractmethod
    def _noise_shapes(self) -> PyTree[jax.ShapeDtypeStruct | np.ndarray]: ...

    @abc.abstractmethod
    def _likelihood(self, beta: Array, nuisance: Array, noise: Noise) -> tuple[Array, PyTree]:
        """The log estimate without beta's prior, but with that of the position's other coordinates."""

    @abc.abstractmethod
    def _draw(self, key: PRNGKeyArray, aux: PyTree) -> Draw:
        """A draw from the joint posterior, from a chain's state."""


@jax.jit
def _log_estimate(estimator: Estimator, position: Array, noise: Noise) -> Array:
    return estimator._evaluate(position, noise)[0]


@jax.jit
def _beta(prior: Prior, location: Array, factor: Array, position: Array) -> Array:
    coordinates = (location + position @ factor.T)[..., : prior.size]
    return jnp.vectorize(lambda each: prior(each).beta, signature="(n)->(m)")(coordinates)


@jax.jit
def _log_likelihood(estimator: Estimator, beta: Array, latent: Array) -> Array:
    if latent.shape != (estimator.latent_size,):
        raise ValueError(f"latent must have shape ({estimator.latent_size},), not {latent.shape}.")
    leaves, structure = jax.tree.flatten(estimator._noise_shapes())
    nuisance, *parts = jnp.split(
        latent, np.cumsum([estimator._nuisance_size, *(math.prod(x.shape) for x in leaves[:-1])])
    )
    noise = jax.tree.unflatten(
        structure, [part.reshape(leaf.shape) for part, leaf in zip(parts, leaves, strict=True)]
    )
    return estimator._likelihood(beta, nuisance, noise)[0] - log_normal_density(nuisance).sum()
