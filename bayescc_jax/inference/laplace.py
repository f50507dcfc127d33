"""Find the mode, and whiten the position by a Gaussian fitted there."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from bayescc_jax.estimators.integrated import IntegratedEstimator
from bayescc_jax.inference import survey
from bayescc_jax.runtime.grid import Grid

Vectors = Float[np.ndarray, "cohorts size"]
Matrices = Float[np.ndarray, "cohorts size size"]

_SMALL_STEP = 1e-3
_MOST_REFITS = 6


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


def fit_gaussian(grid: Grid, estimator: IntegratedEstimator, is_near: bool = False) -> IntegratedEstimator:
    """Whiten a batch of estimators, and freeze their tuning at the mode.

    `is_near` says that they are roughly whitened and tuned already.
    """
    origin = np.zeros(estimator.location.shape)
    axes = np.broadcast_to(np.eye(origin.shape[1]), (*origin.shape, origin.shape[1]))

    if not is_near:
        points = np.concatenate([origin[:, None], _SMALL_STEP * axes], axis=1)
        estimator, found = survey.retuned(grid, estimator, 1, points)
        gradients = found.points.gradient
        curvature = (gradients[:, :1] - gradients[:, 1:]) / _SMALL_STEP
        estimator = rewhitened(estimator, origin, _inverse(curvature, floor=1e-2)[0])

    for _ in range(_MOST_REFITS):
        estimator, climb = survey.climbed(grid, estimator)
        estimator = rewhitened(estimator, climb.position, climb.covariance)
        gradient = np.nan_to_num(np.vecmat(climb.gradient, np.linalg.cholesky(climb.covariance)))
        # Secants one standard deviation out see the skew and kinks that a Hessian would not, and
        # their average gradient moves the centre from the mode towards the mean.
        secants = survey.at_points(grid, estimator, np.concatenate([axes, -axes], axis=1))
        ahead, behind = np.split(secants.gradient, 2, axis=1)
        covariance, eigenvalues = _inverse((behind - ahead) / 2, floor=0.04, ceiling=100)
        skew = np.nan_to_num(((ahead + behind) / 2 - gradient[:, None]).sum(axis=1))
        settled = climb.has_arrived & (eigenvalues.min(axis=1) > 0.3) & (eigenvalues.max(axis=1) < 3)
        shift = np.clip(np.matvec(covariance, gradient + skew), -1, 1) * settled[:, None]
        estimator = rewhitened(estimator, shift, covariance)
        if settled.all():
            break
    return estimator


def _inverse(curvature: Matrices, floor: float, ceiling: float = np.inf) -> tuple[Matrices, Vectors]:
    """A covariance from a rough curvature, and its eigenvalues. An overflow counts as a steep wall."""
    broken = ~np.isfinite(curvature).all(axis=2)
    curvature = np.where(broken[:, :, None] | broken[:, None], 0, curvature)
    curvature = curvature + 100 * broken[:, None] * np.eye(broken.shape[1])
    eigenvalues, vectors = np.linalg.eigh((curvature + curvature.mT) / 2)
    clipped = np.clip(np.abs(eigenvalues), floor, min(ceiling, 1e10))
    return (vectors / clipped[:, None]) @ vectors.mT, eigenvalues
