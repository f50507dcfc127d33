from functools import partial

import arviz as az
import matplotlib.pyplot as plt
import numpy as np


def test_arviz_agrees_with_the_summary(fit):
    theirs, ours = az.summary(fit.to_arviz(), round_to="none"), fit.summary()
    assert list(theirs.index) == [f"beta[{term}]" for term in fit.terms]
    columns = ["mean", "sd", "ess_bulk", "r_hat", "mcse_mean"]
    np.testing.assert_allclose(theirs[columns].astype(float), ours[columns], rtol=1e-6)


def test_the_tail_ess_is_arvizs_at_the_5_and_95_percent_quantiles(fit):
    theirs = az.ess(fit.to_arviz(), method="tail", prob=(0.05, 0.95))["beta"]
    np.testing.assert_allclose(theirs, fit.summary()["ess_tail"], rtol=1e-6)


def test_arvizs_sensitivity_to_the_prior_runs_and_is_low_where_ours_is(fit):
    assert not fit.check_prior().flagged
    psense = partial(az.psens, component="prior") if hasattr(az, "psens") else az.psense
    assert 0 < psense(fit.to_arviz())["beta"].max() < 0.05


def test_arviz_draws_traces_and_finds_its_own_statistics(fit):
    data = fit.to_arviz()
    az.plot_trace(data)
    assert plt.get_fignums()
    plt.close("all")
    assert data["sample_stats"]["acceptance_rate"].mean().item() == np.float64(fit.diagnostics["acceptance"])
    assert not data["sample_stats"]["diverging"].any()
