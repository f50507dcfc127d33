"""A loop whose length can change without compiling it again."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree


def filled_in(function: Callable[[Any], PyTree], count: Int[Array, ""], room: int) -> PyTree:
    """`function` of 0, 1, ... `count` - 1, stacked along a leading axis of length `room`."""
    function = jax.jit(function)  # So that finding its shapes does not trace it a second time.
    shapes = jax.eval_shape(function, jnp.zeros_like(count))
    empty = jax.tree.map(lambda leaf: jnp.zeros((room, *leaf.shape), leaf.dtype), shapes)

    def fill(index: Array, found: PyTree) -> PyTree:
        return jax.tree.map(lambda stored, new: stored.at[index].set(new), found, function(index))

    return jax.lax.fori_loop(0, count, fill, empty)
