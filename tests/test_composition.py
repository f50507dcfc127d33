"""Run docs/composing.md, and hold each of its samplers to an answer found another way."""

import re
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import stats
from scipy.special import logsumexp

import bayescc_jax as bcc

PAGE = Path(__file__).parents[1] / "docs" / "composing.md"
BLOCKS = re.findall(r"```python\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL)


@pytest.fixture(scope="module")
def page(optimised):
    names, before = {}, jax.config.jax_enable_x64
    try:
        for block in BLOCKS:
            exec(compile(block, PAGE.name, "exec"), names)
        names["meta_draws"] = names["mcmc"].get_samples()
    finally:
        jax.config.update("jax_enable_x64", before)
    return SimpleNamespace(**names)


@pytest.fixture(scope="module")
def reference(page):
    """The moments of a term under any prior, by importance sampling over beta and the completed cohort."""
    rng, size = np.random.default_rng(0), 40_000
    study = page.study.sort_values("time", ascending=False)
    z, age, case = study["biomarker"].to_numpy(), study["age"].to_numpy(), study["event"].to_numpy(bool)
    assert not study["time"].duplicated(keep=False)[case].any()
    known = ~np.isnan(z)
    centred, residual_df = age - age[known].mean(), known.sum() - 2
    slope = centred[known] @ z[known] / (centred[known] @ centred[known])
    rss = np.sum((z[known] - z[known].mean() - slope * centred[known]) ** 2)

    sigma = np.sqrt(rss / rng.chisquare(residual_df, (size, 1)))
    intercepts = rng.normal(z[known].mean(), sigma / np.sqrt(known.sum()))
    slopes = rng.normal(slope, sigma / np.linalg.norm(centred[known]))
    completed = np.where(known, z, rng.normal(intercepts + slopes * centred, sigma))

    rough = bcc.weighted_cox(page.formula, study, method="lin-ying")
    proposal = stats.multivariate_t(rough.coef, rough.covariance, df=5)
    beta = proposal.rvs(size, random_state=rng)
    eta = beta[:, :1] * completed + beta[:, 1:] * centred
    log_weights = (eta - np.log(np.exp(eta).cumsum(axis=1)))[:, case].sum(axis=1) - proposal.logpdf(beta)
    return lambda term, log_prior: moments(beta[:, term], log_weights + log_prior(beta).sum(axis=1))


def moments(values, log_weights=None):
    """The mean and variance of (chains, draws), with their Monte Carlo errors."""
    values = np.atleast_2d(values)
    weights = np.ones_like(values) if log_weights is None else np.exp(log_weights - log_weights.max())
    weights = weights / weights.mean()
    estimates, errors = [], []
    for quantity in (values, (values - np.mean(weights * values)) ** 2):
        estimates.append(np.mean(weights * quantity))
        errors.append(array_stats.mcse(weights * (quantity - estimates[-1]), method="mean"))
    return np.array(estimates), np.array(errors)


def assert_agree(found, expected):
    error = np.hypot(found[1], expected[1])
    np.testing.assert_array_less(np.abs(found[0] - expected[0]), 4 * error)
    # A sampler that had not mixed would agree with anything.
    assert error[0] < 0.1 * np.sqrt(expected[0][1])


def test_the_kernel_samples_the_poisson_lognormal_posterior_found_by_quadrature(page):
    grid = dict(zip(("mean", "log_sd"), np.mgrid[-1.5:3:90j, -4:1.5:110j], strict=True))
    nodes = np.linspace(-7, 7, 201)
    rates = np.exp(grid["mean"][..., None] + np.exp(grid["log_sd"])[..., None] * nodes)
    log_posterior = stats.norm.logpdf(grid["mean"], 0, 2) + stats.norm.logpdf(grid["log_sd"])
    for count, times in zip(*np.unique(page.counts, return_counts=True), strict=True):
        log_posterior += times * logsumexp(count * np.log(rates) - rates - nodes**2 / 2, axis=-1)
    weights = np.exp(log_posterior - logsumexp(log_posterior))

    for name, values in grid.items():
        mean = np.sum(weights * values)
        exact = np.array([mean, np.sum(weights * (values - mean) ** 2)])
        assert_agree(moments(np.asarray(page.count_draws[name])), (exact, 0))


def test_gibbs_with_mala_gives_the_posterior_under_the_default_prior(page, reference):
    scale = page.study[["biomarker", "age"]].std().to_numpy()
    log_prior = stats.t(3, 0, 1 / scale).logpdf
    for term in range(2):
        assert_agree(moments(np.asarray(page.gibbs_draws)[:, term]), reference(term, log_prior))


def test_nuts_on_the_joint_density_gives_a_fit_with_that_posterior_and_the_default_fits_survival(
    page, reference
):
    scale = page.study[["biomarker", "age"]].std().to_numpy()
    assert page.nuts_fit.converged
    for term in range(2):
        assert_agree(moments(page.nuts_fit.beta[..., term]), reference(term, stats.t(3, 0, 1 / scale).logpdf))
    fits, person = (page.nuts_fit, bcc.fit(page.formula, page.study)), {"biomarker": [1], "age": [60]}
    assert_agree(*(moments(each.survival(person, [10])[..., 0, 0]) for each in fits))


def test_the_bayes_factor_for_a_term_is_its_savage_dickey_ratio(page):
    full = bcc.fit(page.formula, page.study, draws=10_000)
    without = bcc.fit("Surv(time, event) ~ biomarker", page.study, auxiliary=["age"])
    per_sd = full.beta[..., 1].ravel() * page.study["age"].std()
    expected = np.log(stats.t(3).pdf(0) / stats.gaussian_kde(per_sd)(0).item())
    assert full.log_evidence - without.log_evidence == pytest.approx(expected, abs=0.2)


def test_algorithm_2_from_the_building_blocks_gives_the_posterior_under_a_flat_prior(page, reference):
    draws = np.asarray(page.paper_draws)
    assert len(draws) == 64
    for term in range(2):
        assert_agree(moments(draws[..., term]), reference(term, np.zeros_like))


def test_algorithm_2_takes_twenty_lines():
    (block,) = (block for block in BLOCKS if "def algorithm_2" in block)
    assert sum(bool(line.strip()) for line in block.splitlines()) <= 20


def test_the_numpyro_factor_gives_the_meta_analysis_with_its_pooled_effect_integrated_out(page, reference):
    precisions = 1 / (np.asarray(page.standard_error) ** 2 + 0.1**2)
    variance = 1 / (1 + precisions.sum())
    mean = variance * precisions @ np.asarray(page.published)
    log_prior = stats.norm([mean, 0], [np.sqrt(variance + 0.1**2), 0.1]).logpdf
    for term, name in enumerate(["biomarker", "age"]):
        assert_agree(moments(np.asarray(page.meta_draws[name])), reference(term, log_prior))
