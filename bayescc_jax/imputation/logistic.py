"""Logistic regression for one binary or categorical column."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import log_softmax

from bayescc_jax.runtime.leaf import Leaf
from bayescc_jax.runtime.padding import pad
from bayescc_jax.runtime.reductions import log_total, thin_product

INTERCEPT_PRIOR_SD = 5.0
SLOPE_PRIOR_SD = 2.5


class LogisticRegression(eqx.Module):
    """Multinomial logits against the first level, with normal priors.

    The restricted posterior has no closed form. Noise goes through its Laplace approximation, and
    the importance ratio corrects that.

    Attributes:
        mode: The Laplace fit's centre. The first predictor is the intercept.
        factor: A square root of its covariance.
        predictors: Those of the rows measured in full.
        outcomes: Their levels, one-hot; all zero in padding.
    """

    mode: Float[Leaf, "logits predictors"]
    factor: Float[Leaf, "size size"]
    predictors: Float[Leaf, "predictors rows"]
    outcomes: Float[Leaf, "levels rows"]
    log_density_at_mode: Float[Leaf, ""]

    @classmethod
    def fit(
        cls,
        predictors: Float[np.ndarray, "predictors rows"],
        codes: Int[np.ndarray, " rows"],
        levels: int,
        complete: np.ndarray,
        length: int,
    ) -> "LogisticRegression":
        """Centre the map on all these rows; the density is that of the `complete` ones."""
        outcomes = (codes == np.arange(levels)[:, None]).astype(float)
        mode, information = _newton(predictors, outcomes)
        predictors, outcomes = pad(predictors[:, complete], length), pad(outcomes[:, complete], length)
        at_mode = np.asarray(_log_density(mode, predictors, outcomes))
        return cls(mode, np.linalg.cholesky(np.linalg.inv(information)), predictors, outcomes, at_mode)

    def coefficients(self, noise: Float[Array, " size"]) -> tuple[Float[Array, "logits predictors"], Array]:
        """Coefficients from noise, and the log importance ratio."""
        coefficients = self.mode + (self.factor @ noise).reshape(self.mode.shape)
        log_density = _log_density(coefficients, self.predictors, self.outcomes)
        return coefficients, log_density - self.log_density_at_mode + noise @ noise / 2


def log_probabilities(logits: Float[Array, "logits *rows"]) -> Float[Array, "levels *rows"]:
    """The log probability of every level, the first included."""
    if isinstance(logits, np.ndarray):
        return log_softmax(np.concatenate([np.zeros_like(logits[:1]), logits]), axis=0)
    # A product, since concatenating keeps XLA from vectorising whatever is fused with it.
    to_levels = np.eye(1 + len(logits), len(logits), -1, logits.dtype)
    every = thin_product(to_levels, logits.reshape(len(logits), -1)).reshape(-1, *logits.shape[1:])
    return jax.nn.log_sigmoid(-logits) + every if len(logits) == 1 else every - log_total(every)


def _prior_precision(predictors: int) -> np.ndarray:
    return np.array([INTERCEPT_PRIOR_SD] + [SLOPE_PRIOR_SD] * (predictors - 1)) ** -2


def _log_density(
    coefficients: Array | np.ndarray, predictors: Array | np.ndarray, outcomes: Array | np.ndarray
) -> Array:
    log_prior = -(coefficients**2 * _prior_precision(len(predictors))).sum() / 2
    return log_prior + (outcomes * log_probabilities(thin_product(coefficients, predictors))).sum()


def _newton(predictors: np.ndarray, outcomes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mode and the information there. The prior makes the problem strictly concave."""
    logits, precision = len(outcomes) - 1, _prior_precision(len(predictors))
    mode = np.zeros((logits, len(predictors)))
    for _ in range(100):
        fitted = np.exp(log_probabilities(mode @ predictors))[1:]
        score = ((outcomes[1:] - fitted) @ predictors.T - precision * mode).ravel()
        information = np.diag(np.tile(precision, logits)) + np.block(
            [
                [(predictors * fitted[a] * ((a == b) - fitted[b])) @ predictors.T for b in range(logits)]
                for a in range(logits)
            ]
        )
        step = np.linalg.solve(information, score).reshape(mode.shape)
        if step.ravel() @ score < 1e-10:
            break
        current = _log_density(mode, predictors, outcomes)
        while _log_density(mode + step, predictors, outcomes) < current - 1e-8:
            step /= 2
        mode = mode + step
    return mode, information
