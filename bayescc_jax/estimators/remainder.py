"""What is left over when a few hundred people stand in for all those with nothing measured."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from bayescc_jax.runtime.leaf import Leaf


class Remainder(eqx.Module):
    """The whole cohort's log likelihood less the stand-ins', to second order in the parameters.

    Attributes:
        origin: The parameters at which it is expanded.
        log_jump_ratio: The whole cohort's baseline hazard over the stand-ins', at each event time.
        log_jump_slopes: The derivatives of that.
        vacant: One at the event times when no stand-in and no measured person is at risk. It is the relative
            risk of an imagined person, who keeps the risk set from being empty.
    """

    origin: Float[Leaf, " parameters"]
    value: Float[Leaf, ""]
    gradient: Float[Leaf, " parameters"]
    curvature: Float[Leaf, "parameters parameters"]
    log_jump_ratio: Float[Leaf, " slots"]
    log_jump_slopes: Float[Leaf, "parameters slots"]
    vacant: Float[Leaf, " slots"]

    @classmethod
    def linear(
        cls, gradient: Float[np.ndarray, " parameters"], vacant: Bool[np.ndarray, " slots"]
    ) -> "Remainder":
        """One with a gradient alone, from zero."""
        size = gradient.size
        return cls(
            origin=np.zeros(size),
            value=np.zeros(()),
            gradient=gradient,
            curvature=np.zeros((size, size)),
            log_jump_ratio=np.zeros(vacant.size),
            log_jump_slopes=np.zeros((size, vacant.size)),
            vacant=vacant.astype(float),
        )

    def __call__(self, parameters: Float[Array, " parameters"], jumps: Float[Array, " slots"]) -> Array:
        step = parameters - self.origin
        return self.value + step @ (self.gradient + self.curvature @ step / 2) - jumps @ self.vacant

    def jump_ratios(self, parameters: Float[Array, " parameters"]) -> Float[Array, " slots"]:
        return jnp.exp(self.log_jump_ratio + (parameters - self.origin) @ self.log_jump_slopes)
