"""Dirichlet weights on the distinct measured values."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from bayescc_jax.runtime.leaf import Leaf


class Atoms(eqx.Module):
    """The distinct values among the *donors*, the measured rows, in each group of rows.

    Attributes:
        values: Sorted by group. Padding repeats the last, with no weight.
        group: Each atom's group.
        multiplicity: How many donors lie on each atom.
        donor_atom: The atom of each donor; one past the end in padding.
    """

    values: Float[Leaf, "columns atoms"]
    group: Int[Leaf, " atoms"]
    multiplicity: Float[Leaf, " atoms"]
    donor_atom: Int[Leaf, " donors"]
    groups: int = eqx.field(static=True)

    def group_sums(self, values: Float[Array, "atoms *rest"]) -> Float[Array, "groups *rest"]:
        if self.groups == 1:
            return values.sum(axis=0, keepdims=True)
        return jax.ops.segment_sum(values, self.group, self.groups)

    def own_group_sum(self, values: Float[Array, " atoms"]) -> Float[Array, " #atoms"]:
        """For each atom, the sum over its group."""
        return values.sum() if self.groups == 1 else self.group_sums(values)[self.group]

    def tilted_weights(
        self, variates: Array, rate: Float[Array, " atoms"]
    ) -> tuple[Float[Array, " atoms"], Array]:
        """Normalised Exp(1) / rate weights, and their log importance ratio to the Dirichlet."""
        mass = jax.ops.segment_sum(variates, self.donor_atom, rate.size) / rate
        weights = mass / self.own_group_sum(mass)
        mean_rate = self.own_group_sum(weights * rate)
        return weights, self.multiplicity @ jnp.log(mean_rate / rate)
