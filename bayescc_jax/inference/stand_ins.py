"""Letting a few hundred people stand in for the thousands with gaps, when each row's integral is dear.

The stand-ins are a weighted sample. The whole cohort's log likelihood less theirs is then expanded to second
order at the mode, as a `Remainder`. What that leaves out is checked as the quadrature is, against the whole
cohort, and if it is too much the sample grows.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Float

from bayescc_jax.estimators.integrated import Ascent, IntegratedEstimator
from bayescc_jax.estimators.problem import Problem
from bayescc_jax.estimators.remainder import Remainder
from bayescc_jax.estimators.sampled_people import left_out_of_cases, sample_people
from bayescc_jax.inference import survey
from bayescc_jax.inference.laplace import rewhitened
from bayescc_jax.runtime.grid import Grid, stack
from bayescc_jax.runtime.padding import pad

FEWEST = 256
"""The stand-ins in a block, at first."""

_MOST_AT_FIRST = 8192
_LEAST_SAVING = 3  # A block is sampled only if it has this many rows for each stand-in.
_LEAST_SAVING_OF_CHEAP_ROWS = 16
_LEAST_WORK = 16_000  # In rows times components. Below it, a second program is not worth compiling.
_GRADIENTS_FOR_A_DRAW = 15  # Under NUTS.
_NEWTON_STEPS = 4
_STEP = 0.1  # For differences of the gradient, in posterior standard deviations.

Expected = list[tuple[Float[np.ndarray, " rows"], ...]]
"""For each cohort and block of the whole, the events that each row is expected to have."""


def are_worthwhile(whole: IntegratedEstimator, size: int) -> bool:
    if not size or whole.route is None or not whole.route.is_deterministic_in_rows:
        return False
    work = (whole.route.components(whole.order) or 0) * (
        _GRADIENTS_FOR_A_DRAW if whole.prior.has_long_tails else 1
    )
    # Where a row is as cheap as it can be, the rest of an evaluation takes up much of what is saved.
    fewest = size * (_LEAST_SAVING if work > 1 else _LEAST_SAVING_OF_CHEAP_ROWS)
    return (
        work * sum(each.count.shape[-1] for each in whole.blocks if each.count.shape[-1] >= fewest)
        >= _LEAST_WORK
    )


def first_size(problem: Problem, whole: IntegratedEstimator, least: int) -> int:
    """A power of two that is likely to be enough, since each size that is tried is compiled.

    What the remainder leaves out is cubic in the predictors, so it grows quickly with their number. And
    stand-ins cost next to nothing while they are far fewer than the people measured.
    """
    predictors = problem.cohort.measurements.predictors.shape[1]
    wanted = max(least, min(8 * predictors**2.5, _MOST_AT_FIRST), whole.measured.cells.shape[-1] / 12)
    return least and 2 ** round(math.log2(wanted))


def sampled(
    problems: Sequence[Problem], whole: IntegratedEstimator, size: int, expected: Expected | None = None
) -> IntegratedEstimator | None:
    """Estimators like `whole` with `size` stand-ins in each large block, and as yet a rough remainder.

    None if the cohorts' samples cannot share one shape.
    """
    sizes = [size if block.count.shape[-1] >= _LEAST_SAVING * size else None for block in whole.blocks]
    found = []
    for cohort, problem in enumerate(problems):
        selections = sample_people(problem, sizes, expected and expected[cohort])
        gradient = pad(left_out_of_cases(problem, selections), whole._parameter_count)
        remainder = Remainder.linear(gradient, problem.vacant_slots(selections))
        found.append(replace(problem.integrated(whole.order, selections=selections), remainder=remainder))
    shapes = {(jax.tree.structure(each), tuple(map(np.shape, jax.tree.leaves(each)))) for each in found}
    return like(stack(found), whole) if len(shapes) == 1 else None


def like(estimator: IntegratedEstimator, other: IntegratedEstimator) -> IntegratedEstimator:
    """An estimator with its own rows, and all else of the other's: its position, prior and order."""
    assert estimator.route is not None
    assert other.route is not None
    rows = {name: getattr(estimator.route, name) for name in estimator.route.by_row}
    return replace(
        other, blocks=estimator.blocks, remainder=estimator.remainder, route=replace(other.route, **rows)
    )


def centred(
    grid: Grid, whole: IntegratedEstimator, rough: IntegratedEstimator
) -> tuple[IntegratedEstimator, Expected]:
    """The whole cohort's estimator, tuned, with the Gaussian of rough stand-ins moved to its own centre."""
    origin = np.zeros(rough.location.shape)[:, None]
    slope_at_centre = survey.at_points(grid, rough, origin).gradient[:, 0]
    whole = like(whole, rough)
    for _ in range(_NEWTON_STEPS):
        whole, found = survey.retuned(grid, whole, 2, origin)
        step = np.clip(np.nan_to_num(found.points.gradient[:, 0] - slope_at_centre), -3, 3)
        whole = rewhitened(whole, step, np.eye(step.shape[1])[None])
        if np.abs(step).max() < 1:
            break
    return whole, list(zip(*found.expected, strict=True))


def expanded(
    grid: Grid, estimator: IntegratedEstimator, retunings: int
) -> tuple[IntegratedEstimator, Ascent]:
    """An estimator tuned at its centre, and its gradients there and a short step along each axis."""
    cohorts, size = estimator.location.shape
    points = np.broadcast_to(_STEP * np.eye(size + 1, size, -1), (cohorts, size + 1, size))
    estimator, found = survey.retuned(grid, estimator, retunings, points)
    return estimator, found.points


def corrected(grid: Grid, few: IntegratedEstimator, exact: Ascent) -> IntegratedEstimator:
    """Stand-ins tuned at their centre, with the remainder that matches them to the whole's `expanded`."""
    few, rough = expanded(grid, few, retunings=6)
    origin, score = exact.parameters[:, 0], exact.score - rough.score
    # A prior may have more coordinates than terms, so the slopes in the parameters are by least squares.
    to_slopes = np.linalg.pinv(exact.parameters[:, 1:] - origin[:, None])
    curvature = to_slopes @ (score[:, 1:] - score[:, :1])
    with np.errstate(all="ignore"):
        log_ratio = np.nan_to_num(np.log(exact.draw.jumps / rough.draw.jumps), posinf=0, neginf=0)
    assert few.remainder is not None
    linear = np.asarray(few.remainder.gradient)
    remainder = replace(
        few.remainder,
        origin=origin,
        value=exact.value[:, 0] - rough.value[:, 0] + np.vecdot(linear, origin),
        gradient=score[:, 0] + linear,
        curvature=(curvature + curvature.mT) / 2,
        log_jump_ratio=log_ratio[:, 0],
        log_jump_slopes=to_slopes @ (log_ratio[:, 1:] - log_ratio[:, :1]),
    )
    return grid.place(replace(few, remainder=remainder))
