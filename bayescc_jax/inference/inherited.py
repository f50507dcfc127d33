"""Draws that outlive their chains, because another version of the package made them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from bayescc_jax.inference.draws import Draws

_FEWEST_NEW_DRAWS = 1000


@dataclass(frozen=True)
class Inherited:
    """The first draws of one cohort's chains. New chains make the rest.

    Gamma is not among them, since its layout belongs to the version that drew it. So the new chains always
    make enough draws to stand alone for the imputation model, however few are owed.

    Attributes:
        draws: Each is (chains, draws, ...), padded past a chain's count.
        counts: How many draws each chain has.
    """

    draws: dict[str, np.ndarray]
    counts: Int[np.ndarray, " chains"]

    @classmethod
    def of(cls, waves: Sequence[Draws], chains: int) -> "Inherited":
        """From the draws of successive groups of chains, of which the last may be short or absent."""
        counts = np.zeros(chains, int)
        draws = {
            name: np.zeros((chains, *values.shape[2:]), values.dtype)
            for name, values in waves[0].items()
            if name != "gamma"
        }
        first = 0
        for wave in waves:
            size, count = wave["beta"][0, : chains - first].shape[:2]
            for name, values in draws.items():
                values[first : first + size, :count] = wave[name][0, :size]
            counts[first : first + size], first = count, first + size
        return cls(draws, counts)

    @property
    def beta(self) -> Float[np.ndarray, "chains draws terms"]:
        """That of the chains that got furthest."""
        return self.draws["beta"][self.counts == self.counts.max(), : self.counts.max()]

    def new_draws(self, wanted: int) -> int:
        """How many the new chains make, for a fit of `wanted` draws."""
        return min(wanted, max(wanted - int(self.counts.min()), _FEWEST_NEW_DRAWS))

    def followed_by(self, later: "Inherited") -> "Inherited":
        pairs = list(enumerate(zip(self.counts, later.counts, strict=True)))
        counts, draws = self.counts + later.counts, {}
        for name, values in self.draws.items():
            draws[name] = np.zeros((len(counts), counts.max(), *values.shape[2:]), values.dtype)
            for chain, (own, added) in pairs:
                draws[name][chain, :own] = values[chain, :own]
                draws[name][chain, own : own + added] = later.draws[name][chain, :added]
        return Inherited(draws, counts)

    def leading(self, new: Draws, wanted: int) -> Draws:
        """These draws and then the new ones, up to `wanted`, for the chains that have new ones."""
        whole, chains = self.followed_by(Inherited.of([new], len(self.counts))), new["beta"].shape[1]
        length = min(wanted, whole.counts[:chains].min())
        return {name: values[None, :chains, :length] for name, values in whole.draws.items()}

    def recentred(self, shift: Float[np.ndarray, " terms"]) -> "Inherited":
        """With the hazard of a row whose terms are greater by `shift`."""
        increments = self.draws["log_increments"]
        moved = (increments + (self.draws["beta"] @ shift)[..., None]).astype(increments.dtype)
        return Inherited(self.draws | {"log_increments": moved}, self.counts)
