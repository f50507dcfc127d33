"""Choosing B and rho for the paper's samplers, from the variance of the log acceptance ratio."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32
from scipy.special import logsumexp, ndtr

from bayescc_jax.errors import DataError
from bayescc_jax.estimators.base import Estimator
from bayescc_jax.inference.settings import PseudoMarginal
from bayescc_jax.inference.splitmix import SPLITMIX
from bayescc_jax.kernels.pseudo_marginal import autoregress
from bayescc_jax.runtime.grid import Grid

_CORRELATIONS = np.array([0, 0.5, 0.8, 0.9, 0.95, 0.98, 0.99, 0.995, 0.998, 0.999])
_SIZES = 2 ** np.arange(9)
_LANES, _COHORTS_PER_LANE, _ESTIMATES = 8, 256, 1000
_HIGHEST_SD = 1.4
"""Of the noise in the log ratio. Deligiannidis, Doucet and Pitt (2018) find about this much to be best."""

_WALK_ACCEPTANCE = 0.3
_ITERATIONS_PER_EFFECTIVE_DRAW = 1.0  # In kept draws, for R-hat below 1.01 in a run of the default length.


def tuned(grid: Grid, estimator: Estimator, algorithm: int, seed: int) -> PseudoMarginal:
    """The cheapest settings that keep the ratio quiet, given one cohort's imputed estimator with B = 1."""
    rng, rho = np.random.default_rng(seed), _CORRELATIONS[: 1 if algorithm == 1 else None]
    pairs = np.column_stack([rho, rho * (algorithm == 3)])
    seeds = rng.integers(2**32, size=(1, _LANES, 4), dtype="uint32")
    # The first pair leaves the noise as it is.
    values = grid.run(moved_estimates, np.vstack([[1, 1], pairs]), grid.place(estimator), seeds)
    values = np.nan_to_num(values.reshape(-1, 1 + len(pairs)), nan=-1e100, neginf=-1e100)

    options = []
    for size in _SIZES.tolist():
        sds = _ratio_sds(values, size, rng)
        for (rows, gamma), sd in zip(pairs.tolist(), sds, strict=True):
            if sd <= _HIGHEST_SD:
                iterations = _autocorrelation_time(estimator.location.shape[1], rows, sd, sds[0])
                thin = math.ceil(iterations / _ITERATIONS_PER_EFFECTIVE_DRAW)
                options.append((size * iterations, PseudoMarginal(size, rows, gamma, thin)))
    if not options:
        raise DataError(
            f"Algorithm {algorithm} would stick on this cohort: even with B={_SIZES[-1]}, the noise in its "
            f"log ratio has SD {sds.min():.1f}. "
            f"Use {'algorithm=3 or ' if algorithm < 3 else ''}sampler='auto'."
        )
    return min(options, key=lambda option: option[0])[1]


def moved_estimates(
    correlations: Float[Array, "moves 2"], estimator: Estimator, seed: UInt32[Array, " 4"]
) -> Float[Array, "cohorts moves"]:
    """The log estimate at the posterior's centre, for fresh noise after each move of it."""

    def one(number: Array) -> Array:
        key = jax.random.fold_in(jax.random.wrap_key_data(seed, impl=SPLITMIX), number)
        noise_key, move_key = jax.random.split(key)
        noise = estimator.sample_noise(noise_key)

        def moved(rho: Array) -> Array:
            proposed = autoregress(move_key, noise, {"rows": rho[0], "gamma": rho[1]})
            return estimator._evaluate(estimator.initial_position, proposed)[0]

        return jax.lax.map(moved, correlations)

    return jax.lax.map(one, jnp.arange(_COHORTS_PER_LANE))


def _ratio_sds(
    values: Float[np.ndarray, "cohorts moves"], size: int, rng: np.random.Generator
) -> Float[np.ndarray, " moves-1"]:
    """The log ratio's standard deviation for each move, when an estimate averages `size` cohorts."""
    chosen = rng.integers(len(values), size=(_ESTIMATES, size))
    # In a running chain one cohort is favoured by its likelihood. The cap keeps that from being one alone.
    favour = np.exp(np.minimum(values[:, 0] - np.quantile(values[:, 0], 0.99), 0))
    chosen[:, 0] = rng.choice(len(values), _ESTIMATES, p=favour / favour.sum())
    estimates = logsumexp(values[chosen], axis=1)
    return (estimates[:, 1:] - estimates[:, :1]).std(axis=0)


def _autocorrelation_time(size: int, rho: float, sd: float, fresh_sd: float) -> float:
    """Roughly: a random walk's own, and that of the noise as far as the estimate depends on it."""
    noise = min(fresh_sd**2 / 2, 1) * rho / (1 - rho) / _WALK_ACCEPTANCE
    return (1 + 3.5 * size + noise) / (2 * ndtr(-sd / 2))
