"""Priors with spikes or several modes, which can give the posterior a part that chains would never find."""

from dataclasses import replace
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # Its parts load on first use.
from jaxtyping import Array, Float
from scipy.special import ndtr, ndtri

from bayescc_jax.errors import DataError
from bayescc_jax.priors.blocks import Coefficients, DistributionBlock, PilotedBlock, PriorBlock
from bayescc_jax.runtime.leaf import Leaf

_REACH = 6.0  # In standard normal units. Beyond it the map is linear.
_OFFSETS = np.outer([-1, 1], np.geomspace(1e-9, 1e3, 320)).ravel()  # Per standard deviation.
_OFFSETS_AT_BOUNDS = np.outer([-1, 1], np.geomspace(1e-300, 1e-9, 150)).ravel()
_PILOT_POINTS = np.linspace(-10, 10, 401)
_HEAVY_SHARE = 0.05
_MOST_CONVEX = 10  # Per squared standard deviation. Chains cross any valley that a gentler prior makes.


class GuidedBlock(PilotedBlock):
    """Each coordinate maps to a quantile of the prior times a pilot fit's estimate of the likelihood.

    So spike and slab, or both modes, lie within a standard normal, each with its share. The map's
    Jacobian keeps the target exact whatever the pilot says.

    Attributes:
        knots: Coordinates, ascending.
        values: The plain block's coordinates there.
        mean: The pilot's, in the user's units.
        sd: Likewise; zero until there is a pilot.
        log_weights: Of that Gaussian, and of a Cauchy shape that covers the tails which it may understate.
    """

    scale: Float[Leaf, " terms"]
    plain: DistributionBlock
    knots: Float[Leaf, "terms points"]
    values: Float[Leaf, "terms points"]
    mean: Float[Leaf, " terms"]
    sd: Float[Leaf, " terms"]
    log_weights: Float[Leaf, "2 terms"]

    @property
    def awaits_pilot(self) -> bool:
        return not np.any(self.sd)

    @property
    def log_constant(self) -> float:
        return self.plain.log_constant

    def informed(self, mean: np.ndarray, covariance: np.ndarray) -> "GuidedBlock":
        mean, sd = mean / self.scale, np.sqrt(np.diag(covariance)) / self.scale
        points = _grid(self.plain, mean, sd)
        values = self.plain.coordinates_of(points)
        log_prior = _log_prior(self.plain, points) + np.log(self.plain.slope_at(points))
        log_parts = log_prior + np.stack(_log_shapes((points - mean) / sd, np))
        peaks = log_parts.max(axis=1)
        masses = np.stack(
            [
                scipy.integrate.cumulative_trapezoid(each, values, axis=0, initial=0)
                for each in np.exp(log_parts - peaks[:, None])
            ]
        )
        weights = np.array([[1 - _HEAVY_SHARE], [_HEAVY_SHARE]]) / masses[:, -1]
        shares, ends = (weights[:, None] * masses).sum(axis=0).T, ndtr([-_REACH, _REACH])
        kept = [
            np.clip(own, *np.interp(ends, share, own)) for share, own in zip(shares, values.T, strict=True)
        ]
        knots, log_weights = ndtri(np.clip(shares, *ends)), np.log(weights) - peaks
        return replace(self, knots=knots, values=np.stack(kept), mean=mean, sd=sd, log_weights=log_weights)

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
        gaussian, heavy = _log_shapes((beta - self.mean) / self.sd, jnp)
        pilot = jnp.logaddexp(self.log_weights[0] + gaussian, self.log_weights[1] + heavy)
        smooth = -jnp.sum(pilot + coordinates**2 / 2)
        return Coefficients(beta, smooth + jax.lax.stop_gradient(exact - smooth), log_prior)


def guided_if_needed(block: DistributionBlock, terms: list[str]) -> PriorBlock:
    """Guide a prior whose log density is anywhere sharply convex, as beside a spike or between modes."""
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
    if not _is_sharply_convex(points * block.scale, _log_prior(block, points)):
        return block
    blank = np.zeros(points.T.shape)
    return GuidedBlock(block.scale, block, blank, blank, zeros, zeros, np.stack([zeros, zeros]))


def _is_sharply_convex(points: np.ndarray, log_density: np.ndarray) -> bool:
    """By differences, which unlike derivatives see the edge of a uniform spike."""
    steps = np.diff(points, axis=0)
    # Where rounding would pass for curvature.
    is_sound = (steps > 1e-10) & (
        np.minimum(log_density[1:], log_density[:-1]) > log_density.max(axis=0) - 1e4
    )
    with np.errstate(all="ignore"):
        slope = np.where(is_sound, np.diff(log_density, axis=0) / steps, np.nan)
    excess = slope - _MOST_CONVEX * (points[1:] + points[:-1]) / 2
    return bool((excess - np.fmin.accumulate(excess, axis=0) > 0.1).any())


def _log_shapes(standard: Any, xp: Any) -> tuple[Any, Any]:
    return -(standard**2) / 2, -xp.log1p(standard**2)


def _grid(block: DistributionBlock, mean: np.ndarray, sd: np.ndarray) -> Float[np.ndarray, "points terms"]:
    """Coefficients that cover a Gaussian, and crowd around each place where the prior might have a spike."""
    bounds = [bound for bound in (block.lower, block.upper) if bound is not None]
    centres = [np.zeros_like(mean), *bounds, *_centres(block.distribution, mean.size)]
    around = [centre + _OFFSETS[:, None] / block.scale for centre in centres]
    around += [bound + _OFFSETS_AT_BOUNDS[:, None] for bound in bounds]
    points = np.sort(np.concatenate([mean + sd * _PILOT_POINTS[:, None], *around]), axis=0)
    low, high = (
        (-1e300 if block.lower is None else block.lower),
        (1e300 if block.upper is None else block.upper),
    )
    return np.clip(points, low + 1e-300 + 1e-15 * np.abs(low), high - 1e-300 - 1e-15 * np.abs(high))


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
    if hasattr(distribution, "transforms"):
        return np.nan_to_num(
            reduce(lambda x, each: each(x), distribution.transforms, _location(inner)), posinf=0, neginf=0
        )
    if inner is not None:
        return _location(inner)
    return np.asarray(getattr(distribution, "loc", getattr(distribution, "low", 0.0)), float)


def _log_prior(block: DistributionBlock, points: np.ndarray) -> np.ndarray:
    """The log density of each term at its points."""
    from bayescc_jax.imputation.generative.supports import unwrap

    with jax.enable_x64(True):
        value = _log_prob(unwrap(block.distribution), points)
    return np.nan_to_num(value, nan=-np.inf, posinf=-np.inf, neginf=-np.inf)


@jax.jit
def _log_prob(distribution: Any, points: Array) -> Array:
    return distribution.log_prob(points)
