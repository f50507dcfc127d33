"""Smooth functions on many rows, from their values at a few nodes."""

from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.polynomial import chebyshev

from bayescc_jax.padding import pad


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
    which: Int[Array, "*rows"] | int | None = None,
) -> Float[Array, "*rows"]:
    """The polynomial through `values` at the nodes. Of several, `which` picks each row's."""

    def by_row(coefficients: Array) -> Array:
        return (coefficients if which is None else coefficients[:, which]).astype(argument.dtype)

    # Horner's rule fuses into one pass over the rows, but loses about a digit in every three orders.
    if len(values) <= 4 * argument.dtype.itemsize:
        return _horner(by_row(_powers(values)), argument)
    return _clenshaw(by_row(_series(values)), argument)


def interpolate_twice(
    values: Float[Array, "few order"], first: Float[Array, "*#rows"], second: Float[Array, "*#rows"]
) -> Float[Array, "*rows"]:
    """The polynomial in two arguments through `values` on the grid of their nodes."""
    in_second = [interpolate(each, second) for each in jnp.unstack(_powers(values))]
    value = reduce(lambda value, coefficient: value * first + coefficient, reversed(in_second))
    # Fused with what follows, this is too long for XLA to vectorise.
    return jax.lax.optimization_barrier(value)


def _series(values: Array) -> Array:
    """The coefficients of the Chebyshev series through these values."""
    transform = chebyshev.chebvander(chebyshev.chebpts1(len(values)), len(values) - 1).T * 2 / len(values)
    transform[0] /= 2
    return jnp.matmul(transform, values)


def _powers(values: Array) -> Array:
    """The same polynomial's coefficients on powers of its argument, lowest first."""
    basis = [pad(chebyshev.cheb2poly(unit), len(values)) for unit in np.eye(len(values))]
    return jnp.matmul(np.column_stack(basis), _series(values))


def _clenshaw(series: Float[Array, "order *#rows"], argument: Float[Array, "*rows"]) -> Array:
    def step(carry: tuple, coefficient: Array) -> tuple[tuple, None]:
        current, previous = carry
        return (coefficient + 2 * argument * current - previous, current), None

    (current, previous), _ = jax.lax.scan(step, (jnp.zeros_like(argument),) * 2, series, reverse=True)
    return current - argument * previous


@jax.custom_jvp
@jax.jit
def _horner(powers: Float[Array, "order *#rows"], argument: Float[Array, "*#rows"]) -> Array:
    value, *lower = reversed(jnp.unstack(powers))
    for coefficient in lower:
        value = value * argument + coefficient
    return value


@_horner.defjvp
def _horner_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Two more polynomials. Differentiating the loop would store every step for every row."""
    (powers, argument), (d_powers, d_argument) = primals, tangents
    slope = _horner((powers.T * np.arange(len(powers), dtype=argument.dtype)).T[1:], argument)
    exponents = np.arange(len(powers)).reshape(-1, *[1] * slope.ndim)
    monomials, square = jnp.ones((), argument.dtype), argument
    for bit in range((len(powers) - 1).bit_length()):
        monomials, square = monomials * jnp.where(exponents >> bit & 1, square, 1), square * square
    if d_powers.ndim == 1:
        return _horner(*primals), slope * d_argument + jnp.tensordot(d_powers, monomials, 1)
    return _horner(*primals), slope * d_argument + jnp.sum(d_powers * monomials, axis=0)
