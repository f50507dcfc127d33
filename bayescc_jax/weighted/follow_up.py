"""Follow-up as ranges of event times, and sums over those ranges in NumPy."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int


class FollowUp(NamedTuple):
    """Row i is at risk at the distinct event times `start[i] <= k < stop[i]`, of which there are `times`.

    Times are numbered through the strata in turn. A case's own time is `stop - 1`.
    """

    start: Int[np.ndarray, " rows"]
    stop: Int[np.ndarray, " rows"]
    times: int

    @classmethod
    def from_times(
        cls,
        entry: Float[np.ndarray, " rows"] | None,
        time: Float[np.ndarray, " rows"],
        event: Bool[np.ndarray, " rows"],
        stratum: Int[np.ndarray, " rows"],
    ) -> "FollowUp":
        """Risk sets are (entry, time] within a stratum. With no entry, a row is at risk from the start."""
        grid = np.unique(time[event])
        base = stratum.astype(np.int64) * (len(grid) + 1)
        exits = base + grid.searchsorted(time, "right")
        entries = base if entry is None else base + grid.searchsorted(entry, "right")
        keys = np.unique(exits[event])
        return cls(keys.searchsorted(entries, "right"), keys.searchsorted(exits, "right"), len(keys))


class RangeSums:
    """Sums over ranges by additions alone, in O(rows + times log times).

    The difference of two cumulative sums would cancel when one relative risk is huge. So a range is
    cut at its dyadic midpoint into the tail of one block and the head of the next, and the blocks of
    each width are accumulated separately.
    """

    def __init__(self, follow_up: FollowUp) -> None:
        self._times, self._rows = follow_up.times, len(follow_up.start)
        depth = max(follow_up.times - 1, 0).bit_length()
        self._size = 1 << depth
        rows = np.flatnonzero(follow_up.start < follow_up.stop)
        first, last = follow_up.start[rows], follow_up.stop[rows] - 1
        # A range that starts at zero is the head of the one widest block, and needs no cut.
        level = np.where(first == 0, depth, np.maximum(np.frexp(first ^ last)[1] - 1, 0))
        cut = (first > 0) & (first < last)
        kinds, layer = np.unique(np.concatenate([2 * level, 2 * level[cut] + 1]), return_inverse=True)
        self._layers = [(1 << (kind // 2), kind % 2 == 0) for kind in kinds.tolist()]
        self._owner = np.concatenate([rows, rows[cut]])
        self._cell = layer * self._size + np.concatenate([last, first[cut]])

    def over_rows(self, values: Float[np.ndarray, "columns rows"]) -> Float[np.ndarray, "columns times"]:
        """At each event time, the sum over the rows at risk."""
        cells = len(self._layers) * self._size
        totals = np.zeros((len(values), self._size))
        table = sum_by(self._cell, values.take(self._owner, axis=1), cells)
        for layer, (width, is_head) in enumerate(self._layers):
            totals += _accumulate(table[:, layer * self._size : (layer + 1) * self._size], width, is_head)
        return totals[:, : self._times]

    def over_times(self, values: Float[np.ndarray, "columns times"]) -> Float[np.ndarray, "columns rows"]:
        """For each row, the sum over the event times at which it is at risk."""
        if not self._layers:
            return np.zeros((len(values), self._rows))
        padded = np.zeros((len(values), self._size))
        padded[:, : self._times] = values
        table = np.hstack([_accumulate(padded, width, not is_head) for width, is_head in self._layers])
        return sum_by(self._owner, table.take(self._cell, axis=1), self._rows)


def sum_by(
    group: Int[np.ndarray, " items"], values: Float[np.ndarray, "columns items"], groups: int
) -> Float[np.ndarray, "columns groups"]:
    """Each column's total in each group."""
    cells = group + groups * np.arange(len(values))[:, None]
    return np.bincount(cells.ravel(), values.ravel(), len(values) * groups).reshape(len(values), groups)


def _accumulate(values: np.ndarray, width: int, backwards: bool) -> np.ndarray:
    order = slice(None, None, -1 if backwards else 1)
    return (
        values.reshape(len(values), -1, width)[..., order].cumsum(axis=-1)[..., order].reshape(values.shape)
    )
