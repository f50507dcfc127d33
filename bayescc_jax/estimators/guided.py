"""Priors with spikes or several modes, which can give the posterior a part that chains would never find."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.integrate import cumulative_trapezoid
from scipy.special import ndtr, ndtri

from bayescc_jax.errors import DataError
from bayescc_jax.estimators.priors import Coefficients, DistributionBlock, PilotedBlock, PriorBlock
from bayescc_jax.leaf import Leaf

_REACH = 6.0  # In standard normal units. Beyond it the map is linear.
_OFFSETS = np.outer([-1, 1], np.geomspace(1e-9, 1e2, 300)).ravel()  # Per standard deviation.
_PILOT_POINTS = np.linspace(-10, 10, 401)


class GuidedBlock(PilotedBlock):
    """Each coordinate maps to a quantile of the prior times a pilot fit's Gaussian for that term.

    So spike and slab, or both modes, lie within a standard normal, each with its share. The map's
    Jacobian keeps the target exact whatever the pilot says.

    Attributes:
        knots: Coordinates, ascending.
        values: The plain block's coordinates there.
        mean: The pilot's, in the user's units.
        sd: Likewise; zero until there is a pilot.
    """

    scale: Float[Leaf, " terms"]
    plain: DistributionBlock
    knots: Float[Leaf, "terms points"]
    values: Float[Leaf, "terms points"]
    mean: Float[Leaf, " terms"]
    sd: Float[Leaf, " terms"]

    @property
    def awaits_pilot(self) -> bool:
        return not np.any(self.sd)

    def informed(self, mean: np.ndarray, covariance: np.ndarray) -> "GuidedBlock":
        mean, sd = mean / self.scale, np.sqrt(np.diag(covariance)) / self.scale
        points = _grid(self.plain, mean, sd)
        log_density = _log_prior(self.plain, points)[0] - ((points - mean) / sd) ** 2 / 2
        mass = cumulative_trapezoid(np.exp(log_density - log_density.max(axis=0)), points, axis=0, initial=0)
        shares, ends = (mass / mass[-1]).T, ndtr([-_REACH, _REACH])
        lowest, highest = np.transpose(
            [np.interp(ends, *each) for each in zip(shares, points.T, strict=True)]
        )
        values = self.plain.coordinates_of(np.clip(points, lowest, highest))
        return replace(self, knots=ndtri(np.clip(shares, *ends)), values=values.T, mean=mean, sd=sd)

    def __call__(self, coordinates: Array) -> Coefficients:
        is_inside = jnp.abs(coordinates) < _REACH - 1e-6
        edge = jnp.where(coordinates < 0, self.values[:, 0], self.values[:, -1])
        outer_slope = (self.values[:, -1] - self.values[:, 0]) / (2 * _REACH)

        def mapped(coordinates: Array) -> Array:
            beyond = edge + outer_slope * (coordinates - jnp.sign(coordinates) * _REACH)
            return jnp.where(is_inside, jax.vmap(jnp.interp)(coordinates, self.knots, self.values), beyond)

        values, slope = jax.jvp(mapped, (coordinates,), (jnp.ones_like(coordinates),))
        beta, log_density, log_prior = self.plain(values)
        exact = log_density + jnp.log(slope).sum()
        # The slope changes only in steps, which a gradient would miss. This is what the steps follow.
        smooth = jnp.sum(((beta - self.mean) / self.sd) ** 2 - coordinates**2) / 2
        return Coefficients(beta, smooth + jax.lax.stop_gradient(exact - smooth), log_prior)


def guided_if_needed(block: DistributionBlock, terms: list[str]) -> PriorBlock:
    """Guide a prior whose log density is anywhere more convex than even weak data are concave."""
    from bayescc_jax.imputation.generative.supports import unwrap

    distribution = unwrap(block.distribution)
    if distribution.event_shape:
        if hasattr(distribution, "mixing_distribution"):
            raise DataError(
                f"The prior on {terms} is a mixture of multivariate distributions, whose modes cannot all be "
                "found. Give each term a mixture of its own, or use Horseshoe()."
            )
        return block
    zeros = np.zeros_like(block.scale)
    points = _grid(block, zeros, 1 / block.scale)
    with np.errstate(invalid="ignore"):
        slope = _log_prior(block, points)[1] / block.scale - points * block.scale
        if not (np.diff(slope, axis=0) > 1e-6 * (1 + np.abs(slope[1:]))).any():
            return block
    return GuidedBlock(block.scale, block, np.zeros(points.T.shape), np.zeros(points.T.shape), zeros, zeros)


def _grid(block: DistributionBlock, mean: np.ndarray, sd: np.ndarray) -> Float[np.ndarray, "points terms"]:
    """Coefficients that cover a Gaussian, and crowd around each place where the prior might have a spike."""
    bounds = [bound for bound in (block.lower, block.upper) if bound is not None]
    centres = [np.zeros_like(mean), *bounds, *_centres(block.distribution, mean.size)]
    around = [centre + _OFFSETS[:, None] / block.scale for centre in centres]
    points = np.sort(np.concatenate([mean + sd * _PILOT_POINTS[:, None], *around]), axis=0)
    margin = 1e-9 / block.scale
    lowest = None if block.lower is None else block.lower + margin
    return np.clip(points, lowest, None if block.upper is None else block.upper - margin)


def _centres(distribution: Any, terms: int) -> list[np.ndarray]:
    """The location of a distribution, or of each component of a mixture, for every term."""
    from bayescc_jax.imputation.generative.supports import unwrap

    distribution = unwrap(distribution)
    if hasattr(distribution, "component_distributions"):
        return [centre for each in distribution.component_distributions for centre in _centres(each, terms)]
    if hasattr(distribution, "component_distribution"):
        each = unwrap(distribution.component_distribution)
        return list(np.broadcast_to(_location(each), (terms, distribution.mixture_size)).T)
    return [np.broadcast_to(_location(distribution), terms)]


def _location(distribution: Any) -> np.ndarray:
    inner = getattr(distribution, "base_dist", None)
    return np.asarray(getattr(distribution, "loc", getattr(inner, "loc", 0.0)), float)


def _log_prior(block: DistributionBlock, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log density of each term at its points, and the slope."""
    from bayescc_jax.imputation.generative.supports import unwrap

    with jax.enable_x64(True):
        value, slope = _with_slope(unwrap(block.distribution), points)
    return np.nan_to_num(value, nan=-np.inf, neginf=-np.inf), np.asarray(slope)


@jax.jit
def _with_slope(distribution: Any, points: Array) -> tuple[Array, Array]:
    return jax.jvp(distribution.log_prob, (points,), (jnp.ones_like(points),))
