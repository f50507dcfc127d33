"""R-hat and effective sample sizes (Vehtari et al., 2021), for all terms and cohorts at once.

A test holds these to ArviZ's, which takes longer to import than a compiled fit takes to run.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

Series = Float[np.ndarray, "*batch chains draws"]

_FEWEST_DRAWS = 8
_LAST_TWO = (-2, -1)


class Mixing(NamedTuple):
    """Rank-normalised diagnostics for each term. NaN where draws never vary."""

    mcse_mean: Float[np.ndarray, "*cohorts terms"]
    ess_bulk: Float[np.ndarray, "*cohorts terms"]
    ess_tail: Float[np.ndarray, "*cohorts terms"]
    r_hat: Float[np.ndarray, "*cohorts terms"]


def mixing(draws: Float[np.ndarray, "*cohorts chains draws terms"]) -> Mixing:
    # Term by term, so that the working arrays stay small beside the draws.
    by_term = [_diagnose(np.ascontiguousarray(term)) for term in np.moveaxis(draws, -1, 0)]
    return Mixing(*np.stack(by_term, axis=-1))


def _diagnose(draws: Series) -> Float[np.ndarray, "4 *batch"]:
    if draws.shape[-1] < _FEWEST_DRAWS:
        return np.full((4, *draws.shape[:-2]), np.nan)
    with np.errstate(all="ignore"):
        halves = _split(draws)
        scores = _normal_scores(halves)
        ends = np.quantile(draws, [0.05, 0.95], axis=_LAST_TWO, keepdims=True)
        of_mean, bulk, *tails = _effective_size(np.stack([halves, scores, *(halves <= ends)]))
        if draws.shape[-2] == 1:  # One chain's halves stand for two chains.
            halves = _split(halves)
            scores = _normal_scores(halves)
        folded = _normal_scores(np.abs(halves - np.median(halves, axis=_LAST_TWO, keepdims=True)))
        error = draws.std(axis=_LAST_TWO, ddof=1) / np.sqrt(of_mean)
        found = [error, bulk, np.min(tails, axis=0), np.fmax(_r_hat(scores), _r_hat(folded))]
        return np.where(np.ptp(draws, axis=_LAST_TWO) > 0, found, np.nan)


def _split(draws: Series) -> Series:
    half = draws.shape[-1] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], axis=-2)


def _normal_scores(draws: Series) -> Series:
    """Blom's scores of the pooled ranks. Ties, which every rejection makes, share their mean rank."""
    pooled = draws.reshape(-1, draws.shape[-2] * draws.shape[-1])
    order = np.argsort(pooled, axis=1)
    starts = np.flatnonzero(np.diff(np.take_along_axis(pooled, order, axis=1), prepend=np.nan) != 0)
    lengths, count = np.diff(starts, append=pooled.size), pooled.shape[1]
    ranks = starts % count + (lengths + 1) / 2
    in_order = np.repeat(ndtri((ranks - 3 / 8) / (count + 1 / 4)), lengths).reshape(pooled.shape)
    scores = np.empty(pooled.shape)
    np.put_along_axis(scores, order, in_order, axis=1)
    return scores.reshape(draws.shape)


def _variances(draws: Series) -> tuple[np.ndarray, np.ndarray]:
    """The mean variance within chains, and the estimate that adds the variance between them."""
    within = draws.var(axis=-1, ddof=1).mean(axis=-1)
    return within, within * (1 - 1 / draws.shape[-1]) + draws.mean(axis=-1).var(axis=-1, ddof=1)


def _r_hat(draws: Series) -> np.ndarray:
    within, overall = _variances(draws)
    return np.sqrt(overall / within)


def _effective_size(draws: Series) -> np.ndarray:
    """By Geyer's initial monotone sequence: pairs of autocorrelations, until one is not positive."""
    length, count = draws.shape[-1], draws.shape[-2] * draws.shape[-1]
    padded = 1 << (2 * length - 1).bit_length()
    spectrum = np.fft.rfft(draws - draws.mean(axis=-1, keepdims=True), padded)
    covariance = np.fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=-2), padded) / length
    within, overall = _variances(draws)
    correlation = 1 - (within[..., None] - covariance[..., : 2 * ((length - 1) // 2)]) / overall[..., None]
    correlation[..., 0] = 1

    even, pairs = correlation[..., ::2], correlation[..., ::2] + correlation[..., 1::2]
    is_summed = np.logical_and.accumulate(pairs[..., :-1] > 0, axis=-1)
    summed = np.where(is_summed, np.minimum.accumulate(pairs[..., :-1], axis=-1), 0).sum(axis=-1)
    # The next even lag is added once, which steadies the estimate for chains that alternate.
    stop = is_summed.sum(axis=-1, keepdims=True)
    next_even, next_pair = (np.take_along_axis(each, stop, axis=-1)[..., 0] for each in (even, pairs))
    time = 2 * summed - 1 + np.where(next_pair >= 0, next_even, np.maximum(next_even, 0))
    return np.where(overall > 0, count / np.maximum(time, 1 / np.log10(count)), count)
