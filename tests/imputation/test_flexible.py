"""The flexible model against enumeration, and what it promises of limits, thresholds and privacy."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import log_softmax, logsumexp

import bayescc_jax as bcc
from bayescc_jax.imputation import tilted
from bayescc_jax.imputation.flexible import Flexible
from tests.estimators.test_unbiased import assert_ratio, estimators, ratio_and_error
from tests.oracles import brute_force_log_partial_likelihood as brute_force
from tests.studies import FORMULA, censor, sample, small_study

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.filterwarnings("ignore::bayescc_jax.DataWarning")]


def bound(formula, table, imputation="flexible", **options):
    model = bcc.Model(formula, table, imputation=imputation, **options)
    return model._problem.model, model._cohort.measurements


@jax.jit
def mixture_at(model, rows, noise):
    return model.mixture(model.parameters(noise)[0], rows, 16)


@pytest.fixture(scope="module")
def tiny():
    """An unmeasured case and non-case, a row with only `g`, and a case below the limit that lacks `g`."""
    rng = np.random.default_rng(3)
    w, g = np.arange(60) % 2, 1.0 * (rng.random(60) < 0.5)
    table = pd.DataFrame({"w": w, "g": g, "z": np.exp(0.3 * w + 0.3 * g + rng.normal(size=60) / 2) + 0.2})
    table["time"] = np.append([7, 9, 8, 3], rng.integers(1, 6, 56))
    table["event"] = np.isin(np.arange(60), [0, 3, 10, 11, 12]).astype(int)
    table.loc[:2, "z"] = table.loc[[0, 1, 3], "g"] = np.nan
    table.loc[3, "z"] = 0.1
    options = {"expensive": ["z", "g"], "below_limit": {"z": 0.3}, "imputation": Flexible(bins=7)}
    return table, bcc.Model("Surv(time, event) ~ z + I(z > 2) + g + w", table, **options)


@pytest.fixture(scope="module")
def enumerated(tiny):
    """Every completed cohort's partial likelihood, times its probability under importance-sampled tilts."""
    (table, model), draws = tiny, 20_000
    g, z = model._problem.model.chain
    w, log_weight, tilts = table["w"].to_numpy(), 0, []
    for column in (g, z):
        size = column.factor.shape[1]
        proposal = stats.multivariate_t(np.zeros(size), df=15, seed=size)
        noise = proposal.rvs(draws)
        tilts.append(column.mode + noise @ column.factor.T)
        log_weight += -(tilts[-1] ** 2) @ column.precision / 2 - proposal.logpdf(noise)

    def log_chances(column, tilt, inputs):
        slopes = tilt[:, column.bins :].reshape(draws, -1, len(inputs))
        logits = column.offset + tilt[:, : column.bins] @ column.shape.T + slopes @ inputs @ column.features.T
        return log_softmax(logits, axis=1)

    joint = {
        (w_, g_): log_chances(g, tilts[0], [w_ - 0.5])[:, [g_]]
        + log_chances(z, tilts[1], [w_ - 0.5, *g.features[g_]])
        for w_ in (0, 1)
        for g_ in (0, 1)
    }
    for row in table[4:].itertuples():
        log_weight += joint[row.w, row.g][:, np.sum(z.edge < row.z)]

    real = np.flatnonzero(z.offset > -1000)
    options = [
        list(itertools.product(levels, bins))
        for levels, bins in [((0, 1), real)] * 2
        + [([int(table.g[2])], real), ((0, 1), real[z.value[real] <= 0.3])]
    ]
    chosen = np.array(list(itertools.product(*options)))
    completed = np.tile(table[["g", "z"]].to_numpy(), (len(chosen), 1, 1))
    completed[:, :4, 0], completed[:, :4, 1] = chosen[..., 0], z.value[chosen[..., 1]]
    g_, z_ = np.moveaxis(completed, -1, 0)
    chances = [np.exp([joint[w[row], a][:, b] for a, b in own]) for row, own in enumerate(options)]
    averages = []
    for eta in (0 * z_, 0.6 * z_ - 0.5 * (z_ > 2) + 0.7 * g_ + 0.2 * w):
        likelihood = np.exp(brute_force(eta, table["time"], table["event"])).reshape(*map(len, options))
        averages.append(np.einsum("abcd,an,bn,cn,dn->n", likelihood, *chances, optimize=True))
    return ratio_and_error(np.exp(log_weight - log_weight.max())[:, None] * np.transpose(averages))


@pytest.mark.parametrize("kind", ["integrated", "imputed"])
def test_both_estimators_average_to_the_enumerated_likelihood(tiny, enumerated, kind):
    assert_ratio(estimators(tiny[1])[kind], [0.6, -0.5, 0.7, 0.2], *enumerated)


def test_sampled_combinations_give_the_sums_over_all(monkeypatch):
    rng = np.random.default_rng(0)
    w, shared = rng.normal(size=(2, 1500))
    table = pd.DataFrame({name: 0.4 * w + 0.6 * shared + rng.normal(size=1500) for name in "abc"}).assign(w=w)
    table = sample(censor(table, 0.3 * table["a"], 0.1, rng), list("abc"), 0.2, rng)
    table.loc[::7, "b"] = np.nan
    model, measurements = bound("Surv(time, event) ~ a + b + c + w", table, Flexible(bins=9))
    people = np.flatnonzero(~measurements.complete)
    noise = rng.normal(size=model.parameter_size)

    def log_sums(function):
        log_weight, (a, b, c), _ = function(model, model.select(measurements, people), noise)
        terms = -0.1 * np.exp(0.4 * a - 0.3 * b + 0.3 * c)
        return len(log_weight), logsumexp(log_weight + terms, axis=0)

    count, sampled = log_sums(mixture_at)
    monkeypatch.setattr(tilted, "MOST_COMBINATIONS", 1000)
    every, exact = log_sums(jax.jit(lambda *arguments: mixture_at.__wrapped__(*arguments)))
    assert (count, every) == (tilted.SAMPLED_COMBINATIONS, 9**3)
    errors = sampled - exact
    assert errors.std() < 0.05
    assert abs(errors.mean()) < 4 * errors.std() / np.sqrt(len(errors))


def test_rows_keep_their_values_their_own_limits_and_their_side_of_a_threshold():
    table = small_study()
    limit = np.where(np.arange(len(table)) % 2, -0.5, 0.3)
    table = table.assign(below=table["z"] <= limit, z=np.maximum(table["z"], limit))
    model, measurements = bound(f"{FORMULA} + I(z > 1)", table, below_limit={"z": "below"})
    log_weight, (values,), _ = mixture_at(
        model, model.select(measurements, np.arange(len(table))), np.zeros(model.parameter_size)
    )
    highest = np.where(log_weight > -1000, values, -np.inf).max(axis=0)
    below, exact = table["below"].to_numpy(), measurements.complete
    assert (highest[below] <= limit[below]).all()
    assert (highest[below] > limit[below] - 0.5).all()
    np.testing.assert_array_equal(highest[exact], table["z"][exact])
    assert {-0.5, 0.3, 1.0} <= set(model.chain[0].edge)


def test_a_count_that_a_term_singles_out_has_a_bin_of_its_own():
    table = small_study()
    table["z"] = np.rint(20 + 8 * table["z"])
    model, _ = bound(f"{FORMULA} + I(z == 21)", table)
    column = model.chain[0]
    assert column.value[np.searchsorted(column.edge, [20, 21, 22])].tolist().count(21) == 1


def test_samples_of_one_cohort_have_the_same_shapes_whatever_their_ties():
    first, second = small_study(), small_study(1)
    second["z"] = second["z"].round()
    models = [bound(FORMULA, table)[0] for table in (first, second)]
    assert jax.tree.structure(models[0]) == jax.tree.structure(models[1])
    assert [*map(np.shape, jax.tree.leaves(models[0]))] == [*map(np.shape, jax.tree.leaves(models[1]))]


def test_a_column_that_is_nearly_always_below_its_limit_is_refused():
    table = small_study()
    with pytest.raises(bcc.DataError, match="'z' has too few distinct values above its limit"):
        bound(FORMULA, table, below_limit={"z": table["z"].nlargest(3).min()})


def test_a_fit_to_zeros_and_counts_passes_its_check_and_reports_only_slopes():
    rng = np.random.default_rng(0)
    w = rng.normal(size=1000)
    table = pd.DataFrame(
        {"w": w, "z": np.rint(20 * np.expm1(np.maximum(0.5 * w + rng.normal(size=1000), 0) / 2))}
    )
    study = sample(censor(table, 0.02 * table["z"] + 0.3 * w, 0.1, rng), ["z"], 0.6, rng)
    fit = bcc.fit(FORMULA, study, imputation="flexible", subcohort="subcohort", draws=300, progress=False)
    z = fit.summary().loc["z"]
    assert abs(z["mean"] - 0.02) < 3 * z["sd"]
    assert not fit.check_imputation().table["flag"].any()
    assert {name: each.shape[2:] for name, each in fit.imputation_parameters().items()} == {
        "z_coefficients": (2, 1)
    }
