"""The kept draws, in memory that does not grow with the cohort."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from bayescc_jax.estimators.base import Estimator
from bayescc_jax.estimators.problem import Problem
from bayescc_jax.inference.transitions import Trace

Draws = dict[str, np.ndarray]
"""What is kept of each draw, by name, as (cohorts, chains, draws, ...)."""

_VALUES_PER_DRAW = 8192
"""The most hazard increments, and the most of gamma's numbers, kept for a draw of all chains."""


@dataclass(frozen=True)
class Layout:
    """How the two large parts of a draw are kept.

    Attributes:
        bin_starts: The first slot of each bin in which the hazard's jumps are summed. With few enough
            slots, each is its own bin. None keeps neither the hazard nor gamma.
        gamma_stride: Gamma is kept at every such draw.
    """

    bin_starts: np.ndarray | None
    gamma_stride: int = 1

    @classmethod
    def of(cls, slot_stratum: np.ndarray, gamma_size: int, chains: int) -> "Layout":
        slots = slot_stratum.size
        bins = min(slots, max(_VALUES_PER_DRAW // chains, 32))
        starts = np.union1d(
            np.arange(bins) * slots // bins, np.flatnonzero(np.diff(slot_stratum, prepend=-1))
        )
        return cls(starts, max(math.ceil(gamma_size * chains / _VALUES_PER_DRAW), 1))

    @classmethod
    def for_estimator(cls, problem: Problem, estimator: Estimator, chains: int) -> "Layout":
        return cls.of(problem.slots[1], estimator.route.gamma_size if estimator.route else 0, chains)

    def kept(self, trace: Trace, first: int) -> Draws:
        """What is kept of a block that starts at draw `first`."""
        kept = {name: getattr(trace, name) for name in ("log_density", "acceptance", "moved", "failures")}
        kept |= {"beta": trace.draw.beta, "log_prior": trace.draw.log_prior}
        if self.bin_starts is not None:
            with np.errstate(divide="ignore"):
                increments = np.log(np.add.reduceat(trace.draw.jumps, self.bin_starts, axis=-1))
            kept["log_increments"] = increments.astype("float32")
            kept["gamma"] = trace.draw.gamma[:, :, -first % self.gamma_stride :: self.gamma_stride]
        # Copies, since a view would hold on to the whole block.
        return {name: np.array(values) for name, values in kept.items()}

    def shares(self, jumps: Float[np.ndarray, " slots"]) -> tuple[np.ndarray, Float[np.ndarray, " slots"]]:
        """Each slot's bin, and its share of the bin's hazard according to these jumps."""
        assert self.bin_starts is not None
        bins = np.searchsorted(self.bin_starts, np.arange(jumps.size), side="right") - 1
        return bins, jumps / np.bincount(bins, jumps)[bins]


def joined(parts: Sequence[Draws], axis: int) -> Draws:
    """Join blocks (axis 2) or groups of chains (axis 1)."""
    if len(parts) == 1:
        return parts[0]
    return {name: np.concatenate([part[name] for part in parts], axis=axis) for name in parts[0]}
