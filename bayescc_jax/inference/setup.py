"""From problems to whitened estimators: the order of the integrals, and what joins the position."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float
from scipy.linalg import block_diag

from bayescc_jax.estimators.base import Estimator
from bayescc_jax.estimators.imputed import ImputedEstimator
from bayescc_jax.estimators.integrated import IntegratedEstimator
from bayescc_jax.estimators.problem import Problem
from bayescc_jax.estimators.remainder import Remainder
from bayescc_jax.inference import stand_ins, survey
from bayescc_jax.inference.laplace import fit_gaussian
from bayescc_jax.integrals.routes.base import FIRST_ORDER, LAST_ORDER
from bayescc_jax.integrals.run_totals import RunTotals
from bayescc_jax.priors.blocks import DefaultBlock, PilotedBlock, Prior
from bayescc_jax.runtime.grid import Grid, stack, unstack

QUADRATURE_TOLERANCE = 0.02
"""The largest change in the log density, on doubling the order, that a posterior draw may show."""

_PROBES, _REPEATS = 8, 3
_NOISY, _TOO_NOISY_TO_TILT = 0.15, 1.2
_FEWEST_EVENTS_FOR_TOTALS = 20


class Target(NamedTuple):
    """A batch of whitened estimators.

    Attributes:
        noise_sd: The log estimate's standard deviation near each cohort's mode.
        jumps: The baseline hazard's jumps there.
        whole: If some people stand in for the rest in `estimator`, the same estimator with everyone.
        stand_ins: How many stand in for each large block; zero if none do.
    """

    estimator: IntegratedEstimator
    noise_sd: Float[np.ndarray, " cohorts"]
    jumps: Float[np.ndarray, "cohorts slots"]
    whole: IntegratedEstimator | None = None
    stand_ins: int = 0


def untuned(problem: Problem, order: int) -> IntegratedEstimator:
    """The integrated estimator, with draws within rows if the model has no mixture of a workable size."""
    estimator = problem.integrated(order)
    if estimator.route is None:
        return estimator
    if estimator.route.prefers_draws(order):
        return problem.integrated(order, sampled=True)
    return replace(estimator, order=max(order, estimator.route.first_order))


def integrated_target(
    grid: Grid,
    problems: Sequence[Problem],
    order: int = FIRST_ORDER,
    with_totals: bool = False,
    sample_size: int = 0,
    while_compiling: Callable[[IntegratedEstimator], None] = lambda estimator: None,
) -> Target:
    """Fit the Gaussian, and refine the estimator until it is accurate and quiet.

    Args:
        grid: Where to work.
        problems: Of one shape.
        order: The least order of the row integrals.
        with_totals: Move the hazard's totals into the position, even if the estimate is quiet without.
        sample_size: The fewest people who may stand in for a large block. Zero keeps everyone.
        while_compiling: Is told of each estimator that is tried, whose shape the result may have.
    """
    whole = stack([untuned(problem, order) for problem in problems])
    sample_size, few = stand_ins.first_size(problems[0], sample_size), None
    if stand_ins.are_worthwhile(whole, sample_size):
        few = stand_ins.sampled(problems, whole, sample_size)
    target = _whitened(grid, problems, grid.place(few or whole), with_totals, while_compiling)
    if target.estimator.remainder is None:
        return target

    exact = stand_ins.centred(grid, grid.place(whole), target.estimator)
    whole = exact.whole
    while stand_ins.are_worthwhile(whole, sample_size):
        if (few := stand_ins.sampled(problems, whole, sample_size, exact.expected)) is None:
            break
        few = stand_ins.corrected(grid, few, exact)
        error = stand_in_error(grid, few, whole, _probes(few)).max()
        if error <= QUADRATURE_TOLERANCE / 2:
            return Target(few, target.noise_sd, exact.steps.draw.jumps[:, 0], whole, sample_size)
        if exact.axes < whole.location.shape[1]:
            exact = stand_ins.widened(grid, exact)
        else:
            sample_size *= 2 if error < QUADRATURE_TOLERANCE else 4
    return _whitened(grid, problems, whole, with_totals, while_compiling)


def _whitened(
    grid: Grid,
    problems: Sequence[Problem],
    estimator: IntegratedEstimator,
    with_totals: bool,
    while_compiling: Callable[[IntegratedEstimator], None],
) -> Target:
    """Fit the Gaussian, raising the order and adding totals as far as they are needed."""
    is_near = False
    while True:
        survey.compile_ahead(grid, estimator)
        while_compiling(estimator)
        estimator = (
            fit_gaussian(grid, estimator, is_near=True) if is_near else _fit_after_pilot(grid, estimator)
        )
        probes = _probes(estimator)
        error = quadrature_error(grid, estimator, probes)
        if (error > QUADRATURE_TOLERANCE / 4).any() and (refined := _refined(grid, problems, estimator)):
            estimator, is_near = refined, refined.order > estimator.order
            continue
        noise_sd = log_estimate_sd(grid, estimator, probes)
        centre = survey.at_points(grid, estimator, 0 * probes[:, :1]).draw
        if not can_add_totals(problems, estimator) or not (with_totals or is_noisy(noise_sd)):
            return Target(estimator, noise_sd, centre.jumps[:, 0])
        if estimator.route is not None and np.median(noise_sd) > _TOO_NOISY_TO_TILT:
            estimator = _with_route_totals(problems, estimator, centre.beta[:, 0])
        estimator, is_near = _with_run_totals(problems, estimator), False


def _probes(estimator: IntegratedEstimator) -> survey.Points:
    """Draws from the Gaussian, the same for every cohort."""
    cohorts, size = estimator.location.shape
    return np.repeat(np.random.default_rng(0).standard_normal((1, _PROBES, size)), cohorts, axis=0)


def can_add_totals(problems: Sequence[Problem], estimator: IntegratedEstimator) -> bool:
    events = min(problem.cohort.event.sum() for problem in problems)
    return estimator.totals is None and events >= _FEWEST_EVENTS_FOR_TOTALS


def is_noisy(noise_sd: Sequence[float] | np.ndarray) -> bool:
    return bool(np.median(noise_sd) > _NOISY)


def imputed_target(
    problems: Sequence[Problem], integrated: IntegratedEstimator, cohorts: int
) -> ImputedEstimator:
    """The imputed estimator, whitened by beta's margin of the integrated one's Gaussian."""
    size = integrated.prior.size
    whitening = zip(integrated.location[:, :size], integrated.factor[:, :size, :size], strict=True)
    estimators = [problem.imputed(cohorts, *each) for problem, each in zip(problems, whitening, strict=True)]
    return replace(stack(estimators), prior=integrated.prior)


def quadrature_error(
    grid: Grid, estimator: IntegratedEstimator, positions: np.ndarray
) -> Float[np.ndarray, " cohorts"]:
    """How much doubling the order changes the log density, at worst, over positions that matter."""
    if estimator.route is None or not estimator.route.has_quadrature:
        return np.zeros(len(positions))
    found = survey.at_points(grid, estimator, positions, refine=True)
    return _largest_change(found.value, found.refinement, positions)


def stand_in_error(
    grid: Grid, few: IntegratedEstimator, whole: IntegratedEstimator, positions: np.ndarray
) -> Float[np.ndarray, " cohorts"]:
    """Likewise, how much the log density changes when everyone replaces the stand-ins."""
    rough = survey.at_points(grid, few, positions).value
    exact = survey.values_at(grid, stand_ins.like(whole, few), positions)
    return _largest_change(rough, exact - rough, positions)


def _largest_change(value: np.ndarray, change: np.ndarray, positions: np.ndarray) -> np.ndarray:
    # A Gaussian draw can land where the posterior has no mass, and accuracy there is idle.
    best = np.fmax(value, value + change)
    matters = best > np.fmax.reduce(best, axis=1, keepdims=True) - 20 - positions.shape[2]
    return np.where(matters, np.nan_to_num(np.abs(change), nan=np.inf), 0).max(axis=1)


def log_estimate_sd(grid: Grid, estimator: Estimator, positions: np.ndarray) -> Float[np.ndarray, " cohorts"]:
    """The log estimate's standard deviation over the noise, pooled over (cohorts, points, size) positions."""
    values = _noisy_values(grid, estimator, positions.repeat(_REPEATS, axis=1))
    values = np.nan_to_num(values, nan=0, neginf=-1e100, posinf=1e100).reshape(len(values), -1, _REPEATS)
    variances = np.var(values, axis=2, ddof=1)
    # Without the largest, which may come from a point far out in the tails.
    return np.sqrt(np.sort(variances, axis=1)[:, : max(variances.shape[1] - 1, 1)].mean(axis=1))


def fresh_noise(rng: np.random.Generator, estimator: Estimator, leading: tuple[int, ...]) -> dict:
    return jax.tree.map(
        lambda leaf: rng.standard_normal((*leading, *leaf.shape), leaf.dtype), estimator._noise_shapes()
    )


def log_estimate(_: None, estimator: Estimator, lane: tuple) -> Array:
    return estimator._evaluate(*lane)[0]


def _noisy_values(grid: Grid, estimator: Estimator, positions: np.ndarray) -> np.ndarray:
    if isinstance(estimator, IntegratedEstimator):  # Its survey is compiled already.
        return survey.at_points(grid, estimator, positions, is_noisy=True).value
    noise = fresh_noise(np.random.default_rng(1), estimator, positions.shape[:2])
    return grid.run(log_estimate, None, estimator, (positions, noise))


def _refined(
    grid: Grid, problems: Sequence[Problem], estimator: IntegratedEstimator
) -> IntegratedEstimator | None:
    """The next order; past the last, draws within rows, which need no order; failing that, None."""
    assert estimator.route is not None
    if estimator.route.prefers_draws(2 * estimator.order):
        return grid.place(stack([each.integrated(estimator.order, sampled=True) for each in problems]))
    return replace(estimator, order=2 * estimator.order) if estimator.order < LAST_ORDER else None


def _with_run_totals(problems: Sequence[Problem], estimator: IntegratedEstimator) -> IntegratedEstimator:
    runs = [problem.runs() for problem in problems]
    count = 1 + max(int(each.max()) for each in runs)
    totals = stack([RunTotals.of(each, count, estimator.event_slot.shape[1]) for each in runs])
    return _lengthened(replace(estimator, totals=totals), count)


def _with_route_totals(
    problems: Sequence[Problem], estimator: IntegratedEstimator, betas: np.ndarray
) -> IntegratedEstimator:
    donors = min(int(problem.cohort.measurements.complete.sum()) for problem in problems)
    route = stack([unstack(estimator.route, k).with_totals(beta, donors) for k, beta in enumerate(betas)])
    return _lengthened(replace(estimator, route=route), route.position_size - estimator._gamma_size)


def _lengthened(estimator: IntegratedEstimator, count: int) -> IntegratedEstimator:
    """With standard normal coordinates added at the end of the position."""
    factor = np.stack([block_diag(each, np.eye(count)) for each in np.asarray(estimator.factor)])
    estimator = replace(estimator, location=np.pad(estimator.location, ((0, 0), (0, count))), factor=factor)
    if estimator.remainder is None:
        return estimator
    gradient, vacant = np.pad(estimator.remainder.gradient, ((0, 0), (0, count))), estimator.remainder.vacant
    return replace(estimator, remainder=stack(list(map(Remainder.linear, gradient, np.asarray(vacant)))))


def _fit_after_pilot(grid: Grid, estimator: IntegratedEstimator) -> IntegratedEstimator:
    """Fit the Gaussian, after giving the priors that need one a pilot fit."""
    prior = estimator.prior
    awaiting = [isinstance(block, PilotedBlock) and block.awaits_pilot for block in prior.blocks]
    if not any(awaiting):
        return fit_gaussian(grid, estimator)

    plain = Prior(
        tuple(DefaultBlock(b.scale) if u else b for b, u in zip(prior.blocks, awaiting, strict=True)),
        prior.terms,
    )
    spans = [start + np.arange(block.size) for start, block in zip(prior.starts, plain.blocks, strict=True)]
    kept = np.concatenate([*spans, np.arange(prior.size, estimator.location.shape[1])])
    location, factor = np.array(estimator.location), np.array(estimator.factor)
    pilot = fit_gaussian(
        grid, replace(estimator, prior=plain, location=location[:, kept], factor=factor[:, kept][:, :, kept])
    )
    location[:, kept], factor[:, kept[:, None], kept] = pilot.location, pilot.factor

    blocks: list[Any] = list(prior.blocks)
    for index in np.flatnonzero(awaiting):
        own = slice(plain.starts[index], plain.starts[index] + plain.blocks[index].size)
        gaussians = zip(pilot.location[:, own], pilot.factor[:, own] @ pilot.factor[:, own].mT, strict=True)
        blocks[index] = stack([unstack(blocks[index], k).informed(*each) for k, each in enumerate(gaussians)])
        span = np.arange(prior.starts[index], prior.starts[index] + blocks[index].size)
        location[:, span], factor[:, span], factor[:, :, span] = 0, 0, 0
        factor[:, span, span] = 1
    return fit_gaussian(
        grid, replace(pilot, prior=Prior(tuple(blocks), prior.terms), location=location, factor=factor)
    )
