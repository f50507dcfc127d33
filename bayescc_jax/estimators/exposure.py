"""When the people with unmeasured values are at risk, strand by strand (see `cohort.strands`)."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from bayescc_jax.cox.timeline import Cells, collect, deposit
from bayescc_jax.runtime.leaf import Leaf


class FurtherSpells(eqx.Module):
    """The spells that do not lead their strand. Padding lies in the empty cell.

    Attributes:
        strand: Each one's place in the flattened (strands, rows).
        difference: Its terms less those of the leading spell. Only cheap terms differ.
    """

    cells: Cells
    strand: Int[Leaf, " spells"]
    difference: Float[Leaf, "terms spells"]

    def relative_risk(self, beta: Float[Array, " terms"]) -> Float[Array, " spells"]:
        return jnp.exp(beta.astype(self.difference.dtype) @ self.difference)


class Exposure(eqx.Module):
    """Moves risks from strands to the timeline's table, and hazards back. One strand each has no axis.

    Attributes:
        cells: Of each strand's leading spell. Padding lies in the empty cell.
        further: None if each strand is one spell.
    """

    cells: Int[Leaf, "pieces *strands rows"]
    further: FurtherSpells | None

    def deposit(
        self, table: Array, beta: Array, risk: Float[Array, "*strands rows"]
    ) -> Float[Array, " cells"]:
        """Add every spell's relative risk to the table, given those of the leading spells."""
        table = deposit(table, self.cells, risk)
        if (further := self.further) is None:
            return table
        return deposit(table, further.cells, risk.ravel()[further.strand] * further.relative_risk(beta))

    def hazard(self, table: Float[Array, " cells"], beta: Array) -> Float[Array, "*strands rows"]:
        """Each strand's cumulative hazard, per unit of its leading spell's relative risk."""
        hazard = collect(table, self.cells)
        if (further := self.further) is None:
            return hazard
        by_spell = collect(table, further.cells) * further.relative_risk(beta)
        return hazard + jax.ops.segment_sum(by_spell, further.strand, hazard.size).reshape(hazard.shape)
