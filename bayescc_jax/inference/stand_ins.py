"""Letting a few hundred people stand in for the thousands with gaps, when each row's integral is dear.

The stand-ins are a weighted sample. The whole cohort's log likelihood less theirs is then expanded to second
order at the mode, as a `Remainder`. What that leaves out is checked as the quadrature is, against the whole
cohort, and if it is too much the sample grows.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from bayescc_jax.estimators.integrated import Ascent, IntegratedEstimator
from bayescc_jax.estimators.problem import Problem
from bayescc_jax.estimators.remainder import Remainder
from bayescc_jax.estimators.sampled_people import left_out_of_cases, sample_people
from bayescc_jax.inference import survey
from bayescc_jax.inference.laplace import fit_gaussian, rewhitened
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
_SLIGHT_MISFIT = 0.2
_STEP = 0.1  # For differences of the gradient, in posterior standard deviations.

Expected = list[tuple[Float[np.ndarray, " rows"], ...]]
"""For each cohort and block of the whole, the events that each row is expected to have."""


class Expansion(NamedTuple):
    """The whole cohort's gradients at the centre, and a short step from it along each of the first axes.

    The prior's axes are often enough. The rest move only the imputation model, of which people with nothing
    measured say little, and each costs a gradient over everyone.

    Attributes:
        whole: Its estimator, tuned at the centre.
        slope_at_centre: What the gradient is there if the Gaussian is well placed. Skew keeps it from zero.
    """

    whole: IntegratedEstimator
    steps: Ascent
    expected: Expected
    slope_at_centre: Float[np.ndarray, "cohorts size"]

    @property
    def axes(self) -> int:
        return self.steps.value.shape[1] - 1

    @property
    def is_whitened(self) -> bool:
        """Whether the Gaussian of the rough stand-ins suits the whole cohort too."""
        gradients = self.steps.gradient
        curvature = (gradients[:, :1] - gradients[:, 1:]) / _STEP
        misfits = curvature - np.eye(*curvature.shape[1:]), gradients[:, 0] - self.slope_at_centre
        return all(
            (np.linalg.norm(each.reshape(len(each), -1), axis=1) < _SLIGHT_MISFIT).all() for each in misfits
        )


def are_worthwhile(whole: IntegratedEstimator, size: int) -> bool:
    if not size or whole.route is None or not whole.route.is_deterministic_in_rows:
        return False
    per_row = (whole.route.components(whole.order) or 0) * (
        _GRADIENTS_FOR_A_DRAW if whole.prior.has_long_tails else 1
    )
    total = 0.0
    for block in whole.blocks:
        rows, further = block.count.shape[-1], block.exposure.further
        work = per_row * rows + (0 if further is None else further.strand.shape[-1])
        # Where a row is as cheap as it can be, the rest of an evaluation takes up much of what is saved.
        total += work * (rows >= size * (_LEAST_SAVING if work > rows else _LEAST_SAVING_OF_CHEAP_ROWS))
    return total >= _LEAST_WORK


def first_size(problem: Problem, least: int) -> int:
    """A power of two that is likely to be enough, since each size that is tried is compiled.

    What the remainder leaves out is cubic in the predictors, so it grows quickly with their number. And
    stand-ins cost next to nothing while they are far fewer than the people measured.
    """
    measurements = problem.cohort.measurements
    predictors = measurements.predictors.shape[1]
    wanted = max(least, min(8 * predictors**2.5, _MOST_AT_FIRST), measurements.complete.sum() / 12)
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
        selections = sample_people(problem, sizes, None if expected is None else expected[cohort])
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


def centred(grid: Grid, whole: IntegratedEstimator, rough: IntegratedEstimator) -> Expansion:
    """The whole cohort's expansion along the prior's axes, under the Gaussian of rough stand-ins.

    That Gaussian is first moved to the whole cohort's own centre.
    """
    origin = np.zeros(rough.location.shape)[:, None]
    slope_at_centre = survey.at_points(grid, rough, origin).gradient[:, 0]
    whole = like(whole, rough)
    for _ in range(_NEWTON_STEPS):
        whole, found = survey.retuned(grid, whole, 2, origin)
        step = np.clip(np.nan_to_num(found.points.gradient[:, 0] - slope_at_centre), -3, 3)
        whole = rewhitened(whole, step, np.eye(step.shape[1])[None])
        if np.abs(step).max() < 1:
            break
    whole, steps = survey.retuned(grid, whole, 1, _steps(whole, whole.prior.size))
    return Expansion(whole, steps.points, list(zip(*found.expected, strict=True)), slope_at_centre)


def widened(grid: Grid, exact: Expansion) -> Expansion:
    """The expansion along every axis."""
    rest = survey.at_points(grid, exact.whole, _steps(exact.whole, None)[:, 1 + exact.axes :])
    return exact._replace(steps=jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), exact.steps, rest))


def corrected(grid: Grid, few: IntegratedEstimator, expansion: Expansion) -> IntegratedEstimator:
    """Stand-ins tuned at their centre, with the remainder that matches them to the whole's expansion."""
    few, found = survey.retuned(grid, grid.place(few), 6, _steps(few, expansion.axes))
    exact, rough = expansion.steps, found.points
    origin, score = exact.parameters[:, 0], exact.score - rough.score
    moves, changes = exact.parameters[:, 1:] - origin[:, None], score[:, 1:] - score[:, :1]
    # The axes that were not stepped along move only the last parameters, so the others say how far each step
    # is taken. A prior may have more coordinates than terms, so that is by least squares.
    is_moved = np.arange(origin.shape[1]) < origin.shape[1] - (few.location.shape[1] - expansion.axes)
    to_steps = np.linalg.pinv(moves * is_moved)
    half = to_steps @ (changes - changes @ moves.mT @ to_steps.mT / 2)
    with np.errstate(all="ignore"):
        log_ratio = np.nan_to_num(np.log(exact.draw.jumps / rough.draw.jumps), posinf=0, neginf=0)
    assert few.remainder is not None
    linear = np.asarray(few.remainder.gradient)
    remainder = replace(
        few.remainder,
        origin=origin,
        value=exact.value[:, 0] - rough.value[:, 0] + np.vecdot(linear, origin),
        gradient=score[:, 0] + linear,
        curvature=half + half.mT,
        log_jump_ratio=log_ratio[:, 0],
        log_jump_slopes=to_steps @ (log_ratio[:, 1:] - log_ratio[:, :1]),
    )
    few = grid.place(replace(few, remainder=remainder))
    # The remainder holds for this tuning, which a climb would move.
    return few if expansion.is_whitened else fit_gaussian(grid, few, is_near=True)._retuned(few._tuning)


def _steps(estimator: IntegratedEstimator, axes: int | None) -> survey.Points:
    """The origin, and then a short step along each of the first axes."""
    cohorts, size = estimator.location.shape
    return np.repeat(_STEP * np.eye(1 + (axes or size), size, -1)[None], cohorts, axis=0)
