"""Reductions over a short leading axis, such as a mixture's components, that keep the rows vectorised.

On a CPU, XLA fuses the arithmetic that feeds `sum(axis=0)` or `max(axis=0)` into its loop, and then takes it
one element at a time. Elementwise operations and matrix products avoid that, and are several times faster.
"""

from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bayescc_jax.runtime.leaf import Leaf

_MOST_UNROLLED = 4
_MOST_UNROLLED_IN_A_PRODUCT = 16


def sum_components(terms: Float[Array, "components *rows"]) -> Float[Array, "*rows"]:
    if len(terms) <= _MOST_UNROLLED:
        return reduce(jnp.add, jnp.unstack(terms))
    # A loop that overwrites its input is not vectorised. In another shape, the result needs its own memory.
    terms = jax.lax.optimization_barrier(terms[None])[0]
    return jnp.tensordot(jnp.ones(len(terms), terms.dtype), terms, 1, precision="highest")


def repeated(row: Float[Array, "*rows"], components: int) -> Float[Array, "#components *rows"]:
    """The same for every component. Unlike plain broadcasting, its gradient is a matrix product."""
    if components <= _MOST_UNROLLED:
        return row[None]
    return jnp.tensordot(jnp.ones((components, 1), row.dtype), row[None], 1, precision="highest")


def shifted_exp(terms: Float[Array, "components *rows"]) -> tuple[Array, Float[Array, "*rows"]]:
    """exp(terms - shift), and the shift, which is each row's largest term."""
    largest = jax.lax.stop_gradient(terms)
    while len(largest) > 2:
        half = (len(largest) + 1) // 2
        largest = jnp.maximum(largest[:half], largest[-half:])
    # Ending in a true reduction keeps XLA from repeating the maximum for every component.
    largest = largest.max(axis=0)
    shift = jnp.where(jnp.isfinite(largest), largest, 0)
    return jnp.exp(terms - shift), shift


def log_total(terms: Float[Array, "components *rows"]) -> Float[Array, "*rows"]:
    """`logsumexp` over the components."""
    if len(terms) == 1:
        return terms[0]
    shifted, shift = shifted_exp(terms)
    return shift + jnp.log(sum_components(shifted))


def thin_product(left: Float[Leaf, "few inner"], right: Float[Leaf, "inner rows"]) -> Any:
    """`left @ right`, for which the library routine is slow when both leading axes are short."""
    if not 1 < len(left) <= _MOST_UNROLLED or len(right) > _MOST_UNROLLED_IN_A_PRODUCT:
        return left @ right
    return sum((left[:, k, None] * right[k] for k in range(1, len(right))), left[:, :1] * right[0])
