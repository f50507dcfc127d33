import json

import numpy as np
import pandas as pd
import pytest

from bayescc_jax.cohort.measurements import Column
from bayescc_jax.errors import DataError, DataWarning
from bayescc_jax.study.study import prepare

pytestmark = pytest.mark.filterwarnings("error::bayescc_jax.errors.DataWarning")
FORMULA = "Surv(time, event) ~ crp + age"


@pytest.mark.parametrize("name", ["wilms_mixed", "epic_like", "age_scale", "nhanes_partly_measured"])
def test_reference_cohorts_are_read_without_a_warning(name, shared):
    call = json.loads((shared / "reference" / f"{name}.json").read_text())
    table = pd.read_csv(shared / "reference" / f"{name}.csv")
    study = prepare(call["formula"], table, auxiliary=call["auxiliary"])
    assert study.cohort.terms == tuple(call["posterior"])
    assert study.expensive == tuple(call["expensive"])
    expected = [table[term.split(":")].prod(axis=1, skipna=False) for term in study.cohort.terms]
    np.testing.assert_array_equal(study.cohort.design.T, expected)


def test_counts_describe_the_design(table):
    cases, others = table.index[table.event == 1], table.index[table.crp.notna() & (table.event == 0)]
    table.loc[cases[:3], ["crp", "ldl"]] = np.nan
    table.loc[others[:5], "ldl"] = np.nan
    counts = prepare(
        "Surv(time, event) ~ crp + ldl + strata(sex, centre)", table, subcohort="subcohort"
    ).counts
    measured = len(cases) + len(others) - 8
    assert (
        counts.items()
        >= {
            "rows": 400,
            "cases": len(cases),
            "measured": measured,
            "partly_measured": 5,
            "unmeasured": 395 - measured,
            "unmeasured_cases": 3,
            "subcohort": table.subcohort.sum(),
            "strata": 6,
            "dropped": 0,
        }.items()
    )


def test_defaults_and_loose_headers_are_noted(table):
    notes = "\n".join(prepare("Surv(time, event) ~ crp + sex", table.rename(columns={"crp": " CRP"})).notes)
    assert "'crp' is taken to be the column ' CRP'" in notes
    assert "expensive:  CRP" in notes
    assert "reference level of sex is 'female'" in notes


def test_the_users_frame_is_unchanged_and_its_index_is_kept(table):
    table.index = [f"id{k % 7}" for k in range(len(table))]
    before = table.copy(deep=True)
    study = prepare("Surv(time, event) ~ alr(crp, ldl) + sex + smoker", table)
    pd.testing.assert_frame_equal(table, before)
    assert table.attrs == {}
    assert study.table.index.equals(table.index)
    assert list(study.table) == [*table, "alr(crp)", "alr(ldl)"]


def test_columns_that_are_not_used_raise_nothing(table):
    table["junk"] = ["<0.05", *np.arange(399) / 7]
    table["lists"] = [[1]] * 400
    covariates = prepare(FORMULA, table).cohort.measurements.covariates
    assert set(covariates) - {"lists"} == set(table.dropna(axis=1)) - {"time", "event", "junk", "lists"}
    np.testing.assert_array_equal(covariates["sex"], table.sex == "male")
    assert covariates["sex"].dtype.kind == "i"


def test_expensive_columns_know_their_levels(table):
    table["flag"], table["dose"] = (
        table.smoker.astype("boolean").mask(table.crp.isna()),
        5 * (table.stage > 1),
    )
    formula = "Surv(time, event) ~ crp + C(copies) + genotype + flag"
    study = prepare(formula, table, expensive=["crp", "copies", "genotype", "flag", "dose", "stage"])
    assert study.cohort.measurements.columns == (
        Column("crp"),
        Column("copies", (0, 1, 2), ("0", "1", "2")),
        Column("genotype", (0, 1, 2), ("AA", "AG", "GG")),
        Column("flag", (0, 1), ("False", "True")),
        Column("dose", (0, 5), ("0", "5")),
        Column("stage"),
    )


def test_predictors_are_cheap_main_effects_auxiliaries_entry_and_strata_of_full_rank(table):
    study = prepare(
        "Surv(entry, time, event) ~ crp:age + I(crp / bmi) + age:smoker + strata(sex)",
        table,
        auxiliary=["np.log1p(fish)", "centre", "sex"],
        sampling_strata=["stage", "event"],
    )
    expected = {
        "age": table.age,
        "smoker": table.smoker,
        "bmi": table.bmi,
        "np.log1p(fish)": np.log1p(table.fish),
        "centre[T.north]": table.centre == "north",
        "centre[T.west]": table.centre == "west",
        "sex[T.male]": table.sex == "male",
        "entry": table.entry,
        "stage=2": table.stage == 2,
        "stage=3": table.stage == 3,
    }
    measurements = study.cohort.measurements
    assert measurements.predictor_names == tuple(expected)
    np.testing.assert_array_equal(measurements.predictors, pd.DataFrame(expected).astype(float))
    assert study.auxiliary_terms == measurements.predictor_names[3:7]
    np.testing.assert_array_equal(study.auxiliary_design, measurements.predictors[:, 3:7])
    np.testing.assert_array_equal(study.sampling_stratum, table.groupby(["stage", "event"]).ngroup())


@pytest.mark.parametrize("strata", ["strata(sex, centre)", "strata(sex) + strata(centre)"])
def test_several_strata_are_crossed(strata, table):
    study = prepare(f"{FORMULA} + {strata}", table)
    labels = np.array(study.stratum_labels)[study.cohort.stratum]
    np.testing.assert_array_equal(labels, "sex=" + table.sex + ", centre=" + table.centre)


class TestGaps:
    @pytest.fixture
    def gappy(self, table):
        return table.assign(age=table.age.mask(table.index.isin([4, 9])))

    def test_gaps_in_a_cheap_covariate_offer_both_remedies(self, gappy):
        with pytest.raises(
            DataError, match=r"'age' is missing in 2 .*rows 4 and 9.*expensive=.*drop_incomplete"
        ):
            prepare(FORMULA, gappy, expensive=["crp"])

    def test_a_few_gaps_swept_in_by_the_default_are_warned_of(self, gappy):
        with pytest.warns(DataWarning, match="few gaps in 'age'") as caught:
            study = prepare(FORMULA, gappy)
        assert study.expensive == ("crp", "age")
        assert study.warnings == (str(caught[0].message),)

    def test_ordinary_missing_covariates_need_no_setting(self, gappy):
        gappy = gappy.assign(event=gappy.event * (gappy.index % 3 == 0))  # too few cases to be a sample
        assert prepare("Surv(time, event) ~ age", gappy).expensive == ("age",)

    @pytest.mark.parametrize("expensive", [None, "crp"])
    def test_dropped_rows_are_counted(self, expensive, gappy):
        study = prepare(FORMULA, gappy, expensive=expensive, drop_incomplete=True)
        assert study.counts["dropped"] == 2
        assert any("Dropped 2 of 400" in note for note in study.notes)
        assert study.table.index.equals(gappy.index.drop([4, 9]))
        np.testing.assert_array_equal(study.cohort.design, gappy.drop([4, 9])[["crp", "age"]])

    def test_a_level_that_leaves_with_the_dropped_rows_has_no_column(self, gappy):
        gappy.loc[4, "sex"] = "unstated"
        assert prepare(f"{FORMULA} + sex", gappy, drop_incomplete=True).cohort.terms[2:] == ("sex[T.male]",)


@pytest.mark.parametrize(
    ("terms", "options", "change", "message"),
    [
        ("crp", {"auxiliary": ["event"]}, {}, "part of the outcome"),
        ("crp", {"auxiliary": ["np.log(time)"]}, {}, "part of the outcome"),
        ("crp", {"auxiliary": ["ldl"]}, {}, "auxiliary 'ldl' is missing"),
        ("crp", {"auxiliary": ["crp"]}, {}, "cannot also be expensive"),
        ("crp", {"auxiliary": [3]}, {}, "names of columns"),
        ("crp", {"expensive": ["crp", "time"]}, {}, "cannot also be expensive"),
        ("crp", {"expensive": ["cpr"]}, {}, "no column 'cpr'"),
        ("crp + strata(genotype)", {}, {}, "stratum 'genotype' is missing"),
        ("crp", {"subcohort": "stage"}, {}, "stage == 1"),
        ("crp", {"subcohort": "subcohort"}, {"subcohort": 0}, "No row is in the subcohort"),
        ("crp", {}, {"crp": np.nan}, "never measured"),
        ("crp", {}, {"crp": lambda t: t.crp * 0}, "'crp' is constant"),
        ("crp", {}, {"crp": lambda t: t.crp.mask(t.event == 1)}, r"missing for all \d+ cases"),
        ("crp", {}, {"crp": lambda t: t.crp.mask(t.event == 0)}, "only in cases"),
        ("crp + age", {}, {"age": lambda t: t.age.mask(t.index == 3, np.inf)}, "'age' is infinite in row 3"),
        ("I(crp / bmi)", {}, {"bmi": lambda t: t.bmi.mask(t.crp.isna(), 0)}, "not finite in rows"),
        ("crp + age", {}, {"age": 0.1}, "'age' is constant"),
        ("crp + sex", {}, {"sex": "male"}, "'sex' is constant"),
        ("crp + sex + strata(sex, centre)", {}, {}, r"'sex\[T.male\]' is constant within strata"),
        ("crp + age + fish + bmi", {}, {"bmi": lambda t: 1e6 - t.age / 3}, "'bmi' is collinear with 'age' "),
        ("crp + age + bmi + strata(stage)", {}, {"bmi": lambda t: t.age + t.stage**2}, "collinear.*strata"),
        ("crp + age + ldl", {}, {"ldl": lambda t: t.crp + t.age}, "'ldl' is collinear.*where it is measured"),
        ("crp + age + bmi", {}, {"crp": lambda t: t.fish.where(t.index < 3)}, "only 3 rows"),
    ],
)
@pytest.mark.filterwarnings("ignore::bayescc_jax.errors.DataWarning")
def test_data_that_cannot_be_fitted_say_why(terms, options, change, message, table):
    with pytest.raises(DataError, match=message):
        prepare(f"Surv(time, event) ~ {terms}", table.assign(**change), **options)


@pytest.mark.filterwarnings("ignore::bayescc_jax.errors.DataWarning")
@pytest.mark.parametrize(("shift", "scale"), [(1e9, 1), (0, 1e-100), (0, 1e100)])
def test_the_units_of_a_covariate_do_not_make_it_constant_or_collinear(shift, scale, table):
    study = prepare(f"{FORMULA} + bmi + strata(sex)", table.assign(age=shift + scale * table.age))
    assert study.cohort.measurements.predictor_names == ("age", "bmi", "sex=male")


class TestDesignChecks:
    def test_a_file_of_cases_and_subcohort_is_refused_unless_it_is_to_be_weighted(self, table):
        with pytest.raises(DataError, match=r"weighted_cox\(\.\.\., cohort_size=\)"):
            prepare(FORMULA, table.dropna(), subcohort="subcohort")
        assert not prepare(FORMULA, table.dropna(), subcohort="subcohort", whole_cohort=False).warnings

    def test_a_few_extra_rows_do_not_hide_such_a_file(self, table):
        sample = pd.concat([table.dropna(), table[table.crp.isna()][:5]])
        with pytest.warns(DataWarning, match="random sampling would not give"):
            prepare(FORMULA, sample, subcohort="subcohort")

    def test_nor_do_failed_assays_when_no_subcohort_is_named(self, table):
        sample = table.dropna().rename(columns={"subcohort": "in.subcohort"})
        sample.loc[sample.index[:3], "crp"] = np.nan
        with pytest.warns(DataWarning, match="a case or is marked in 'in.subcohort'.*the answer is biased"):
            prepare(FORMULA, sample)
        with pytest.warns(DataWarning, match="may lack the unsampled members.*the answer is biased"):
            prepare(FORMULA, sample.drop(columns="in.subcohort"))

    @pytest.mark.parametrize("subcohort", ["subcohort", None])
    @pytest.mark.parametrize(("name", "filler"), [("crp", 0), ("genotype", "not typed")])
    def test_a_value_that_stands_for_unmeasured_is_caught(self, table, name, filler, subcohort):
        with pytest.warns(DataWarning) as caught:
            prepare(f"Surv(time, event) ~ {name} + age", table.fillna({name: filler}), subcohort=subcohort)
        assert any(f"{name!r} is '{filler}' in" in str(each.message) for each in caught)

    def test_a_rare_or_fully_sampled_level_is_not_taken_for_one(self, table):
        sampled = table.index[table.crp.notna()]
        rare = table.assign(rare=table.index.isin(sampled[:12]))
        assert not prepare(f"{FORMULA} + rare", rare, subcohort="subcohort").warnings
        table = table.assign(high=table.index.isin(sampled[::2]))
        table.loc[table.high, "subcohort"] = 1
        assert not prepare(f"{FORMULA} + high", table, subcohort="subcohort", sampling_strata="high").warnings

    @pytest.mark.parametrize("column", ["event", "measured"])
    def test_a_subcohort_that_marks_every_case_is_doubted(self, table, column):
        with pytest.warns(DataWarning, match="marks cases that were not drawn"):
            prepare(FORMULA, table.assign(measured=table.crp.notna()), subcohort=column)

    def test_an_event_coded_the_wrong_way_round_is_doubted(self, table):
        with pytest.warns(DataWarning, match="the reverse of a case-cohort study"):
            prepare(FORMULA, table.assign(event=2 - table.event))

    @pytest.mark.parametrize(
        ("formula", "options", "remedy"),
        [
            (f"{FORMULA} + age^2", {}, r"Write I\(age\^2\)"),
            (f"{FORMULA} + np.log(bmi)**3", {}, r"Write I\(np.log\(bmi\)\^3\)"),
            (f"{FORMULA} + I(sex %in% c('male'))", {}, r"I\(x in"),
            (f"{FORMULA} + I(!(bmi > 30))", {}, "'~' for 'not'"),
            (f"{FORMULA} + cut(bmi, c(0, 25, 99))", {}, "pd.cut"),
            ("Surv(event, time) ~ crp", {}, "The event comes last"),
            ("Surv(time, entry, event) ~ crp", {}, r"The order is Surv\(entry, exit, event\)"),
            (f"{FORMULA} + ldl", {"expensive": ["crp,ldl"]}, "each name on its own"),
        ],
    )
    def test_a_first_days_mistake_gets_its_own_remedy(self, table, formula, options, remedy):
        with pytest.raises(DataError, match=remedy):
            prepare(formula, table, **options)

    def test_only_heavy_ties_get_a_warning(self, table):
        assert not prepare(FORMULA, table.assign(time=table.time.round(1))).warnings
        coarse = table.assign(time=np.ceil(table.time / 10))
        cases = coarse.time[coarse.event == 1]
        share = np.mean([((cases == time).sum() - 1) / (coarse.time >= time).sum() for time in cases])
        with pytest.warns(DataWarning, match=f"Ties are heavy: on average, {share:.0%}"):
            prepare(FORMULA, coarse)

    @pytest.mark.parametrize("name", ["aside", "zone"], ids=["first", "last"])
    def test_a_stratum_with_no_event_and_nobody_measured_needs_no_predictor(self, table, name):
        table.loc[table.index[table.crp.isna()][:9], "centre"] = name
        measurements = prepare(f"{FORMULA} + strata(centre)", table).cohort.measurements
        assert measurements.predictor_names == ("age", "centre=north", "centre=west")

    def test_a_stratum_with_events_and_nobody_measured_shares_an_intercept_and_is_reported(self, table):
        table.loc[table.centre == "north", "crp"] = np.nan
        with pytest.warns(DataWarning, match="never measured in 'centre=north'.*absolute risks"):
            study = prepare(f"{FORMULA} + strata(centre)", table)
        assert study.cohort.measurements.predictor_names == ("age", "centre=west")

    def test_a_column_measured_in_a_handful_of_many_cases_gets_a_warning(self, table):
        table.loc[table.index[table.event == 1][5:], "crp"] = np.nan
        with pytest.warns(DataWarning, match="only 5 of the .* second mode"):
            prepare(FORMULA, table)

    def test_those_remedies_work(self, table):
        terms = "I(age^2) + I(centre in ('east', 'west')) + I(~(age > 60)) + pd.cut(bmi, [0, 25, 30, 99])"
        study = prepare(f"{FORMULA} + {terms} + I(stage != 1)", table)
        expected = [table.age**2, table.centre != "north", table.age <= 60, table.bmi.between(25, 30)]
        np.testing.assert_allclose(study.cohort.design.T[2:6], np.array(expected, float))

    def test_nothing_missing_is_a_warning_only_without_a_subcohort(self, full_table):
        with pytest.warns(DataWarning, match="ordinary Cox fit"):
            prepare(FORMULA, full_table)
        assert not prepare(FORMULA, full_table, subcohort="subcohort == 1").warnings

    def test_few_measured_rows_are_warned_of(self, table):
        with pytest.warns(DataWarning) as caught:
            prepare(FORMULA, table.assign(crp=table.fish.where(table.index < 8)))
        assert any("Only 8 rows are measured" in str(each.message) for each in caught)

    def test_rows_never_at_risk_are_counted(self, table):
        table.loc[table.centre == "east", "event"] = 0
        with pytest.warns(DataWarning, match="never at risk"):
            study = prepare(f"{FORMULA} + strata(centre)", table)
        first = table.time.where(table.event == 1).groupby(table.centre).transform("min")
        assert study.counts["never_at_risk"] == (~(table.time >= first)).sum()

    def test_a_stratum_for_each_matched_set_builds_no_indicators_for_a_weighted_fit(self, full_table):
        sets = pd.concat([full_table] * 3).assign(event=[1, 0] * 600, time=1, pair=np.arange(1200) // 2)
        study = prepare(f"{FORMULA} + strata(pair)", sets, whole_cohort=False)
        assert study.counts["strata"] == 600
        assert study.cohort.measurements.predictor_names == ("crp", "age")
