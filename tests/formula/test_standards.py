"""`per_sd()` and `quantiles()`."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayescc_jax as bcc
from bayescc_jax import DataError
from bayescc_jax.formula.encoding import Encoding
from bayescc_jax.formula.quantiles import quantile_cuts
from bayescc_jax.study.study import prepare
from tests.tables import cut_follow_up


def read(terms, table, **options):
    return prepare(f"Surv(entry, time, event) ~ {terms}", table, **{"whole_cohort": False} | options)


def test_a_column_that_everyone_has_is_cut_and_scaled_as_pandas_does(table):
    study = read("crp + per_sd(np.log(bmi)) + quantiles(fish, 4)", table, subcohort="subcohort")
    groups, edges = pd.qcut(table.fish, 4, labels=False, retbins=True)
    np.testing.assert_allclose(study.cohort.design[:, 1], np.log(table.bmi) / np.log(table.bmi).std())
    np.testing.assert_array_equal(study.cohort.design[:, 2:], pd.get_dummies(groups).iloc[:, 1:])
    assert study.cohort.terms[2:] == tuple(f"quantiles(fish, 4)[T.Q{k}]" for k in (2, 3, 4))
    (found,) = study.encoding.quantiles
    np.testing.assert_allclose(found.cuts, edges[1:-1])
    np.testing.assert_allclose(found.typical, table.fish.groupby(groups).median())
    assert found.cases == tuple(table.event.groupby(groups).sum())
    assert f"{edges[1]:.4g}, {edges[2]:.4g}, {edges[3]:.4g}" in " ".join(study.notes)


def test_the_constants_are_saved_and_reused_for_new_rows(table):
    study = read("per_sd(ldl) + quantiles(np.log(crp), 3):sex + I(quantiles(age, 5)) + I(copies > 1)", table)
    encoding = Encoding.from_json(study.encoding.to_json())
    assert encoding == study.encoding
    measured = table.crp.notna()
    np.testing.assert_allclose(encoding.design(table[measured][:9]), study.cohort.design[measured][:9])
    assert set(study.cohort.design[:, -2]) == {1, 2, 3, 4, 5}
    assert study.cohort.measurements.columns[1].levels is None


def test_another_group_can_be_the_reference(table):
    lowest, highest = (
        read(each, table) for each in ("quantiles(crp, 3)", "C(quantiles(crp, 3), Treatment('Q3'))")
    )
    np.testing.assert_array_equal(highest.cohort.design[:, 0], 1 - lowest.cohort.design.sum(axis=1))
    with pytest.raises(DataError, match="has no group 'Q4'"):
        read("C(quantiles(crp, 3), Treatment('Q4'))", table)


def test_repeated_rows_count_once(table):
    terms, cut = "per_sd(age) + quantiles(crp, 3)", cut_follow_up(table, np.random.default_rng(0))
    for options in ({}, {"subcohort": "subcohort"}):
        whole, parts = read(terms, table, **options), read(terms, cut, id="id", **options)
        assert parts.encoding.quantiles[0].cases == whole.encoding.quantiles[0].cases
        np.testing.assert_allclose(parts.encoding.quantiles[0].cuts, whole.encoding.quantiles[0].cuts)
        np.testing.assert_allclose(*(each.encoding.design(table.dropna()) for each in (whole, parts)))


def test_ties_and_values_below_a_limit_give_fewer_groups(table):
    limits = np.where(table.index % 2, 1.1, 1.2)
    table = table.assign(low=table.crp <= limits, crp=table.crp.clip(lower=limits))
    study = read("quantiles(crp, 4)", table, below_limit={"crp": "low"}, whole_cohort=True)
    (found,) = study.encoding.quantiles
    assert found.labels == ("Q1", "Q2", "Q3")
    assert found.cuts[0] == table.crp.min()
    assert found.cases[0] == table.event[table.low].sum()
    assert any(note.startswith("Ties in crp leave quantiles(crp, 4) with 3 groups") for note in study.notes)


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(0, 5), st.floats(0.1, 50)), min_size=2), st.integers(2, 10))
def test_no_group_is_empty_and_there_are_at_least_two(pairs, groups):
    values, weights = np.array([*pairs, (-1, 1)]).T
    cuts = quantile_cuts(values, weights, groups)
    assert 1 <= len(cuts) < groups
    assert np.bincount(np.searchsorted(cuts, values), minlength=len(cuts) + 1).all()
    np.testing.assert_allclose(quantile_cuts(values[::-1], weights[::-1], groups), cuts)


@pytest.fixture(scope="module")
def cohort():
    """The biomarker drives the event, two other endings, the length of follow-up and the sampling strata."""
    table = bcc.simulate_cohort(30_000, effects={"biomarker": 1.2}, rate=0.001).assign(entry=0.0)
    z, rng = table.biomarker, np.random.default_rng(0)
    leaves = (table.event == 0) & (rng.random(len(z)) < 0.6 / (1 + np.exp(-2 * z)))
    table.loc[leaves, "time"] *= rng.uniform(0.3, 0.7, leaves.sum())
    return table.assign(died=(leaves & (z > 1)) * 1, high=np.where(table.diet > 0.5, "yes", "no"), copy=z)


def designs(cohort):
    simple = bcc.sample_case_cohort(cohort, "biomarker", fraction=0.1)
    shared = bcc.sample_case_cohort(cohort, "biomarker", fraction=0.1, event=["event", "died"])
    uneven = bcc.sample_case_cohort(cohort, "biomarker", strata="high", fraction={"yes": 0.3, "no": 0.08})
    flag, strata = {"subcohort": "subcohort"}, {"sampling_strata": ["HIGH"]}
    weight = np.where(uneven.event, 1, 1 / uneven.high.map({"yes": 0.3, "no": 0.08}))
    return {
        "subcohort": (simple, flag),
        "no subcohort named": (simple, {}),
        "stratified": (uneven, flag | strata),
        "another outcome's cases": (shared, flag),
        "competing cases": (shared, {"competing": "died"}),
        "nested": (bcc.sample_nested_case_control(cohort, "biomarker"), {}),
        "sample only": (simple.dropna(), flag),
        "sample only, with a size": (
            simple.dropna(),
            flag | {"cohort_size": len(cohort), "competing": "died"},
        ),
        "sample only, with competing cases": (shared.dropna(), flag | {"competing": "died"}),
        "sample only, with sizes": (
            uneven.dropna(),
            flag | strata | {"cohort_size": cohort.high.value_counts()},
        ),
        "sample only, with weights": (uneven.assign(w=weight).dropna(), {"weights": "w"}),
    }


@pytest.mark.filterwarnings("ignore::bayescc_jax.DataWarning")
def test_every_design_gives_the_cohorts_constants_and_not_the_samples(cohort):
    levels, one = [0.25, 0.5, 0.75], {"biomarker": 1.0, "diet": 1.0}
    for name, (table, options) in designs(cohort).items():
        study = read("per_sd(biomarker) + quantiles(biomarker, 4) + per_sd(diet)", table, **options)
        weights = study.sampling.represent(table.biomarker.notna().to_numpy()).weights
        error = np.sqrt(weights @ weights) / weights.sum()  # of a mean; a quartile's is 1.4 times that
        cuts, sds = study.encoding.quantiles[0].cuts, 1 / study.encoding.design(one)[0, [0, -1]]
        assert np.abs(cuts - np.quantile(cohort.biomarker, levels)).max() < 3.5 * 1.4 * error, name
        assert np.abs(sds - cohort[list(one)].std()).max() < 3.5 * error / np.sqrt(2), name
        assert table.biomarker.quantile(0.75) - cuts[2] > 7 * error, name


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("quantiles(crp)", r"Write quantiles\(x, 4\)"),
        ("quantiles(crp, 1)", r"Write quantiles\(x, 4\)"),
        ("quantiles(crp, 2.5)", r"Write quantiles\(x, 4\)"),
        ("per_sd(crp, 2)", r"Write per_sd\(x\)"),
        ("per_sd(centre)", "'centre' is categorical"),
        ("per_sd(age > 0)", "does not vary"),
        ("per_sd(np.log(copies))", "not finite"),
    ],
)
def test_what_has_no_scale_or_cuts_is_refused(table, terms, message):
    with pytest.raises(DataError, match=message):
        read(terms, table)
