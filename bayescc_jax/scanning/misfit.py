"""A quick test of the normal imputation model against one marker's measured values."""

import numpy as np
from jaxtyping import Bool

from bayescc_jax.results.checks.imputation import LEVEL, SMALLEST_EFFECT
from bayescc_jax.scanning.likelihood import MarkerModel, Vector

_FEWEST = 20


def is_misfit(model: MarkerModel, mode: Vector, subcohort: Bool[np.ndarray, " people"] | None) -> bool:
    """Whether the errors show skew, odd tails, or a spread or a curve that follows a predictor.

    As in `Fit.check_imputation`, a value becomes its quantile under the model, and bounded polynomials of the
    quantiles are tested. A departure must be both beyond chance and large enough to matter.
    """
    from scipy.special import ndtr, ndtri

    is_low = np.isfinite(model.limit)
    typical = np.bincount(model.person, model.event) == 0 if subcohort is None else subcohort
    people = np.flatnonzero(typical & model.assayed)
    if len(people) < _FEWEST or not np.isnan(model.value).any():
        return False
    regressors = model.regressors[people]
    errors = np.fmin(model.value, model.limit)[people] - regressors @ mode[model.costly.stop : -1]
    quantile = ndtr(errors / np.exp(mode[-1]))
    quantile *= np.where(is_low[people], np.random.default_rng(0).random(len(people)), 1)
    # Non-cases lie a little to one side of the cohort, which is no fault of the model.
    scores = ndtri(np.clip(quantile, 1e-9, 1 - 1e-9))
    quantile = ndtr(scores - scores.mean())
    shapes = np.polynomial.legendre.legvander(2 * quantile - 1, 4)[:, 1:] * np.sqrt([3, 5, 7, 9])

    trends = np.clip(regressors[:, 1:], -3, 3)
    lines = np.linalg.qr(np.column_stack([regressors[:, 0], trends]))[0]
    curves = trends**2 - lines @ (lines.T @ trends**2)
    effects = np.concatenate(
        [shapes[:, 1:].mean(axis=0), _slopes(shapes[:, 1], trends), _slopes(shapes[:, 0], curves)]
    )
    least = max(SMALLEST_EFFECT, -ndtri(LEVEL / 2 / len(effects)) / np.sqrt(len(people)))
    return bool(np.abs(effects).max() > least)


def _slopes(values: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The slope of the values on each column that varies, per standard deviation."""
    columns = columns[:, columns.std(axis=0) > 1e-6]
    return values @ (columns - columns.mean(axis=0)) / columns.std(axis=0) / len(values)
