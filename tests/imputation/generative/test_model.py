"""Bound models against closed forms: how sites combine within a row, and what the model is shown."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

from bayescc_jax.cohort.measurements import Column, Measurements
from bayescc_jax.imputation.generative import Generative

ROWS = 40
RANDOM = np.random.default_rng(0)
AGE = np.repeat(np.arange(50.0, 70), 2)
Z = np.where(np.arange(ROWS) < 15, RANDOM.normal(size=ROWS), np.nan)
EVERY_ROW = np.arange(ROWS)
ACIDS = Measurements(
    (Column("acid_a"), Column("acid_b")), np.column_stack([Z, Z]), np.empty((ROWS, 0)), (), {}
)


@jax.jit
def _at_centre(model, selected):
    parameters, _ = model.parameters(jnp.zeros(model.parameter_size))
    return model.named(parameters), model.mixture(parameters, selected, 32)


def mixture_of(model, measurements, rows):
    """The named parameters at zero noise, and the mixture there."""
    return jax.tree.map(np.asarray, _at_centre(model, model.select(measurements, rows)))


def standardising(data):
    age = (data["age"] - jnp.mean(data["age"])) / data["age"].std()
    slope = numpyro.sample("slope", dist.Normal(0, 1))
    numpyro.deterministic("per_year", slope / np.std(data["age"]))
    with numpyro.plate("rows", len(age)):
        mean = numpyro.deterministic("mean", slope * age + len(age) / 100)
        numpyro.sample("z", dist.Normal(mean, 0.8))


@pytest.fixture(scope="module")
def standardised(bind):
    return bind(standardising, {"z": Z}, age=AGE, unread=RANDOM.normal(size=ROWS))


def test_measured_and_unmeasured_rows_see_the_whole_cohorts_centring(standardised):
    rows, age = np.array([39, 20, 39]), stats.zscore(AGE)
    named, (log_weight, (mean,), (loading,)) = mixture_of(*standardised, rows)
    slope = age[:15] @ (Z[:15] - 0.4) / (age[:15] @ age[:15] + 0.64)
    assert named == pytest.approx({"slope": slope, "per_year": slope / AGE.std()}, abs=1e-4)
    np.testing.assert_allclose(mean, [named["slope"] * age[rows] + 0.4])
    assert (log_weight.tolist(), loading.tolist()) == ([[0]], [[[0.8]]])


def test_rows_share_a_key_when_the_columns_read_are_equal(standardised):
    model, measurements = standardised
    np.testing.assert_array_equal(
        np.unique(model.row_keys(measurements), axis=0, return_inverse=True)[1], EVERY_ROW // 2
    )


def test_a_bound_model_works_in_single_precision(standardised):
    model, measurements = standardised
    rows = model.select(measurements, EVERY_ROW)

    def total(noise, model, rows):
        parameters, log_ratio = model.parameters(noise)
        return log_ratio + model.impute(parameters, rows, jnp.ones((1, ROWS)))[0].sum()

    double = jax.jit(jax.value_and_grad(total))(np.ones(1), model, rows)
    with jax.enable_x64(False):
        single = jax.jit(jax.value_and_grad(total))(np.ones(1), model, rows)
    assert single[0].dtype == single[1].dtype == np.float32
    np.testing.assert_allclose(np.hstack(single), np.hstack(double), rtol=1e-4)


def test_binding_again_reuses_compiled_code_unless_the_model_has_changed(bind):
    settings = {"scale": 1.0}

    def model(data):
        numpyro.sample("z", dist.Normal(data["age"] / 60, settings["scale"] * jnp.exp(data["age"] / 60)))

    first, again = (jax.tree.structure(bind(model, {"z": Z}, age=AGE)[0]) for _ in range(2))
    assert first == again
    assert hash(first) == hash(again)
    settings["scale"] = 2.0
    _, changed = mixture_of(*bind(model, {"z": Z}, age=AGE), np.array([20]))
    assert changed.loading[0].item() == pytest.approx(2 * np.e)


@pytest.mark.parametrize(
    "offsets",
    [lambda a: a * EVERY_ROW, lambda a: jnp.cumsum(jnp.full(ROWS, a))],
    ids=["closed over", "position"],
)
def test_rows_that_differ_in_other_ways_than_their_columns_have_different_keys(bind, offsets):
    def model(data):
        numpyro.sample("z", dist.Normal(offsets(numpyro.sample("a", dist.Normal(0, 1))), 1))

    bound, measurements = bind(model, {"z": Z})
    assert len(np.unique(bound.row_keys(measurements), axis=0)) == ROWS


def chain(data):
    """A genotype, a marker that depends on it, and a surrogate for the marker that is always known."""
    effects = jnp.arange(int(jnp.max(data["copies"])) + 1.0)
    genotype = numpyro.sample("g", dist.Bernoulli(0.3), sample_shape=(len(data["age"]),))
    z = numpyro.sample("z", dist.Normal(effects[genotype] * 2 + (data["age"] - data["age"].mean()) / 10, 1))
    numpyro.sample("surrogate", dist.Normal(z, 1.5), obs=data["surrogate"])


@pytest.fixture(scope="module")
def chained(bind):
    genotype = np.where(EVERY_ROW % 2, EVERY_ROW % 4 // 2, np.nan)
    cheap = {"age": AGE, "copies": EVERY_ROW % 2, "surrogate": np.cos(EVERY_ROW)}
    return bind(chain, {"z": Z, "g": genotype}, **cheap)


def chain_in_closed_form(measurements, row):
    """The density of what is known in a row, and the means of z and g given that."""
    (z, g), surrogate = measurements.values[row], np.cos(row)
    means = np.array([0, 2]) + (AGE[row] - AGE.mean()) / 10
    weights = np.array([0.7, 0.3]) * (np.isnan(g) | (g == np.arange(2)))
    if np.isnan(z):
        weights *= stats.norm.pdf(surrogate, means, np.sqrt(3.25))
        z = weights @ (means + (surrogate - means) / 3.25) / weights.sum()
    else:
        weights *= stats.norm.pdf(z, means) * stats.norm.pdf(surrogate, z, 1.5)
    return weights.sum(), z, weights[1] / weights.sum()


def test_dependent_sites_are_conditioned_on_whatever_is_measured(chained):
    rows = np.array([0, 1, 3, 30, 31, 33, 0])
    _, mixture = mixture_of(*chained, rows)
    weights = np.exp(mixture.log_weight)
    assert len(weights) == chained[0].components(32)
    found = [
        weights.sum(axis=0),
        *((weights * each).sum(axis=0) / weights.sum(axis=0) for each in mixture.mean),
    ]
    np.testing.assert_allclose(
        np.transpose(found), [chain_in_closed_form(chained[1], r) for r in rows], atol=1e-9
    )


def test_each_repeat_of_a_row_is_imputed_from_its_own_noise(chained):
    model, measurements = chained
    rows, repeats = [0, 30, 33], 4000
    noise = RANDOM.normal(size=(model.row_noise_size, 3 * repeats))
    selected = model.select(measurements, np.repeat(rows, repeats))
    values, log_weight = eqx.filter_jit(model.impute)(np.zeros(0), selected, noise)
    terms = (np.exp(log_weight) * np.vstack([np.ones(3 * repeats), values])).reshape(3, 3, repeats)
    density, z, g = np.transpose([chain_in_closed_form(measurements, row) for row in rows])
    error = np.abs(terms.mean(axis=2) - density * np.array([np.ones(3), z, g]))
    assert (error <= 4 * terms.std(axis=2) / np.sqrt(repeats) + 1e-12).all()


def test_values_hidden_after_binding_are_imputed(standardised):
    model, measurements = standardised
    hidden = replace(measurements, values=np.full((ROWS, 1), np.nan))
    named, mixture = mixture_of(model, hidden, np.array([0, 1, 2]))
    np.testing.assert_allclose(mixture.mean[0][0], named["slope"] * stats.zscore(AGE)[:3] + 0.4)


def test_a_latent_class_is_summed_out_of_the_measured_rows(bind):
    def model(data):
        shift = numpyro.sample("shift", dist.Normal(1, 1))
        with numpyro.plate("rows", ROWS):
            high = numpyro.sample("high", dist.Bernoulli(0.4))
            numpyro.sample("z", dist.Normal(shift * high, 1))

    bound, _ = bind(model, {"z": Z})
    noise = np.array([[-1.5], [0.0], [2.0]])
    free, log_ratio = jax.jit(jax.vmap(bound.parameters))(noise)
    shift = 1 + np.asarray(free)
    likelihood = 0.6 * stats.norm.pdf(Z[:15]) + 0.4 * stats.norm.pdf(Z[:15], shift)
    exact = np.log(likelihood).sum(axis=1) + stats.norm.logpdf(shift[:, 0], 1) + noise[:, 0] ** 2 / 2
    np.testing.assert_allclose(log_ratio, exact - exact[1], atol=1e-10)


def panel_named(site):
    return lambda data: numpyro.sample(
        site, dist.Normal(np.array([1.0, 5.0]), 1).expand((ROWS, 2)).to_event(1)
    )


@pytest.mark.parametrize(
    ("site", "order"),
    [("acid_b,acid_a", [1, 0]), ("acid_b_and_acid_a", [1, 0]), ("acid", [0, 1]), ("panel", [0, 1])],
)
def test_a_vector_site_is_matched_to_its_columns(site, order):
    columns = ", ".join(ACIDS.columns[each].name for each in order)
    assert f"{site} = ({columns})" in Generative(panel_named(site)).describe(ACIDS)


def test_each_column_of_a_vector_site_gets_its_own_element(bind):
    bound, measurements = bind(panel_named("acid_b,acid_a"), {"acid_a": Z, "acid_b": Z})
    _, mixture = mixture_of(bound, measurements, np.array([20]))
    assert [each.item() for each in mixture.mean] == [5, 1]
    assert np.squeeze(mixture.loading).tolist() == [[0, 1], [1, 0]]


def test_the_handlers_of_an_enclosing_model_neither_see_nor_reshape_the_sites():
    with numpyro.handlers.trace() as outer, numpyro.plate("studies", 3, dim=-2):
        assert "panel = (acid_a, acid_b)" in Generative(panel_named("panel")).describe(ACIDS)
    assert list(outer) == ["studies"]


def test_supports_are_those_of_the_sites_and_large_products_have_no_mixture(bind):
    def model(data):
        with numpyro.plate("rows", ROWS):
            numpyro.sample("a", dist.LogNormal())
            numpyro.sample("b", dist.TruncatedNormal(low=-5.0, high=np.inf))
            numpyro.sample("c", dist.Categorical(special.softmax(np.arange(3.0))))
            numpyro.sample("d", dist.Normal())

    bound, _ = bind(model, {"a": np.exp(Z), "b": Z, "c": 0 * Z, "d": Z}, nonlinear=[3])
    assert [tuple(bound.support(c)) for c in range(4)] == [
        (0, np.inf),
        (-5, np.inf),
        (0, 1, 2),
        (-np.inf, np.inf),
    ]
    assert (bound.components(8), bound.components(64)) == (3 * 8**3, None)
