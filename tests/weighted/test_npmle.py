import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import log_softmax, logsumexp

import bayescc_jax as bcc
from bayescc_jax.weighted import estimate


def brute_force(cohort, level):
    """The estimate and covariance from the likelihood as it is defined, by numerical derivatives."""
    z, event, terms = cohort.measurements.values[:, 0], cohort.event, len(cohort.terms)
    times = sorted(set(zip(cohort.stratum[event], cohort.time[event], strict=True)))
    at_risk = np.array([(cohort.stratum == s) & (cohort.entry < t) & (t <= cohort.time) for s, t in times]).T
    own = np.array([(cohort.stratum == s) & (cohort.time == t) & event for s, t in times]).T
    atoms = np.unique(z[~np.isnan(z)])
    possible = np.isnan(z)[:, None] | (z[:, None] == atoms)
    designs = np.stack([cohort.design_given(np.full((len(z), 1), atom)) for atom in atoms], axis=1)

    def loss(point):
        beta, log_jump, logits = np.split(point, [terms, terms + len(times)])
        log_mass = log_softmax(np.pad(logits.reshape(-1, len(atoms) - 1), [(0, 0), (1, 0)]), axis=1)
        eta = designs @ beta
        joint = event[:, None] * eta - np.exp(eta) * (at_risk @ np.exp(log_jump))[:, None] + log_mass[level]
        return -logsumexp(joint, b=possible, axis=1).sum() - (own @ log_jump).sum()

    start = np.r_[np.zeros(terms), np.full(len(times), -2), np.zeros((level.max() + 1) * (len(atoms) - 1))]
    best = minimize(loss, start, jac="3-point", options={"gtol": 1e-7}).x
    steps = 5e-4 * np.eye(len(best))
    hessian = [
        [loss(best + a + b) - loss(best + a - b) - loss(best - a + b) + loss(best - a - b) for a in steps]
        for b in steps
    ]
    return best[:terms], np.linalg.inv(np.array(hessian) / 1e-6)[:terms, :terms]


def test_estimate_and_covariance_match_brute_force(make_cohort):
    rng, rows = np.random.default_rng(0), 120
    w = rng.integers(0, 2, rows)
    z = rng.binomial(2, 0.4 + 0.2 * w).astype(float)
    entry = rng.integers(0, 2, rows).astype(float)
    failure = entry + np.ceil(8 * rng.exponential(size=rows) * np.exp(-0.5 * z))
    event = failure <= 3
    z[rng.random(rows) > np.where(event, 0.8, 0.5)] = np.nan
    cohort = make_cohort(
        np.minimum(failure, 3), event, z, w, entry, rng.integers(0, 2, rows), interaction=True
    )
    fit = estimate(cohort, method="npmle")
    coef, covariance = brute_force(cohort, w)
    assert fit.converged
    np.testing.assert_allclose(fit.coef, coef, atol=1e-5)
    np.testing.assert_allclose(fit.covariance, covariance, atol=1e-5)


def test_with_nothing_missing_it_is_the_breslow_fit():
    cohort = bcc.simulate_cohort(500, rate=0.01, late_entry=True, centres=2)
    cohort = cohort.assign(entry=np.floor(cohort["entry"]), time=np.ceil(cohort["time"]))
    formula = "Surv(entry, time, event) ~ biomarker + age + smoker + strata(centre)"
    fit, cox = (bcc.weighted_cox(formula, cohort, method=name, ties="breslow") for name in ("npmle", "full"))
    np.testing.assert_allclose(fit.summary(), cox.summary(), atol=1e-8)


@pytest.mark.parametrize("effect", [-0.3, 0, 1.5])
def test_it_converges_near_the_truth_when_nearly_all_values_are_missing(effect):
    cohort = bcc.simulate_cohort(
        2000, effects={"biomarker": effect}, rate=0.01, shape=2, follow_up=3, dropout=0.8
    )
    study = bcc.sample_case_cohort(cohort, "biomarker", fraction=0.04)
    fit = bcc.weighted_cox(study.attrs["formula"], study, method="npmle")
    assert fit.converged
    assert abs(fit.coef.item() - effect) < 4 * fit.summary()["se"].item()


def test_dependence_on_a_continuous_covariate_is_doubted():
    cohort = bcc.simulate_cohort(500, rate=0.005)
    study = bcc.sample_case_cohort(cohort.assign(age=cohort["age"] + 10 * cohort["biomarker"]), "biomarker")
    with pytest.warns(bcc.DataWarning, match="independent of age"):
        bcc.weighted_cox("Surv(time, event) ~ biomarker + age", study, method="npmle")


def test_separation_is_reported(make_cohort):
    z = np.r_[np.ones(10), np.tile([0, 1, np.nan, np.nan], 10)]
    fit = estimate(make_cohort(np.arange(1, 51), np.arange(50) < 10, z), method="npmle")
    assert "'z' may be infinite" in fit.problem
