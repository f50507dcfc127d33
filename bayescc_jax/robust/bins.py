"""One expensive column's measured values, sorted into narrow bins."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import ndtri

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.cohort.expression import Cheap, Expression, columns_in, evaluate, is_comparison, nodes_of

WIDTH = 0.27
"""Of a bin, in normal scores. The outermost bins then hold one value each."""
_SPIKE = 0.2  # A bin with this share of the values holds a floor or a run of zeros.
_COMMON_LIMITS = 0.9


@dataclass(frozen=True)
class Donors:
    """The values that an unmeasured person can be given: those measured in others, in ascending order.

    Values below an assay's limit are not known. They and all else up to `floor` make the first bin.

    Attributes:
        starts: Each bin's first donor, and then the number of donors.
        summaries: What stands for a donor in a regression: its normal score, or indicators of its level.
        own: Each person's own place among the donors; -1 if the bin is not known.
        ceiling: The last bin that each person can be in.
        floor: None if no value is below a limit.
    """

    values: Float[np.ndarray, " donors"]
    starts: Int[np.ndarray, " edges"]
    summaries: Float[np.ndarray, "summaries donors"]
    own: Int[np.ndarray, " people"]
    ceiling: Int[np.ndarray, " people"]
    floor: float | None
    is_discrete: bool

    @classmethod
    def of(cls, cohort: Cohort, column: int) -> "Donors":
        measurements = cohort.measurements
        values, is_below = measurements.values[:, column].copy(), measurements.is_below_limit[:, column]
        limits = np.full(len(values), np.inf)
        floor = None
        if measurements.limits is not None and is_below.any():
            # A few high limits, as for diluted samples, should not swallow the exact values below them.
            limits[is_below] = measurements.limits[is_below, column]
            floor = float(np.quantile(limits[is_below], _COMMON_LIMITS, method="higher"))
            values[(limits <= floor) | (values <= floor)] = floor

        known = np.flatnonzero(~np.isnan(values))
        known = known[np.argsort(values[known], kind="stable")]
        own, ordered = np.full(len(values), -1), values[known]
        own[known] = np.arange(len(known))
        distinct, firsts, counts = np.unique(ordered, return_index=True, return_counts=True)
        scores = ndtri((firsts + counts / 2) / len(known))
        is_discrete = measurements.columns[column].levels is not None or len(distinct) <= 2
        if is_discrete:
            is_edge = np.ones(len(distinct) - 1, bool)
            summaries = np.delete(np.eye(len(distinct)), counts.argmax(), axis=0) * 2
            summaries -= summaries @ counts[:, None] / len(known)
        else:
            is_edge = (np.diff(np.round(scores / WIDTH)) > 0) | _jumps(cohort, column, distinct)
            is_edge[0] |= floor is not None
            summaries = scores[None]
        starts = np.concatenate([[0], firsts[1:][is_edge], [len(known)]])
        ceiling = np.maximum(np.searchsorted(ordered[starts[:-1]], limits, side="right") - 1, 0)
        return cls(ordered, starts, np.repeat(summaries, counts, axis=1), own, ceiling, floor, is_discrete)

    @cached_property
    def counts(self) -> Int[np.ndarray, " bins"]:
        return np.diff(self.starts)

    @cached_property
    def bin(self) -> Int[np.ndarray, " donors"]:
        return np.repeat(np.arange(len(self.counts)), self.counts)

    def by_bin(self, values: Float[np.ndarray, "curves donors"]) -> Float[np.ndarray, "curves bins"]:
        """The mean in each bin."""
        return np.add.reduceat(values, self.starts[:-1], axis=-1) / self.counts

    def spikes(self) -> Float[np.ndarray, "spikes bins"]:
        """Indicators of bins so full that they may be a group apart, such as non-drinkers."""
        is_spike = (self.counts > _SPIKE * len(self.values)) & (not self.is_discrete)
        is_spike[0] |= self.floor is not None and not self.is_discrete
        return np.eye(len(self.counts))[is_spike]

    def shape(self, feature: Expression, column: int) -> Float[np.ndarray, " bins"] | None:
        """A feature of this column alone, standardised. None if it is not one, or does not vary."""
        if not reads_only(feature, column):
            return None
        with np.errstate(all="ignore"):
            values = evaluate(feature, {column: self.values}, [], np)
        if not np.isfinite(values).all() or np.ptp(values) == 0:
            return None
        return self.by_bin((values - values.mean()) / values.std())


def has_jump(expression: Expression) -> bool:
    return any(map(is_comparison, nodes_of(expression)))


def reads_only(expression: Expression, column: int) -> bool:
    return columns_in(expression) == {column} and not any(isinstance(n, Cheap) for n in nodes_of(expression))


def _jumps(cohort: Cohort, column: int, distinct: Float[np.ndarray, " values"]) -> Bool[np.ndarray, " gaps"]:
    """Whether a comparison in the formula tells each value from the next."""
    found = np.zeros(len(distinct) - 1, bool)
    for node in {node for feature in cohort.features if feature is not None for node in nodes_of(feature)}:
        if is_comparison(node) and reads_only(node, column):
            with np.errstate(all="ignore"):
                found |= np.diff(evaluate(node, {column: distinct}, [], np)) != 0
    return found
