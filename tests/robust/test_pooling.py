"""The robust estimate against the fit of the same cohort measured in full."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bayescc_jax import DataError
from bayescc_jax.robust.pooling import robust_estimate
from bayescc_jax.study.study import prepare
from tests.studies import FORMULA, censor, sample, small_study

pytestmark = pytest.mark.filterwarnings("ignore::bayescc_jax.DataWarning")


def pooled(formula, table, pairs=12, **columns):
    study = prepare(formula, table, **columns)
    return robust_estimate(study.cohort, study.sampling_stratum, pairs=pairs)


@pytest.fixture(scope="module")
def cohort():
    rng, rows = np.random.default_rng(0), 3000
    w, score = rng.normal(size=(2, rows))
    z = 0.5 * w + score
    table = pd.DataFrame({"id": range(rows), "w": w, "z": z, "group": rng.integers(2, size=rows)}).assign(
        y=np.exp(0.4 * z + 0.3 * rng.normal(size=rows)),
        drinks=np.exp(0.3 * z) * (rng.random(rows) < 0.5),
        gene=pd.cut(z + rng.normal(size=rows), [-np.inf, -0.7, 0.7, np.inf], labels=list("abc")).astype(str),
    )
    table = censor(table, 0.3 * w + z * (0.3 + 0.5 * table["group"]), 0.15, rng)
    return table.assign(
        entry=table["time"] * rng.uniform(0, 0.5, rows),
        died=(table["event"] == 0) & (rng.random(rows) < 0.2 / (1 + np.exp(-z))),
    )


def assert_finds_the_whole_cohort(formula, whole, study, **columns):
    """Each term is within 4 of the SDs that not measuring adds, and those are not too wide to test."""
    truth = pooled(formula, whole, **{k: v for k, v in columns.items() if k in ("id", "competing")})
    found = pooled(formula, study, **columns)
    sd, se = np.sqrt(np.diag(found.between) + found.monte_carlo_variance), np.sqrt(np.diag(truth.within))
    assert not found.unsettled
    assert (np.abs(found.coef - truth.coef) < 4 * sd).all()
    assert (sd < 3 * se).all()


@pytest.mark.parametrize(
    ("formula", "expensive", "columns"),
    [
        ("Surv(time, event) ~ z", ["z"], {}),
        ("Surv(entry, time, event) ~ z + w + strata(group)", ["z"], {}),
        ("Surv(time, event) ~ z * group + w", ["z"], {}),
        ("Surv(time, event) ~ bs(z, df=4, lower_bound=-6, upper_bound=6) + w", ["z"], {}),
        ("Surv(time, event) ~ I(z > 0.5) + w", ["z"], {}),
        ("Surv(time, event) ~ z:period(0.3) + w", ["z"], {}),
        ("Surv(time, event) ~ drinks + I(y / (2 + group)) + w", ["drinks", "y"], {}),
        ("Surv(time, event) ~ z * np.log(y) + gene + w", ["z", "y", "gene"], {}),
        ("Surv(time, event) ~ z + w", ["z"], {"competing": "died"}),
        ("Surv(time, event) ~ z + w", ["z"], {"auxiliary": ["y"], "sampling_strata": ["group"]}),
        ("Surv(time, event) ~ z + w", ["z"], {"below_limit": {"z": 0.0}}),
        ("Surv(time, event) ~ np.log(y) + z + w", ["y", "z"], {"below_limit": {"y": 0.8}}),
    ],
)
def test_it_finds_the_whole_cohorts_fit(cohort, formula, expensive, columns):
    study = sample(cohort, expensive, 0.2, np.random.default_rng(1))
    assert_finds_the_whole_cohort(formula, cohort, study, **columns)


def test_partly_measured_people_and_unmeasured_cases_are_imputed_from_what_is_known(cohort):
    rng, formula = np.random.default_rng(2), "Surv(time, event) ~ z + np.log(y) + w"
    study = sample(cohort, ["z", "y"], 0.3, rng)
    study[["z", "y"]] = study[["z", "y"]].mask(rng.random((len(study), 2)) < 0.25)
    assert_finds_the_whole_cohort(formula, cohort, study)

    imputer = pooled(formula, study, pairs=1).imputer
    values = imputer.complete(imputer.noise(rng))
    for gap, other in (("z", "y"), ("y", "z")):
        rows = (study[gap].isna() & study[other].notna()).to_numpy()
        drawn = np.corrcoef(values[rows, 0], np.log(values[rows, 1]))[0, 1]
        real = np.corrcoef(cohort["z"][rows], np.log(cohort["y"][rows]))[0, 1]
        assert abs(np.arctanh(drawn) - np.arctanh(real)) < 4 * np.sqrt(2 / rows.sum())


def test_cutting_follow_up_into_spells_changes_nothing(cohort):
    study = sample(cohort, ["z"], 0.2, np.random.default_rng(1))
    middle = (study["entry"] + study["time"]) / 2
    spells = pd.concat([study.assign(time=middle, event=0), study.assign(entry=middle)], ignore_index=True)
    formula = "Surv(entry, time, event) ~ z + w"
    one, two = pooled(formula, study), pooled(formula, spells, id="id")
    assert (np.abs(one.coef - two.coef) < 4 * np.sqrt(2 * one.monte_carlo_variance)).all()
    np.testing.assert_allclose(np.diag(two.within), np.diag(one.within), rtol=0.05)


def test_values_stay_under_limits_that_differ_by_row(cohort):
    rng = np.random.default_rng(3)
    limit = rng.choice([0.6, 0.8, 2.0], len(cohort), p=[0.5, 0.48, 0.02])
    study = sample(cohort.assign(low=cohort["y"] <= limit, y=np.maximum(cohort["y"], limit)), ["y"], 0.2, rng)
    study["low"] &= study["y"].notna()
    imputer = pooled("Surv(time, event) ~ np.log(y) + w", study, 1, below_limit={"y": "low"}).imputer
    values, low = imputer.complete(imputer.noise(rng))[:, 0], study["low"].to_numpy()
    assert ((values[low] > 0) & (values[low] <= limit[low])).all()
    np.testing.assert_array_equal(values[study["y"].notna() & ~low], study["y"][~low].dropna())
    drawn, real = np.log(values[low]), np.log(cohort["y"][low])
    assert abs(drawn.mean() - real.mean()) < 4 * real.std() * np.sqrt(3 / low.sum())


def test_with_nothing_missing_it_is_the_cox_fit_with_a_sandwich_variance(cohort):
    lifelines = pytest.importorskip("lifelines")
    table = cohort[["time", "event", "y", "w"]].head(1000)
    peer = lifelines.CoxPHFitter().fit(table, "time", "event", robust=True)
    plain = np.diag(peer.variance_matrix_) ** 0.5
    found, se = pooled("Surv(time, event) ~ y + w", table), np.maximum(peer.standard_errors_, plain)
    assert (np.abs(found.coef - peer.params_) < 0.1 * se).all()  # The prior's pull.
    ratio = np.sqrt(np.diag(found.covariance)) / se
    assert ((ratio > 0.98) & (ratio < 1.25)).all()  # Leverage only enlarges it.


@settings(max_examples=3, deadline=None, derandomize=True)
@given(st.floats(-6, 6), st.floats(-100, 100))
def test_units_do_not_matter(power, shift):
    study, unit = small_study(), 10**power
    base, moved = pooled(FORMULA, study), pooled(FORMULA, study.assign(z=(study["z"] + shift) * unit))
    assert (np.abs(moved.coef * [unit, 1] - base.coef) < np.sqrt(base.monte_carlo_variance)).all()


def test_a_term_that_imputed_combinations_leave_undefined_is_refused(cohort):
    study = sample(
        cohort.assign(y=cohort["z"] + 0.01 * cohort["y"]), ["z", "y"], 0.2, np.random.default_rng(1)
    )
    with pytest.raises(DataError, match=r"np.log\(y - z\).*Add the term"):
        pooled("Surv(time, event) ~ np.log(y - z) + w", study)
