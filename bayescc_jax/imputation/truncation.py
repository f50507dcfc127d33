"""A standard normal held within an interval, for values below a limit and for terms that jump."""

import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float

Values = Float[Array, "*#shape"]


def truncated(noise: Values, lower: Values, upper: Values) -> tuple[Values, Values]:
    """Map standard normal noise smoothly into (lower, upper), and give the log probability of that interval.

    The bounds must be finite. An empty interval has probability zero, and a harmless value.
    """
    # Further out than this, the normal distribution function underflows.
    reach = 30 if lower.dtype == jnp.float64 else 11
    lower, upper = jnp.clip(lower, -reach, reach - 1), jnp.clip(upper, 1 - reach, reach)
    # Probabilities are accurate near zero and not near one, so each is taken from its nearer tail.
    below, above = ndtr(lower), ndtr(-upper)
    is_high = lower > 0
    mass = ndtr(jnp.where(is_high, -lower, upper)) - jnp.where(is_high, above, below)
    is_empty = ~(mass > 0)
    mass = jnp.where(is_empty, 1, mass)
    from_below, from_above = below + mass * ndtr(noise), above + mass * ndtr(-noise)
    tail = jnp.where(is_empty, 0.5, jnp.minimum(from_below, from_above))
    value = ndtri(jnp.maximum(tail, jnp.finfo(tail.dtype).tiny)) * jnp.where(from_below < from_above, 1, -1)
    return value, jnp.where(is_empty, -jnp.inf, jnp.log(mass))
