"""Values under an assay's limit that were left empty, and so pass for unmeasured."""

from typing import NamedTuple

import numpy as np

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.study.layouts.controls import contrast
from bayescc_jax.study.layouts.keys import Rows

_FEWEST_VALUES = 60
_FEWEST_DISTINCT = 8


class Edges(NamedTuple):
    """The shape of a distribution, in ratios of the distances between its percentiles.

    Attributes:
        lower: From the 1st to the 10th, over the 10th to the 50th. It is 0.82 for a normal distribution,
            0.45 once its lowest twentieth is cut off, and 0.28 without its lowest fifth.
        upper: The same at the other end.
        skew: From the 50th to the 90th, over the 10th to the 50th.
    """

    lower: float
    upper: float
    skew: float


def blank_below_limit(cohort: Cohort, column: int, due: Rows, subcohort: Rows | None) -> Rows | None:
    """A column's gaps in the rows due to be assayed, if its values stop short as they would at a limit.

    Some quantities have a sharp lower edge by nature, and assays also fail at random. So an edge counts if
    the gaps lie where low values are expected, or else if it is very sharp and the gaps could account for it.
    """
    measurements = cohort.measurements
    values = measurements.values[:, column]
    known = ~np.isnan(values)
    gaps = due & ~known
    if measurements.columns[column].levels or gaps.sum() < 5 or known.sum() < _FEWEST_VALUES:
        return None
    is_positive = values[known].min() > 0
    # On its own scale, any concentration seems to stop short near zero.
    scaled = np.log(values) if is_positive else values
    shape = _edges(scaled[known])
    if values[known].min() == 0 or shape is None:
        return None
    # The more values a limit has taken, the sharper the edge that it leaves.
    if shape.lower > (0.65 if gaps[due].mean() < 0.12 else 0.5):
        return None

    design = np.column_stack([cohort.event, measurements.predictors])
    design = (design - design[known].mean(axis=0)) / np.maximum(design[known].std(axis=0), 1e-100)
    expected = (
        design[due] @ np.linalg.lstsq(design[known], scaled[known] - scaled[known].mean(), rcond=1e-8)[0]
    )
    if contrast(gaps[due], -expected, np.empty((due.sum(), 0))) > (3 if shape.lower < 0.45 else 4):
        return gaps
    # Cases may lack few values even when the cohort lacks many, so only a subcohort can show too few gaps.
    are_many = subcohort is None or gaps[subcohort].mean() > 0.1
    is_natural = shape.upper < 0.45 or (shape.skew > 2.2 and not is_positive)
    return gaps if shape.lower < 0.36 and are_many and not is_natural else None


def _edges(values: np.ndarray) -> Edges | None:
    """None if the values are too coarse, or are heaped at the lowest, which shows that low ones were kept."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < _FEWEST_DISTINCT or counts[0] > max(3 * counts[1:3].max(), 0.02 * len(values)):
        return None
    # A rounded value stands for all those nearer to it than to its neighbours.
    middles = (distinct[1:] + distinct[:-1]) / 2
    bounds = np.concatenate([[2 * distinct[0] - middles[0]], middles, [2 * distinct[-1] - middles[-1]]])
    shares = np.append(0, counts.cumsum()) / len(values)
    low, lower, upper, high = np.diff(np.interp([0.01, 0.1, 0.5, 0.9, 0.99], shares, bounds))
    return Edges(low / lower, high / upper, upper / lower)
