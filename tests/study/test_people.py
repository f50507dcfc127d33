"""Several rows a person."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bayescc_jax import DataError
from bayescc_jax.study.prior_choice import term_scales
from bayescc_jax.study.study import prepare
from tests.tables import cut_follow_up

OUTCOME = "Surv(entry, time, event) ~ "
LEARNT = (
    "scale(ldl) + cr(np.log(crp), df=3) + poly(age, 2) + I(bmi - bmi.mean()):period(3) + genotype"
    " + pd.qcut(fish, 3) + alr(a, b, total=100) + strata(centre)"
)


def read(table, terms="crp + age", **options):
    return prepare(OUTCOME + terms, table, id="id", **options)


@pytest.fixture
def rows(table):
    """Person 7 has the rows 0, 1 and 2, and is measured."""
    table = table.assign(id=100 + np.arange(len(table)))
    person = table[table.subcohort == 1].iloc[[0, 0, 0]]
    person = person.assign(id=7, entry=[0.0, 1.0, 4.0], time=[1.0, 2.0, 6.0], event=0)
    return pd.concat([person, table], ignore_index=True).assign(died=lambda t: (t.index % 9 == 8) * 1)


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.booleans())
def test_cutting_follow_up_changes_nothing_that_is_learnt(session_table, seed, written_once):
    table = session_table.assign(a=session_table.ldl * 2, b=session_table.crp, id=np.arange(400))
    table["died"] = (table.index % 7 == 0) * 1
    once = ["crp", "ldl", "genotype", "a", "b", "subcohort", "smoker", "sex"] if written_once else []
    cut = cut_follow_up(table, np.random.default_rng(seed), once=once, ends=["event", "died"])
    options = {"subcohort": "subcohort", "auxiliary": ["smoker"], "sampling_strata": ["sex", "event"]}
    options |= {"competing": "died", "below_limit": {"crp": 0.6}}
    whole, parts = (read(each, LEARNT, **options) for each in (table, cut))

    ids = parts.table["id"].to_numpy()[parts.first_row]
    assert parts.counts == whole.counts | {"spells": len(cut)}
    assert parts.warnings == whole.warnings == ()
    assert parts.cohort.terms == whole.cohort.terms
    one, other = whole.cohort.measurements, parts.cohort.measurements
    assert (other.columns, other.predictor_names) == (one.columns, one.predictor_names)
    for name in ("values", "limits", "predictors"):
        np.testing.assert_allclose(getattr(other, name), getattr(one, name)[ids], atol=1e-9)
    np.testing.assert_array_equal(other.covariates["entry"], table["entry"][ids])
    np.testing.assert_array_equal(parts.subcohort, whole.subcohort[ids])
    np.testing.assert_array_equal(parts.sampling_stratum, whole.sampling_stratum[ids])
    np.testing.assert_allclose(term_scales(parts), term_scales(whole))
    for study, order in ((whole, slice(None)), (parts, np.argsort(ids))):
        cohort = study.cohort
        exposure = [cohort.by_person((cohort.time - cohort.entry) * term)[order] for term in cohort.design.T]
        if study is whole:
            expected = exposure
    np.testing.assert_allclose(exposure, expected, atol=1e-9)
    pd.testing.assert_frame_equal(parts.given_table, cut)


def test_the_imputation_model_sees_the_earliest_row_and_the_cox_model_every_row(rows):
    rows.loc[:2, ["age", "centre"]] = [[50.0, "west"], [51.0, "east"], [54.0, "east"]]
    study = read(rows.iloc[::-1], "crp + age + strata(centre)")
    cohort, person = study.cohort, study.person_of_row[-1]
    seen = dict(zip(cohort.measurements.predictor_names, cohort.measurements.predictors[person], strict=True))
    assert seen == {"age": 50, "entry": 0, "centre=north": 0, "centre=west": 1}
    assert cohort.measurements.covariates["age"][person] == 50
    assert cohort.design[cohort.person == person, 1].tolist() == [54, 51, 50]
    assert cohort.stratum[cohort.person == person].tolist() == [0, 0, 2]
    assert (study.counts["rows"], study.counts["spells"]) == (401, 403)


def test_a_spline_covers_the_values_of_later_rows(rows):
    rows.loc[2, "age"] = 99.0
    (guard,) = read(rows, "crp + bs(age, df=4)").encoding.guards
    assert guard.bounds[1] == 99


@pytest.mark.parametrize(
    ("column", "values", "message"),
    [
        ("entry", [0, 0.5, 4], r"Spells overlap for the person with id '7' \(rows 0 and 1\)"),
        ("time", [5.5, 2, 6], "Spells overlap for the person with id '7'"),
        ("event", [0, 1, 1], "more than one event for the person with id '7'"),
        ("event", [0, 1, 0], r"goes on after the event for the person with id '7' \(row 2\)"),
        ("died", [1, 0, 0], "goes on after the competing event 'died' for the person with id '7'"),
        ("crp", [1, np.nan, 2], r"'crp' has different values .* id '7' \(rows 0 and 2\)"),
        ("subcohort", [1, 1, 0], "subcohort 'subcohort' differs .* id '7'"),
        ("stage", [1, 2, 1], "sampling stratum 'stage' differs .* id '7'"),
        ("id", [7, np.nan, 7], "The id 'id' is missing in row 1"),
    ],
)
def test_rows_that_cannot_be_one_persons_are_refused_by_name(rows, column, values, message):
    rows[column] = [*values, *rows[column][3:]]
    with pytest.raises(DataError, match=message):
        read(rows, subcohort="subcohort", sampling_strata=["stage"], competing="died")


def test_several_rows_need_an_entry(rows):
    with pytest.raises(DataError, match=r"id '7' .* Write Surv\(entry, time, event\)"):
        prepare("Surv(time, event) ~ crp", rows, id="id")


def test_ids_are_compared_as_written(rows):
    rows["id"] = ["7", " 7", "7 ", "007", *(str(10**18 + k) for k in range(399))]
    assert read(rows).counts["rows"] == 401


def test_a_dropped_row_leaves_its_person_and_their_measurement(rows):
    rows.loc[:2, ["age", "crp"]] = [[np.nan, 1.5], [51, np.nan], [54, np.nan]]
    with pytest.raises(DataError, match=r"'age' has different values .* cheap covariate that changes"):
        read(rows)
    study = read(rows, drop_incomplete=True)
    assert (study.counts["rows"], study.counts["dropped"], study.expensive) == (401, 1, ("crp",))
    assert study.cohort.measurements.values[0].tolist() == [1.5]
    assert study.cohort.measurements.predictors[0].tolist() == [51, 1]
    assert study.given_table["crp"][:2].isna().all()


def test_an_id_with_one_row_each_changes_nothing(table):
    named = read(table.assign(id=np.arange(400)[::-1])).cohort
    plain = prepare(OUTCOME + "crp + age", table).cohort
    np.testing.assert_array_equal(named.person, plain.person)
    np.testing.assert_array_equal(named.design, plain.design)


def test_split_follow_up_reads_as_the_clean_file(shared):
    clean = prepare("Surv(time, event) ~ x + w", shared / "faults/clean.csv", subcohort="subcohort")
    path = shared / "faults/split_follow_up.csv"
    split = prepare("Surv(start, time, event) ~ x + w", path, subcohort="subcohort", id="id")
    assert split.counts == clean.counts | {"spells": len(split.table)}
    np.testing.assert_array_equal(split.cohort.measurements.values, clean.cohort.measurements.values)
    np.testing.assert_array_equal(split.cohort.measurements.predictors, clean.cohort.measurements.predictors)
