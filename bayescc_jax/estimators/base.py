"""What the two estimators have in common."""

import abc
import math
import warnings
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from bayescc_jax.errors import DataError, DataWarning
from bayescc_jax.estimators.measured import MeasuredRows
from bayescc_jax.imputation.gaussian_noise import log_normal_density
from bayescc_jax.integrals.routes.base import Noise, Route
from bayescc_jax.priors.blocks import Prior
from bayescc_jax.runtime.leaf import Leaf
from bayescc_jax.runtime.tracing import full_precision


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
    of standard normals. Its exponential, averaged over the noise, integrates over the position to the
    evidence, as `Fit.log_evidence` gives it.

    Precision follows JAX's setting at the time of the call; use float64.
    Methods with a leading underscore are for this package's samplers, and may change.
    """

    prior: eqx.AbstractVar[Prior]
    route: eqx.AbstractVar[Route | None]
    measured: eqx.AbstractVar[MeasuredRows]
    location: eqx.AbstractVar[Float[Leaf, " size"]]
    factor: eqx.AbstractVar[Float[Leaf, "size size"]]
    log_constant: eqx.AbstractVar[Float[Leaf, ""]]
    _by_row: ClassVar[tuple[str, ...]]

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
        """The log hazard ratios, in the user's units, at one or many positions or joint vectors."""
        return _beta(self.prior, self.location, self.factor, position)

    @property
    def joint_size(self) -> int:
        """The length of `x` in `joint_logdensity`."""
        return self.prior.size + self.latent_size

    def joint_logdensity(self, x: Float[Array, " joint"]) -> Float[Array, ""]:
        """The log density of the position and the noise as one vector, for any sampler to run on.

        Args:
            x: The position, and then the noise. Zeros are a good start, and every element has a posterior
                scale near one. `Model.fit_from` turns draws of it into a fit.
        """
        return _joint_logdensity(self, x)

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
        return self.log_constant + log_density + log_likelihood, (beta, log_prior, extras)

    def _unflattened(self, flat: Float[Array, " noise"]) -> Noise:
        """The noise from one vector, with the shapes of `sample_noise`."""
        leaves, structure = jax.tree.flatten(self._noise_shapes())
        parts = jnp.split(flat, np.cumsum([math.prod(leaf.shape) for leaf in leaves[:-1]], dtype=int))
        return jax.tree.unflatten(structure, [a.reshape(b.shape) for a, b in zip(parts, leaves, strict=True)])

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
@full_precision
def _log_estimate(estimator: Estimator, position: Array, noise: Noise) -> Array:
    expected = jax.tree.map(lambda leaf: leaf.shape, estimator._noise_shapes())
    if (given := jax.tree.map(jnp.shape, noise)) != expected:
        message = f"The noise has the shapes {given}, but this estimator's has {expected}."
        warnings.warn(f"{message} The estimate may be wrong: use its own sample_noise.", DataWarning, 2)
    return estimator._evaluate(position, noise)[0]


@jax.jit
@full_precision
def _joint_logdensity(estimator: Estimator, x: Array) -> Array:
    if x.shape != (estimator.joint_size,):
        raise DataError(f"x must have shape ({estimator.joint_size},), which is joint_size, not {x.shape}.")
    position, noise = jnp.split(x, [estimator.location.size])
    return estimator._evaluate(position, estimator._unflattened(noise))[0] + log_normal_density(noise).sum()


@jax.jit
@full_precision
def _beta(prior: Prior, location: Array, factor: Array, position: Array) -> Array:
    position = position[..., : location.size]  # Any noise that follows it is not needed.
    coordinates = (location + position @ factor.T)[..., : prior.size]
    return jnp.vectorize(lambda each: prior(each).beta, signature="(n)->(m)")(coordinates)


@jax.jit
@full_precision
def _log_likelihood(estimator: Estimator, beta: Array, latent: Array) -> Array:
    if latent.shape != (estimator.latent_size,):
        raise ValueError(f"latent must have shape ({estimator.latent_size},), not {latent.shape}.")
    nuisance, noise = jnp.split(latent, [estimator._nuisance_size])
    value, _ = estimator._likelihood(beta, nuisance, estimator._unflattened(noise))
    return value - log_normal_density(nuisance).sum()
