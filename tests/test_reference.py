"""Default fits against long runs of an independent Gibbs sampler."""

import json

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import bayescc_jax as bcc
from tests.oracles import assert_posterior

COHORTS = ["wilms", "epic_like", "weibull_bootstrap", "wilms_mixed", "age_scale", "nhanes_partly_measured"]


def fit_reference(shared, name, **settings):
    call = json.loads((shared / "reference" / f"{name}.json").read_text())
    table = pd.read_csv(shared / "reference" / f"{name}.csv")
    arguments = {key: call[key] for key in ("expensive", "auxiliary", "imputation")}
    prior = dist.StudentT(3, 0, 1) if call["prior"] == "t3" else call["prior"]
    subcohort = "subcohort" if "subcohort" in table else None
    fit = bcc.fit(call["formula"], table, prior=prior, subcohort=subcohort, **arguments, **settings)
    return fit, pd.DataFrame(call["posterior"]).T


@pytest.mark.parametrize("name", COHORTS)
def test_the_default_fit_agrees_with_the_reference(shared, name):
    fit, reference = fit_reference(shared, name)
    summary = fit.summary()
    assert list(summary.index) == list(reference.index)
    assert fit.converged
    assert (summary["r_hat"] < 1.01).all()
    assert (summary["ess_bulk"] >= 400).all()
    assert_posterior(fit, reference["mean"], reference["sd"], reference["ess"].to_numpy(), slack=0.03)


@pytest.mark.parametrize("chains", [1, 4])
def test_algorithm_1_sticks_on_wilms_and_says_so(shared, chains):
    with pytest.warns(bcc.ConvergenceWarning, match=r"stuck.*sampler='auto'"):
        fit, _ = fit_reference(shared, "wilms", sampler=bcc.PseudoMarginal(), chains=chains)
    assert not fit.converged
    assert np.isfinite(fit.beta).all()
