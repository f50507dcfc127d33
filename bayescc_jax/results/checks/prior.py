"""Sensitivity to the prior, by power-scaling (Kallioinen et al., 2024)."""

import warnings

import numpy as np
import pandas as pd
from jaxtyping import Float

from bayescc_jax.errors import DataError
from bayescc_jax.results.checks.base import Check, listed
from bayescc_jax.results.views import Curve, View

_DOUBLINGS = np.linspace(-1, 1, 9)
_STEP = 0.25
"""Rates are measured this many doublings to either side, where the weights are well behaved."""
_LARGE_SHIFT, _LARGE_SD_CHANGE = 0.1, 0.05
_HIGHEST_PARETO_K = 0.7
_FEWEST_DRAWS = 100


def check_prior(
    terms: tuple[str, ...],
    beta: Float[np.ndarray, "chains draws terms"],
    log_prior: Float[np.ndarray, "chains draws"],
) -> Check:
    """How each term's posterior would move if the prior were raised to a power."""
    pooled = beta.reshape(-1, len(terms))
    if len(pooled) < _FEWEST_DRAWS or not np.ptp(pooled, axis=0).all():
        raise DataError(f"Power-scaling needs at least {_FEWEST_DRAWS} draws that vary. Sample for longer.")
    standard = (pooled - pooled.mean(axis=0)) / pooled.std(axis=0)
    weights, shapes = zip(*(_smoothed((2**each - 1) * log_prior.ravel()) for each in _DOUBLINGS), strict=True)
    means = np.array(weights) @ standard
    sds = np.sqrt(np.maximum(np.array(weights) @ standard**2 - means**2, 1e-300))
    weaker, stronger = np.searchsorted(_DOUBLINGS, [-_STEP, _STEP])
    shift = (means[stronger] - means[weaker]) / (2 * _STEP)
    sd_change = np.expm1(np.log(sds[stronger] / sds[weaker]) / (2 * _STEP))
    pareto_k = max(shapes[weaker], shapes[stronger])
    flag = (np.abs(shift) > _LARGE_SHIFT) | (np.abs(sd_change) > _LARGE_SD_CHANGE)
    table = pd.DataFrame(
        {"shift": shift, "sd_change": sd_change, "pareto_k": pareto_k, "flag": flag},
        pd.Index(terms, name="term"),
    )

    order = np.argsort(-np.abs(shift), kind="stable")
    verdict = (
        f"The prior matters for {listed([terms[k] for k in order if flag[k]])}: doubling its weight moves "
        f"the mean by over {_LARGE_SHIFT} SD or the SD by over {_LARGE_SD_CHANGE:.0%}. If that is not "
        "intended, refit with a wider prior."
        if flag.any()
        else f"The data dominate: doubling the prior's weight moves no mean by over {_LARGE_SHIFT} SD and no "
        f"SD by over {_LARGE_SD_CHANGE:.0%}."
    )
    if pareto_k > _HIGHEST_PARETO_K:
        verdict += (
            f" The weights are unreliable (Pareto k {pareto_k:.2f}): refit with another prior to be sure."
        )
    trusted = np.array(shapes) <= _HIGHEST_PARETO_K
    curves = [
        Curve(terms[k], (2 ** _DOUBLINGS[trusted]).tolist(), means[trusted, k].tolist(), []) for k in order
    ]
    view = View("Power to which the prior is raised", "Shift in the posterior mean (SDs)", curves)
    return Check("Prior sensitivity", verdict, table, {"shift": view})


def _smoothed(log_ratios: Float[np.ndarray, " draws"]) -> tuple[Float[np.ndarray, " draws"], float]:
    """Normalised Pareto-smoothed weights, and the shape of their tail."""
    from arviz_stats.base import array_stats

    shape = 0.0
    if np.ptp(log_ratios) > 1e-9:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            try:
                # It takes the log likelihood to be removed, which is the negative of the log ratio.
                log_ratios, shape = array_stats.psislw(-log_ratios)
            except ValueError:  # the tail is one repeated draw
                shape = np.inf
    weights = np.exp(log_ratios - log_ratios.max())
    return weights / weights.sum(), float(shape)
