"""The built-in models' closed forms against their definitions as numpyro models."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer.util import log_density
from scipy import stats

from bayescc_jax.cohort.measurements import Column, Measurements
from bayescc_jax.imputation import definitions
from bayescc_jax.imputation.bootstrap import Bootstrap
from bayescc_jax.imputation.regression import Regression
from bayescc_jax.imputation.usage import Usage
from bayescc_jax.runtime.padding import round_up

pytestmark = pytest.mark.usefixtures("x64")


def test_the_default_model_has_its_definitions_posterior_and_row_densities():
    random, rows = np.random.default_rng(0), 60
    data = {"age": random.normal(60, 8, rows), "smoker": random.integers(2, size=rows)}
    full = np.column_stack([random.integers((2, 3), size=(rows, 2)), random.normal(size=(rows, 2))])
    values = np.where((np.arange(rows) >= 40)[:, None] & (random.random((rows, 4)) < 0.5), np.nan, full)
    columns = (Column("carrier", (0.0, 1.0)), Column("grade", (0.0, 1.0, 2.0)), Column("a"), Column("b"))
    measurements = Measurements(columns, values, np.column_stack(list(data.values())), tuple(data), data)
    built_in, complete = (
        Regression().conditioned(measurements, Usage(measurements, {}, np.empty((0, 0))), round_up),
        measurements.complete,
    )
    selected = built_in.select(measurements, np.flatnonzero(complete))

    shares = {
        c.name: [np.mean(v[~np.isnan(v)] == k) for k in c.levels]
        for c, v in zip(columns[:2], values.T, strict=False)
    }
    definition = definitions.regression(list(data), shares, ["a", "b"])
    observed = {"carrier": full[:, 0].astype(int), "grade": full[:, 1].astype(int), "a,b": full[:, 2:]}

    def sites(noise):
        (logistic, normal), _ = built_in.parameters(noise)
        return {"carrier_coefficients": logistic[0], "grade_coefficients": logistic[1], **normal._asdict()}

    def free_elements(noise):
        found = sites(noise)
        found["root"] = found["root"][np.tril_indices(2)]
        return jnp.concatenate([each.ravel() for each in found.values()])

    @jax.jit
    @jax.vmap
    def compare(noise):
        parameters, log_ratio = built_in.parameters(noise)
        implied = log_ratio - noise @ noise / 2 - jnp.linalg.slogdet(jax.jacfwd(free_elements)(noise))[1]
        joint, trace = log_density(definition, (data,), {}, sites(noise) | observed)
        by_row = sum(trace[name]["fn"].log_prob(value) for name, value in observed.items())
        closed_form = jax.nn.logsumexp(built_in.mixture(parameters, selected, 8).log_weight, axis=0)
        return implied - (joint - by_row[~complete].sum()), closed_form, by_row[complete]

    difference, closed_form, by_row = compare(random.normal(size=(5, built_in.parameter_size)))
    np.testing.assert_allclose(difference, difference[0], rtol=0, atol=1e-8)
    np.testing.assert_allclose(closed_form, by_row, atol=1e-10)


def test_the_bootstrap_imputes_as_its_definition_does():
    values, draws = np.array([[0.5], [2.0], [2.0], [7.0], [np.nan], [np.nan]]), 4000
    measurements = Measurements((Column("z"),), values, np.empty((6, 0)), (), {})
    built_in = jax.device_put(Bootstrap().conditioned(measurements, None, round_up))
    selected = built_in.select(measurements, np.array([4, 5]))

    @jax.jit
    @jax.vmap
    def draw_both(key, noise):
        weights, _ = built_in.parameters(noise[2:])
        defined = handlers.seed(definitions.bootstrap, key)(values[:4], 2)
        return built_in.impute(weights, selected, noise[None, :2])[0][0], defined[:, 0]

    noise = np.random.default_rng(0).normal(size=(draws, 2 + built_in.parameter_size))
    both = draw_both(jax.random.split(jax.random.key(0), draws), noise)
    # The two rows share their weights, so it is their joint distribution that must agree.
    counts = [np.unique(each, axis=0, return_counts=True)[1] for each in both]
    assert stats.chi2_contingency(counts).pvalue > 1e-3
