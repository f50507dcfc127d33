"""The events, and the rows that are measured in full."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from bayescc_jax.cox.timeline import Cells, Timeline, deposit
from bayescc_jax.runtime.leaf import Leaf


class MeasuredRows(eqx.Module):
    """The part of the partial likelihood that needs no imputation.

    Attributes:
        design: Centred. Padding is zero, and lies in the empty cell.
        case_total: The sum of the design over measured cases.
        deaths: The events in each slot, measured or not.
    """

    design: Float[Leaf, "terms rows"]
    cells: Cells
    case_total: Float[Leaf, " terms"]
    deaths: Float[Leaf, " slots"]
    timeline: Timeline

    def risk_table(self, beta: Float[Array, " terms"]) -> Float[Array, " cells"]:
        """These rows' relative risks, deposited in the timeline's table."""
        risk = jnp.exp(beta.astype(self.design.dtype) @ self.design)
        return deposit(self.timeline.empty_table(beta.dtype), self.cells, risk)
