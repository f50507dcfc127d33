import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro.distributions import Normal
from scipy.special import softmax

import bayescc_jax as bcc
from tests.oracles import (
    assert_posterior,
    assert_same_posterior,
    brute_force_log_partial_likelihood,
    grid_moments,
)
from tests.studies import FORMULA, censor, sample, small_study


@pytest.fixture(scope="module")
def fit(study):
    return bcc.fit(FORMULA, study)


def test_results_are_float64_and_leave_jaxs_setting_and_the_table_alone(study, fit):
    assert fit.converged
    assert (fit.beta.dtype, fit.beta.shape) == (np.float64, (4, 1000, 2))
    assert not jax.config.jax_enable_x64
    pd.testing.assert_frame_equal(study, small_study())


def test_arithmetic_in_place_cannot_change_a_fits_draws(fit):
    with pytest.raises(ValueError, match="read-only"):
        fit.beta[...] *= 10


def test_the_same_seed_gives_the_same_draws_whatever_the_callers_precision(study, fit, x64):
    np.testing.assert_array_equal(bcc.fit(FORMULA, study).beta, fit.beta)
    assert not np.allclose(bcc.fit(FORMULA, study, seed=1).beta, fit.beta)


@settings(max_examples=4)
@given(
    seed=st.integers(0, 99),
    scale=st.sampled_from([-1e-4, 3.0, 1e5]),
    shift=st.sampled_from([0.0, -40.0, 1e4]),
)
def test_row_order_and_units_do_not_change_the_posterior(study, fit, seed, scale, shift):
    table = study.sample(frac=1, random_state=seed)
    table = table.assign(
        z=scale * (table["z"] + shift), w=(table["w"] - shift) / scale, time=365 * table["time"] + 7
    )
    moved, expected = bcc.fit(FORMULA, table), fit.summary()
    units = np.array([scale, 1 / scale])
    assert_posterior(
        moved, expected["mean"] / units, expected["sd"] / abs(units), expected["ess_tail"].to_numpy()
    )
    if scale > 0:  # Even the random numbers meet the same rows and axes.
        np.testing.assert_allclose(moved.beta * units, fit.beta, atol=1e-4)


def test_with_nothing_missing_the_posterior_is_the_partial_likelihoods():
    rng = np.random.default_rng(3)
    table = pd.DataFrame({"z": rng.normal(size=80), "centre": np.arange(80) % 2})
    table = censor(table, 0.7 * table["z"], 0.2, rng)
    table = table.assign(
        time=np.ceil(20 * table["time"]), entry=lambda t: np.floor(t["time"] * rng.random(80) / 2)
    )
    with pytest.warns(bcc.DataWarning, match="ordinary Cox"):
        fit = bcc.fit("Surv(entry, time, event) ~ z + strata(centre)", table, prior="flat", draws=4000)
    grid = np.linspace(-3, 5, 801)
    follow_up = table[["time", "event", "entry", "centre"]].T.to_numpy()
    assert_posterior(
        fit, *grid_moments(grid, brute_force_log_partial_likelihood(np.outer(grid, table["z"]), *follow_up))
    )


def test_with_gaps_the_posterior_is_the_prior_times_the_partial_likelihood_averaged_over_imputations():
    """The other side is importance sampling from the definition, with the normal model's conjugate draws."""
    table, rng, size = small_study(4, 60, 0.7, 0.2, 0.4), np.random.default_rng(0), 200_000
    is_known, predictors = table["z"].notna().to_numpy(), np.column_stack([np.ones(60), table["w"]])
    known = predictors[is_known]
    slopes, (scatter,), *_ = np.linalg.lstsq(known, table["z"][is_known])
    sigma = np.sqrt(scatter / rng.chisquare(len(known) - 2, (size, 1)))
    slopes = slopes + sigma * rng.multivariate_normal([0, 0], np.linalg.inv(known.T @ known), size)
    z = np.where(is_known, table["z"], rng.normal(slopes @ predictors.T, sigma))
    beta = rng.normal(0, 0.6, (size, 2))
    eta = beta[:, :1] * z + np.outer(beta[:, 1], table["w"])
    weights = softmax(brute_force_log_partial_likelihood(eta, table["time"], table["event"]))
    mean = weights @ beta

    fit = bcc.fit(FORMULA, table, prior=Normal(0, 0.6), draws=4000)
    assert_posterior(fit, mean, np.sqrt(weights @ (beta - mean) ** 2), ess=1 / (weights @ weights))


@pytest.mark.parametrize(
    "arguments",
    [
        {"sampler": "nuts"},
        {"sampler": bcc.PseudoMarginal(B=4, rho=0.9, rho_gamma=0.9, thin=12)},
        {"precision": "float32"},
    ],
    ids=["nuts", "algorithm 3", "float32"],
)
def test_every_sampler_has_the_same_posterior(study, fit, arguments):
    other = bcc.fit(FORMULA, study, seed=2, **arguments)
    assert other.converged
    assert_same_posterior(other, fit)


def test_it_mixes_with_only_a_dozen_events():
    table = small_study(seed=1, cases=12 / 700)
    fit = bcc.fit(FORMULA, table)
    assert table["event"].sum() == 12
    assert fit.converged
    assert fit.summary()["ess_bulk"].min() > 400


def gibbs(table, iterations, rng):
    """Data augmentation for one normal covariate with no predictors, under a flat prior."""
    table = table.sort_values("time")
    event, gaps, z = (
        table["event"].to_numpy(),
        table["z"].isna().to_numpy(),
        table["z"].fillna(0).to_numpy(copy=True),
    )

    def at_risk(beta):
        return np.cumsum(np.exp(beta * z)[::-1])[::-1]

    def log_likelihood(beta):
        return event @ (beta * z - np.log(at_risk(beta)))

    beta, draws = 0.0, []
    for _ in range(iterations):
        proposal = beta + 0.2 * rng.normal()
        beta = proposal if np.log(rng.random()) < log_likelihood(proposal) - log_likelihood(beta) else beta
        hazard = np.cumsum(event * rng.exponential(size=z.size) / at_risk(beta))
        sd = np.sqrt(z.var() * z.size / rng.chisquare(z.size - 1))
        fresh = rng.normal(rng.normal(z.mean(), sd / np.sqrt(z.size)), sd, z.size)
        taken = gaps & (np.log(rng.random(z.size)) < hazard * (np.exp(beta * z) - np.exp(beta * fresh)))
        z[taken] = fresh[taken]
        draws.append(beta)
    return np.array(draws[iterations // 10 :])


def test_it_mixes_with_a_strong_effect_and_common_events():
    from arviz_stats.base import array_stats

    rng = np.random.default_rng(4)
    table = pd.DataFrame({"z": rng.normal(size=1500)})
    table = sample(censor(table, 2 * table["z"], 0.2, rng), ["z"], 0.1, rng)
    fit, draws = bcc.fit("Surv(time, event) ~ z", table, prior="flat"), gibbs(table, 30_000, rng)
    assert fit.converged
    assert_posterior(fit, draws.mean(), draws.std(), array_stats.ess(draws[None], method="mean"))


def test_the_bootstrap_mixes_with_a_strong_effect_too():
    rng = np.random.default_rng(4)
    table = pd.DataFrame({"z": rng.normal(size=1500)})
    table = sample(censor(table, 2 * table["z"], 0.2, rng), ["z"], 0.1, rng)
    fit = bcc.fit("Surv(time, event) ~ z", table, imputation="bootstrap", prior="flat")
    maximum = bcc.weighted_cox("Surv(time, event) ~ z", table, method="npmle").summary()
    assert fit.converged
    # The posterior mean and the maximum likelihood estimate of one model differ by less than their error.
    assert abs(fit.beta.mean() - maximum.loc["z", "coef"]) < maximum.loc["z", "se"]


def test_the_bootstrap_mixes_within_small_groups_of_a_skewed_covariate():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"z": rng.gamma(2, 1, 1500), "group": rng.integers(0, 8, 1500)})
    table = sample(censor(table, 0.5 * (table["z"] - 2), 0.1, rng), ["z"], 0.12, rng)
    fit = bcc.fit("Surv(time, event) ~ z", table, imputation=bcc.Bootstrap(within="group"))
    assert fit.converged
    assert fit.diagnostics["log_estimate_sd"] < 1
    assert abs(fit.beta.mean() - 0.5) < 4 * fit.beta.std()


def test_the_horseshoe_keeps_the_one_effect_and_shrinks_the_rest():
    rng, names = np.random.default_rng(5), [f"z{k}" for k in range(8)]
    table = pd.DataFrame(0.7 * rng.normal(size=(700, 1)) + 0.7 * rng.normal(size=(700, 8)), columns=names)
    table = sample(censor(table, table["z0"], 0.15, rng), names, 0.3, rng)
    formula = f"Surv(time, event) ~ {' + '.join(names)}"
    fit, weighted = bcc.fit(formula, table, prior=bcc.Horseshoe()), bcc.weighted_cox(formula, table).summary()
    summary = fit.summary()
    assert fit.converged
    assert abs(summary.loc["z0", "mean"] - 1) < 4 * summary.loc["z0", "sd"] < 1
    assert summary["mean"][1:].abs().sum() < weighted["coef"][1:].abs().sum() / 2


def test_too_few_draws_are_not_called_converged_and_can_be_extended_to_a_longer_run(study, fit):
    with pytest.warns(bcc.ConvergenceWarning, match=r"ESS.*Raise draws"):
        short = bcc.fit(FORMULA, study, draws=30)
    assert not short.converged
    np.testing.assert_array_equal(short.extend(970).beta, fit.beta)
    assert short.beta.shape[1] == 30


@pytest.mark.parametrize(
    "arguments", [{"draws": 1, "chains": 1}, {"draws": 3, "warmup": 0}, {"draws": 9, "warmup": 1}]
)
def test_the_smallest_runs_finish_and_warn(study, arguments):
    with pytest.warns(bcc.ConvergenceWarning):
        assert np.isfinite(bcc.fit(FORMULA, study, **arguments).beta).all()


def test_progress_is_silent_in_logs_unless_asked_for(study, capsys):
    bcc.fit(FORMULA, study)
    assert capsys.readouterr() == ("", "")
    bcc.fit(FORMULA, study, progress=True)
    assert "Sampling" in capsys.readouterr().err


def test_a_cohort_of_similar_size_compiles_nothing(fit):
    compiled = []

    def listen(event, duration, **_):
        compiled.extend([event] * ("compile" in event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    bcc.fit(FORMULA, small_study(seed=7, rows=720))
    jax.monitoring.unregister_event_duration_listener(listen)
    assert compiled == []


def test_a_separating_term_is_refused_under_a_flat_prior(study):
    table = study.assign(w=(study["event"] == 0) * (study.index % 5 == 0))
    with warnings.catch_warnings(action="ignore"), pytest.raises(bcc.DataError, match="improper"):
        bcc.fit(FORMULA, table, prior="flat")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"chains": 0}, "chains"),
        ({"draws": 1.5}, "draws"),
        ({"seed": -1}, "seed"),
        ({"seed": 2**70}, "seed must be below"),
        ({"checkpoint": True}, "checkpoint must be the path"),
        ({"devices": 2}, "devices must be a list"),
        ({"sampler": "gibbs"}, "sampler"),
        ({"imputation": "mice"}, "imputation"),
        ({"precision": "half"}, "precision"),
        ({"draws": 10**12}, "Lower draws"),
        ({"sampler": bcc.PseudoMarginal(B=10**9)}, "Lower B"),
    ],
)
def test_bad_or_impossible_settings_are_refused_at_once(study, arguments, message):
    with pytest.raises(bcc.DataError, match=message):
        bcc.fit(FORMULA, study, **arguments)
