"""Sums between rows and event times, using additions only.

Distinct event times are *slots*, numbered by stratum and then by time, so each row is at risk over a
range of slots. Subtracting two cumulative sums would give a range's total, but cancels when one
relative risk is huge, which makes false modes. Instead a range is split at a dyadic midpoint into the
end of one aligned block and the start of the next. Each piece is a *cell* of a table of partial sums.
The cost is O(rows + slots log slots).
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from bayescc_jax.runtime.leaf import Leaf

Cells = Int[Leaf, "pieces rows"]


class Timeline(eqx.Module):
    """The table of partial sums over slots. Cell zero is empty.

    Attributes:
        slots: How many slots there are.
        nested: Whether every range starts at slot zero, so that one cumulative sum is enough.
    """

    slots: int = eqx.field(static=True)
    nested: bool = eqx.field(static=True)

    @property
    def _levels(self) -> int:
        return max((self.slots - 1).bit_length(), 1)

    def cells(self, start: Any, stop: Any) -> Cells:
        """The cells that make up each row's range of slots, `start` to `stop - 1`."""
        xp = stop.__array_namespace__()
        if self.nested:
            return stop[None].astype("int32")
        width, last = 1 << self._levels, stop - 1
        level = sum(((start ^ last) >> bit) > 0 for bit in range(1, self._levels + 1))
        block_end = xp.where(start <= last, 1 + 2 * level * width + start, 0)
        block_start = xp.where(start < last, 1 + (2 * level + 1) * width + last, 0)
        return xp.stack([block_end, block_start]).astype("int32")

    def empty_table(self, dtype: Any) -> Float[Array, " cells"]:
        return jnp.zeros(1 + (self.slots if self.nested else 2 * self._levels << self._levels), dtype)

    def risk_set_sums(self, table: Float[Array, " cells"]) -> Float[Array, " slots"]:
        """From weights that `deposit` put in cells, the total weight at risk in each slot."""
        if self.nested:
            return jax.lax.cumsum(table[1:], reverse=True)
        index = jnp.arange(1 << self._levels)

        def descend(carry: tuple, inputs: tuple) -> tuple[tuple, None]:
            (whole, ends, starts), (bit, deposits) = carry, inputs
            whole += (whole + jnp.where(index & bit, starts, ends))[index ^ bit]
            return (whole, ends + deposits[0], starts + deposits[1]), None

        zeros = jnp.zeros(index.size, table.dtype)
        levels = (1 << jnp.arange(self._levels), table[1:].reshape(self._levels, 2, -1))
        (whole, ends, starts), _ = jax.lax.scan(descend, (zeros, zeros, zeros), levels, reverse=True)
        return (whole + ends + starts)[: self.slots]

    def partial_sums(self, jumps: Float[Array, " slots"]) -> Float[Array, " cells"]:
        """The table from which `collect` reads each row's total. The transpose of `risk_set_sums`."""
        if self.nested:
            return jnp.pad(jnp.cumsum(jumps), (1, 0))
        index = jnp.arange(1 << self._levels)

        def ascend(carry: tuple, bit: Array) -> tuple[tuple, Array]:
            whole, ends, starts = carry
            sibling, on_right = whole[index ^ bit], index & bit
            merged = (
                whole + sibling,
                jnp.where(on_right, ends, ends + sibling),
                jnp.where(on_right, starts + sibling, starts),
            )
            return merged, jnp.stack([ends, starts])

        jumps = jnp.pad(jumps, (0, index.size - self.slots))
        _, table = jax.lax.scan(ascend, (jumps, jumps, jumps), 1 << jnp.arange(self._levels))
        return jnp.pad(table.ravel(), (1, 0))


def deposit(table: Float[Array, " cells"], cells: Cells, weights: Float[Array, " rows"]) -> Array:
    """Add each row's weight to its cells, accumulating in the table's precision."""
    for piece in cells:
        table = table.at[piece].add(
            weights.astype(table.dtype), mode="promise_in_bounds", wrap_negative_indices=False
        )
    return table


def collect(table: Float[Array, " cells"], cells: Cells) -> Float[Array, " rows"]:
    """Sum each row's cells."""
    first, *others = (
        table.at[piece].get(mode="promise_in_bounds", wrap_negative_indices=False) for piece in cells
    )
    return sum(others, first)
