"""Models that this field writes: censored assays, true values seen only with error, and networks."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.module import eqx_module, random_eqx_module
from scipy import special, stats

import bayescc_jax as bcc
from tests.imputation.generative.test_model import mixture_of
from tests.studies import FORMULA, small_study

pytestmark = pytest.mark.filterwarnings("ignore::bayescc_jax.DataWarning")

TABLE = small_study(rows=200, cases=0.15, fraction=0.4)
EVERYONE = np.arange(len(TABLE))


def bound(table, model, formula=FORMULA, **options):
    built = bcc.Model(formula, table, imputation=model, **options)
    return built._problem.model, built._cohort.measurements


def normal(data):
    return dist.Normal(numpyro.sample("slope", dist.Normal(0, 1)) * data["w"], 0.9)


def censored(data):
    within = dist.RightCensoredDistribution(normal(data), data["above"])
    numpyro.sample("z", dist.LeftCensoredDistribution(within, data["below"]))


def test_flagged_values_become_limits_and_a_threshold_is_integrated_exactly():
    table = TABLE.assign(below=TABLE["z"] <= -0.2, above=TABLE["z"] > 1.5, z=TABLE["z"].clip(-0.2, 1.5))
    model, measurements = bound(table, censored, f"{FORMULA} + I(z > 0.5)")
    np.testing.assert_array_equal(measurements.assayed[:, 0], table["z"].notna())
    gaps = np.flatnonzero(~measurements.complete)
    named, (log_weight, (z,), _) = mixture_of(model, measurements, gaps)
    law = stats.norm(named["slope"] * table["w"].to_numpy()[gaps], 0.9)
    sides = [table[side].to_numpy()[gaps] for side in ("below", "above")]
    assert all(side.any() for side in sides)
    np.testing.assert_allclose(
        np.exp(log_weight).sum(axis=0), np.select(sides, [law.cdf(-0.2), law.sf(1.5)], 1)
    )
    np.testing.assert_allclose(
        (np.exp(log_weight) * (z > 0.5)).sum(axis=0),
        np.select(sides, [0, law.sf(1.5)], law.sf(0.5)),
        atol=1e-9,
    )


def test_a_flag_on_a_blank_is_refused():
    with pytest.raises(bcc.DataError, match=r"'z' is censored .* where its column is blank"):
        bound(TABLE.assign(below=TABLE["z"].isna(), above=False), censored)


def test_flags_that_depend_on_parameters_are_refused():
    def model(data):
        law = normal(data)
        numpyro.sample("z", dist.LeftCensoredDistribution(law, law.loc < 0))

    with pytest.raises(bcc.DataError, match="'z' is censored by sampled values"):
        bound(TABLE, model)


def test_a_true_value_that_is_never_seen_is_informed_by_its_replicates():
    def model(data):
        z = numpyro.sample("z", normal(data))
        for name in ("first", "second"):
            numpyro.sample(name, dist.LogNormal(z, 0.5))

    errors = 0.5 * np.random.default_rng(0).normal(size=(2, len(TABLE)))
    logs = TABLE["z"].to_numpy() + errors
    logs[1, ::2] = np.nan
    table = TABLE.drop(columns="z").assign(first=np.exp(logs[0]), second=np.exp(logs[1]))
    fitted, measurements = bound(table, model, expensive=["z", "first", "second"])
    assert fitted.components(32) == 32  # The replicates need no nodes.
    named, mixture = mixture_of(fitted, measurements, EVERYONE)

    counts, w = (~np.isnan(logs)).sum(axis=0), table["w"].to_numpy()
    totals = np.nansum(logs, axis=0)
    # The parameters are centred on what the replicates say, though nobody is measured in full.
    weight = 1 / (0.81 * counts + 0.25)
    assert named["slope"] == pytest.approx(weight * w @ totals / (weight * counts @ w**2 + 1), abs=1e-3)
    z = mixture.mean[[column.name for column in measurements.columns].index("z")]
    np.testing.assert_allclose(
        (special.softmax(mixture.log_weight, axis=0) * z).sum(axis=0),
        (named["slope"] * w / 0.81 + totals / 0.25) / (1 / 0.81 + counts / 0.25),
        atol=0.01,
    )


def test_obs_mask_is_refused_and_its_remedy_works():
    def masked(data):
        numpyro.sample(
            "z", normal(data), obs=TABLE["z"].fillna(0).to_numpy(), obs_mask=TABLE["z"].notna().to_numpy()
        )

    with pytest.raises(bcc.DataError, match=r"'z' is given obs_mask=. Leave out obs= and obs_mask="):
        bound(TABLE, masked)
    model, measurements = bound(TABLE, lambda data: numpyro.sample("z", normal(data)), expensive=["z"])
    w, z = TABLE.dropna()[["w", "z"]].to_numpy().T
    assert mixture_of(model, measurements, EVERYONE)[0]["slope"] == pytest.approx(
        w @ z / (w @ w + 0.81), abs=1e-4
    )


def with_network(register):
    def model(data):
        network = register(eqx.nn.Linear(1, "scalar", key=jax.random.key(0)))
        numpyro.sample("z", dist.Normal(jax.vmap(network)(jnp.asarray(data["w"])[:, None]), 0.9))

    return model


def test_a_networks_weights_are_parameters():
    model = with_network(lambda network: random_eqx_module("net", network, dist.Normal(0, 1)))
    named, _ = mixture_of(*bound(TABLE, model), EVERYONE)
    w, z = TABLE.dropna()[["w", "z"]].to_numpy().T
    design = np.column_stack([np.ones_like(w), w])
    ridge = np.linalg.solve(design.T @ design + 0.81 * np.eye(2), design.T @ z)
    assert [named[name].item() for name in sorted(named)] == pytest.approx(ridge, abs=1e-4)


def test_a_network_without_priors_is_refused():
    with pytest.raises(bcc.DataError, match=r"'net' is a network with weights that have no prior"):
        bound(TABLE, with_network(lambda network: eqx_module("net", network)))
