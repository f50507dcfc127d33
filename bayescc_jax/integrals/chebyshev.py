"""Smooth functions on many rows, from their values at a few nodes."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.polynomial import chebyshev

from bayescc_jax.runtime.padding import pad
from bayescc_jax.runtime.reductions import sum_components
from bayescc_jax.runtime.tracing import full_precision


def reach(order: int) -> int:
    """The largest hazard that a table covers. It grows with the order, so that doubling that tests it.

    Tables hold log survival per unit of hazard, which rises with the hazard. Holding it level from here
    understates a likelihood that is already tiny, where an error times a huge hazard would make a false mode.
    """
    return order**2


def hazard_nodes(
    x: Float[Array, "*rows"], order: int
) -> tuple[Float[Array, " order"], Float[Array, "*rows"]]:
    """Nodes over the range of cumulative hazards that the rows span, and each row's argument.

    The argument is linear in sqrt(x) / (1 + sqrt(x)), which crowds the nodes towards zero, where most
    rows lie. It stops at `reach`.
    """
    x = jnp.minimum(x, reach(order))
    largest = jnp.sqrt(jax.lax.stop_gradient(x).max().astype(float)) + 0.1
    top, root = largest / (1 + largest), jnp.sqrt(x + 1e-30)
    at_nodes = top * (chebyshev.chebpts1(order) + 1) / 2
    return (at_nodes / (1 - at_nodes)) ** 2, (2 / top).astype(x.dtype) * root / (1 + root) - 1


def kept_negative(read: Float[Array, "*rows"], table: Array) -> Float[Array, "*rows"]:
    """Log survival per unit of hazard, which even a table too coarse for it must not make positive."""
    return jnp.minimum(read, (jax.lax.stop_gradient(table).max() / 2).astype(read.dtype))


def even_nodes(x: Float[Array, "*rows"], order: int) -> tuple[Float[Array, " order"], Float[Array, "*rows"]]:
    """The same, with an argument that is linear in x."""
    fixed = jax.lax.stop_gradient(x)
    lowest, half = fixed.min(), (fixed.max() - fixed.min()) / 2 + 1e-6
    nodes = lowest.astype(float) + half.astype(float) * (chebyshev.chebpts1(order) + 1)
    return nodes, (x - lowest) / half - 1


def interpolate(
    values: Float[Array, "order *functions"],
    argument: Float[Array, "*rows"],
    which: Int[Array | np.ndarray, "*rows"] | int | None = None,
) -> Float[Array, "*rows"]:
    """The polynomial through `values` at the nodes. Of several, `which` picks each row's.

    The order must be a power of two.
    """

    # Horner's rule fuses into one pass over the rows, but loses about a digit in every three orders.
    longest = 32 if argument.dtype == jnp.float64 else 16 if len(values) <= 16 else 8

    def evaluate(series: Array) -> Array:
        if len(series) <= longest:
            powers = _powers(series)
            return _horner((powers if which is None else powers[:, which]).astype(argument.dtype), argument)
        quotient, remainder = _halved(series)
        divisor = argument
        for _ in range(len(quotient).bit_length() - 1):
            divisor = 2 * divisor**2 - 1
        return evaluate(quotient) * divisor + evaluate(remainder)

    return evaluate(_series(values))


def interpolate_twice(
    values: Float[Array, "few order"], first: Float[Array, "*#rows"], second: Float[Array, "*#rows"]
) -> Float[Array, "*rows"]:
    """The polynomial in two arguments through `values` on the grid of their nodes."""
    few, (first, second) = np.arange(len(values)), jnp.broadcast_arrays(first, second)
    few = few.reshape(-1, *[1] * second.ndim)
    # The polynomials in the second argument lie along an axis. Written out in turn, they are not vectorised.
    in_second = interpolate(_powers(_series(values)).T, second, few)
    return sum_components(in_second * _monomials(first, few))


def _series(values: Array) -> Array:
    """The coefficients of the Chebyshev series through these values."""
    transform = chebyshev.chebvander(chebyshev.chebpts1(len(values)), len(values) - 1).T * 2 / len(values)
    transform[0] /= 2
    return jnp.matmul(transform, values)


def _powers(series: Array) -> Array:
    """A series' coefficients on powers of its argument, lowest first."""
    basis = [pad(chebyshev.cheb2poly(unit), len(series)) for unit in np.eye(len(series))]
    return jnp.matmul(np.column_stack(basis), series)


def _halved(series: Array) -> tuple[Array, Array]:
    """The quotient and remainder of 2n terms on division by T_n, as T_(n+k) = 2 T_n T_k - T_(n-k)."""
    lower, upper = jnp.split(series, 2)
    return upper.at[1:].multiply(2), lower.at[1:].subtract(upper[:0:-1])


def _monomials(argument: Array, exponents: np.ndarray) -> Array:
    monomials, square = jnp.ones((), argument.dtype), argument
    for bit in range(int(exponents.max()).bit_length()):
        monomials, square = monomials * jnp.where(exponents >> bit & 1, square, 1), square * square
    return monomials


@jax.custom_jvp
@jax.jit
def _horner(powers: Float[Array, "order *#rows"], argument: Float[Array, "*#rows"]) -> Array:
    value, *lower = reversed(jnp.unstack(powers))
    for coefficient in lower:
        value = value * argument + coefficient
    return value


@_horner.defjvp
@full_precision
def _horner_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Two more polynomials. Differentiating the loop would store every step for every row."""
    (powers, argument), (d_powers, d_argument) = primals, tangents
    slope = _horner((powers.T * np.arange(len(powers), dtype=argument.dtype)).T[1:], argument)
    monomials = _monomials(argument, np.arange(len(powers)).reshape(-1, *[1] * slope.ndim))
    if d_powers.ndim == 1:
        return _horner(*primals), slope * d_argument + jnp.tensordot(d_powers, monomials, 1)
    return _horner(*primals), slope * d_argument + jnp.sum(d_powers * monomials, axis=0)
