"""Other distributions from standard normal noise, and quadrature over it."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from jaxtyping import Array, Float
from scipy.special import log_softmax, roots_hermitenorm

UNIT_EXPONENTIAL = -0.33747496376420244
"""The noise that `exponential` maps to one."""


def exponential(noise: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """-log Phi(noise), which is Exp(1). Accurate in both tails, and cheaper than `log_ndtr`."""
    positive = noise > 0
    tail = erfc(jnp.where(positive, noise, -noise) / math.sqrt(2)) / 2
    tail = jnp.maximum(tail, jnp.finfo(tail.dtype).tiny)
    return -jnp.where(positive, jnp.log1p(-tail), jnp.log(tail))


def central_exponential_noise(size: int) -> Float[np.ndarray, " size"]:
    """Noise that `exponential` maps to ones. It is float32, which is three times faster to draw and map."""
    return np.full(size, UNIT_EXPONENTIAL, np.float32)


def chi_square(noise: Float[Array, "*shape"], df: Float[Array, "*shape"]) -> tuple[Array, Array]:
    """Chi-square variates, and the log importance ratio that makes each exact.

    The map is Wilson and Hilferty's cube, bent to stay positive and to reach further into the left
    tail than the chi-square does. So the ratio is bounded, and very near one unless `df` is tiny.
    """
    spread = jnp.sqrt(2 / (9 * df))

    def log_variate(noise: Array) -> Array:
        root = jax.nn.softplus(8 * (1 - spread**2 + spread * noise)) / 8
        return jnp.log(df) + 3 * jnp.log(root) - jax.nn.softplus(-noise - 1 / spread) ** 2 / df

    log_value, slope = jax.jvp(log_variate, (noise,), (jnp.ones_like(noise),))
    excess = log_value - jnp.log(df)
    half = df / 2
    log_density = half * (excess - jnp.expm1(excess)) + half * (jnp.log(half) - 1) - jax.lax.lgamma(half)
    return jnp.exp(log_value), log_density + jnp.log(slope) - log_normal_density(noise)


def heavier_tails(noise: Float[Array, " size"]) -> tuple[Float[Array, " size"], Float[Array, ""]]:
    """Stretch noise so that a Laplace fit covers a posterior's tails, and give the log ratio."""
    rate = 0.4 / max(noise.size, 1) ** 0.25
    stretched = jnp.sinh(rate * noise) / rate
    return stretched, jnp.sum(jnp.log(jnp.cosh(rate * noise)) + (noise**2 - stretched**2) / 2)


def log_normal_density(noise: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return -(noise**2 + math.log(2 * math.pi)) / 2


def normal_nodes(order: int) -> tuple[Float[np.ndarray, "order 1"], Float[np.ndarray, "order 1"]]:
    """Nodes for a standard normal, and their log weights.

    High orders are asked for when the integrand is sharp. Gauss-Hermite would then spend most nodes
    far out in the tails, where the trapezoid rule spends them on resolution.
    """
    if order <= 16:
        nodes, weights = roots_hermitenorm(order)
        return nodes[:, None], np.log(weights / weights.sum())[:, None]
    nodes = np.linspace(-1, 1, order)[:, None] * (4.5 + math.log2(order) / 2)
    return nodes, log_softmax(-(nodes**2) / 2)
