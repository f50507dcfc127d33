"""Reductions over a mixture's components that leave the work on each row vectorised.

On a CPU, XLA fuses the arithmetic that feeds `sum(axis=0)` into its loop, and then takes it one element
at a time. Elementwise operations and matrix products avoid that.
"""

from functools import reduce

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

_MOST_UNROLLED = 4


def sum_components(terms: Float[Array, "components *rows"]) -> Float[Array, "*rows"]:
    if len(terms) <= _MOST_UNROLLED:
        return reduce(jnp.add, jnp.unstack(terms))
    return jnp.tensordot(jnp.ones(len(terms), terms.dtype), terms, 1, precision="highest")


def max_components(terms: Float[Array, "components *rows"]) -> Float[Array, "*rows"]:
    return reduce(jnp.maximum, jnp.unstack(terms)) if len(terms) <= _MOST_UNROLLED else terms.max(axis=0)


def computed_once(terms: Float[Array, "components *rows"]) -> Float[Array, "components *rows"]:
    """For terms that feed `max_components`, whose loop would compute them again."""
    return terms if len(terms) <= _MOST_UNROLLED else jax.lax.optimization_barrier(terms)
