"""A study seen by person, and the weights by which the measured stand for the whole cohort."""

import numpy as np
from jaxtyping import Bool, Float, Int

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.cox.sums import RiskSums
from bayescc_jax.formula.columns import Columns, Report
from bayescc_jax.formula.trees import variables_in
from bayescc_jax.formula.variables import learn_column
from bayescc_jax.study.study import Study

_CLEAR_SELECTION = 3.5
"""The z beyond which a known quantity is taken to have driven who was measured."""
_NEWTON_STEPS = 12


def end_spells(cohort: Cohort) -> tuple[Int[np.ndarray, " people"], Int[np.ndarray, " people"]]:
    """Each person's first spell, and their last."""
    order, counts = np.lexsort((cohort.time, cohort.person)), np.bincount(cohort.person)
    return order[counts.cumsum() - counts], order[counts.cumsum() - 1]


def first_entry(cohort: Cohort) -> Float[np.ndarray, " people"]:
    """When each person's follow-up began. Without late entry that is zero, unless some time is earlier."""
    origin = min(cohort.time.min(), 0.0)
    if cohort.entry is None:
        return np.full(cohort.people, origin)
    return np.nan_to_num(cohort.entry[end_spells(cohort)[0]], neginf=origin)


def outcomes(cohort: Cohort) -> Int[np.ndarray, " people"]:
    """The number of the cause that ended each person's follow-up, or -1 for censoring."""
    found = np.full(cohort.people, -1)
    for cause, ends in enumerate([cohort.event, *(ends for _, ends in cohort.competing)]):
        found[cohort.person[ends]] = cause
    return found


def covariates(study: Study) -> dict[str, Float[np.ndarray, " spells"]]:
    """The columns that the terms read, coded as the encoding's variables are. NaN unless known exactly."""
    cohort, encoding, columns = study.cohort, study.encoding, Columns(study.table, Report())
    rows, found = getattr(study, "row_of_spell", slice(None)), {}
    for slot in sorted(frozenset().union(*map(variables_in, encoding.expressions))):
        if (name := encoding.variables[slot].name) in study.expensive:
            found[name] = cohort.measurements.values[cohort.person, study.expensive.index(name)]
        elif name in study.table and not encoding.variables[slot].computed:
            found[name] = learn_column(columns, name)[1][rows]
    return found


def measured_sample(study: Study) -> Float[np.ndarray, " people"]:
    """Design weights for the people assayed for the scarcest expensive column that anyone was assayed for."""
    assayed = [each for each in study.cohort.measurements.assayed.T if each.any()]
    return design_weights(study, min(assayed, key=np.sum, default=np.ones(study.cohort.people, bool)))


def design_weights(study: Study, known: Bool[np.ndarray, " people"]) -> Float[np.ndarray, " people"]:
    """How many people each of the `known` stands for; zero for the others.

    The chance of being known is estimated apart for each outcome and sampling stratum. Within these it may
    depend on the cheap predictors, and on time at risk as it does for the controls of a nested sample.
    """
    cohort, weights = study.cohort, known.astype(float)
    if known.all():
        return weights
    sums = RiskSums.from_times(cohort.time, cohort.event, cohort.entry, cohort.stratum)
    deaths = np.bincount(sums.stop[cohort.event] - 1, minlength=sums.slots)
    jumps = deaths / np.maximum(sums.over_rows(np.ones((1, len(cohort.time)))), 1)
    exposure = cohort.by_person(sums.over_times(jumps)[0])
    drivers = np.column_stack(
        [exposure, np.log(exposure + 1e-3 * exposure.mean()), cohort.measurements.predictors]
    )
    strata = np.zeros(cohort.people, int) if study.sampling_stratum is None else study.sampling_stratum
    outcome = outcomes(cohort)
    for each in np.unique(outcome[known]):
        group = np.flatnonzero(outcome == each)
        cell = np.unique(strata[group], return_inverse=True)[1]
        raw = known[group] / _chances(known[group], cell, drivers[group])
        weights[group] = raw * (np.bincount(cell) / np.maximum(np.bincount(cell, raw), 1e-300))[cell]
    return weights


def weighted_ranks(values: Float[np.ndarray, " rows"], weights: np.ndarray) -> Float[np.ndarray, " rows"]:
    """The share of the weight below each value, with half of that which ties with it."""
    level = np.unique(values, return_inverse=True)[1]
    mass = np.bincount(level, weights)
    return ((mass.cumsum() - mass / 2) / mass.sum())[level]


def _chances(known: np.ndarray, cell: np.ndarray, drivers: np.ndarray) -> Float[np.ndarray, " members"]:
    """A logistic regression on those drivers that clearly matter within cells, which as a rule is none."""
    from scipy.special import expit, logit

    sizes = np.bincount(cell)
    share = (np.bincount(cell, known) / sizes)[cell].clip(1e-9, 1 - 1e-9)
    x = np.column_stack([each - (np.bincount(cell, each) / sizes)[cell] for each in drivers.T])
    x /= np.maximum(x.std(axis=0), 1e-9 * np.abs(drivers).max(axis=0) + 1e-300)
    z = (known - share) @ x / np.sqrt(np.maximum(share * (1 - share) @ x**2, 1e-6))
    if not (clear := np.abs(z) > _CLEAR_SELECTION).any():
        return share
    x = np.column_stack([np.ones(len(x)), x[:, clear]])
    slopes, chance = np.zeros(x.shape[1]), share
    for _ in range(_NEWTON_STEPS):  # A standard normal prior keeps the slopes finite.
        information = (x.T * chance * (1 - chance)) @ x + np.eye(len(slopes))
        slopes += np.linalg.solve(information, (known - chance) @ x - slopes).clip(-1, 1)
        chance = expit(logit(share) + x @ slopes)
    return np.maximum(chance, share / 20)
