"""Laplace fits on the host, from gradients alone.

Every step works in coordinates whitened by the last, so the units of the parameters do not matter.
Curvature comes from differences over a fraction of a standard deviation. That needs no second
compilation, and sees through kinks such as a Laplace likelihood's.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]
"""A negative log density, infinite outside its support, and the gradient."""

STEP = 0.25
"""Of finite differences, in standard deviations."""


class Laplace(NamedTuple):
    """A mode, the objective there, and a square root of the covariance. Held coordinates have none."""

    mode: Float[np.ndarray, " size"]
    value: float
    root: Float[np.ndarray, "size free"]

    @property
    def log_mass(self) -> float:
        return np.log(np.abs(np.diag(np.linalg.qr(self.root, mode="r")))).sum() - self.value

    def holding(self, coordinate: int) -> "Laplace":
        """The same Gaussian, given one coordinate."""
        basis, _ = np.linalg.qr(self.root[coordinate, :, None], mode="complete")
        root = self.root @ basis[:, 1:]
        root[coordinate] = 0
        return self._replace(root=root)


def first_root(objective: Objective, start: np.ndarray) -> np.ndarray:
    """Rough scales: the steps, at most one, over which the objective bends by a few units."""
    value, scales = objective(start)[0], np.ones(len(start))
    for coordinate, axis in enumerate(np.eye(len(start))):
        for _ in range(25):
            step = scales[coordinate] * axis
            if abs(objective(start + step)[0] + objective(start - step)[0] - 2 * value) < 4:
                break
            scales[coordinate] /= 4
    return np.diag(scales)


def fit(objective: Objective, start: np.ndarray, root: np.ndarray, rounds: int = 25) -> Laplace:
    """Descend and measure curvature in turn, within the span of `root`, until neither changes much."""
    point, value = start, objective(start)[0]
    for _ in range(rounds if root.size and np.isfinite(value) else 0):
        point, value, slope = _descend(objective, point, root)
        curvatures, axes = np.linalg.eigh(_curvature(objective, point, root))
        root = root @ axes / np.sqrt(np.maximum(np.abs(curvatures), 1e-2))
        if slope < 0.3 and curvatures.min() > 0.5 and curvatures.max() < 2:
            break
    return Laplace(point, value, root)


def _descend(objective: Objective, point: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, float, float]:
    """BFGS with backtracking, which unlike SciPy's line searches recovers from an infinite value."""
    value, gradient = objective(point)
    gradient, inverse = gradient @ root, np.eye(root.shape[1])
    for _ in range(100):
        if np.linalg.norm(gradient) < 1e-4:
            break
        step = -inverse @ gradient
        # A step of bounded length keeps an early, steep slope from throwing a scale to infinity.
        step /= max(1, np.linalg.norm(step) / (3 + 3 * np.sqrt(abs(value))))
        for _ in range(30):
            new_value, new_gradient = objective(point + root @ step)
            if new_value <= value + 1e-4 * (gradient @ step):
                break
            step /= 3
        else:
            break
        change = new_gradient @ root - gradient
        if (bend := change @ step) > 1e-10 * np.linalg.norm(change) * np.linalg.norm(step):
            pulled = inverse @ change
            inverse += np.outer(step, step) * (bend + change @ pulled) / bend**2
            inverse -= (np.outer(pulled, step) + np.outer(step, pulled)) / bend
        else:
            inverse *= 2
        point, value, gradient = point + root @ step, new_value, gradient + change
    return point, value, float(np.linalg.norm(gradient))


def _curvature(objective: Objective, point: np.ndarray, root: np.ndarray) -> np.ndarray:
    hessian = np.eye(root.shape[1])
    for index, direction in enumerate(root.T):
        for step in STEP / 4.0 ** np.arange(12):
            (above, rise), (below, fall) = (
                objective(point + step * direction),
                objective(point - step * direction),
            )
            if np.isfinite(above + below):
                hessian[index] = (rise - fall) @ root / (2 * step)
                # A greater bend means that the step spanned the whole posterior.
                if abs(hessian[index, index]) * step**2 < 1:
                    break
    return (hessian + hessian.T) / 2
