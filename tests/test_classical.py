import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayescc_jax as bcc
from bayescc_jax.results.comparison import compare
from bayescc_jax.study.study import prepare
from bayescc_jax.weighted import METHODS

DESIGNED = [method for method in METHODS if method.name != "weights"]
FORMULA = "Surv(time, event) ~ biomarker + age"


@pytest.fixture(scope="module")
def study():
    cohort = bcc.simulate_cohort(1500)
    cohort["site"] = np.where(cohort["diet"] > 0, "north", "east")
    return bcc.sample_case_cohort(cohort, "biomarker", size={"north": 120, "east": 60}, strata="site")


def test_summary_holds_wald_intervals_and_tests(study):
    summary = bcc.weighted_cox(FORMULA, study).summary(level=0.9)
    assert list(summary) == ["coef", "se", "lower", "upper", "hr", "hr_lower", "hr_upper", "p"]
    assert list(summary.index) == ["biomarker", "age"]
    interval = np.transpose(stats.norm.interval(0.9, summary["coef"], summary["se"]))
    np.testing.assert_allclose(summary[["lower", "upper"]], interval)
    np.testing.assert_allclose(summary[["hr_lower", "hr_upper"]], np.exp(interval))
    np.testing.assert_allclose(summary["p"], stats.chi2.sf((summary["coef"] / summary["se"]) ** 2, 1))


@pytest.mark.parametrize("method", [method.name for method in DESIGNED if not method.needs_every_row])
@pytest.mark.parametrize("strata", [[], ["site"], ["site", "smoker"]], ids=len)
def test_the_sample_with_cohort_size_equals_the_whole_cohort(study, method, strata):
    sizes = study.groupby(strata).size().iloc[::-1] if strata else len(study)
    whole = bcc.weighted_cox(FORMULA, study, method=method, sampling_strata=strata)
    sample = bcc.weighted_cox(
        FORMULA, study.dropna()[::-1], "subcohort", method, sizes, sampling_strata=strata
    )
    pd.testing.assert_frame_equal(sample.summary(), whole.summary())


@pytest.mark.parametrize("method", [method.name for method in DESIGNED])
@pytest.mark.filterwarnings("ignore::bayescc_jax.DataWarning")
def test_the_sample_alone_is_never_taken_for_the_cohort(study, method):
    with pytest.raises(bcc.DataError, match="whole cohort"):
        bcc.weighted_cox(FORMULA, study.dropna(), method=method)


def test_the_samples_size_given_as_the_cohorts_is_doubted(study):
    with pytest.warns(bcc.DataWarning, match="cohort_size equals its length"):
        bcc.weighted_cox(FORMULA, study.dropna(), cohort_size=len(study.dropna()))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "prentiss"}, "Choose from prentice"),
        ({"ties": "exact"}, "'efron' or 'breslow'"),
        ({"cohort_size": 100}, "the table has 1,500 rows"),
        ({"cohort_size": np.nan}, "cohort_size is nan"),
        ({"cohort_size": "5000"}, "must be a number"),
        ({"cohort_size": {"north": 900}}, "sampling_strata="),
        ({"cohort_size": 5000, "sampling_strata": "site"}, "must map each"),
        ({"cohort_size": {"north": 900}, "sampling_strata": "site"}, r"strata \['east'\]"),
        ({"cohort_size": {"north": 900, "east": 900, "west": 9}, "sampling_strata": "site"}, "'west'"),
        ({"cohort_size": 5000, "method": "calibrated"}, "needs a row for all 5,000"),
        ({"subcohort": None}, "needs to know the subcohort"),
        ({"method": "full-cohort"}, "lack 'biomarker'"),
        ({"controls": 2}, "nested-case-control"),
    ],
)
def test_options_that_cannot_be_right_are_refused(study, options, message):
    with pytest.raises(bcc.DataError, match=message):
        bcc.weighted_cox(FORMULA, study, **options)


def test_a_sampling_stratum_with_no_subcohort_is_named(study):
    data = study.assign(subcohort=study["subcohort"] * (study["site"] == "north"))
    with pytest.raises(bcc.DataError, match="east"):
        bcc.weighted_cox(FORMULA, data, method="borgan-i", sampling_strata="site")


@pytest.mark.filterwarnings("ignore::bayescc_jax.DataWarning")
def test_separation_in_the_sample_warns_and_is_printed(study):
    data = study.assign(rare=(study["subcohort"] * (1 - study["event"]) * study["smoker"]))
    with pytest.warns(bcc.ConvergenceWarning, match="'rare' may be infinite"):
        fit = bcc.weighted_cox(f"{FORMULA} + rare", data)
    assert not fit.converged
    assert "NOT CONVERGED" in str(fit)


@pytest.mark.filterwarnings("ignore::bayescc_jax.ConvergenceWarning")
def test_separation_in_the_cohort_is_reported_without_a_word_of_priors(study):
    data = study.assign(rare=(1 - study["event"]) * study["smoker"])
    with pytest.warns(bcc.DataWarning, match="separated by 'rare'"):
        fit = bcc.weighted_cox(f"{FORMULA} + rare", data)
    assert "prior" not in str(fit)


def test_the_sizes_of_strata_in_a_file_go_by_its_own_words(study, tmp_path):
    data = study.assign(smokes=study["smoker"].map({0: "no", 1: "yes"}))
    data.dropna().to_csv(tmp_path / "sample.csv", index=False)
    sizes = data["smokes"].value_counts()
    fit = bcc.weighted_cox(FORMULA, tmp_path / "sample.csv", cohort_size=sizes, sampling_strata="smokes")
    expected = bcc.weighted_cox(FORMULA, data, sampling_strata="smokes")
    pd.testing.assert_frame_equal(fit.summary(), expected.summary())


def test_the_printed_fit_states_the_design(study):
    sizes = study["site"].value_counts().to_dict()
    text = str(
        bcc.weighted_cox(FORMULA, study.dropna(), "subcohort", "II.Borgan", sizes, sampling_strata="site")
    )
    assert "Borgan II, with Efron's ties" in text
    assert f"1,500 members ({len(study.dropna())} in the table), {study['event'].sum()} cases" in text
    assert "180 members (12.0%)" in text
    assert "within 2 strata of site" in text


def test_a_prepared_study_gives_the_same_estimate(study):
    prepared = prepare(FORMULA, study, subcohort="subcohort", sampling_strata=["site"])
    expected = bcc.weighted_cox(FORMULA, study, method="borgan-i", sampling_strata="site")
    pd.testing.assert_frame_equal(compare(prepared).table, expected.summary())


def test_a_subcohort_column_that_leaves_out_its_cases_is_doubted_where_that_matters():
    study = bcc.sample_case_cohort(bcc.simulate_cohort(), "biomarker", fraction=0.2)
    recoded = study.assign(subcohort=study["subcohort"] * (1 - study["event"]))
    with pytest.warns(bcc.DataWarning, match="holds 0 cases"):
        bcc.weighted_cox(FORMULA, recoded)
    fit, expected = (bcc.weighted_cox(FORMULA, data, method="lin-ying") for data in (recoded, study))
    assert str(fit).split("Measured")[1] == str(expected).split("Measured")[1]


def test_a_cohort_size_that_the_cases_contradict_is_doubted(study):
    with pytest.warns(bcc.DataWarning, match="Check cohort_size"):
        bcc.weighted_cox(FORMULA, study.dropna(), cohort_size=150_000)


def test_strata_may_be_expressions_and_their_keys_text(study):
    sizes = study["smoker"].value_counts()
    variants = [
        ("smoker", sizes.to_dict()),
        ("smoker", {str(level): size for level, size in sizes.items()}),
        ("smoker > 0", None),
        ("smokes", {"no": sizes[0], "yes": sizes[1]}),
    ]
    study = study.assign(smokes=study["smoker"].map({0: "no", 1: "yes"}))
    fits = [
        bcc.weighted_cox(FORMULA, study, cohort_size=size, sampling_strata=strata)
        for strata, size in variants
    ]
    for fit in fits[1:]:
        pd.testing.assert_frame_equal(fit.summary(), fits[0].summary())


def test_a_sampling_stratum_may_be_named_in_another_case(study):
    sizes = study["site"].value_counts()
    fits = [
        bcc.weighted_cox(FORMULA, study.dropna(), cohort_size=sizes, sampling_strata=s)
        for s in ("site", "SITE")
    ]
    pd.testing.assert_frame_equal(fits[0].summary(), fits[1].summary())


@pytest.mark.parametrize("term", ["alr(a, b, total=100)", "per_sd(a)"])
@pytest.mark.filterwarnings("ignore::bayescc_jax.DataWarning")
def test_a_scaled_term_has_one_scale_in_every_method(study, term):
    share = 10 * np.exp(study["biomarker"] / 5)
    data, row = study.assign(a=share, b=share**0.5 + study["smoker"]), {"a": [12.0], "b": [4.0]}
    fits = [
        bcc.weighted_cox(f"Surv(time, event) ~ {term}", data, method=m) for m in ("prentice", "npmle", "ncc")
    ]
    terms = [fit._source[1].design(row) for fit in fits]
    np.testing.assert_allclose(terms[1:], [terms[0]] * 2)


@pytest.mark.parametrize("id", [None, "id"])
@pytest.mark.parametrize("method", ["prentice", "barlow"])
@pytest.mark.filterwarnings("ignore::bayescc_jax.DataWarning")
def test_barlows_layout_gives_the_same_coefficients(method, id):
    table = (
        bcc.sample_case_cohort(bcc.simulate_cohort(), "biomarker", size=400).rename_axis("id").reset_index()
    )
    before = table.query("subcohort == 1").eval("time = time - 1e-5 * event").assign(entry=0.0, event=0)
    last = table.query("event == 1").eval("entry = time - 1e-5").assign(subcohort=0)
    layout = pd.concat([before, last], ignore_index=True)
    formula = "Surv(entry, time, event) ~ biomarker + age"
    fit = bcc.weighted_cox(formula, layout, method=method, cohort_size=len(table), id=id)
    np.testing.assert_allclose(fit.coef, bcc.weighted_cox(FORMULA, table, method=method).coef, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"method": "lin-ying"}, "forms its own weights"), ({"cohort_size": 5000}, "leave out cohort_size")],
)
def test_given_weights_exclude_another_design(study, options, message):
    with pytest.raises(bcc.DataError, match=message):
        bcc.weighted_cox(FORMULA, study.dropna().assign(w=2.0), weights="w", **options)


def test_a_weight_on_an_unmeasured_person_is_doubted(study):
    with pytest.warns(bcc.DataWarning, match="have a weight but were not measured"):
        bcc.weighted_cox(FORMULA, study.assign(w=2.0), weights="w")


def test_risks_outside_follow_up_are_flagged_and_the_npmle_has_none(study):
    row = {"biomarker": [0.0], "age": [60.0]}
    with pytest.warns(bcc.DataWarning, match="past the end of follow-up"):
        assert bcc.weighted_cox(FORMULA, study).risk(row, [5, 11])["beyond_follow_up"].tolist() == [
            False,
            True,
        ]
    with pytest.raises(bcc.DataError, match="'npmle' gives no risks"):
        bcc.weighted_cox("Surv(time, event) ~ biomarker", study, method="npmle").risk(row, 5)


def test_a_sample_with_another_outcomes_cases_is_not_taken_for_the_cohort():
    cohort = bcc.simulate_cohort(1500)
    cohort["died"] = (1 - cohort["event"]) * (cohort["time"] < 3)
    sample = cohort.assign(subcohort=1 * (cohort.index < 200)).query("subcohort + event + died > 0")
    with pytest.raises(bcc.DataError, match="whole cohort's size"):
        bcc.weighted_cox(FORMULA, sample, competing="died")
