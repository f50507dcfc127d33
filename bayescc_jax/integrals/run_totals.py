"""Moving the few directions that matter from the noise into the position."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from bayescc_jax.runtime.leaf import Leaf
from bayescc_jax.runtime.padding import pad


class RunTotals(eqx.Module):
    """The totals of runs of Exp(1) variates, as coordinates of the position.

    With strong effects and common events, the level of the hazard is tied to beta, and so are the
    bootstrap's weights. A run's total is a Gamma variate, independent of the shares within the run,
    so it can be split off exactly.

    Attributes:
        run: Each variate's run; one past the last in padding.
        length: How many each run has. An empty run counts as one, and changes nothing.
    """

    run: Int[Leaf, " variates"]
    length: Float[Leaf, " runs"]

    @classmethod
    def of(cls, run: Int[np.ndarray, " real"], runs: int, variates: int) -> "RunTotals":
        length = np.maximum(np.bincount(run, minlength=runs), 1).astype(float)
        return cls(pad(run.astype("int32"), variates, runs), length)

    def apply(
        self, variates: Float[Array, " variates"], coordinates: Float[Array, " runs"]
    ) -> tuple[Array, Array]:
        """Rescale each run to the total that its coordinate gives, and give the coordinates' log density."""
        length = self.length
        log_total = jnp.log(length) + coordinates / jnp.sqrt(length)
        total = jnp.exp(log_total)
        log_density = length * log_total - total - jax.lax.lgamma(length) - jnp.log(length) / 2
        drawn = jax.ops.segment_sum(variates, self.run, coordinates.size)
        return variates * (total / jnp.where(drawn > 0, drawn, 1))[self.run], log_density.sum()
