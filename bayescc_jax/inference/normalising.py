"""The constants that make an estimator's integral the evidence. Samplers do not need them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.special import gammaln, logsumexp

from bayescc_jax.estimators.base import Estimator
from bayescc_jax.estimators.problem import Problem
from bayescc_jax.inference import targets
from bayescc_jax.priors.blocks import DefaultBlock, Prior
from bayescc_jax.runtime.grid import Grid

POINTS_AT_ONCE = 250

_POINTS = 2000
_PINNING_SCALE = 1e100


class Constant(NamedTuple):
    """What to add to the log estimate as chains see it, with its Monte Carlo error, for each cohort."""

    log: Float[np.ndarray, " cohorts"]
    error: Float[np.ndarray, " cohorts"]


def missing_constant(grid: Grid, problems: Sequence[Problem]) -> Constant:
    """The prior's, and that of the imputation model's posterior given all that was measured."""
    of_priors = np.array([problem.prior.log_constant for problem in problems])
    if all(map(_is_normalised, problems)):
        return Constant(of_priors, np.zeros(len(problems)))
    total, error = _imputation_mass(grid, problems)
    return Constant(of_priors - total, error)


def normalised(estimator: Estimator, constant: Constant) -> Estimator:
    """A batch of estimators, as densities of the whitened position that integrate to the evidence."""
    return replace(estimator, log_constant=constant.log + log_jacobian(estimator))


def log_jacobian(estimator: Estimator) -> Float[np.ndarray, " cohorts"]:
    return np.linalg.slogdet(np.asarray(estimator.factor))[1]


def reference_points(rng: np.random.Generator, count: int, size: int) -> Float[np.ndarray, "count size"]:
    """From a Student t that covers a whitened posterior's tails."""
    df = _degrees(size)
    return rng.standard_normal((count, size)) / np.sqrt(rng.chisquare(df, (count, 1)) / df)


def log_reference(points: Float[np.ndarray, "*batch size"]) -> Float[np.ndarray, "*batch"]:
    size, df = points.shape[-1], _degrees(points.shape[-1])
    constant = gammaln((df + size) / 2) - gammaln(df / 2) - size / 2 * math.log(df * math.pi)
    return constant - (df + size) / 2 * np.log1p((points**2).sum(axis=-1) / df)


def _degrees(size: int) -> int:
    return 4 + 2 * size


def _is_normalised(problem: Problem) -> bool:
    """A Gaussian approximation's ratio omits a constant, and a partly measured person weighs a density."""
    measurements = problem.cohort.measurements
    is_partial = measurements.assayed.any(axis=1) & ~measurements.complete
    return problem.model is None or not (problem.model.approximate or is_partial.any())


def _imputation_mass(grid: Grid, problems: Sequence[Problem]) -> tuple[np.ndarray, np.ndarray]:
    """The log of the estimator's integral at beta = 0, over the partial likelihood there, and its error."""
    terms = len(problems[0].cohort.terms)
    # The default prior on a vast scale holds beta at zero, and can reuse the fit's compiled code.
    pinned = Prior((DefaultBlock(np.full(terms, _PINNING_SCALE)),), (tuple(range(terms)),))
    estimator = targets.build(grid, [replace(problem, prior=pinned) for problem in problems]).estimator
    location, factor = np.array(estimator.location), np.array(estimator.factor)
    location[:, :terms], factor[:, :, :terms] = 0, 0
    placed, rng = grid.place(replace(estimator, location=location, factor=factor)), np.random.default_rng(0)

    ratios, shape = [], (len(problems), POINTS_AT_ONCE)
    for _ in range(_POINTS // POINTS_AT_ONCE):
        points = reference_points(rng, POINTS_AT_ONCE, location.shape[1] - terms)
        positions = np.tile(np.pad(points, ((0, 0), (terms, 0))), (len(problems), 1, 1))
        values = targets.log_estimates(grid, placed, positions, targets.fresh_noise(rng, estimator, shape))
        ratios.append(np.where(np.isfinite(values), values, -np.inf) - log_reference(points))
    ratio = np.concatenate(ratios, axis=1)
    mean = logsumexp(ratio, axis=1) - math.log(_POINTS)
    at_zero = float(pinned(jnp.zeros(terms)).log_density)
    known = [_log_null_likelihood(problem) + at_zero for problem in problems]
    total = mean + np.linalg.slogdet(factor[:, terms:, terms:])[1] - known
    return total, np.exp(ratio - mean[:, None]).std(axis=1) / math.sqrt(_POINTS)


def _log_null_likelihood(problem: Problem) -> float:
    risk, slots = problem.risk, problem.risk.deaths.size
    at_risk = np.cumsum(
        np.bincount(risk.start, minlength=slots + 1) - np.bincount(risk.stop, minlength=slots + 1)
    )
    return -float(risk.deaths @ np.log(at_risk[:slots]))
