"""The evidence, fits from other samplers' draws, stacked cohorts, and the guard on the paper's samplers."""

import re
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logsumexp

import bayescc_jax as bcc
from bayescc_jax.inference import run
from bayescc_jax.inference.agreement import Moments, disagreement, suspicious
from bayescc_jax.inference.evidence import bridge, evidence
from tests.oracles import brute_force_log_partial_likelihood as brute_force
from tests.studies import FORMULA, censor, sample, small_study


@pytest.fixture(scope="module")
def fit(study):
    return bcc.fit(FORMULA, study)


@pytest.fixture(scope="module")
def model(study):
    return bcc.Model(FORMULA, study)


def log_mean(log_weights):
    """With its standard error."""
    mean = logsumexp(log_weights) - np.log(len(log_weights))
    return mean, np.exp(log_weights - mean).std() / np.sqrt(len(log_weights))


def integral(estimator, size=4000):
    """By importance sampling from a wide normal."""
    points = 1.2 * np.random.default_rng(0).standard_normal((size, estimator.initial_position.size))
    keys = jax.random.split(jax.random.key(0), size)
    values = jax.jit(jax.vmap(lambda e, x, key: e(x, e.sample_noise(key)), (None, 0, 0)))(
        estimator, points, keys
    )
    return log_mean(np.asarray(values) - stats.norm(0, 1.2).logpdf(points).sum(axis=1))


def assert_close(found, expected):
    error = np.hypot(found[1], expected[1])
    assert abs(found[0] - expected[0]) < 4 * error < 0.2


def evidence_of(fit):
    return fit.log_evidence, fit.log_evidence_error


def test_the_evidence_is_the_prior_mean_of_the_partial_likelihood_over_completed_cohorts(x64):
    rng, size = np.random.default_rng(0), 100_000
    table = pd.DataFrame({"z": 3 * rng.normal(size=40)})
    table = sample(censor(table, 0.2 * table["z"], 0.25, rng), ["z"], 0.5, rng)
    known = table["z"].dropna()
    sigma = np.sqrt((known.size - 1) * known.var() / rng.chisquare(known.size - 1, (size, 1)))
    imputed = rng.normal(rng.normal(known.mean(), sigma / np.sqrt(known.size)), sigma, (size, 40))
    eta = rng.normal(0, 0.4, (size, 1)) * np.where(table["z"].isna(), imputed, table["z"])
    expected = log_mean(brute_force(eta, table["time"], table["event"]))

    arguments = {"formula": "Surv(time, event) ~ z", "data": table, "prior": dist.Normal(0, 0.4)}
    assert_close(evidence_of(bcc.fit(**arguments)), expected)
    for kind in ("integrated", "imputed"):
        assert_close(integral(bcc.Model(**arguments).estimator(kind)), expected)


def test_the_evidence_leaves_out_the_mass_of_an_imputation_model_that_is_not_conjugate(x64):
    rng, size = np.random.default_rng(1), 100_000
    table = pd.DataFrame({"z": (rng.random(60) < 0.4).astype(float)})
    table = sample(censor(table, table["z"], 0.25, rng), ["z"], 0.6, rng)
    known, grid = table["z"].dropna(), np.linspace(-5, 5, 2001)
    # With so many measured rows, the intercept's weak prior moves the evidence by far less than its error.
    weights = np.exp(known.sum() * grid - known.size * np.logaddexp(0, grid))
    share = expit(rng.choice(grid, (size, 1), p=weights / weights.sum()))
    eta = rng.standard_t(3, (size, 1)) * np.where(
        table["z"].isna(), rng.random((size, 60)) < share, table["z"]
    )
    expected = log_mean(brute_force(eta, table["time"], table["event"]))
    assert_close(evidence_of(bcc.fit("Surv(time, event) ~ z", table)), expected)
    assert_close(integral(bcc.Model("Surv(time, event) ~ z", table).estimator()), expected)


def test_the_bridges_error_is_the_spread_of_its_estimates():
    rng = np.random.default_rng(2)
    # The density is 7 times N(1, 1), and the reference is N(0, 1).
    found = [
        bridge(np.log(7) - 0.5 + rng.normal(1, 1, (2, 200)), np.log(7) - 0.5 + rng.normal(0, 1, 400))
        for _ in range(200)
    ]
    logs, errors = np.transpose(found)
    assert abs(logs.mean() - np.log(7)) < 4 * logs.std() / np.sqrt(200)
    assert errors.mean() == pytest.approx(logs.std(), rel=4 / np.sqrt(2 * 200))
    with pytest.raises(bcc.DataError, match="too far from normal"):
        bridge(rng.normal(50, 1, (2, 200)), rng.normal(-50, 1, 400))


def test_a_flat_prior_has_no_evidence(study):
    job = SimpleNamespace(problems=[bcc.Model(FORMULA, study, prior={"w": "flat"})._problem])
    with pytest.raises(bcc.DataError, match=r"flat prior, which \['w'\]"):
        evidence(job, stage=None)


@pytest.fixture(scope="module")
def joint_draws(model):
    """Exact, as far as 40,000 weighted points can make them."""
    with jax.enable_x64(True):
        estimator, rng = model.estimator(), np.random.default_rng(3)
        scale = np.where(np.arange(estimator.joint_size) < estimator.initial_position.size, 1.2, 1)
        normals = rng.standard_normal((40_000, estimator.joint_size))
        values = jax.vmap(estimator.joint_logdensity)(scale * normals) + (normals**2).sum(axis=1) / 2
        chosen = rng.choice(len(normals), (4, 500), p=np.exp(values - logsumexp(values)))
    return scale * normals[chosen]


@pytest.mark.parametrize("width", [None, "position", 2], ids=["joint", "position", "imputed position"])
def test_a_fit_from_any_part_of_the_draws_has_the_fits_hazards_and_imputations(
    model, fit, joint_draws, width
):
    width = model.estimator().initial_position.size if width == "position" else width
    own = model.fit_from(joint_draws[..., :width])
    assert own.converged
    with jax.enable_x64(True):
        np.testing.assert_allclose(own.beta, model.estimator().beta(joint_draws), atol=1e-12)

    def quantities(each):
        parameters = each.imputation_parameters().values()
        parts = [
            each.beta,
            each.survival({"z": [0, 2], "w": [0, 1]}, [0.3, 0.8]),
            *(x.values for x in parameters),
        ]
        return Moments.of(np.concatenate([x.reshape(*x.shape[:2], -1) for x in parts], axis=2))

    assert disagreement(quantities(own), quantities(fit), range(99), limit=4) is None


def test_draws_of_something_else_are_not_called_converged(model, joint_draws):
    with pytest.warns(bcc.ConvergenceWarning, match="the SD of . is .* but the default sampler"):
        assert not model.fit_from(0.8 * joint_draws).converged


def test_what_cannot_be_draws_is_refused(model, fit, joint_draws):
    for x, message in [
        (joint_draws[..., :-1], "Are they from this model's"),
        (joint_draws[0, 0], "shape"),
        ({"x": joint_draws}, "not a dict"),
        (np.where(np.arange(500)[:, None] == 7, np.nan, joint_draws), "chain 0, draw 7"),
        (fit.beta, "look like log hazard ratios"),
    ]:
        with pytest.raises(bcc.DataError, match=message):
            model.fit_from(x)


def test_stacked_risk_sets_give_each_cohort_its_own_likelihood(x64):
    rng, designs = np.random.default_rng(4), []
    for rows, has_entry, has_strata in [(9, False, False), (30, True, False), (17, False, True)]:
        time, event = rng.integers(1, 9, rows), rng.random(rows) < 0.6
        designs.append(
            (time, event, rng.integers(0, time) if has_entry else None, time % 2 if has_strata else None)
        )
    eta, risks = (
        rng.normal(size=(3, 30)),
        bcc.stack_cohorts(bcc.RiskSets.from_times(*each) for each in designs),
    )
    expected = [brute_force(own[: len(each[0])], *each) for own, each in zip(eta, designs, strict=True)]
    np.testing.assert_allclose(jax.vmap(bcc.log_partial_likelihood)(eta, risks), expected, rtol=1e-12)


def test_the_manuals_sampler_on_stacked_models_gives_each_cohorts_own_posterior(study, model, fit, x64):
    page = (Path(__file__).parents[1] / "docs" / "composing.md").read_text(encoding="utf-8")
    tables = [study, small_study(7, 720, -0.5), small_study(2, 300, 0.0)]
    names = {"jax": jax, "bcc": bcc, "formula": FORMULA, "tables": tables}
    for pattern in (r"^(def run_chain.*?)```", r"```py\n(.*?)```"):
        exec(re.search(pattern, page, re.DOTALL | re.MULTILINE)[1], names)
    for found, alone in zip(names["means"], (fit, bcc.fit(FORMULA, tables[1])), strict=False):
        # At least 500 of the 1,000 draws are effective, as most proposals are taken.
        error = np.hypot(alone.summary()["mcse_mean"], alone.summary()["sd"] / np.sqrt(500))
        np.testing.assert_array_less(abs(found - alone.beta.mean(axis=(0, 1))), 4 * error)
    with pytest.raises(bcc.DataError, match="give its Model"):
        bcc.stack_cohorts([model.estimator()])


def test_the_papers_sampler_converges_as_tuned_and_not_when_it_disagrees(study, model, fit, monkeypatch):
    sampler = bcc.tune_pseudo_marginal(model)
    assert sampler.rho == sampler.rho_gamma
    assert bcc.fit(FORMULA, study, sampler=sampler).converged

    kept = run.Layout.kept

    def biased(layout, trace, first):
        """As sticky chains can be: all alike, and all a third of a standard deviation out."""
        draws = kept(layout, trace, first)
        return draws | {
            "beta": draws["beta"] + ("gamma" in draws) * np.array([fit.beta[..., 0].std() / 3, 0])
        }

    monkeypatch.setattr(run.Layout, "kept", biased)
    with pytest.warns(bcc.ConvergenceWarning, match="trust this fit: the mean of z is .* default sampler"):
        assert not bcc.fit(FORMULA, study, sampler=sampler).converged


def test_sound_draws_are_seldom_said_to_disagree():
    rng = np.random.default_rng(5)
    pairs = (map(Moments.of, rng.standard_normal((2, 4, 100, 2))) for _ in range(300))
    alarms = sum(disagreement(*pair, "ab", suspicious(2)) is not None for pair in pairs)
    assert alarms <= stats.binom(300, 0.02).ppf(0.999)
