"""Slow, plain calculations that share no code with the package."""

import numpy as np
from scipy.special import logsumexp


def brute_force_log_partial_likelihood(eta, time, event, entry=None, strata=None):
    """Breslow's, case by case. `eta` may have leading axes."""
    eta, time = np.asarray(eta, float), np.asarray(time)
    entry = np.full(len(time), -np.inf) if entry is None else np.asarray(entry)
    strata = np.zeros(len(time)) if strata is None else np.asarray(strata)
    total = np.zeros(eta.shape[:-1])
    for case in np.flatnonzero(event):
        at_risk = (entry < time[case]) & (time[case] <= time) & (strata == strata[case])
        total += eta[..., case] - logsumexp(eta[..., at_risk], axis=-1)
    return total


def grid_moments(grid, log_density):
    """The mean and standard deviation of a density known on an even grid."""
    weights = np.exp(log_density - logsumexp(log_density))
    mean = weights @ grid
    return mean, np.sqrt(weights @ (grid - mean) ** 2)


def assert_posterior(fit, mean, sd, ess=np.inf, slack=0.0):
    """Means and standard deviations agree within four Monte Carlo errors, the other side's included."""
    summary, mean, sd = fit.summary(), np.asarray(mean), np.asarray(sd)
    mean_error = np.hypot(summary["mcse_mean"], sd / np.sqrt(ess))
    np.testing.assert_array_less(np.abs(summary["mean"] - mean), 4 * mean_error + slack * sd)
    sd_error = np.hypot(sd_standard_error(fit.beta), sd / np.sqrt(2 * ess))
    np.testing.assert_array_less(np.abs(summary["sd"] - sd), 4 * sd_error + slack * sd)


def sd_standard_error(draws):
    from arviz_stats.base import array_stats

    return array_stats.mcse(np.moveaxis(draws, -1, 0), method="sd")


def assert_same_posterior(fit, other):
    summary = other.summary()
    ess = (summary["sd"] / np.maximum(summary["mcse_mean"], np.sqrt(2) * sd_standard_error(other.beta))) ** 2
    assert_posterior(fit, summary["mean"], summary["sd"], ess.to_numpy())
