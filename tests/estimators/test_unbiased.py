"""On tiny cohorts, both estimators average to the partial likelihood averaged over imputations."""

import itertools
from collections import Counter

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, softmax

import bayescc_jax as bcc
from bayescc_jax.inference.setup import _with_route_totals, _with_run_totals
from bayescc_jax.runtime.grid import stack, unstack
from tests.oracles import brute_force_log_partial_likelihood as brute_force
from tests.studies import no_padding

pytestmark = [
    pytest.mark.usefixtures("x64", "optimised"),
    pytest.mark.filterwarnings("ignore::bayescc_jax.DataWarning"),
]

DRAWS = 30_000
nan = np.nan

# A tie, late entry, two strata, an unmeasured case, and two equal unmeasured rows.
EIGHT = pd.DataFrame(
    {
        "entry": [0, 0, 1, 0, 0, 2, 0, 0],
        "time": [2, 2, 3, 4, 4, 5, 1, 3],
        "event": [1, 1, 1, 0, 0, 0, 1, 0],
        "centre": [0, 0, 0, 0, 0, 0, 1, 1],
        "w": [1, 0, 1, 0, 0, 1, 0, 1],
        "z": [1.5, -0.5, nan, nan, nan, 0.2, 0.9, nan],
    }
)
GAPS = np.flatnonzero(EIGHT["z"].isna())


def estimators(model, sampled=False):
    problem = model._padded(no_padding)
    size = problem.prior.size
    integrated = problem.integrated(16, sampled)
    return {"integrated": integrated, "imputed": problem.imputed(3, np.zeros(size), np.eye(size))}


def estimates(estimator, betas):
    """Shape (draws, betas), from shared noise."""
    latent = np.random.default_rng(0).standard_normal((DRAWS, estimator.latent_size))
    return np.exp(np.stack([over_draws(estimator, np.asarray(beta, float), latent) for beta in betas], 1))


@jax.jit
def over_draws(estimator, beta, latent):
    return jax.lax.map(lambda each: estimator.log_likelihood(beta, each), latent)


def ratio_and_error(values):
    """The second column's mean over the first's, which cancels any constant."""
    ratio = values[:, 1].mean() / values[:, 0].mean()
    return ratio, (values[:, 1] - ratio * values[:, 0]).std() / values[:, 0].mean() / np.sqrt(len(values))


def assert_ratio(estimator, beta, expected, expected_error=0.0):
    ratio, error = ratio_and_error(estimates(estimator, [np.zeros(len(beta)), beta]))
    assert np.hypot(error, expected_error) < 0.02 * expected
    assert abs(ratio - expected) < 4 * np.hypot(error, expected_error)


def polya_average(likelihood, groups):
    """Averaged over the Dirichlet, the bootstrap is an urn that returns each draw with a copy."""
    donors = [np.flatnonzero(EIGHT["z"].notna() & (groups == groups[row])) for row in GAPS]
    total = 0.0
    for choice in itertools.product(*donors):
        z, drawn, probability = EIGHT["z"].to_numpy().copy(), Counter(), 1.0
        for row, donor, own in zip(GAPS, choice, donors, strict=True):
            probability *= (1 + drawn[donor]) / sum(1 + drawn[each] for each in own)
            drawn[donor], z[row] = drawn[donor] + 1, z[donor]
        total += probability * likelihood(z)
    return total


@pytest.mark.parametrize("kind", ["integrated", "imputed"])
@pytest.mark.parametrize(("within", "interaction"), [((), 0.0), (("w",), 0.0), (("w",), -0.6)])
def test_the_bootstrap_averages_to_the_enumerated_likelihood(kind, within, interaction):
    w, beta = EIGHT["w"].to_numpy(), [0.8, -0.4, interaction][: 3 if interaction else 2]
    # Four measured rows cannot tell an interaction from two strata.
    table = EIGHT.assign(centre=0) if interaction else EIGHT
    formula = f"Surv(entry, time, event) ~ z + w + {'z:w' if interaction else 'strata(centre)'}"
    estimator = estimators(bcc.Model(formula, table, imputation=bcc.Bootstrap(within)))[kind]
    if kind == "integrated":  # Any tilt must leave the mean alone.
        estimator = estimator._retuned(estimator._tuning._replace(route=np.full(1 + len(within), 0.7)))

    def likelihood(z):
        return np.exp(
            brute_force(
                0.8 * z - 0.4 * w + interaction * z * w, *table[["time", "event", "entry", "centre"]].T.values
            )
        )

    values = estimates(estimator, [beta])
    assert abs(values.mean() - polya_average(likelihood, w * len(within))) < 4 * values.std() / np.sqrt(DRAWS)


@pytest.mark.parametrize("kind", ["integrated", "imputed"])
def test_logistic_regression_averages_to_the_enumerated_likelihood(kind):
    table = EIGHT.assign(z=[1, 0, nan, nan, nan, 0, 1, nan])
    intercept = np.linspace(-25, 25, 2001)
    posterior = softmax(stats.norm.logpdf(intercept, 0, 5) + 2 * np.log(expit(intercept) * expit(-intercept)))

    def averaged(beta):
        total, z = 0.0, table["z"].to_numpy().copy()
        for z[GAPS] in itertools.product([0, 1], repeat=4):
            probability = posterior @ (
                expit(intercept) ** z[GAPS].sum() * expit(-intercept) ** (4 - z[GAPS].sum())
            )
            total += probability * np.exp(brute_force(beta * z, table["time"], table["event"]))
        return total

    estimator = estimators(bcc.Model("Surv(time, event) ~ z", table))[kind]
    assert_ratio(estimator, [1.2], averaged(1.2) / averaged(0))


def two_assays(partial):
    rng = np.random.default_rng(5)
    w, shared = rng.normal(size=(2, 16))
    table = pd.DataFrame(
        {"w": w, "a": w + shared, "b": shared + rng.normal(size=16), "time": rng.permutation(16) + 1}
    )
    table["event"] = np.isin(np.arange(16), [0, 5, 7, 9, 12]).astype(int)
    table.loc[:3, ["a", "b"]] = nan
    if partial:
        table.loc[4, "a"] = table.loc[5, "b"] = nan
    return table


def normal_oracle(table, eta):
    """Draw the conjugate posterior with SciPy, weight by the partly measured rows, and impute."""
    rng, values = np.random.default_rng(1), table[["a", "b"]].to_numpy()
    design, complete = np.column_stack([np.ones(16), table["w"]]), ~np.isnan(values).any(axis=1)
    estimate = np.linalg.lstsq(design[complete], values[complete])[0]
    residuals = values[complete] - design[complete] @ estimate
    sigma = stats.invwishart(complete.sum() - 2, residuals.T @ residuals).rvs(DRAWS, rng)
    root, spread = (
        np.linalg.cholesky(sigma),
        np.linalg.cholesky(np.linalg.inv(design[complete].T @ design[complete])),
    )
    mean = design @ (estimate + spread @ rng.normal(size=(DRAWS, 2, 2)) @ root.mT)
    drawn, weight = mean + rng.normal(size=mean.shape) @ root.mT, np.ones(DRAWS)
    for row, known in np.argwhere(~np.isnan(values) & ~complete[:, None]):
        weight *= stats.norm.pdf(values[row, known], mean[:, row, known], np.sqrt(sigma[:, known, known]))
        drawn[:, row] += (
            sigma[:, known] / sigma[:, known, [known]] * (values[row, known] - drawn[:, row, [known]])
        )
    a, b = np.moveaxis(np.where(np.isnan(values), drawn, values), -1, 0)
    etas = [0 * a, eta(a, b, table["w"].to_numpy())]
    return ratio_and_error(
        np.stack([weight * np.exp(brute_force(e, table["time"], table["event"])) for e in etas], 1)
    )


LINEAR = ("a + b + w", [0.5, -0.6, 0.2], lambda a, b, w: 0.5 * a - 0.6 * b + 0.2 * w)
CURVED = (
    "a + I(b**2) + a:w + a:b",
    [0.4, -0.2, 0.3, 0.2],
    lambda a, b, w: a * (0.4 + 0.3 * w + 0.2 * b) - 0.2 * b**2,
)


@pytest.mark.parametrize(
    ("terms", "partial", "kind", "route"),
    [
        (LINEAR, False, "integrated", "CollapsedRoute"),
        (LINEAR, False, "imputed", "CollapsedRoute"),
        (CURVED, True, "integrated", "GeneralRoute"),
        (CURVED, True, "imputed", "GeneralRoute"),
        (CURVED, True, "sampled", "GeneralRoute"),
    ],
)
def test_normal_regression_averages_to_plain_imputation(terms, partial, kind, route):
    (right, beta, eta), table = terms, two_assays(partial)
    model = bcc.Model(f"Surv(time, event) ~ {right}", table, expensive=["a", "b"])
    estimator = estimators(model, sampled=kind == "sampled")["imputed" if kind == "imputed" else "integrated"]
    assert type(estimator.route).__name__ == route
    assert_ratio(estimator, beta, *normal_oracle(table, eta))


def test_with_nothing_missing_the_integrated_estimate_is_the_partial_likelihood_for_any_noise():
    table = EIGHT.assign(z=np.arange(8) % 3 * 1.5)
    model = bcc.Model("Surv(entry, time, event) ~ z + w + strata(centre)", table, prior="flat")
    estimator, position = model._problem.integrated(16), np.array([0.7, -1.1])
    eta = table[["z", "w"]].to_numpy() @ np.asarray(estimator.beta(position))
    expected = brute_force(eta, *table[["time", "event", "entry", "centre"]].T.values)
    for seed in range(3):
        assert estimator(position, estimator.sample_noise(jax.random.key(seed))) == pytest.approx(
            expected, rel=1e-12
        )


def test_moving_levels_into_the_position_leaves_the_mean_alone():
    rng = np.random.default_rng(2)
    table = pd.DataFrame(
        {"time": rng.permutation(60) + 1, "event": np.arange(60) < 30, "z": rng.normal(size=60)}
    )
    table.loc[40:, "z"] = nan
    problem = bcc.Model("Surv(time, event) ~ z", table, imputation="bootstrap")._padded(no_padding)
    plain = problem.integrated(16)
    split = unstack(
        _with_run_totals([problem], _with_route_totals([problem], stack([plain]), np.ones((1, 1))))
    )
    assert min(split.totals.length.size, split.route.totals.length.size) > 1
    first, second = (estimates(each, [[0.8]]) for each in (plain, split))
    assert abs(first.mean() - second.mean()) < 4 * np.hypot(first.std(), second.std()) / np.sqrt(DRAWS)
