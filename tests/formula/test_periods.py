"""`x:period(2, 5)`."""

import json

import numpy as np
import pytest

from bayescc_jax import DataError
from bayescc_jax.formula.encoding import Encoding
from bayescc_jax.study.study import prepare


def read(terms, table, outcome="Surv(time, event)"):
    return prepare(f"{outcome} ~ {terms}", table, whole_cohort=False)


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("crp:period(2, 5)", [f"crp:period(2, 5)[{each}]" for each in ("up to 2", "2 to 5", "after 5")]),
        ("age + age:period(2.5)", ["age", "age:period(2.5)[T.after 2.5]"]),
        ("sex:period([3])", ["sex[T.male]:period([3])[up to 3]", "sex[T.male]:period([3])[after 3]"]),
        ("sex + period(3):sex", ["sex[T.male]", "period(3)[T.after 3]:sex[T.male]"]),
    ],
)
def test_a_term_has_a_coefficient_for_each_period_or_its_differences(table, terms, names):
    assert list(read(terms, table.assign(period=1)).cohort.terms) == names


@pytest.mark.parametrize("outcome", ["Surv(time, event)", "Surv(entry, time, event)"])
def test_everyone_at_risk_has_the_terms_of_that_time(full_table, outcome):
    table = full_table.assign(time=full_table.time.round(), entry=(3 * full_table.entry).round() - 0.0)
    table = table[table.entry < table.time].reset_index(drop=True)
    study = read("age:period(2, 5) + ldl + ldl:period(4)", table, outcome)
    cohort, encoding = study.cohort, Encoding.from_json(study.encoding.to_json())
    assert encoding == study.encoding
    assert encoding.periods == (2, 4, 5)
    for t in np.unique(table.time):
        at_risk = table[(table.time >= t) & ((table.entry < t) | ("entry" not in outcome))]
        spells = (cohort.entry < t) & (t <= cohort.time)
        expected = at_risk[["age"] * 3 + ["ldl"] * 2].to_numpy() * [t <= 2, 2 < t <= 5, t > 5, True, t > 4]
        np.testing.assert_array_equal(cohort.person[spells], at_risk.index)
        np.testing.assert_array_equal(cohort.design[spells], expected)
        np.testing.assert_array_equal(encoding.design(at_risk, np.searchsorted([2, 4, 5], t)), expected)
    np.testing.assert_array_equal(cohort.time[cohort.event], table.time[table.event == 1])


def test_periods_never_predict_the_expensive_columns(table):
    measurements = read("crp:period(2, 5) + age:period(3)", table).cohort.measurements
    assert measurements.predictor_names == ("age",)
    assert len(measurements.values) == len(table)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("age + period(2)", "cannot be a term by itself"),
        ("age*period(2)", r"x \+ x:period\(2\)"),
        ("age:period()", "must list ascending numbers"),
        ("age:period(5, 2)", "must list ascending numbers"),
        ("age:period(bmi)", "must list ascending numbers"),
        ("age:period('2')", "must list ascending numbers"),
        ("age:period(2):period(3)", "crosses two"),
        ("I(age * period(2))", "cannot stand inside"),
        ("age:period(2, 500)", "period 'after 500' has no events"),
        ("age + age:period(0.5, 2)", "period 'up to 0.5' has no events"),
        ("age + sex:period(2) + strata(sex)", "adds nothing to the strata's baseline hazards"),
        ("age + age:period(2) + age:period(2, 5)", "is collinear with"),
        ("age + tt(age)", r"x:period\(2, 5\)"),
        ("age + cluster(stage)", "id="),
    ],
)
def test_periods_that_cannot_be_estimated_are_refused(table, terms, message):
    with pytest.raises(DataError, match=message):
        read(terms, table)


def test_a_term_that_is_the_same_for_everyone_left_in_a_period_is_refused(table):
    with pytest.raises(DataError, match=r"after 4\]' is constant"):
        read("smoker:period(4)", table.assign(smoker=table.smoker | (table.time > 4)))


def test_an_encoding_of_version_1_has_no_periods(table):
    encoding = read("crp + sex", table).encoding
    stored = {
        k: v for k, v in json.loads(encoding.to_json()).items() if k not in ("windows", "causes", "quantiles")
    }
    assert Encoding.from_json(json.dumps(stored | {"version": 1})) == encoding
