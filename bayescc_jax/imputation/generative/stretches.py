"""Integrating a column one stretch at a time: between the formula's cuts, and within an assay's limits."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from bayescc_jax.imputation.gaussian_noise import normal_nodes
from bayescc_jax.imputation.truncation import truncated

NO_CHANCE = -1e4
"""A log probability that stands in for minus infinity, which would spoil a gradient."""
REACH = 8.5
"""In standard normal noise. Less than a double's rounding lies beyond it."""

_BISECTIONS = 14


class Interval(NamedTuple):
    """Each row's value is above `lower`, and at or below `upper`. Either may be infinite."""

    lower: Float[Array, " #rows"]
    upper: Float[Array, " #rows"]

    @property
    def is_bounded(self) -> Bool[Array, " #rows"]:
        return jnp.isfinite(self.lower) | jnp.isfinite(self.upper)


def edges_of(cuts: Float[Array, " cuts"], interval: Interval | None) -> Float[Array, "edges #rows"]:
    """The ends of the stretches, ascending. Those outside a row's interval are empty."""
    edges = jnp.concatenate([np.array([-np.inf]), cuts, np.array([np.inf])])[:, None]
    return edges if interval is None else jnp.clip(edges, *interval)


def in_noise(edges: Array, inverse: Callable[[Array], Array]) -> Array:
    """Edges as standard normal noise, given the map from values to noise."""
    is_finite = jnp.isfinite(edges)
    return jnp.where(is_finite, inverse(jnp.where(is_finite, edges, 0)), jnp.sign(edges) * REACH)


def inverse_of(rising: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The inverse of a map from noise to values, with its derivative in whatever the map depends on."""

    def fixed(noise: Array) -> Array:
        return jax.lax.stop_gradient(rising(noise))

    def inverse(values: Array) -> Array:
        def halve(step: Array, noise: Array) -> Array:
            width = (REACH / 2 / 2.0**step).astype(noise.dtype)
            return noise + jnp.where(fixed(noise) < values, width, -width)

        start = jnp.zeros(jax.eval_shape(fixed, values).shape, values.dtype)
        noise, gap = jax.lax.fori_loop(0, _BISECTIONS, halve, start), REACH / 2**_BISECTIONS
        rise = fixed(noise + gap) - fixed(noise - gap)
        # Differentiating a last Newton step gives the implicit derivative.
        is_inside = (jnp.abs(noise) < REACH - 2 * gap) & (rise > 0)
        return noise - jnp.where(
            is_inside, (rising(noise) - values) * 2 * gap / jnp.where(is_inside, rise, 1), 0
        )

    return inverse


def held_within(noise: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Noise mapped into an interval of noise, and that interval's log probability."""
    held, log_mass = truncated(noise, lower, upper)
    return jnp.clip(held, -REACH, REACH), jnp.maximum(log_mass, NO_CHANCE)


def nodes_between(edges: Float[Array, "edges *rest"], order: int) -> tuple[Array, Array]:
    """For a standard normal, `order` nodes in each stretch, and their log weights: each (nodes, *rest)."""
    nodes, log_weight = (
        jnp.asarray(each).reshape(-1, *[1] * (edges.ndim - 1)) for each in normal_nodes(order)
    )
    held, log_mass = held_within(nodes, edges[:-1, None], edges[1:, None])
    return held.reshape(-1, *edges.shape[1:]), (log_weight + log_mass).reshape(-1, *edges.shape[1:])
