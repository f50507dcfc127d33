"""The imputation model's predictions for rows whose values were measured, and are hidden from it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.cox.sums import RiskSums, sum_by
from bayescc_jax.inference.imputations import outcome_log_likelihood
from bayescc_jax.inference.posterior import Posterior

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
        cls, posterior: Posterior, cohort: Cohort, rows: Int[np.ndarray, " rows"], rng: np.random.Generator
    ) -> "Predictions":
        from scipy.special import logsumexp, ndtri

        imputations, count = posterior.imputations, _CANDIDATES_PER_DRAW
        shape = (imputations.row_noise_size, len(rows), count)
        outcome = _outcome_log_likelihood(posterior, cohort, rows)
        measured = cohort.measurements.values[rows].T[..., None]
        candidates, log_weights, own = [], [], []
        for chain, draw in imputations.spread(_DRAWS):
            # One candidate from each slice of the noise's distribution gives steadier predictions.
            slices = rng.permuted(np.broadcast_to(np.arange(count), shape), axis=-1)
            noise = ndtri((slices + rng.uniform(1e-9, 1 - 1e-9, shape)) / count).reshape(shape[0], -1)
            values = imputations.predict(chain, draw, np.repeat(rows, count), noise)
            candidates.append(values.reshape(-1, len(rows), count))
            found = outcome(chain, draw * imputations.stride, np.concatenate([measured, candidates[-1]], -1))
            own.append(found[:, :1])
            log_weights.append(found[:, 1:])
        log_weight = np.nan_to_num(np.hstack(log_weights), nan=-np.inf)
        total = logsumexp(log_weight, axis=1, keepdims=True)
        own_weight = np.exp(np.minimum(np.hstack(own) - total, 50)).mean(axis=1)
        own_weight = np.nan_to_num(own_weight, nan=1 / log_weight.shape[1])
        return cls(np.concatenate(candidates, axis=-1), np.exp(log_weight - total), own_weight)

    def quantile_of(
        self,
        column: int,
        least: Float[np.ndarray, " rows"],
        most: Float[np.ndarray, " rows"],
        rng: np.random.Generator,
    ) -> Float[np.ndarray, " rows"]:
        """Each value's place among its candidates, with ties broken at random: uniform under the model.

        A value is known to lie from `least` to `most`, and ties with every candidate that does.
        """
        below = np.einsum("rc,rc->r", self.weights, self.candidates[column] < least[:, None])
        tied = np.einsum("rc,rc->r", self.weights, self.candidates[column] <= most[:, None]) - below
        return (below + rng.uniform(size=len(least)) * (tied + self.own_weight)) / (1 + self.own_weight)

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


def _outcome_log_likelihood(
    posterior: Posterior, cohort: Cohort, people: Int[np.ndarray, " rows"]
) -> Callable[[int, int, Float[np.ndarray, "columns rows values"]], Float[np.ndarray, "rows values"]]:
    """That of these people's outcomes, over all their spells and causes, at one draw and any values."""
    cohort, baseline = cohort.over_causes(), posterior.baseline
    spells, owner = cohort.spells_of(people)
    everyone = RiskSums.from_times(cohort.time, cohort.event, cohort.entry, cohort.stratum)
    sums = RiskSums(everyone.start[spells], everyone.stop[spells], everyone.slots)
    cheap = np.array([feature is None for feature in cohort.features])
    multipliers = cohort.multipliers[spells]
    features = tuple(feature for feature in cohort.features if feature is not None)
    costly = replace(
        cohort, multipliers=multipliers[:, ~cheap], features=features, inputs=cohort.inputs[spells]
    )

    def at(chain: int, draw: int, values: np.ndarray) -> np.ndarray:
        beta, (columns, _, count) = posterior.beta[chain, draw], values.shape
        jumps = np.exp(baseline.log_increments[chain, draw], dtype=float)[baseline.bin] * baseline.share
        repeated = np.repeat(np.arange(len(spells)), count)
        design = costly.design_at(repeated, values[:, owner].reshape(columns, -1).T)
        eta = (
            (design @ beta[~cheap]).reshape(-1, count).T
            + multipliers @ (beta * cheap)
            - baseline.centre @ beta
        )
        by_spell = outcome_log_likelihood(cohort.event[spells], sums.over_times(jumps[None]), eta)
        return sum_by(owner, by_spell, len(people)).T

    return at
