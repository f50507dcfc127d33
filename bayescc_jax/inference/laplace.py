"""Find the mode, and whiten the position by a Gaussian fitted there.

One compiled function serves throughout. Curvature comes from differences of its gradient, which
compiles several times faster than a Hessian does.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PyTree

from bayescc_jax.estimators.integrated import Ascent, IntegratedEstimator
from bayescc_jax.runtime.grid import Grid

Vectors = Float[np.ndarray, "cohorts size"]
Matrices = Float[np.ndarray, "cohorts size size"]

_SMALL_STEP = 1e-3
_MOST_STEPS = 60
_MOST_REFITS = 6
_CLOSE_ENOUGH = 0.01  # Squared distance to the mode, in posterior standard deviations.


def ascend(refine: jax.Array, estimator: IntegratedEstimator, lane: tuple) -> Ascent:
    position, noise = lane
    return estimator._ascent(position, noise, refine)


def ascents(
    grid: Grid,
    estimator: IntegratedEstimator,
    lanes: tuple,
    keep: Callable[[Ascent], Any] = lambda ascent: ascent,
    refine: bool = False,
) -> Any:
    """An `Ascent` at each (position, noise), or the part kept, with leading axes (cohorts, points)."""
    return grid.run(ascend, np.asarray(refine), estimator, lanes, keep=keep)


def central_lanes(
    estimator: IntegratedEstimator, positions: Float[np.ndarray, "cohorts points size"]
) -> tuple:
    """These positions, each with the typical noise."""
    noise = jax.tree.map(
        lambda leaf: np.broadcast_to(leaf, positions.shape[:2] + leaf.shape), estimator._noise_shapes()
    )
    return positions, noise


def rewhitened(estimator: Any, shift: Vectors, covariance: Matrices) -> Any:
    """Move the position's origin and scale to a Gaussian given in the current position.

    The factor stays lower triangular, so the leading coordinates, beta's, depend on no others.
    """
    location, factor = np.asarray(estimator.location), np.asarray(estimator.factor)
    return replace(
        estimator,
        location=location + np.matvec(factor, shift),
        factor=factor @ np.linalg.cholesky(covariance),
    )


def fit_gaussian(grid: Grid, estimator: IntegratedEstimator) -> IntegratedEstimator:
    """Whiten a batch of estimators, and freeze their tuning at the mode."""
    origin = np.zeros(estimator.location.shape)
    axes = np.broadcast_to(np.eye(origin.shape[1]), (*origin.shape, origin.shape[1]))

    estimator = _retune(estimator, _at(grid, estimator, origin), np.ones(len(origin), bool))
    gradients = _gradients(grid, estimator, np.concatenate([origin[:, None], _SMALL_STEP * axes], axis=1))
    curvature = (gradients[:, :1] - gradients[:, 1:]) / _SMALL_STEP
    estimator = rewhitened(estimator, origin, _inverse(curvature, floor=1e-2)[0])

    for _ in range(_MOST_REFITS):
        estimator, gradient, found = _climb(grid, estimator)
        # Secants one standard deviation out see the skew and kinks that a Hessian would not, and
        # their average gradient moves the centre from the mode towards the mean.
        ahead, behind = np.split(
            _gradients(grid, estimator, np.concatenate([axes, -axes], axis=1)), 2, axis=1
        )
        covariance, eigenvalues = _inverse((behind - ahead) / 2, floor=0.04, ceiling=100)
        skew = np.nan_to_num(((ahead + behind) / 2 - gradient[:, None]).sum(axis=1))
        settled = found & (eigenvalues.min(axis=1) > 0.3) & (eigenvalues.max(axis=1) < 3)
        shift = np.clip(np.matvec(covariance, gradient + skew), -1, 1) * settled[:, None]
        estimator = rewhitened(estimator, shift, covariance)
        if settled.all():
            break
    return estimator


def _climb(grid: Grid, estimator: IntegratedEstimator) -> tuple[IntegratedEstimator, Vectors, np.ndarray]:
    """BFGS, retuning after each step. Also gives the final gradient, and which cohorts converged."""
    position = np.zeros(estimator.location.shape)
    batch, size = position.shape
    covariance, length = np.tile(np.eye(size), (batch, 1, 1)), np.ones(batch)
    here = _at(grid, estimator, position)
    for _ in range(_MOST_STEPS):
        direction = np.matvec(covariance, here.gradient)
        found = np.vecdot(direction, here.gradient) < _CLOSE_ENOUGH
        # A kink, or a gradient that misses a jump, ends in steps too short to matter.
        found |= length < 1e-4
        if found.all():
            break
        step = np.nan_to_num(direction) * (length * ~found)[:, None]
        trial = _at(grid, estimator, position + step)
        is_finite = np.isfinite(trial.value) & np.isfinite(trial.gradient).all(axis=1)
        better = ~found & is_finite & (trial.value >= here.value + 0.1 * np.vecdot(step, here.gradient))
        length = np.where(better, np.minimum(4 * length, 1), np.where(found, length, length / 3))
        if better.any():
            change = np.where(better[:, None], here.gradient - trial.gradient, 0)
            covariance = _bfgs(covariance, step, change)
            position = position + step * better[:, None]
            estimator = _retune(estimator, trial, better)
            here = _at(grid, estimator, position)
    estimator = _retune(estimator, here, np.isfinite(here.value))
    gradient = np.nan_to_num(np.vecmat(here.gradient, np.linalg.cholesky(covariance)))
    return rewhitened(estimator, position, covariance), gradient, found


def _bfgs(covariance: Matrices, step: Vectors, change: Vectors) -> Matrices:
    overlap = np.vecdot(step, change)
    usable = overlap > 1e-3 * np.vecdot(change, np.matvec(covariance, change))
    scaled = step * (usable / np.where(usable, overlap, 1))[:, None]
    projection = np.eye(step.shape[1]) - scaled[:, :, None] * change[:, None]
    return projection @ covariance @ projection.mT + scaled[:, :, None] * step[:, None]


def _inverse(curvature: Matrices, floor: float, ceiling: float = np.inf) -> tuple[Matrices, Vectors]:
    """A covariance from a rough curvature, and its eigenvalues. An overflow counts as a steep wall."""
    broken = ~np.isfinite(curvature).all(axis=2)
    curvature = np.where(broken[:, :, None] | broken[:, None], 0, curvature)
    curvature = curvature + 100 * broken[:, None] * np.eye(broken.shape[1])
    eigenvalues, vectors = np.linalg.eigh((curvature + curvature.mT) / 2)
    clipped = np.clip(np.abs(eigenvalues), floor, min(ceiling, 1e10))
    return (vectors / clipped[:, None]) @ vectors.mT, eigenvalues


def _at(grid: Grid, estimator: IntegratedEstimator, position: Vectors) -> Ascent:
    points = ascents(grid, estimator, central_lanes(estimator, position[:, None]))
    return jax.tree.map(lambda leaf: leaf[:, 0], points)


def _gradients(grid: Grid, estimator: IntegratedEstimator, positions: np.ndarray) -> np.ndarray:
    return ascents(grid, estimator, central_lanes(estimator, positions), lambda ascent: ascent.gradient)


def _retune(estimator: IntegratedEstimator, point: Ascent, chosen: np.ndarray) -> IntegratedEstimator:
    def choose(new: PyTree, old: PyTree) -> np.ndarray:
        return np.where(chosen.reshape(-1, *[1] * (new.ndim - 1)), new, old)

    return estimator._retuned(
        point.retuning if chosen.all() else jax.tree.map(choose, point.retuning, estimator._tuning)
    )
