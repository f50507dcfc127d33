"""The table of hazard ratios."""

import numpy as np
from jaxtyping import Float

from bayescc_jax.inference.mixing import Mixing

INTERVAL = (0.025, 0.975)


def summary_columns(
    beta: Float[np.ndarray, "*cohorts chains draws terms"], mixing: Mixing
) -> dict[str, np.ndarray]:
    """The summary's columns, each of shape (*cohorts, terms)."""
    return hazard_ratio_columns(beta) | mixing._asdict()


def hazard_ratio_columns(beta: Float[np.ndarray, "*cohorts chains draws terms"]) -> dict[str, np.ndarray]:
    """Summaries of draws of log hazard ratios, on both scales."""
    pooled = beta.reshape(*beta.shape[:-3], -1, beta.shape[-1])
    lower, upper = np.quantile(pooled, INTERVAL, axis=-2)
    with np.errstate(over="ignore"):
        return {
            "mean": pooled.mean(axis=-2),
            "sd": pooled.std(axis=-2, ddof=min(1, pooled.shape[-2] - 1)),
            "lower": lower,
            "upper": upper,
            "hr": np.exp(pooled).mean(axis=-2),
            "hr_lower": np.exp(lower),
            "hr_upper": np.exp(upper),
            "p_hr_le_1": (pooled <= 0).mean(axis=-2),
        }
