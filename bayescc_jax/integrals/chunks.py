"""Laws for many rows with many components, built a few rows at a time so that memory stays small."""

import math
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from bayescc_jax.integrals.laws import Law
from bayescc_jax.integrals.routes.base import Laws, Noise, Route

_MOST_AT_ONCE = 2**17  # Rows times components.
_IN_A_CHUNK = 2**14  # Likewise. So few stay in the processor's cache.
_FEWEST_ROWS = 256


class ChunkedLaw(Law):
    """One block's law, which is built again for each chunk of rows, and in the backward pass too.

    Attributes:
        route: For that block alone.
        arguments: Those of `Route.laws`, but for the order.
    """

    route: Route
    arguments: tuple[Array, Array, Noise]
    order: int = eqx.field(static=True)
    chunk: int = eqx.field(static=True)

    def typical_risk(self, expected: Array) -> Array:
        return self._by_chunk("typical_risk", (expected,))

    def log_likelihood(self, hazard: Array, event: Array | None, order: int) -> Array:
        return self._by_chunk("log_likelihood", (hazard, event), order)

    def _by_chunk(self, method: str, by_row: tuple, *others: int) -> Array:
        rows = by_row[0].shape[-1]

        def split(leaf: Array) -> Array:
            return jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], rows // self.chunk, self.chunk), -2, 0)

        fields = {name: getattr(self.route, name) for name in self.route.by_row}
        varying, fixed = eqx.partition((fields, by_row), lambda leaf: leaf.shape[-1:] == (rows,))

        @jax.checkpoint
        def apply(part: PyTree) -> Array:
            fields, by_row = eqx.combine(part, fixed)
            (law,) = replace(self.route, **fields).laws(*self.arguments, self.order).blocks
            return getattr(law, method)(*by_row, *others)

        found = jnp.moveaxis(jax.lax.map(apply, jax.tree.map(split, varying)), 0, -2)
        return found.reshape(*found.shape[:-2], rows)


def laws_in_chunks(
    route: Route, rows: list[int], beta: Array, position: Array, noise: Noise, order: int
) -> Laws:
    """`Route.laws`, with a `ChunkedLaw` for each block that is large. `rows` holds the blocks' lengths."""
    laws, components = route.laws(beta, position, noise, order), route.components(order) or 1
    if components == 1 or not route.is_deterministic_in_rows:
        return laws
    blocks, most = list(laws.blocks), max(1 << (_IN_A_CHUNK // components).bit_length() >> 1, _FEWEST_ROWS)
    for index, length in enumerate(rows):
        chunk = math.gcd(length, most)
        if length * components > _MOST_AT_ONCE and _FEWEST_ROWS <= chunk < length:
            alone = replace(route, **{name: getattr(route, name)[index : index + 1] for name in route.by_row})
            blocks[index] = ChunkedLaw(alone, (beta, position, noise), order, chunk)
    return laws._replace(blocks=tuple(blocks))
