"""Sums over risk sets in NumPy, for code that runs on the host. `timeline` has them for compiled code."""

import numpy as np
from jaxtyping import Bool, Float, Int

from bayescc_jax.cox.risk_sets import RiskSets


class RiskSums:
    """Sums between rows and event times by additions alone, in O(rows + slots log slots).

    The difference of two cumulative sums would cancel when one relative risk is huge. So a row's range
    of event times is cut at its dyadic midpoint into the tail of one block and the head of the next, and
    the blocks of each width are accumulated separately.

    Attributes:
        start: Row i is at risk in the slots `start[i] <= k < stop[i]`.
        stop: A case's own slot is `stop - 1`.
        slots: How many distinct event times there are, numbered by stratum and then by time.
    """

    @classmethod
    def from_times(
        cls,
        time: Float[np.ndarray, " rows"],
        event: Bool[np.ndarray, " rows"],
        entry: Float[np.ndarray, " rows"] | None = None,
        strata: Int[np.ndarray, " rows"] | None = None,
    ) -> "RiskSums":
        """The sums over the risk sets of `RiskSets.from_times`."""
        risk = RiskSets.from_times(time, event, entry, strata)
        return cls(risk.start, risk.stop, risk.timeline.slots)

    def __init__(self, start: Int[np.ndarray, " rows"], stop: Int[np.ndarray, " rows"], slots: int) -> None:
        self.start, self.stop, self.slots = start.astype(np.intp), stop.astype(np.intp), slots
        depth = max(slots - 1, 0).bit_length()
        self._size = 1 << depth
        rows = np.flatnonzero(start < stop)
        first, last = self.start[rows], self.stop[rows] - 1
        # A range that starts at zero is the head of the one widest block, and needs no cut.
        level = np.where(first == 0, depth, np.maximum(np.frexp(first ^ last)[1] - 1, 0))
        cut = (first > 0) & (first < last)
        kinds, layer = np.unique(np.concatenate([2 * level, 2 * level[cut] + 1]), return_inverse=True)
        self._layers = [(1 << (kind // 2), kind % 2 == 0) for kind in kinds.tolist()]
        self._owner = np.concatenate([rows, rows[cut]])
        self._cell = layer * self._size + np.concatenate([last, first[cut]])

    def over_rows(self, values: Float[np.ndarray, "columns rows"]) -> Float[np.ndarray, "columns slots"]:
        """At each event time, the sum over the rows at risk."""
        cells = len(self._layers) * self._size
        totals = np.zeros((len(values), self._size))
        table = sum_by(self._cell, values.take(self._owner, axis=1), cells)
        for layer, (width, is_head) in enumerate(self._layers):
            totals += _accumulate(table[:, layer * self._size : (layer + 1) * self._size], width, is_head)
        return totals[:, : self.slots]

    def over_times(self, values: Float[np.ndarray, "columns slots"]) -> Float[np.ndarray, "columns rows"]:
        """For each row, the sum over the event times at which it is at risk."""
        if not self._layers:
            return np.zeros((len(values), len(self.start)))
        padded = np.zeros((len(values), self._size))
        padded[:, : self.slots] = values
        table = np.hstack([_accumulate(padded, width, not is_head) for width, is_head in self._layers])
        return sum_by(self._owner, table.take(self._cell, axis=1), len(self.start))


def sum_by(
    group: Int[np.ndarray, " items"], values: Float[np.ndarray, "columns items"], groups: int
) -> Float[np.ndarray, "columns groups"]:
    """Each column's total in each group."""
    cells = group + groups * np.arange(len(values))[:, None]
    return np.bincount(cells.ravel(), values.ravel(), len(values) * groups).reshape(len(values), groups)


def _accumulate(values: np.ndarray, width: int, backwards: bool) -> np.ndarray:
    order = slice(None, None, -1 if backwards else 1)
    blocks = values.reshape(len(values), values.shape[1] // width, width)
    return blocks[..., order].cumsum(axis=-1)[..., order].reshape(values.shape)
