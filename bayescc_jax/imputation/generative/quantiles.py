"""Exact maps from standard normal noise to numpyro's scalar distributions."""

import math

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array

from bayescc_jax.imputation.gaussian_noise import exponential
from bayescc_jax.imputation.generative.gamma_beta import Shapes, offset_nodes, offset_quantile

TRUNCATED = (
    dist.LeftTruncatedDistribution,
    dist.RightTruncatedDistribution,
    dist.TwoSidedTruncatedDistribution,
)
TRUNCATED_GAMMA = (dist.LeftTruncatedGamma, dist.RightTruncatedGamma, dist.TwoSidedTruncatedGamma)


def has_quantile(family: type) -> bool:
    return family is dist.Weibull or family.icdf is not dist.Distribution.icdf  # type: ignore[attr-defined]


def from_noise(law: dist.Distribution, noise: Array) -> Array:
    """A continuous distribution's variates."""
    match law:
        case dist.Normal():
            return law.loc + law.scale * noise
        case dist.TransformedDistribution():
            return _transform(law, from_noise(law.base_dist, noise))
        case dist.Gamma() | dist.Beta() | dist.StudentT():
            return _from_offset(law, offset_quantile(_shapes(law), noise))
        case dist.Exponential():
            return exponential(-noise) / law.rate
        case dist.Weibull():
            return law.scale * exponential(-noise) ** (1 / law.concentration)
        case _ if isinstance(law, TRUNCATED + TRUNCATED_GAMMA):
            return _truncated(law, noise)
    margin = 4 * jnp.finfo(noise.dtype).eps
    return law.icdf(jnp.clip(ndtr(noise), margin, 1 - margin))


def from_nodes(law: dist.Distribution, nodes: Array) -> tuple[Array, Array | None]:
    """Like `from_noise`, but the map may be a cheaper one, with a log density ratio to correct it."""
    match law:
        case dist.TransformedDistribution():
            values, log_ratio = from_nodes(law.base_dist, nodes)
            return _transform(law, values), log_ratio
        case dist.Gamma() | dist.Beta() | dist.StudentT():
            offset, log_ratio = offset_nodes(_shapes(law), nodes)
            return _from_offset(law, offset), log_ratio
    return from_noise(law, nodes), None


def count_at(law: dist.Distribution, probability: Array) -> Array:
    """The least count whose cumulative probability reaches this one, by bisection."""
    law, probability = jax.lax.stop_gradient((law, probability))

    def halve(state: tuple) -> tuple:
        below, above, steps = state
        middle = jnp.ceil((below + above) / 2)
        enough = law.cdf(middle) >= probability
        return jnp.where(enough, below, middle), jnp.where(enough, middle, above), steps + 1

    first, last = (jnp.broadcast_to(each, probability.shape) for each in count_range(law, 12))
    unresolved = lambda state: jnp.any(state[1] - state[0] > 1) & (state[2] < 64)  # noqa: E731
    return jax.lax.while_loop(unresolved, halve, (first - 1, last, 0))[1]


def count_range(law: dist.Distribution, reach: float) -> tuple[Array, Array]:
    """Counts that span `reach` standard deviations each way, and more on the right for skewness."""
    mean, variance = jax.lax.stop_gradient((law.mean, law.variance))
    spread, skew = reach * jnp.sqrt(variance), 2 * variance / jnp.maximum(mean, 1e-30) - 1
    return jnp.floor(jnp.maximum(mean - spread, 0)), jnp.ceil(mean + spread + skew * reach**2 / 5)


def _transform(law: dist.TransformedDistribution, values: Array) -> Array:
    for transform in law.transforms:
        values = transform(values)
    return values


def _shapes(law: dist.Gamma | dist.Beta | dist.StudentT) -> Shapes:
    match law:
        case dist.Gamma():
            return (jnp.asarray(law.concentration),)
        case dist.Beta():
            return jnp.asarray(law.concentration1), jnp.asarray(law.concentration0)
    return (jnp.asarray(law.df) / 2,) * 2


def _from_offset(law: dist.Gamma | dist.Beta | dist.StudentT, offset: Array) -> Array:
    """Values stay strictly inside the support, where their logarithms are finite."""
    limits = jnp.finfo(offset.dtype)
    floor = math.log(limits.tiny) / 2
    match law:
        case dist.Gamma():
            return law.concentration / law.rate * jnp.exp(jnp.maximum(offset, floor))
        case dist.Beta():
            logit = offset + jnp.log(law.concentration1 / law.concentration0)
            return jax.nn.sigmoid(jnp.clip(logit, floor, -math.log(limits.eps)))
    # Student's t is sqrt(df) sinh(logit(B) / 2) for B ~ Beta(df / 2, df / 2).
    return law.loc + law.scale * jnp.sqrt(law.df) * jnp.sinh(jnp.clip(offset, floor, -floor) / 2)


def _truncated(law: dist.Distribution, noise: Array) -> Array:
    """Find the base distribution's noise from whichever of its tails is the more accurate."""
    base = law.base_dist  # type: ignore[attr-defined]
    low, high = getattr(law, "low", None), getattr(law, "high", None)

    def tails(bound: Array) -> tuple[Array, Array]:
        below = base.cdf(bound)
        return below, base.cdf(2 * base.loc - bound) if isinstance(law, TRUNCATED) else 1 - below

    below_low, above_low = (0.0, 1.0) if low is None else tails(low)
    below_high, above_high = (1.0, 0.0) if high is None else tails(high)
    below = below_low * ndtr(-noise) + below_high * ndtr(noise)
    above = above_low * ndtr(-noise) + above_high * ndtr(noise)
    nearer = jnp.maximum(jnp.minimum(below, above), jnp.finfo(noise.dtype).tiny ** 0.9)
    values = from_noise(base, jnp.where(below < above, 1, -1) * ndtri(nearer))
    # Rounding must not reach a bound: the formula may take the logarithm of the distance to it.
    margin = 4 * jnp.finfo(noise.dtype).eps * jnp.sqrt(getattr(base, "scale", 1.0) ** 2)
    return jnp.clip(values, None if low is None else low + margin, None if high is None else high - margin)
