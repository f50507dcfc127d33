import numpy as np
import pytest

import bayescc_jax as bcc
from bayescc_jax.robust.pooling import robust_estimate
from bayescc_jax.robust.posterior import robust_posterior
from bayescc_jax.study.study import prepare
from tests.studies import FORMULA, small_study


@pytest.fixture(scope="module")
def cohort():
    return prepare(FORMULA, small_study(rows=1500)).cohort


def test_draws_follow_the_seed_and_extend_as_a_longer_run(cohort):
    short, long = (robust_posterior(cohort, draws=draws, seed=3) for draws in (300, 600))
    extended = short.extend(300, None)
    np.testing.assert_array_equal(extended.beta, long.beta)
    np.testing.assert_array_equal(extended.beta[:, :300], short.beta)
    np.testing.assert_allclose(extended.baseline.log_increments[:, :300], short.baseline.log_increments, 1e-6)
    assert not long.failures
    assert robust_posterior(cohort, draws=20).failures


def test_the_reported_monte_carlo_error_is_the_spread_over_seeds(cohort):
    runs = [robust_estimate(cohort, seed=seed, pairs=8) for seed in range(16)]
    reported = np.mean([run.monte_carlo_variance for run in runs], axis=0)
    ratio = np.var([run.coef for run in runs], axis=0, ddof=1) / reported
    assert ((ratio > 0.15) & (ratio < 3)).all()  # The 0.01% tails of chi-squared on 15, over 15.


@pytest.mark.filterwarnings("ignore:No covariate is missing")
def test_with_nothing_missing_the_hazard_has_breslows_mean_and_tsiatis_variance():
    table = small_study(rows=1500, cases=0.2, fraction=1)
    cohort = prepare(FORMULA, table).cohort
    posterior, pooled = robust_posterior(cohort), robust_estimate(cohort)
    person, baseline = np.array([1.5, -1.0]), posterior.baseline
    draws = np.exp(baseline.log_increments).sum(axis=-1) * np.exp(posterior.beta @ (person - baseline.centre))

    x = table[["z", "w"]].to_numpy() - person
    risk = (cohort.time >= cohort.time[cohort.event, None]) * np.exp(x @ pooled.coef)
    jumps = 1 / risk.sum(axis=1)
    slope = jumps**2 @ risk @ x
    log_sd = np.sqrt(jumps @ jumps + slope @ pooled.within @ slope) / jumps.sum()
    # Four Monte Carlo errors, and what the expansion leaves out.
    assert np.log(draws).mean() == pytest.approx(np.log(jumps.sum()), abs=4 * log_sd / 63 + 1 / len(jumps))
    assert np.log(draws).std() == pytest.approx(log_sd, rel=4 / 89)


def test_a_normal_prior_is_combined_as_by_conjugacy(cohort):
    from numpyro.distributions import Normal

    fit = bcc.fit(FORMULA, small_study(rows=1500), prior=Normal(0, 0.1), robust=True)
    pooled = robust_estimate(cohort)
    precision = np.linalg.inv(pooled.covariance)
    covariance = np.linalg.inv(precision + 100 * np.eye(2))
    summary, sd = fit.summary(), np.sqrt(np.diag(covariance))
    assert fit.converged
    # The default prior, which the closed form leaves in, is under 2% of the precision.
    error = np.abs(summary["mean"] - covariance @ precision @ pooled.coef)
    assert (error < 4 * summary["mcse_mean"] + 0.02 * np.abs(summary["mean"])).all()
    np.testing.assert_allclose(summary["sd"], sd, rtol=0.07)
