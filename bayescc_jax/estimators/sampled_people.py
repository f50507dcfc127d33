"""A weighted sample of the people with gaps, spread evenly over all that their likelihoods depend on."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int

from bayescc_jax.estimators.people import Selection
from bayescc_jax.estimators.problem import Problem

_MOST_AXES = 16
_LEAST_SHARE = 0.1  # Of the mean importance, so that no stand-in carries a huge weight.


def sample_people(
    problem: Problem, sizes: Sequence[int | None], expected: Sequence[Float[np.ndarray, " rows"]] | None
) -> list[Selection]:
    """For each block, about `size` stand-ins, or everyone if its size is None.

    Args:
        problem: Whose blocks are those of `Problem.integrated`.
        sizes: One for each block.
        expected: The events expected of each row at the mode. Without them, everyone has the same hazard.
    """
    assert problem.incomplete is not None
    blocks = [
        each
        for each in problem.incomplete.by_kind(merge=True)
        if problem.padding(each.axis, each.people.size)
    ]
    crude = problem.crude_expected_events
    return [
        block
        if size is None
        else _sample(
            problem,
            block,
            size,
            crude[block.people] if expected is None else expected[index][: block.people.size] / block.count,
        )
        for index, (block, size) in enumerate(zip(blocks, sizes, strict=True))
    ]


def left_out_of_cases(problem: Problem, selections: list[Selection]) -> Float[np.ndarray, " terms"]:
    """The sum of the terms over all cases with gaps, less its estimate from these people, at typical values.

    Every event keeps its risk set when only some cases stand in for the rest. Without this sum, the
    likelihood would then gain from raising everyone's linear predictor.
    """
    cohort, values = problem.cohort, problem.cohort.measurements.at_limits
    shortfall = 1.0 * ~cohort.measurements.complete
    for each in selections:
        shortfall[each.people] -= each.count
    cases = np.flatnonzero(cohort.event & (shortfall[cohort.person] != 0))
    own = values[cohort.person[cases]]
    typical = [
        np.quantile(known, 0.5, method="lower") if (known := each[~np.isnan(each)]).size else np.nan
        for each in values.T
    ]
    design = cohort.design_at(cases, np.where(np.isnan(own), typical, own)) - problem.centre
    return shortfall[cohort.person[cases]] @ np.nan_to_num(design)


def _sample(problem: Problem, block: Selection, size: int, expected: Float[np.ndarray, " rows"]) -> Selection:
    """A systematic sample, with chances in proportion to how much each person can move the likelihood."""
    axis = f"stand-ins for {block.axis}"
    if block.people.size <= size:
        return replace(block, axis=axis)
    cohort, expected = problem.cohort, np.maximum(np.nan_to_num(expected), 0)
    importance = expected + (cohort.is_case | cohort.measurements.assayed.any(axis=1))[block.people]
    importance += _LEAST_SHARE * importance.mean() + 1e-12
    traits = _traits(problem, block.people, np.log(importance), block.count * importance)
    traits = traits[:, -min(math.isqrt(size // 4), _MOST_AXES) :]
    # What the remainder leaves out is cubic in the traits, so unusual people matter most.
    chance = _chances(block.count * importance * (1 + (traits**2).sum(axis=1)), size)
    uncertain = np.flatnonzero(chance < 1)
    order = uncertain[_neighbourly(traits[uncertain], chance[uncertain])]
    is_drawn = np.diff(np.floor(np.cumsum(chance[order]) + 0.5), prepend=0) > 0
    # Back in their own order, which spreads them over the timeline's cells.
    drawn = np.sort(np.concatenate([order[is_drawn], np.flatnonzero(chance == 1)]))
    weight = _raked(traits, block.count * importance, drawn, chance[drawn]) / chance[drawn]
    return Selection(axis, block.people[drawn], block.count[drawn] * weight, block.has_cases)


def _chances(importance: np.ndarray, size: int) -> np.ndarray:
    """In proportion to importance as far as none passes one, and summing to `size`."""
    ordered = np.sort(importance)[::-1]
    factors = (size - np.arange(size)) / np.cumsum(ordered[::-1])[::-1][:size]
    return np.minimum(importance * factors[np.argmax(factors * ordered[:size] <= 1)], 1)


def _traits(
    problem: Problem, people: np.ndarray, log_importance: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """What sets people's likelihoods, on its principal axes, with the longest last."""
    cohort, measurements = problem.cohort, problem.cohort.measurements
    assert problem.incomplete is not None
    leading = problem.incomplete.strands.leading[0, people]
    follow_up = [
        cohort.by_person(each)[people] for each in (problem.risk.start, problem.risk.stop, cohort.event)
    ]
    known = [measurements.predictors[people], measurements.assayed[people], cohort.multipliers[leading]]
    traits = np.column_stack([log_importance, *follow_up, *known]).astype(float)
    traits -= np.average(traits, axis=0, weights=weights)
    spread = np.sqrt(np.average(traits**2, axis=0, weights=weights))
    traits = traits[:, spread > 1e-9] / spread[spread > 1e-9]
    variances, axes = np.linalg.eigh((traits.T * weights) @ traits / weights.sum())
    kept = np.flatnonzero(variances > 1e-6)
    return traits @ axes[:, kept] / np.sqrt(variances[kept])


def _neighbourly(traits: Float[np.ndarray, "rows axes"], chance: np.ndarray) -> Int[np.ndarray, " rows"]:
    """An order in which neighbours are alike, by halving the rows along each axis in turn."""
    order, cell = np.arange(len(traits)), np.zeros(len(traits), int)
    for depth in range(int(np.log2(max(chance.sum(), 2))) if traits.size else 0):
        by_axis = np.lexsort([traits[order, -1 - depth % traits.shape[1]], cell])
        order = order[by_axis]
        cell = ((np.cumsum(chance[order]) - chance[order] / 2) / chance.sum() * 2 ** (depth + 1)).astype(int)
    return order


def _raked(traits: np.ndarray, importance: np.ndarray, drawn: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """Positive factors on the weights that give the sample nearly everyone's first and second moments."""
    full = np.column_stack([np.ones(len(traits)), traits])
    pairs = np.triu_indices(full.shape[1])
    target = ((full.T * importance) @ full)[pairs] / importance.sum()
    moments, base = (
        full[drawn][:, pairs[0]] * full[drawn][:, pairs[1]],
        importance[drawn] / chance / importance.sum(),
    )
    slopes, ridge = np.zeros(len(target)), 0.02
    for _ in range(8):
        weight = base * np.exp(moments @ slopes)
        information = (moments.T * weight) @ moments + ridge * np.eye(len(target))
        step = np.linalg.solve(information, target - weight @ moments - ridge * slopes)
        slopes += step / max(np.abs(moments @ step).max(), 1)
    return np.exp(moments @ slopes)
