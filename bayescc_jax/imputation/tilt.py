"""An exponential tilt of bins by predictors, and its fit to values that are known to lie in sets of bins.

The log odds of bin k in row i are `offset[k] + sum_j coefficient[j] * by_row[i, j] * by_bin[k, j]`. With the
bins' normal scores for `by_bin`, a predictor shifts the distribution much as it does in a normal regression,
whatever its shape. With their squares it changes the spread, and with indicators it frees the shape.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import log_softmax, logsumexp, softmax

from bayescc_jax.imputation.bins import Bins

SHAPE_SD = 10.0
UNSEEN_SLOPE_SD = 0.2
"""How far the bins under every limit may lean away from the extrapolated tail, in log odds per score."""


class TiltTerms(NamedTuple):
    """Every product of a function of the row and a function of the bin. Coefficients vary fastest by row."""

    by_row: Float[np.ndarray, "rows a"]
    by_bin: Float[np.ndarray, "bins b"]
    prior_sd: float | Float[np.ndarray, "#b #a"]


@dataclass(frozen=True)
class Tilt:
    """The model for some rows. Its coefficients have independent normal priors, centred on zero."""

    offset: Float[np.ndarray, " bins"]
    by_row: Float[np.ndarray, "rows size"]
    by_bin: Float[np.ndarray, "bins size"]
    prior_sd: Float[np.ndarray, " size"]

    @classmethod
    def of(cls, offset: Float[np.ndarray, " bins"], terms: Sequence[TiltTerms]) -> "Tilt":
        return cls(
            offset,
            np.hstack([np.tile(each.by_row, each.by_bin.shape[1]) for each in terms]),
            np.hstack([np.repeat(each.by_bin, each.by_row.shape[1], axis=1) for each in terms]),
            np.concatenate(
                [np.broadcast_to(sd, (b.shape[1], a.shape[1])).ravel() for a, b, sd in terms], dtype=float
            ),
        )

    def log_probabilities(self, coefficients: Float[np.ndarray, " size"]) -> Float[np.ndarray, "rows bins"]:
        return log_softmax(self.offset + (self.by_row * coefficients) @ self.by_bin.T, axis=1)

    def log_posterior(
        self, coefficients: Float[np.ndarray, " size"], possible: Bool[np.ndarray, "rows bins"]
    ) -> float:
        """Up to a constant. It is concave if each row has one possible bin, and nearly so otherwise."""
        within = np.where(possible, self.log_probabilities(coefficients), -np.inf)
        return float(logsumexp(within, axis=1).sum() - np.sum((coefficients / self.prior_sd) ** 2) / 2)

    def fit(
        self, possible: Bool[np.ndarray, "rows bins"], start: Float[np.ndarray, " size"] | None = None
    ) -> tuple[Float[np.ndarray, " size"], Float[np.ndarray, "size size"]]:
        """The posterior mode, by Newton's method, and the information there, which is positive definite."""
        mode = np.zeros(len(self.prior_sd)) if start is None else start
        vague = possible.sum(axis=1) > 1
        height = self.log_posterior(mode, possible)
        for _ in range(100):
            log_probability = self.log_probabilities(mode)
            fitted = np.exp(log_probability)
            given = softmax(np.where(possible, log_probability, -np.inf), axis=1)
            score = np.sum(self.by_row * ((given - fitted) @ self.by_bin), axis=0) - mode / self.prior_sd**2
            complete = self._covariance(self.by_row, fitted) + np.diag(self.prior_sd**-2.0)
            information = complete - self._covariance(self.by_row[vague], given[vague])
            if np.linalg.eigvalsh(information)[0] <= 0:
                information = complete
            step = np.linalg.solve(information, score)
            if step @ score < 1e-9:
                break
            while (reached := self.log_posterior(mode + step, possible)) < height - 1e-9:
                step /= 2
            mode, height = mode + step, reached
        return mode, information

    def _covariance(self, by_row: np.ndarray, probability: np.ndarray) -> np.ndarray:
        """Of the terms, over the bins, summed over rows."""
        mean = by_row * (probability @ self.by_bin)
        total = -mean.T @ mean
        for weight, by_bin in zip(probability.T, self.by_bin, strict=True):
            used = np.flatnonzero(by_bin)
            terms = by_row[:, used] * by_bin[used]
            total[np.ix_(used, used)] += (terms.T * weight) @ terms
        return total


def free_shape(bins: Bins, rows: int) -> TiltTerms:
    """Terms that free each bin's log odds, for an offset of `np.log(bins.share)`.

    The bins under every limit cannot be told apart, so they move together, and lean a little.
    """
    indicators = np.eye(len(bins))
    if not bins.unseen:
        return TiltTerms(np.ones((rows, 1)), indicators, SHAPE_SD)
    unseen = np.arange(len(bins)) < bins.unseen
    lean = unseen * (bins.score - np.average(bins.score, weights=unseen * bins.share))
    by_bin = np.column_stack([lean, unseen, indicators[:, ~unseen]])
    prior_sd = np.array([UNSEEN_SLOPE_SD] + [SHAPE_SD] * (by_bin.shape[1] - 1))
    return TiltTerms(np.ones((rows, 1)), by_bin, prior_sd[:, None])


def fit_to_bins(
    bins: Bins, terms: Sequence[TiltTerms], possible: Bool[np.ndarray, "rows bins"]
) -> tuple[Tilt, Float[np.ndarray, " size"], Float[np.ndarray, "size size"]]:
    """The tilt of the bins' shares by these terms, with its mode and information, from the assayed rows.

    Tilting by predictors spreads the unseen bins more widely than their extrapolated shares say, and no
    measurement can object. So their offsets are adjusted until the rows' average has those shares again.
    """
    tilt = Tilt.of(np.log(bins.share), terms)
    mode, information = tilt.fit(possible)
    for _ in range(3 if bins.unseen else 0):
        fitted = np.exp(tilt.log_probabilities(mode))[:, : bins.unseen].mean(axis=0)
        wanted = bins.share[: bins.unseen]
        change = np.log(wanted / wanted.sum()) - np.log(fitted / fitted.sum())
        offset = tilt.offset + np.pad(change, (0, len(bins) - bins.unseen))
        tilt = Tilt(offset, tilt.by_row, tilt.by_bin, tilt.prior_sd)
        mode, information = tilt.fit(possible, mode)
    return tilt, mode, information
