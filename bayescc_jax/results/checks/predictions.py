"""The imputation model's predictions for rows whose values were measured, and are hidden from it."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int

from bayescc_jax.inference.imputations import Imputations, outcome_log_likelihood

_DRAWS, _CANDIDATES_PER_DRAW = 16, 32
_ROWS_FOR_LEVERAGE = 100


@dataclass(frozen=True)
class Predictions:
    """Weighted draws of each row's values, given its cheap covariates and its outcome.

    Conditioning on the outcome makes the comparison fair however the rows were selected on it.

    Attributes:
        weights: They sum to one in each row.
        own_weight: What the measured values would weigh as one more candidate.
    """

    candidates: Float[np.ndarray, "columns rows candidates"]
    weights: Float[np.ndarray, "rows candidates"]
    own_weight: Float[np.ndarray, " rows"]

    @classmethod
    def of(
        cls, imputations: Imputations, rows: Int[np.ndarray, " rows"], rng: np.random.Generator
    ) -> "Predictions":
        from scipy.special import logsumexp, ndtri

        cohort, model, count = imputations.cohort, imputations.model, _CANDIDATES_PER_DRAW
        assert model is not None
        hidden = replace(
            cohort.measurements, values=np.broadcast_to(np.nan, cohort.measurements.values.shape)
        )
        shape, event = (model.row_noise_size, len(rows), count), cohort.event[rows, None]
        candidates, log_weights, own = [], [], []
        for chain, draw in imputations.spread(_DRAWS):
            # One candidate from each slice of the noise's distribution gives steadier predictions.
            slices = rng.permuted(np.broadcast_to(np.arange(count), shape), axis=-1)
            noise = ndtri((slices + rng.uniform(1e-9, 1 - 1e-9, shape)) / count).reshape(shape[0], -1)
            values, eta, _ = imputations.candidates(chain, draw, hidden, np.repeat(rows, count), noise)
            hazard = imputations.hazard(chain, draw)[rows, None]
            candidates.append(values.reshape(-1, len(rows), count))
            log_weights.append(outcome_log_likelihood(event, hazard, eta.reshape(-1, count)))
            measured = imputations.linear_predictor(chain, draw, rows)
            own.append(outcome_log_likelihood(event, hazard, measured[:, None]))
        log_weight = np.nan_to_num(np.hstack(log_weights), nan=-np.inf)
        total = logsumexp(log_weight, axis=1, keepdims=True)
        own_weight = np.exp(np.minimum(np.hstack(own) - total, 50)).mean(axis=1)
        own_weight = np.nan_to_num(own_weight, nan=1 / log_weight.shape[1])
        return cls(np.concatenate(candidates, axis=-1), np.exp(log_weight - total), own_weight)

    def quantile_of(
        self, column: int, values: Float[np.ndarray, " rows"], rng: np.random.Generator
    ) -> Float[np.ndarray, " rows"]:
        """Each value's place among its candidates, with ties broken at random: uniform under the model."""
        below = np.einsum("rc,rc->r", self.weights, self.candidates[column] < values[:, None])
        tied = np.einsum("rc,rc->r", self.weights, self.candidates[column] == values[:, None])
        return (below + rng.uniform(size=len(values)) * (tied + self.own_weight)) / (1 + self.own_weight)

    def as_if_new(
        self, column: int, quantiles: Float[np.ndarray, " some"], rng: np.random.Generator
    ) -> Float[np.ndarray, " some"]:
        """Spread out quantiles as if their rows had not been used to fit the parameters.

        At a leverage of h, a residual has 1 - h of the variance and a prediction 1 + h, of which h lies
        between the parameters' draws.
        """
        from scipy.special import ndtr, ndtri

        some = self.candidates[column, :: 1 + len(self.weights) // _ROWS_FOR_LEVERAGE]
        ranks = np.lexsort((rng.random(some.shape), some)).argsort(axis=1)  # Ties fall at random.
        scores = ndtri((np.arange(some.shape[1]) + 0.5) / some.shape[1])[ranks]
        between = scores.reshape(len(some), -1, _CANDIDATES_PER_DRAW).mean(axis=2).var(axis=1, ddof=1).mean()
        return ndtr(ndtri(quantiles) / np.sqrt(max(1 - 2 * between, 0.25)))

    def probabilities(self, column: int, level: float) -> Float[np.ndarray, "2 rows"]:
        """Two independent estimates of each row's chance of a level, strictly between zero and one."""
        rows, count = self.weights.shape
        is_level = (self.candidates[column] == level).reshape(rows, -1, 2, _CANDIDATES_PER_DRAW)
        weights = self.weights.reshape(is_level.shape) + 1e-300
        shares = ((weights * is_level).sum(axis=(1, 3)) / weights.sum(axis=(1, 3))).T
        overall = np.clip(shares.mean(), 1 / (rows * count), 1 - 1 / (rows * count))
        return shares + (overall - shares) / (count / 2 + 1)

    def replicate(self, rng: np.random.Generator) -> Float[np.ndarray, "columns rows"]:
        """Values that the model might have given."""
        rows, count = self.weights.shape
        chosen = (self.weights.cumsum(axis=1) < rng.uniform(size=(rows, 1))).sum(axis=1)
        return self.candidates[:, np.arange(rows), np.minimum(chosen, count - 1)]
