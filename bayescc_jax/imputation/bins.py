"""One column's values cut into bins that are equally wide in normal score, each standing at its mean."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import ndtr, ndtri

MOST_LIMITS_AS_EDGES = 4
"""Rarer limits fall inside a bin, which then counts as below them if its value is."""


@dataclass(frozen=True)
class Bins:
    """Bins in ascending order. Each holds the values above the last one's edge, up to and including its own.

    Attributes:
        edge: The last is infinite.
        value: Where each bin stands.
        score: Its mean normal score.
        share: Its share of the assayed values.
        unseen: How many bins lie under every limit, so that their values and shares are extrapolated.
    """

    edge: Float[np.ndarray, " bins"]
    value: Float[np.ndarray, " bins"]
    score: Float[np.ndarray, " bins"]
    share: Float[np.ndarray, " bins"]
    unseen: int = 0

    def __len__(self) -> int:
        return len(self.edge)

    def holding(self, values: Float[np.ndarray, " rows"]) -> Int[np.ndarray, " rows"]:
        """The bin of each value, or -1 for NaN."""
        return np.where(np.isnan(values), -1, np.searchsorted(self.edge, values))

    def possible(
        self, values: Float[np.ndarray, " rows"], limits: Float[np.ndarray, " rows"] | None = None
    ) -> Bool[np.ndarray, "rows bins"]:
        """Where each row may be: in one bin if measured, in those up to its limit, or anywhere."""
        index, own = np.arange(len(self)), self.holding(values)[:, None]
        possible = (own < 0) | (own == index)
        if limits is not None:
            possible &= (own >= 0) | ~(self.value > limits[:, None]) | (index == 0)
        return possible


def bins_of_levels(values: Float[np.ndarray, " rows"], levels: Sequence[float]) -> Bins:
    """A bin for each level of a binary or categorical column."""
    value = np.asarray(levels, float)
    count = (values[:, None] == value).sum(axis=0) + 0.5
    share = count / count.sum()
    return Bins(np.append(value[:-1], np.inf), value, _mean_scores(share), share)


def cut_into_bins(
    values: Float[np.ndarray, " rows"],
    limits: Float[np.ndarray, " rows"] | None = None,
    cuts: Sequence[float] = (),
    count: int = 24,
    floor: float | None = None,
) -> Bins:
    """At most `count + len(cuts)` bins. Tied values share a bin, and empty bins are left out.

    Args:
        values: NaN unless measured exactly. At least two must differ.
        limits: NaN unless a value is only known to be at or below it. The commonest are edges.
        cuts: More edges. A value equal to a cut goes below it; `np.nextafter(cut, -np.inf)` puts it above.
        count: How many bins to aim for.
        floor: If given, means are taken and the tail is extrapolated on the scale of log(value - floor).
    """
    distinct, ties = np.unique(values[~np.isnan(values)], return_counts=True)
    below = np.sort(limits[~np.isnan(limits)]) if limits is not None else np.empty(0)
    mass, unseen_mass = _masses(distinct, ties, below)
    score = ndtri(unseen_mass + np.cumsum(mass) - mass / 2)

    # The lowest limit comes first, since it bounds the unseen bins.
    limit_values, limit_ties = np.unique(below, return_counts=True)
    limit_ties[:1] = len(below)
    limit_edges = limit_values[np.argsort(-limit_ties, kind="stable")[:MOST_LIMITS_AS_EDGES]]
    spare = count - len(limit_edges)
    unseen = max(spare // 3, 1) if unseen_mass else 0
    regular = np.linspace(score[0], score[-1], spare - unseen + 1)[1:-1]
    band = np.searchsorted(regular, score) + np.searchsorted(np.sort([*cuts, *limit_edges]), distinct)
    first = np.flatnonzero(np.diff(band, prepend=-1) | (len(distinct) <= spare - unseen))
    top = distinct[np.append(first[1:], len(distinct)) - 1]
    share = np.add.reduceat(mass, first)
    mean = np.add.reduceat(mass * (distinct if floor is None else np.log(distinct - floor)), first) / share
    value = np.clip(mean if floor is None else floor + np.exp(mean), distinct[first], top)
    edge = np.append(top[:-1], np.inf)
    for cut in (*cuts, *limit_edges):
        edge[:-1] = np.where((top[:-1] <= cut) & (cut < distinct[first[1:]]), cut, edge[:-1])
    if not unseen:
        return Bins(edge, value, _mean_scores(share), share)

    tail = _LowerTail.fit(distinct, score, mass, below[0], float(ndtri(unseen_mass)), floor)
    lowest = min(tail.score - 1.5, -2.0)
    inner = [tail.score_of(cut) for cut in cuts if tail.floor < cut < tail.limit]
    ends = np.unique([*np.linspace(tail.score, lowest, unseen), *np.maximum(inner, -6.0)])
    share = np.concatenate([np.diff(ndtr(ends), prepend=0), share])
    kept = share > 1e-12
    ends, share = ends[kept[: len(ends)]], share[kept]
    score = _mean_scores(share)
    return Bins(
        np.concatenate([tail.value_at(ends[:-1]), [tail.limit], edge]),
        np.concatenate([np.minimum(tail.value_at(score[: len(ends)]), tail.limit), value]),
        score,
        share,
        len(ends),
    )


@dataclass(frozen=True)
class _LowerTail:
    """Values under the lowest limit, as a normal or, if `floor` is finite, a log-normal tail above it."""

    limit: float
    score: float
    floor: float
    slope: float

    @classmethod
    def fit(
        cls,
        values: np.ndarray,
        scores: np.ndarray,
        mass: np.ndarray,
        limit: float,
        score: float,
        floor: float | None,
    ) -> "_LowerTail":
        """Continue the normal quantile plot of the measured values, on the scale where it is straighter."""
        run, tails = scores - score, []
        # The highest values say little about the lowest, and are mostly those of cases.
        near = mass * (np.cumsum(mass) - mass < 0.8 * mass.sum())
        for bound in [floor] if floor is not None else [0.0, -np.inf] if limit > 0 else [-np.inf]:
            rise = values - limit if bound == -np.inf else np.log((values - bound) / (limit - bound))
            straightness = (mass * rise) @ run / np.sqrt(mass @ rise**2)
            weight = near if (near * rise).any() else mass
            tails.append((straightness, cls(limit, score, bound, (weight * rise) @ run / (weight @ run**2))))
        return max(tails, key=lambda pair: pair[0])[1]

    def value_at(self, scores: np.ndarray) -> np.ndarray:
        rise = self.slope * (scores - self.score)
        if self.floor == -np.inf:
            return self.limit + rise
        return self.floor + (self.limit - self.floor) * np.exp(rise)

    def score_of(self, value: float) -> float:
        if self.floor == -np.inf:
            return self.score + (value - self.limit) / self.slope
        return self.score + np.log((value - self.floor) / (self.limit - self.floor)) / self.slope


def _masses(distinct: np.ndarray, ties: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, float]:
    """Kaplan and Meier's estimate, run downwards: the mass of each value, and what is left under them all."""
    # A limit equal to a measured value counts as just under it.
    at_or_below = np.cumsum(ties) + np.searchsorted(limits, distinct, side="right")
    under = np.cumprod((1 - ties / at_or_below)[::-1])[::-1]
    return np.diff(under, append=1.0), float(under[0])


def _mean_scores(share: np.ndarray) -> np.ndarray:
    """The mean of a standard normal over each of the consecutive stretches that have these probabilities."""
    ends = ndtri(np.concatenate([[0], np.cumsum(share)[:-1], [1]]))
    return -np.diff(np.exp(-(ends**2) / 2)) / np.sqrt(2 * np.pi) / share
