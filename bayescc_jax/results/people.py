"""A study's people as the checks and tables read them: their covariates, and the sample that was measured."""

import numpy as np
from jaxtyping import Float, Int

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.formula.columns import Columns, Report
from bayescc_jax.formula.trees import variables_in
from bayescc_jax.formula.variables import learn_column
from bayescc_jax.study.study import Study


def first_spells(cohort: Cohort) -> Int[np.ndarray, " people"]:
    order = np.lexsort((cohort.time, cohort.person))
    return order[np.unique(cohort.person[order], return_index=True)[1]]


def first_entry(study: Study) -> Float[np.ndarray, " people"]:
    """When each person's follow-up began. Without late entry that is zero, unless some time is earlier."""
    entry, origin = study.sampling.entry, min(study.cohort.time.min(), 0.0)
    return np.full(study.cohort.people, origin) if entry is None else np.nan_to_num(entry, neginf=origin)


def covariates(study: Study) -> dict[str, Float[np.ndarray, " spells"]]:
    """The columns that the terms read, coded as the encoding's variables are. NaN unless known exactly."""
    cohort, encoding, columns, found = study.cohort, study.encoding, Columns(study.table, Report()), {}
    for slot in sorted(frozenset().union(*map(variables_in, encoding.expressions))):
        if (name := encoding.variables[slot].name) in study.expensive:
            found[name] = cohort.measurements.values[cohort.person, study.expensive.index(name)]
        elif name in study.table and not encoding.variables[slot].computed:
            found[name] = learn_column(columns, name)[1][study.row_of_spell]
    return found


def design_weights(study: Study, column: str | None = None) -> Float[np.ndarray, " people"]:
    """How many of the cohort each person who was assayed for a column stands for; zero for the others.

    By default the column is the scarcest of those that anyone was assayed for.
    """
    assayed = dict(zip(study.expensive, study.cohort.measurements.assayed.T, strict=True))
    everyone = np.ones(study.cohort.people, bool)
    if column is None:
        known = min(filter(np.any, assayed.values()), key=np.count_nonzero, default=everyone)
    else:
        known = assayed.get(column, everyone)
    return 1.0 * known if known.all() or not known.any() else study.sampling.represent(known).weights


def rankable(study: Study, column: int) -> Float[np.ndarray, " people"]:
    """An expensive column in which values below a limit tie for the lowest, as do those never assayed."""
    measurements = study.cohort.measurements
    values = np.where(measurements.is_below_limit[:, column], np.nan, measurements.at_limits[:, column])
    return np.nan_to_num(values, nan=np.fmin.reduce(measurements.at_limits[:, column]))


def weighted_ranks(values: Float[np.ndarray, " rows"], weights: np.ndarray) -> Float[np.ndarray, " rows"]:
    """The share of the weight below each value, with half of that which ties with it."""
    level = np.unique(values, return_inverse=True)[1]
    mass = np.bincount(level, weights)
    return ((mass.cumsum() - mass / 2) / mass.sum())[level]
