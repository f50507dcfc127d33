"""Warm-up: adapt between rounds of draws, pooling the chains. Nothing adapts afterwards."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from bayescc_jax.inference.chains import Chains
from bayescc_jax.inference.transitions import Trace
from bayescc_jax.runtime.grid import Grid

Report = Callable[[int], object]

_ITERATIONS_PER_EFFECTIVE_DRAW = 3.0  # What a kept draw may cost, for R-hat below 1.01 by default.
_NUTS_ACCEPTANCE = 0.9
_NUTS_BATCH = 5


def noise_correlation(noise_sd: np.ndarray) -> np.ndarray:
    """The rho at which the noise adds a standard deviation of 0.8 to the log acceptance ratio."""
    return np.clip(1 - 0.32 / np.maximum(noise_sd, 1e-3) ** 2, 0, 0.999)


def adapt_crank_nicolson(grid: Grid, chains: Chains, iterations: int | None, report: Report) -> Chains:
    """Adapt the Gaussian, the width and the thinning, for `iterations` or for as long as is needed."""
    # Few chains need longer rounds to say as much.
    first = max(50, 200 // chains.seeds.shape[1])
    rounds = _rounds(iterations) if iterations else [first, 3 * first, 8 * first, 12 * first]
    for index, length in enumerate(rounds):
        chains, trace = chains.explore(grid, length, report)
        cost = _autocorrelation_time(trace)
        is_good = np.quantile(cost, 0.9) < _ITERATIONS_PER_EFFECTIVE_DRAW * (1 + index)
        if index == len(rounds) - 1 or (is_good and not iterations):
            break
        chains = _rescale_width(refitted(chains, trace), trace)
    return replace(chains, thin=math.ceil(np.quantile(cost, 0.9) / _ITERATIONS_PER_EFFECTIVE_DRAW))


def adapt_nuts(grid: Grid, chains: Chains, iterations: int, report: Report) -> Chains:
    """Adapt the Gaussian and the step size."""
    windows = _rounds(iterations * 4 // 5)
    for index, length in enumerate([*windows, iterations - sum(windows)]):
        positions = []
        for batch, start in enumerate(range(0, length, _NUTS_BATCH)):
            chains, trace = chains.explore(grid, min(_NUTS_BATCH, length - start), report)
            positions.append(trace.position)
            miss = np.nan_to_num(trace.acceptance).mean(axis=(1, 2)) - _NUTS_ACCEPTANCE
            step = chains.transition.step * np.exp(3 * miss / math.sqrt(1 + batch))
            chains = replace(chains, transition=replace(chains.transition, step=step))
        if index < len(windows):
            chains = refitted(chains, trace._replace(position=np.concatenate(positions, axis=2)))
    return chains


def _rounds(iterations: int) -> list[int]:
    return [
        length for length in np.diff([0, iterations // 7, 3 * iterations // 7, iterations]).tolist() if length
    ]


def _settled(draws: np.ndarray) -> np.ndarray:
    """Without the first fifth of a round, in which chains may still be arriving."""
    return draws[:, :, draws.shape[2] // 5 :]


def _autocorrelation_times(
    draws: Float[np.ndarray, "cohorts chains draws size"],
) -> Float[np.ndarray, "cohorts size"]:
    """From the mean squared jump, as if each coordinate were a first-order autoregression.

    A chain that hops from side to side hides slow tails, so distances from the mean count too.
    """
    if draws.shape[2] < 2:
        return np.ones((len(draws), draws.shape[3]))
    both = np.stack([draws, np.abs(draws - draws.mean(axis=(1, 2), keepdims=True))])
    jump = np.mean(np.diff(both, axis=3) ** 2, axis=(2, 3))
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.clip(np.nan_to_num(4 * both.var(axis=(2, 3)) / jump - 1, nan=1e3).max(axis=0), 1, 1e3)


def _autocorrelation_time(trace: Trace) -> Float[np.ndarray, " cohorts"]:
    """The slowest term's, less what chance alone adds to the largest of many estimates."""
    draws = _settled(trace.draw.beta)
    times = _autocorrelation_times(draws)
    chance = 1 + 2.5 * math.sqrt(2 * math.log(draws.shape[3]) / (draws.shape[1] * draws.shape[2]))
    return np.maximum(times.mean(axis=1), times.max(axis=1) / chance)


def refitted(chains: Chains, trace: Trace) -> Chains:
    """Move the Gaussian towards the draws' own, as far as they say more than Monte Carlo error.

    The mean, the scales and the correlations are each shrunk towards the present fit, as by James
    and Stein: in many dimensions a raw estimate from a short run is worse than none.
    """
    draws = _settled(trace.position)
    size, flat = draws.shape[3], draws.reshape(len(draws), -1, draws.shape[3])
    error = (1.5 * _autocorrelation_times(draws).mean(axis=1) / flat.shape[1])[:, None]

    def shrunk(estimate: np.ndarray, variance: np.ndarray) -> np.ndarray:
        overall = np.clip(
            1 - variance * estimate.shape[1] / (1e-12 + (estimate**2).sum(axis=1, keepdims=True)), 0, 1
        )
        # One coordinate that is far out is believed even when the rest are fine.
        alone = np.clip(1 - 2 * np.log(1 + estimate.shape[1]) * variance / (1e-12 + estimate**2), 0, 1)
        return estimate * np.maximum(overall, alone)

    mean, sd = flat.mean(axis=1), np.maximum(flat.std(axis=1), 0.1)
    standard = (flat - mean[:, None]) / sd[:, None]
    off_diagonal = (standard.mT @ standard / flat.shape[1]) * (1 - np.eye(size))
    weight = np.clip(
        1 - error[:, 0] * size * (size - 1) / (1e-12 + (off_diagonal**2).sum(axis=(1, 2))), 0, 0.95
    )
    scale = np.exp(shrunk(np.log(sd), error / 2))
    covariance = (np.eye(size) + weight[:, None, None] * off_diagonal) * scale[:, None] * scale[:, :, None]
    return chains.rewhitened(shrunk(mean, error * (sd**2).mean(axis=1, keepdims=True)), covariance)


def _rescale_width(chains: Chains, trace: Trace) -> Chains:
    """Aim at 30% acceptance, taking the log ratio to be normal with a spread that grows with the width."""
    transition = chains.transition
    acceptance = np.clip(_settled(trace.acceptance).mean(axis=(1, 2)), 0.005, 0.95)
    width = np.clip(transition.step * ndtri(0.3 / 2) / ndtri(acceptance / 2), 0.02, 1)
    return replace(chains, transition=replace(transition, step=width))
