"""Tables that are not one row for each member of a cohort are named, and sound ones are left alone."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayescc_jax as bcc
from tests import layouts
from tests.layouts import said

FORMULA = "Surv(start, time, event) ~ x + w"
MIDDLE = {"study": 5, "age": 55, "calendar": 1996}
NESTED = "nested-case-control"
scales = pytest.mark.parametrize("scale", MIDDLE)
ids = pytest.mark.parametrize("id", ["id", "nr_in_register", None])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def sample(rng):
    return layouts.case_cohort(layouts.cohort(rng), rng)


def disguised(table, id, rng):
    return layouts.shuffled(table.rename(columns={"id": id}) if id else table.drop(columns="id"), rng)


@pytest.mark.parametrize(
    ("name", "method", "cause"),
    [
        ("clean", None, "^$"),
        ("clean", "lin-ying", "^$"),
        ("split_follow_up", None, "2,650 rows .* split .* id='id'"),
        ("split_follow_up", "prentice", "split .* id='id'"),
        ("repeated_people", None, "511 rows repeat the 'id'"),
        ("matched_sets_only", None, "^Refused: .*'set'.* matched sets"),
        ("entry_just_before_event", "lin-ying", "^Refused: 485 .* just before their event"),
        ("entry_just_before_event", "prentice", "^$"),
        ("shared_controls", NESTED, "465 non-cases with other == 1 .* another outcome"),
        ("low_values_blank", None, "'x' stops short .* 114 rows .* below_limit="),
        ("subcohort_marks_non_cases", None, "holds 0 cases"),
    ],
)
def test_the_known_faults_are_named(shared, name, method, cause):
    table = pd.read_csv(shared / "faults" / f"{name}.csv")
    text = said(table, FORMULA if "start" in table else "Surv(time, event) ~ x + w", method)
    assert pd.Series([text]).str.contains(cause).all(), text


@scales
@ids
def test_split_follow_up_is_found(scale, id, rng):
    sample = layouts.case_cohort(layouts.cohort(rng, scale=scale, digits=(2, 2, 1)), rng)
    own_cuts = np.where(rng.random(len(sample)) < 0.2, (sample.start + rng.uniform(0, 6, len(sample))), -1)
    for cuts in ([MIDDLE[scale]], MIDDLE[scale] + np.arange(-4, 9, 3), [own_cuts.round(2)]):
        assert "follow-up is split" in said(disguised(layouts.split(sample, cuts), id, rng))


def test_a_split_is_found_when_a_covariate_changes_or_rows_begin_the_next_day(sample, rng):
    table = layouts.split(sample, [5])
    later = table.id.duplicated()
    assert "is split" in said(
        table.assign(w=table.w + later * rng.normal(size=len(table))).drop(columns="id")
    )
    days = table.assign(
        start=(table.start * 365).round() + later, time=(table.time * 365).round() + 2 * (table.time != 5)
    )
    assert "is split" in said(days.drop(columns="id"))


def test_naming_the_id_ends_the_warning(sample):
    assert not said(layouts.split(sample, [5]), id="id")


def test_splitting_is_harmless_to_an_ordinary_cox_fit(rng):
    assert not said(layouts.split(layouts.cohort(rng), [5]), method="full-cohort")


@ids
@pytest.mark.parametrize("digits", [(4, 3, 3), (1, 1, 1)])
def test_repeated_people_are_found(id, digits, rng):
    cohort = layouts.cohort(rng, digits=digits)
    rows, sets = layouts.matched_sets(cohort, rng, controls=2)
    merged = cohort.assign(x=cohort.x.where(cohort.index.isin(rows))).merge(
        pd.DataFrame({"id": rows + 1, "set": sets}), how="left"
    )
    assert "Drop the duplicates" in said(disguised(merged, id, rng))
    sample = layouts.case_cohort(cohort, rng)
    stacked = pd.concat([sample[sample.subcohort == 1], sample[sample.event == 1]])
    assert "Drop the duplicates" in said(disguised(stacked, id, rng), method="prentice")


def test_a_row_for_each_visit_is_found_by_its_id(sample, rng):
    visits = pd.concat([sample, sample.assign(w=rng.normal(size=len(sample)))])
    assert "3,000 rows repeat the 'id'" in said(visits)
    spells = layouts.split(sample, [5])
    assert "id='id', with Surv(entry" in said(
        spells.assign(w=spells.w + spells.start), "Surv(time, event) ~ x + w"
    )


def test_families_and_ids_that_restart_in_each_centre_are_not_people(sample):
    assert not said(sample.assign(family=sample.index // 2, id=sample.index % 1000))


@pytest.mark.parametrize("controls", [1, 4])
@pytest.mark.parametrize("method", [None, NESTED, "npmle"])
def test_matched_sets_without_their_cohort_are_found(controls, method, rng):
    cohort = layouts.cohort(rng, rate=0.004)
    rows, sets = layouts.matched_sets(cohort, rng, controls)
    table = layouts.failed(cohort.iloc[rows].assign(risk_group=sets), rng, 0.1)
    assert "Refused: Nearly every group of 'risk_group'" in said(table, method=method)
    assert "add the rest of the cohort" in said(table.drop(columns="risk_group"), method=method)


def test_matched_sets_may_be_analysed_as_strata(rng):
    cohort = layouts.cohort(rng)
    rows, sets = layouts.matched_sets(cohort, rng, 2)
    assert not said(cohort.iloc[rows].assign(set=sets), f"{FORMULA} + strata(set)", "full-cohort")


@scales
@pytest.mark.parametrize("instant", [1e-4, 0.25])
def test_contrived_entries_are_refused_by_the_methods_that_they_mislead(scale, instant, rng):
    table = layouts.by_hand(layouts.case_cohort(layouts.cohort(rng, scale=scale), rng), instant)
    assert said(table).startswith("Refused")
    assert said(table, method="lin-ying").startswith("Refused")
    assert "just before their event" in said(table.drop(columns="subcohort"))
    assert not said(table, method="prentice")


@pytest.mark.filterwarnings("error::bayescc_jax.errors.DataWarning")
@pytest.mark.parametrize("id", [None, "id"])
def test_barlows_layout_gives_prentices_estimate(sample, id):
    table = layouts.barlow(sample).dropna()
    found = bcc.weighted_cox(FORMULA, table, cohort_size=len(sample), id=id)
    np.testing.assert_allclose(found.coef, bcc.weighted_cox(FORMULA, sample).coef, rtol=1e-6)
    assert "just before their event" in said(table, method="lin-ying")


def test_subcohort_cases_that_lost_their_follow_up_are_doubted(sample):
    table = sample.assign(start=np.where(sample.event == 1, sample.time - 1e-5, 0))
    assert "Members belong in the risk sets" in said(table, method="prentice")


@scales
@pytest.mark.parametrize("method", [None, NESTED])
def test_shared_controls_are_found(scale, method, rng):
    table = layouts.two_outcomes(rng, scale=scale)
    assert "with other == 1" in said(table, method=method)
    assert "another outcome" in said(table.drop(columns="other"), method=method)
    assert not said(table, method=method, competing="other")
    assert "with other == 1" in said(layouts.two_outcomes(rng, ends_follow_up=False), method=method)


def test_flags_made_from_the_sample_are_no_outcomes(rng):
    table = layouts.nested(layouts.cohort(rng, rate=0.004), rng, controls=3)
    measured = table.x.notna()
    flags = {
        "low": table.x < 0,
        "control": measured & (table.event == 0),
        "batch": measured * (table.id % 3 + 1),
    }
    assert not said(table.assign(**flags), method=NESTED)


@pytest.mark.parametrize("effect", [0.9, 0, -0.5])
@pytest.mark.parametrize("scale", [np.asarray, np.exp])
def test_blanks_below_a_limit_are_found_and_the_remedy_ends_the_warning(effect, scale, rng):
    sample = layouts.case_cohort(layouts.cohort(rng, effect=effect), rng)
    table, limit = sample.assign(x=scale(sample.x)), float(scale(-0.7))
    assert "below_limit={'x'" in said(table.assign(x=table.x.where(table.x > limit)))
    assert not said(table.assign(x=table.x.clip(lower=limit)), below_limit={"x": limit})


@pytest.mark.parametrize(
    "shape", [np.exp, np.square, lambda x: np.exp(x) - 2, lambda x: x.rank(), lambda x: x.clip(0.1)]
)
def test_a_natural_edge_with_failed_assays_is_no_limit(shape, sample, rng):
    table = layouts.failed(sample.assign(x=shape(sample.x)), rng)
    assert not said(table)
    assert not said(table.drop(columns="subcohort"))


@settings(max_examples=12)
@given(st.integers(0, 2**32 - 1), st.sampled_from(list(MIDDLE)), st.tuples(*[st.integers(0, 2)] * 3))
def test_coarse_data_raise_no_alarm(seed, scale, digits):
    rng = np.random.default_rng(seed)
    cohort = layouts.cohort(rng, rate=0.005, scale=scale, digits=digits).drop(columns="id")
    assert not said(layouts.failed(layouts.case_cohort(cohort, rng), rng))
    assert not said(layouts.failed(layouts.nested(cohort, rng, 2), rng), method=NESTED)


def test_real_cohorts_raise_no_alarm(shared, rng):
    for name, call in json.loads((shared / "real" / "questions.json").read_text()).items():
        table, expensive = pd.read_csv(shared / "real" / f"{name}.csv"), call["expensive"]
        for sample in (
            layouts.case_cohort(table, rng, call["fraction"], expensive),
            layouts.nested(table, rng, 1, expensive, entry="entry"),
        ):
            assert not said(layouts.failed(sample, rng, expensive=expensive), call["formula"]), name
