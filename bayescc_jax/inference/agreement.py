"""Whether two sets of draws can be from one posterior."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from bayescc_jax.inference.mixing import mixing

BEYOND_DOUBT = 4.5
"""Monte Carlo errors by which sound draws as good as never differ."""


class Moments(NamedTuple):
    """Each term's mean and then its standard deviation, with their Monte Carlo errors."""

    value: Float[np.ndarray, "2 terms"]
    error: Float[np.ndarray, "2 terms"]

    @classmethod
    def of(cls, beta: Float[np.ndarray, "chains draws terms"]) -> "Moments":
        mean, sd = beta.mean(axis=(0, 1)), beta.std(axis=(0, 1))
        errors = mixing(np.stack([beta, (beta - mean) ** 2])).mcse_mean
        return cls(np.stack([mean, sd]), np.stack([errors[0], errors[1] / (2 * sd)]))


def suspicious(terms: int) -> float:
    """Monte Carlo errors that sound draws pass once or twice in a hundred fits, up to about twenty terms."""
    return float(np.clip(ndtri(1 - 0.01 / (4 * terms)), 3, 3.5))


def disagreement(found: Moments, expected: Moments, terms: Sequence[str], limit: float) -> str | None:
    """The largest difference in words, if it is more than `limit` Monte Carlo errors."""
    distance = np.nan_to_num(np.abs(found.value - expected.value) / np.hypot(found.error, expected.error))
    worst = np.unravel_index(distance.argmax(), distance.shape)
    if distance[worst] <= limit:
        return None
    return (
        f"the {('mean', 'SD')[worst[0]]} of {terms[worst[1]]} is {found.value[worst]:.4g}, but the default "
        f"sampler on the integrated estimator gives {expected.value[worst]:.4g} ({distance[worst]:.1f} Monte "
        "Carlo errors away)"
    )
