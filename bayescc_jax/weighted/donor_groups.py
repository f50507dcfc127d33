"""The groups within which the nonparametric estimator gives the expensive columns one distribution."""

import numpy as np
from jaxtyping import Float, Int

from bayescc_jax.errors import DataError
from bayescc_jax.weighted.sample import Sample

_MOST_VALUES = 10  # of a column that counts as discrete
_FEWEST_MEASURED = 5  # non-cases, in a group that has rows to impute
_SIGNIFICANCE = 1e-3


def choose_donor_groups(sample: Sample) -> tuple[Int[np.ndarray, " rows"], tuple[str, ...], tuple[str, ...]]:
    """Cross the sampling strata with each discrete predictor in turn, unless a group would be too thin.

    Returns:
        Each row's group, notes on what is assumed, and doubts where the measured rows contradict it.
    """
    group, measurements = sample.stratum, sample.cohort.measurements
    if sample.measured.all():
        return group, (), ()
    donors = sample.measured & ~sample.cohort.event
    if _fewest_donors(sample, group) == 0:
        raise DataError(
            "method='npmle' needs measured non-cases in every sampling stratum that has unmeasured rows. "
            "Merge the strata that have none with similar ones."
        )
    within, ignored = ["the sampling strata"] if group.any() else [], {}
    for name, column in zip(measurements.predictor_names, measurements.predictors.T, strict=True):
        values, codes = np.unique(column, return_inverse=True)
        finer = np.unique(group * len(values) + codes, return_inverse=True)[1]
        if finer.max() == group.max():
            continue
        if len(values) <= _MOST_VALUES and _fewest_donors(sample, finer) >= _FEWEST_MEASURED:
            group = finer
            within.append(name)
        else:
            ignored[name] = column

    notes = [f"The expensive columns have a distribution in each level of {', '.join(within)}."] * bool(
        within
    )
    notes += [f"The expensive columns are taken to be independent of {', '.join(ignored)}."] * bool(ignored)
    values = measurements.values[donors]
    values = values[:, ~np.isnan(values).any(axis=0)]
    related = [name for name, column in ignored.items() if _related(column[donors], values, group[donors])]
    doubt = (
        f"method='npmle' takes the expensive columns to be independent of {', '.join(related)}, but in the "
        "measured non-cases they are not, so the estimate may be biased. Name a grouped copy of each as an "
        "auxiliary, or choose another method."
    )
    return group, tuple(notes), (doubt,) if related else ()


def _fewest_donors(sample: Sample, group: Int[np.ndarray, " rows"]) -> float:
    return np.bincount(group, sample.measured & ~sample.cohort.event)[group[~sample.measured]].min()


def _related(
    column: Float[np.ndarray, " rows"],
    values: Float[np.ndarray, "rows columns"],
    group: Int[np.ndarray, " rows"],
) -> bool:
    """Whether the column is correlated with any of the values within groups, by Bonferroni's bound."""
    from scipy.special import betainc

    freedom = len(group) - len(np.unique(group)) - 1
    if freedom < 1 or values.size == 0:
        return False
    counts = np.bincount(group)[group]
    centred = np.array([part - np.bincount(group, part)[group] / counts for part in (column, *values.T)])
    squares = (centred**2).sum(axis=1)
    explained = (centred[1:] @ centred[0]) ** 2 / np.maximum(squares[0] * squares[1:], np.finfo(float).tiny)
    return bool(betainc(freedom / 2, 0.5, max(1 - explained.max(), 0)) < _SIGNIFICANCE / len(explained))
