"""Values below an assay's limit."""

import numpy as np
import pytest

from bayescc_jax import DataError, DataWarning
from bayescc_jax.study.study import prepare
from tests.tables import cut_follow_up

FORMULA = "Surv(time, event) ~ scale(np.log(crp)) + age"
LIMIT = 0.8


def test_a_number_a_flag_and_text_say_the_same(table):
    low, floored = table.crp <= LIMIT, table.crp.clip(lower=LIMIT)
    studies = [
        prepare(FORMULA, table.assign(crp=table.crp.mask(low, 0)), below_limit={"CRP": LIMIT}),
        prepare(FORMULA, table.assign(crp=floored.astype("float32")), below_limit={"crp": LIMIT}),
        prepare(FORMULA, table.assign(crp=floored, low=low), below_limit={"crp": "low"}),
        prepare(FORMULA, table.assign(crp=floored, low=np.where(low, "yes", "")), below_limit={"crp": "Low"}),
        prepare(FORMULA, table.assign(crp=table.crp.astype(object).mask(low, f"<{LIMIT}"))),
    ]
    as_exact = prepare(FORMULA, table.assign(crp=floored))
    for study in studies:
        measurements = study.cohort.measurements
        np.testing.assert_array_equal(measurements.limits[:, 0], np.where(low, LIMIT, np.nan))
        np.testing.assert_allclose(measurements.values[:, 0], table.crp.mask(low), rtol=1e-6)
        np.testing.assert_allclose(study.cohort.design[~low], as_exact.cohort.design[~low], atol=1e-6)
        assert study.counts == as_exact.counts | {"below_limit": low.sum()}
        assert any("only known to be at or below 0.8" in note for note in study.notes)


def test_a_column_with_a_limit_is_expensive_without_gaps(table, full_table):
    for listed in (None, ["ldl"]):
        data = table.assign(crp=full_table.crp)
        study = prepare(FORMULA + " + ldl", data, expensive=listed, below_limit={"crp": LIMIT, "fish": 1})
        assert study.expensive == ("ldl", "crp")


def test_cases_that_are_all_below_the_limit_are_measured(table):
    table.loc[table.event == 1, "crp"] = 0.1
    with pytest.warns(DataWarning, match="separated"):
        assert prepare(FORMULA, table, below_limit={"crp": LIMIT}).counts["unmeasured_cases"] == 0


@pytest.mark.parametrize("once", [["crp"], ["low"], ["crp", "low"]])
def test_a_value_and_its_flag_may_each_be_on_one_of_a_persons_rows(table, once):
    table = table.assign(low=(table.crp <= LIMIT) * 1, crp=table.crp.clip(lower=LIMIT))
    rows = cut_follow_up(table, np.random.default_rng(0), once=once, shuffle=False)
    study = prepare("Surv(entry, time, event) ~ crp", rows, id="id", below_limit={"crp": "low"})
    np.testing.assert_array_equal(study.cohort.measurements.is_below_limit[:, 0], table.low)
    assert not any("count as unmeasured" in note for note in study.notes)


def test_a_flag_left_on_an_unsampled_row_is_not_a_measurement(table, full_table):
    table = table.assign(low=full_table.crp <= LIMIT, crp=table.crp.clip(lower=LIMIT))
    study = prepare(FORMULA, table, below_limit={"crp": "low"})
    np.testing.assert_array_equal(study.cohort.measurements.assayed[:, 0], table.crp.notna())
    with pytest.raises(DataError, match="so the limit is unknown"):
        prepare(FORMULA, table.assign(crp=table.crp.mask(table.low)), below_limit={"crp": "low"})


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("genotype", {"below_limit": {"genotype": 1}}, "'genotype' is categorical"),
        ("C(copies)", {"below_limit": {"copies": 0}}, "'copies' is categorical"),
        ("alr(crp, ldl)", {"below_limit": {"crp": 1}}, "'crp' cannot be below a limit inside alr"),
        ("crp", {"below_limit": {"crp": 1}, "whole_cohort": False}, "weighted estimator cannot use"),
        ("crp", {"below_limit": {"crp": 100}}, "Every measured value of 'crp'"),
        ("crp", {"below_limit": {"crp": np.nan}}, "The limit of 'crp' is nan"),
        ("crp", {"below_limit": {"crp": "stage"}}, "'stage' should mark the values of 'crp'"),
        ("crp", {"below_limit": {"cpr": 1}}, "no column 'cpr'"),
        ("crp", {"below_limit": 1}, "maps each column's name"),
    ],
)
def test_limits_that_cannot_be_used_are_refused(table, terms, options, message):
    with pytest.raises(DataError, match=message):
        prepare(f"Surv(time, event) ~ {terms}", table, **options)
