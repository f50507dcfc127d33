"""The probability of surviving an uncertain cumulative hazard: f = log E[exp(-x exp(V))]."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import roots_hermitenorm

from bayescc_jax.integrals import chebyshev
from bayescc_jax.runtime.reductions import sum_components
from bayescc_jax.runtime.tracing import full_precision

LARGEST_TABLE = 128
_LARGEST_TABLE_FOR_FEW_COMPONENTS = 64
_FEW_COMPONENTS = 16
_LARGEST_TABLE_OVER_VARIANCES = 16
_VARIANCE_NODES = 5
_FEW_ROWS = 128


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def normal_log_survival(x: Float[Array, "*rows"], variance: Float[Array, "*#rows"], order: int) -> Array:
    """For V ~ N(0, variance). Many rows read it from a table, over x and any spread of variances."""
    return _integrals(x, variance, order, with_slopes=False)[0]


@normal_log_survival.defjvp
@full_precision
def _normal_log_survival_jvp(order: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The slopes are integrals too. Differentiating the table instead is slower to compile and to run."""
    (x, variance), (d_x, d_variance) = primals, tangents
    value, in_x, in_variance = _integrals(x, variance, order, with_slopes=True)
    return value, in_x * d_x + in_variance * d_variance.astype(x.dtype)


def _integrals(x: Array, variance: Array, order: int, with_slopes: bool) -> list[Array]:
    """f, and if asked its slopes in x and in the variance."""
    if x.size <= _FEW_ROWS:
        return _gauss_hermite(x, variance, 3 * order // 2, with_slopes)
    if x.ndim == variance.ndim == 2 and len(variance) > 1 and x.shape[1] > _FEW_ROWS:
        # Tables for each component: shared ones would have to span the farthest node's variances.
        return jax.vmap(partial(_integrals, order=order, with_slopes=with_slopes))(x, variance)
    if order > _largest_table(x, variance):
        return _gauss_hermite(x, variance, order // 2, with_slopes)

    nodes, argument = chebyshev.hazard_nodes(x, order)
    if variance.size == 1:
        tables = _gauss_hermite(nodes, variance.reshape(()).astype(float), 3 * order, with_slopes)

        def read(table: Array) -> Array:
            return chebyshev.interpolate(table, argument)

    else:
        # For a large x, f bends most near a variance of zero, where the root crowds the nodes.
        roots, across = chebyshev.even_nodes(jnp.sqrt(variance + 0.1).astype(x.dtype), _VARIANCE_NODES)
        variances = jnp.maximum(roots**2 - 0.1, 0)[:, None]
        tables = _gauss_hermite(nodes[None], variances, order, with_slopes)

        def read(table: Array) -> Array:
            return chebyshev.interpolate_twice(table, across, argument)

    # What vanishes with x is tabulated per unit of it, so that a row's error shrinks with its hazard.
    per_unit = chebyshev.kept_negative(read(tables[0] / nodes), tables[0] / nodes)
    if not with_slopes:
        return [x * per_unit]
    in_x = jnp.where(x > chebyshev.reach(order), per_unit, read(tables[1]))
    return [x * per_unit, in_x, x * read(tables[2] / nodes)]


def _largest_table(x: Array, variance: Array) -> int:
    """Beyond this order, quadrature in each row is more accurate for its cost."""
    if variance.size > 1:
        return _LARGEST_TABLE_OVER_VARIANCES
    return LARGEST_TABLE if x.size > _FEW_COMPONENTS * x.shape[-1] else _LARGEST_TABLE_FOR_FEW_COMPONENTS


def _gauss_hermite(x: Array, variance: Array, count: int, with_slopes: bool) -> list[Array]:
    """Quadrature centred on the integrand's mode and scaled by its curvature."""
    sd = jnp.sqrt(variance + 1e-20).astype(x.dtype)
    # The mode is at -W(x sd^2) / sd. Any nearby centre serves, so Lambert's W is approximated
    # (Winitzki, 2003) and has no gradient.
    log_term = jnp.log1p(jax.lax.stop_gradient(x * sd**2))
    lambert = log_term * (1 - jnp.log1p(log_term) / (2 + log_term))
    mode, width = -lambert / jax.lax.stop_gradient(sd), jax.lax.rsqrt(1 + lambert)

    nodes, weights = roots_hermitenorm(count)
    column = (-1,) + (1,) * x.ndim
    log_weights = (np.log(weights / weights.sum()) + nodes**2 / 2).astype(x.dtype).reshape(column)
    points = mode + width * nodes.astype(x.dtype).reshape(column)
    risk = jnp.exp(sd * points)
    peak = jax.lax.stop_gradient(-(mode**2) / 2 - x * jnp.exp(sd * mode))
    terms = jnp.exp(log_weights - points**2 / 2 - x * risk - peak)

    total = sum_components(terms)
    value = peak + jnp.log(width * total)
    if not with_slopes:
        return [value]
    # Among survivors: the mean of exp(V), and that of exp(2V), which the heat equation brings in.
    mean, mean_square = sum_components(terms * risk) / total, sum_components(terms * risk * risk) / total
    return [value, -mean, x * (x * mean_square - mean) / 2]
