"""Priors on the log hazard ratios, as maps from unconstrained coordinates."""

import abc
import math
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bayescc_jax.errors import DataError
from bayescc_jax.runtime.leaf import Leaf

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


class Coefficients(NamedTuple):
    """Coefficients in the user's units.

    Attributes:
        log_density: The prior density of the coordinates that gave them.
        log_prior: The part that power-scaling raises to a power: the top of any hierarchy.
    """

    beta: Float[Array, " terms"]
    log_density: Float[Array, ""]
    log_prior: Float[Array, ""]


class PriorBlock(eqx.Module):
    """A prior on some terms. Its first coordinates are those terms, per standard deviation if it can."""

    scale: eqx.AbstractVar[Float[Leaf, " terms"]]

    @property
    def size(self) -> int:
        return self.scale.shape[-1]

    @property
    def log_constant(self) -> float:
        """What `log_density` lacks to integrate to one over the coordinates. It is worked out on the host."""
        return 0.0

    @property
    def has_long_tails(self) -> bool:
        """Whether the coordinates have tails in which a sampler without gradients sticks."""
        return False

    @abc.abstractmethod
    def __call__(self, coordinates: Float[Array, " size"]) -> Coefficients: ...


class PilotedBlock(PriorBlock):
    """A prior whose coordinates are laid out by a pilot fit, in which its terms have the default prior."""

    @property
    @abc.abstractmethod
    def awaits_pilot(self) -> bool: ...

    @abc.abstractmethod
    def informed(self, mean: np.ndarray, covariance: np.ndarray) -> "PilotedBlock":
        """Given the pilot's Gaussian for these terms, per standard deviation."""


class FlatBlock(PriorBlock):
    """A density of one in the user's units."""

    scale: Float[Leaf, " terms"]

    @property
    def log_constant(self) -> float:
        return -float(np.log(self.scale).sum())

    def __call__(self, coordinates: Array) -> Coefficients:
        return Coefficients(coordinates / self.scale, jnp.zeros(()), jnp.zeros(()))


class DefaultBlock(PriorBlock):
    """Student t with 3 degrees of freedom and unit scale, per standard deviation."""

    scale: Float[Leaf, " terms"]

    def __call__(self, coordinates: Array) -> Coefficients:
        log_prior = jnp.sum(math.log(2 / (math.pi * math.sqrt(3))) - 2 * jnp.log1p(coordinates**2 / 3))
        return Coefficients(coordinates / self.scale, log_prior, log_prior)


class DistributionBlock(PriorBlock):
    """A numpyro distribution in the user's units.

    Attributes:
        lower: The support's bound; None where it has none.
        upper: Likewise.
        origin: For a bounded support, the unconstrained value of a coefficient near zero.
        step: Its change for a unit of coordinate, which moves the coefficient by no more than one per
            standard deviation, however far off the bounds are.
    """

    scale: Float[Leaf, " terms"]
    distribution: "Distribution"
    lower: Float[Leaf, " terms"] | None = None
    upper: Float[Leaf, " terms"] | None = None
    origin: Float[Leaf, " terms"] | None = None
    step: Float[Leaf, " terms"] | None = None

    @classmethod
    def of(cls, distribution: "Distribution", scale: np.ndarray, terms: list[str]) -> "DistributionBlock":
        from bayescc_jax.imputation.generative import supports

        name = type(supports.unwrap(distribution)).__name__
        if not supports.fills_interval(distribution):
            raise DataError(f"The prior on {terms} must be continuous on an interval, which {name} is not.")
        if distribution.shape() not in {(), scale.shape} and (
            distribution.event_shape or distribution.shape() != (1,)
        ):
            raise DataError(
                f"The {name} prior has shape {distribution.shape()}, but is for {len(terms)} terms: {terms}. "
                "Give a scalar distribution, or one element for each term in that order."
            )
        with jax.enable_x64(True):
            low, high = (np.asarray(end) + np.zeros(scale.shape) for end in supports.bounds(distribution))
            lower, upper = map(supports.finite_or_none, (low, high))
            if lower is None and upper is None:
                return cls(scale, distribution)
            if not all(end is None or np.isfinite(end).all() for end in (lower, upper)):
                raise DataError(
                    f"The {name} prior bounds only some of {terms}. Give those a prior of their own, in a "
                    "mapping from terms to priors."
                )
            margin = np.minimum(0.1 / scale, (high - low) / 2)
            start = np.clip(0, low + margin, high - margin)
            origin = supports.onto_interval(lower, upper).inv(start)
        block = cls(scale, distribution, lower, upper, np.asarray(origin), np.ones_like(scale))
        return replace(block, step=np.minimum(1, 1 / (scale * block.slope_at(start))))

    @property
    def log_constant(self) -> float:
        return float(np.log(1 / self.scale if self.step is None else self.step).sum())

    def slope_at(self, beta: Float[np.ndarray, "*batch terms"]) -> Float[np.ndarray, "*#batch terms"]:
        """The coefficients' derivatives in their coordinates."""
        if self.step is None:
            return 1 / self.scale
        return self.step / sum(1 / np.abs(beta - end) for end in (self.lower, self.upper) if end is not None)

    def coordinates_of(self, beta: Float[np.ndarray, "*batch terms"]) -> Float[np.ndarray, "*batch terms"]:
        from bayescc_jax.imputation.generative.supports import onto_interval

        if self.origin is None:
            return beta * self.scale
        return np.asarray((onto_interval(self.lower, self.upper).inv(beta) - self.origin) / self.step)

    def __call__(self, coordinates: Array) -> Coefficients:
        from bayescc_jax.imputation.generative.supports import onto_interval

        beta, log_jacobian = coordinates / self.scale, jnp.zeros(())
        if self.origin is not None and self.step is not None:
            transform, free = onto_interval(self.lower, self.upper), self.origin + self.step * coordinates
            beta = transform(free)
            log_jacobian = transform.log_abs_det_jacobian(free, beta).sum()
        log_prior = self.distribution.log_prob(beta).sum()
        return Coefficients(beta, log_prior + log_jacobian, log_prior)


class Prior(eqx.Module):
    """Independent blocks that cover every term once.

    Attributes:
        terms: The terms of each block.
    """

    blocks: tuple[PriorBlock, ...]
    terms: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    @property
    def size(self) -> int:
        return sum(block.size for block in self.blocks)

    @property
    def log_constant(self) -> float:
        return sum(block.log_constant for block in self.blocks)

    @property
    def has_long_tails(self) -> bool:
        return any(block.has_long_tails for block in self.blocks)

    @property
    def starts(self) -> list[int]:
        """Where each block's coordinates begin."""
        return np.cumsum([0, *(block.size for block in self.blocks[:-1])]).tolist()

    def __call__(self, coordinates: Float[Array, " size"]) -> Coefficients:
        parts = [
            block(coordinates[start : start + block.size])
            for block, start in zip(self.blocks, self.starts, strict=True)
        ]
        if len(parts) == 1 and self.terms[0] == tuple(sorted(self.terms[0])):
            return parts[0]
        betas, log_densities, log_priors = zip(*parts, strict=True)
        beta = jnp.concatenate(betas)[np.argsort(np.concatenate(self.terms))]
        return Coefficients(beta, jnp.stack(log_densities).sum(), jnp.stack(log_priors).sum())
