"""The probability of surviving an uncertain cumulative hazard: log E[exp(-x exp(V))]."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import roots_hermitenorm

from bayescc_jax.padding import pad

LARGEST_TABLE = 64
_FEW_ROWS = 128


def normal_log_survival(x: Float[Array, "*rows"], variance: Float[Array, "*#rows"], order: int) -> Array:
    """For V ~ N(0, variance). When rows share the variance this is one function, read from a table."""
    if x.size <= _FEW_ROWS:
        return _gauss_hermite(x, variance, 3 * order)
    if variance.size > 1 or order > LARGEST_TABLE:
        return _gauss_hermite(x, variance, order // 2)
    shared = variance.reshape(()).astype(float)
    return interpolate(lambda nodes: _gauss_hermite(nodes, shared, 3 * order)[:, None], x, None, order)


def _gauss_hermite(x: Array, variance: Array, count: int) -> Array:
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

    def log_integrand(z: Array) -> Array:
        return -(z**2) / 2 - x * jnp.exp(sd * z)

    peak = jax.lax.stop_gradient(log_integrand(mode))
    return peak + jnp.log(width * jnp.exp(log_weights + log_integrand(points) - peak).sum(axis=0))


def interpolate(
    functions: Callable[[Float[Array, " nodes"]], Float[Array, "nodes functions"]],
    x: Float[Array, "*rows"],
    which: Int[Array, "*rows"] | None,
    order: int,
) -> Float[Array, "*rows"]:
    """Evaluate functions that vanish at zero on many rows, from their values at `order` nodes.

    f(x) / x is fitted by a Chebyshev series in sqrt(x) / (1 + sqrt(x)), over the range that the rows
    span. So a row costs a polynomial, and its error shrinks with x, which is small for most rows.

    Args:
        functions: Gives every function at each node.
        x: Where each row needs its function.
        which: Each row's function; None for the first.
        order: The number of terms.
    """
    root = jnp.sqrt(x + 1e-30)
    largest = jax.lax.stop_gradient(root.max()).astype(float) + 0.1
    top = largest / (1 + largest)

    angles = np.pi * (np.arange(order) + 0.5) / order
    at_nodes = top * (np.cos(angles) + 1) / 2
    nodes = (at_nodes / (1 - at_nodes)) ** 2
    transform = np.cos(np.outer(np.arange(order), angles)) * 2 / order
    transform[0] /= 2
    values = functions(nodes) / nodes[:, None]
    argument = (2 / top).astype(x.dtype) * root / (1 + root) - 1

    def by_row(coefficients: Array) -> Array:
        return coefficients.astype(x.dtype)[:, 0 if which is None else which]

    # Horner's rule fuses into one pass over the rows, but loses about a digit in every three orders.
    if order <= 4 * x.dtype.itemsize:
        return x * _horner(by_row(_chebyshev_to_powers(order) @ (transform @ values)), argument)
    return x * _clenshaw(by_row(transform @ values), argument)


def _chebyshev_to_powers(order: int) -> Float[np.ndarray, "order order"]:
    return np.column_stack([pad(np.polynomial.chebyshev.cheb2poly(unit), order) for unit in np.eye(order)])


@jax.custom_jvp
def _horner(coefficients: Float[Array, "order *#rows"], argument: Float[Array, "*rows"]) -> Array:
    value = jnp.zeros_like(argument)
    for coefficient in coefficients[::-1]:
        value = value * argument + coefficient
    return value


@_horner.defjvp
def _horner_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Two more polynomials. Differentiating the loop would store every step for every row."""
    (coefficients, argument), (d_coefficients, d_argument) = primals, tangents
    slope = _horner((coefficients.T * np.arange(len(coefficients), dtype=argument.dtype)).T[1:], argument)
    exponents = np.arange(len(coefficients)).reshape(-1, *[1] * argument.ndim)
    powers, square = jnp.ones((), argument.dtype), argument
    for bit in range((len(coefficients) - 1).bit_length()):
        powers, square = powers * jnp.where(exponents >> bit & 1, square, 1), square * square
    if d_coefficients.ndim == 1:
        return _horner(*primals), slope * d_argument + jnp.tensordot(d_coefficients, powers, 1)
    return _horner(*primals), slope * d_argument + jnp.sum(d_coefficients * powers, axis=0)


def _clenshaw(coefficients: Float[Array, "order *#rows"], argument: Float[Array, "*rows"]) -> Array:
    def step(carry: tuple, coefficient: Array) -> tuple[tuple, None]:
        current, previous = carry
        return (coefficient + 2 * argument * current - previous, current), None

    (current, previous), _ = jax.lax.scan(step, (jnp.zeros_like(argument),) * 2, coefficients, reverse=True)
    return current - argument * previous
