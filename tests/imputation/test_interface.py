"""An imputation model that the package has never heard of works everywhere, by its interface alone."""

from dataclasses import dataclass

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import bayescc_jax as bcc
from bayescc_jax.imputation.base import Imputation, ImputationModel
from bayescc_jax.imputation.scales import Scale
from tests.oracles import assert_posterior, grid_moments
from tests.oracles import brute_force_log_partial_likelihood as brute_force
from tests.studies import censor, sample

FORMULA = "Surv(time, event) ~ np.log(assay)"


class UnitLogNormalModel(ImputationModel):
    """log(assay) ~ Normal(level, 1), under a flat prior on the level. It offers no `mixture`."""

    mean: np.ndarray
    error: np.ndarray
    parameter_size: int = eqx.field(static=True, default=1)
    row_noise_size: int = eqx.field(static=True, default=1)
    approximate: bool = eqx.field(static=True, default=False)

    def parameters(self, noise):
        return self.mean + self.error * noise[0], jnp.zeros(())

    def named(self, parameters):
        return {"level": parameters[None]}

    def labels(self, measurements):
        return {"level": ("log_median", {"column": [measurements.columns[0].name]})}

    def select(self, measurements, rows):
        return np.zeros(len(rows))

    def impute(self, parameters, rows, noise):
        return parameters + noise, rows

    def support(self, column):
        return -np.inf, np.inf

    def scale(self, column):
        return Scale(log_shift=0.0)


@dataclass(frozen=True)
class UnitLogNormal(Imputation):
    def conditioned(self, measurements, usage, padding):
        logs = np.log(measurements.values[measurements.complete])
        return UnitLogNormalModel(np.asarray(logs.mean()), np.asarray(logs.size**-0.5))

    def describe(self, measurements):
        return f"a unit normal for {measurements.columns[0].name}"

    def doubts(self, measurements, typical):
        return ["The spread is assumed."]


@pytest.fixture(scope="module")
def table():

    rng = np.random.default_rng(0)
    full = pd.DataFrame({"assay": rng.lognormal(size=90)})
    return sample(censor(full, 0.4 * np.log(full["assay"]), 0.2, rng), ["assay"], 0.6, rng)


@pytest.fixture(scope="module")
def expected(table):
    """The posterior's mean and standard deviation, by plain imputation on a grid."""
    rng, logs, grid = np.random.default_rng(1), np.log(table["assay"].to_numpy()), np.linspace(-1.2, 2, 33)
    level = np.nanmean(logs) + rng.normal(size=(3000, 1)) / np.sqrt(np.isfinite(logs).sum())
    completed = np.where(np.isnan(logs), level + rng.normal(size=(3000, len(logs))), logs)
    return grid_moments(
        grid, [logsumexp(brute_force(b * completed, table["time"], table["event"])) for b in grid]
    )


@pytest.mark.parametrize("sampler", ["auto", "nuts", bcc.PseudoMarginal(B=4, rho=0.9, rho_gamma=0.9, thin=3)])
def test_a_new_model_is_fitted_by_each_sampler_checked_printed_and_saved(table, expected, sampler, tmp_path):
    with pytest.warns(bcc.DataWarning, match="The spread is assumed"):
        fit = bcc.fit(FORMULA, table, imputation=UnitLogNormal(), prior="flat", sampler=sampler, draws=500)
    assert_posterior(fit, *expected, ess=3000)
    assert not fit.check_imputation().flagged
    assert "a unit normal for log(assay)" in repr(fit)
    assert (fit.completed_cohorts(1)[0]["assay"] > 0).all()
    fit.save(tmp_path / "fit.nc")
    loaded = bcc.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(fit)
    assert loaded.imputation_parameters()["log_median"].sel(column="assay").shape == (4, 500)
