"""The arguments that only some callers pass: weights, cohort sizes and columns that nobody has."""

import numpy as np
import pandas as pd
import pytest

from bayescc_jax import DataError
from bayescc_jax.study.prior_choice import check_proper, choose_prior
from bayescc_jax.study.study import prepare

OUTCOME = "Surv(entry, time, event) ~ "


def test_weights_are_given_for_each_spell(table):
    table["w"] = (2.0 - table.event).where(table.crp.notna())
    study = prepare(OUTCOME + "crp:period(3)", table, weights="W", whole_cohort=False)
    np.testing.assert_array_equal(study.weights, table.w.fillna(0).to_numpy()[study.cohort.person])
    with pytest.raises(DataError, match="negative or infinite"):
        prepare(OUTCOME + "crp", table.assign(w=-table.w), weights="w", whole_cohort=False)


def test_a_subcohort_that_is_not_needed_is_read_only_if_it_is_one(table):
    def members(name):
        return prepare(OUTCOME + "crp", table, subcohort_if_present=name, whole_cohort=False).subcohort

    np.testing.assert_array_equal(members("subcohort"), table.subcohort)
    assert members("stage") is members("absent") is None


def test_barlows_layout_marks_a_member_on_the_rows_before_their_event(table):
    table = table.dropna().assign(id=lambda t: np.arange(len(t)))
    before = table[table.subcohort == 1].assign(time=lambda t: t.time - 1e-3 * t.event, event=0)
    events = table[table.event == 1].assign(entry=lambda t: t.time - 1e-3, subcohort=0)
    rows = pd.concat([before, events])
    study = prepare(OUTCOME + "crp", rows, id="id", subcohort="subcohort", whole_cohort=False)
    np.testing.assert_array_equal(study.subcohort, table.subcohort.to_numpy()[rows.id.iloc[study.first_row]])


@pytest.mark.parametrize("others", [[], ["crp"]])
def test_a_column_that_a_model_generates_may_be_measured_in_nobody(table, others):
    options = {"expensive": ["truth", *others], "generated": True}
    study = prepare(OUTCOME + "truth + I(truth / bmi) + age + strata(sex)", table, **options)
    assert study.expensive == (*others, "truth")
    assert np.isnan(study.cohort.measurements.values[:, -1]).all()
    assert study.counts["measured"] == len(table[others].dropna())
    check_proper(choose_prior("flat", study)[0], study.cohort)
    assert prepare(OUTCOME + "truth", table, **options).cohort.terms == ("truth",)
    for term in ("scale(truth)", "per_sd(truth)", "quantiles(truth, 3)", "bs(truth, df=4)", "C(truth)"):
        with pytest.raises(DataError, match="is measured in no row"):
            prepare(OUTCOME + term, table, **options)
    with pytest.raises(DataError, match="only seen with error"):
        prepare(OUTCOME + "truth", table.assign(truth=np.nan), expensive=["truth"])
