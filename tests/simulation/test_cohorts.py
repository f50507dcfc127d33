import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import bayescc_jax as bcc


@pytest.fixture(scope="module")
def cohort():
    return bcc.simulate_cohort(2000, late_entry=True, centres=3)


def test_a_cox_fit_recovers_the_truth():
    cohort = bcc.simulate_cohort(20_000, late_entry=True, centres=3)
    summary = bcc.weighted_cox(cohort.attrs["formula"], cohort, method="full-cohort").summary()
    assert (np.abs(summary["coef"] - pd.Series(cohort.attrs["truth"])) < 4 * summary["se"]).all()


def test_the_papers_design_has_its_stated_distribution():
    size = 200_000
    cohort = bcc.simulate_cohort(
        size, effects={"biomarker": 0.3}, rate=0.01, shape=2, follow_up=3, dropout=0.8
    )

    def average(function):
        return integrate.quad(lambda z: function(z) * np.exp(-(z**2) / 2), -9, 9)[0] / np.sqrt(2 * np.pi)

    def survival(time):
        return average(lambda z: np.exp(-0.01 * time**2 * np.exp(0.3 * z)))

    cases = 1 - 0.2 * survival(3) - 0.8 * integrate.quad(survival, 0, 3)[0] / 3
    for flags, chance in [(cohort["event"], cases), (cohort["time"] == 3, 0.2 * survival(3))]:
        assert flags.mean() == pytest.approx(chance, abs=4 * np.sqrt(chance / size))
    assert stats.kstest(cohort["biomarker"], "norm").pvalue > 1e-4


def test_the_seed_fixes_the_cohort():
    assert bcc.simulate_cohort(50, seed=1).equals(bcc.simulate_cohort(50, seed=1))
    assert not bcc.simulate_cohort(50, seed=1).equals(bcc.simulate_cohort(50, seed=2))


def test_only_cases_and_the_subcohort_keep_their_values(cohort):
    given = cohort.assign(flag=cohort["diet"] > 0, text=pd.Categorical(cohort["centre"].astype(str)))
    given.index = np.zeros(len(given), int)
    before = given.copy()
    study = bcc.sample_case_cohort(given, ["biomarker", "flag", "text"], fraction=0.15)
    kept = study.eval("event + subcohort > 0").to_numpy()
    assert given.equals(before)
    assert study["subcohort"].sum() == 300
    assert (study[["biomarker", "flag", "text"]].notna().to_numpy() == kept[:, None]).all()
    np.testing.assert_array_equal(study["biomarker"][kept], given["biomarker"][kept])
    assert study.attrs["truth"] == cohort.attrs["truth"]


def test_stratified_sizes_are_met(cohort):
    sizes = {1: 10, 2: 50, 3: 200}
    study = bcc.sample_case_cohort(cohort, "biomarker", size=sizes, strata="centre")
    assert study.groupby("centre")["subcohort"].sum().to_dict() == sizes
    cells = bcc.sample_case_cohort(cohort, "biomarker", size=201, strata=["centre", "smoker"])
    cells = cells.groupby(["centre", "smoker"])["subcohort"]
    assert cells.sum().sum() == 201
    assert (np.abs(cells.sum() - cells.size() * 201 / 2000) < 1).all()


def test_bernoulli_sampling_and_sampled_cases_have_binomial_counts(cohort):
    options = {"fraction": 0.2, "bernoulli": True, "case_fraction": 0.3}
    studies = [bcc.sample_case_cohort(cohort, "biomarker", **options, seed=seed) for seed in range(60)]
    sizes = np.array([study["subcohort"].sum() for study in studies])
    assert sizes.mean() == pytest.approx(400, abs=4 * np.sqrt(320 / 60))
    assert np.log(sizes.var(ddof=1) / 320) == pytest.approx(0, abs=4 * np.sqrt(2 / 59))
    measured = pd.concat(studies).query("event == 1 and subcohort == 0")["biomarker"].notna()
    assert measured.mean() == pytest.approx(0.3, abs=4 * np.sqrt(0.21 / len(measured)))


def test_controls_come_from_the_matched_risk_set():
    cohort = pd.DataFrame(
        {
            "entry": [0, 0, 0, 0, 5, 0],
            "time": [5, 5, 9, 4, 9, 9],
            "event": [1, 0, 0, 0, 0, 0],
            "sex": list("fffffm"),
            "z": 1.0,
        }
    )
    study = bcc.sample_nested_case_control(cohort, "z", controls=4, match="sex")
    assert study["sampled"].tolist() == [1, 1, 1, 0, 0, 0]
    assert bcc.sample_nested_case_control(cohort, "z", controls=2)["z"].count() == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fraction": 10}, "at most 1"),
        ({"fraction": 0}, "above 0"),
        ({"size": 0.1}, "use fraction"),
        ({"size": 5, "fraction": 0.1}, "not both"),
        ({"size": {1: 5}}, "strata="),
        ({"size": {1: 5}, "strata": "centre"}, "no entry"),
        ({"event": "centre"}, "neither 0 nor 1"),
        ({"strata": "region"}, "no column 'region'"),
        ({"case_fraction": 2}, "between 0 and 1"),
    ],
)
def test_impossible_designs_are_refused(cohort, options, message):
    with pytest.raises(bcc.DataError, match=message):
        bcc.sample_case_cohort(cohort, "biomarker", **options)


@pytest.mark.parametrize("options", [{"effects": {"crp": 1}}, {"size": 0}, {"rate": -1}, {"dropout": 2}])
def test_impossible_cohorts_are_refused(options):
    with pytest.raises(bcc.DataError, match=next(iter(options))):
        bcc.simulate_cohort(**options)


OVER_TIME = {
    "effects": {"biomarker": [0.9, 0.1], "smoker": 0.7},
    "competing": {"biomarker": 0.6, "age": [0.0, 0.08]},
    "periods": [8],
    "visits": 3,
    "late_entry": True,
}


@pytest.fixture(scope="module")
def visited():
    return bcc.simulate_cohort(2000, **OVER_TIME)


def test_a_cox_fit_recovers_changing_covariates_and_effects_for_both_causes():
    cohort = bcc.simulate_cohort(12_000, rate=0.004, **OVER_TIME)
    assert cohort.attrs["options"] == {"id": "id", "competing": "died"}
    assert (cohort.groupby("id").smoker.nunique() > 1).mean() > 0.1
    for ending, truth in (("event", "truth"), ("died", "competing_truth")):
        formula = cohort.attrs["formula"].replace("event", ending)
        summary = bcc.weighted_cox(formula, cohort, method="full-cohort", id="id").summary()
        assert list(summary.index) == list(cohort.attrs[truth])
        assert (np.abs(summary["coef"] - pd.Series(cohort.attrs[truth])) < 4 * summary["se"]).all()


def test_visits_and_periods_alone_only_cut_follow_up():
    plain = bcc.simulate_cohort(500, effects={"biomarker": 0.4}, rate=0.02)
    cut = bcc.simulate_cohort(500, effects={"biomarker": [0.4] * 3}, rate=0.02, visits=4, periods=[2, 5])
    np.testing.assert_allclose(cut.groupby("id")[["time", "event"]].last(), plain[["time", "event"]])


def test_people_are_sampled_and_not_their_rows(visited):
    study = bcc.sample_case_cohort(visited, "biomarker", size=300, event=["event", "died"])
    people = study.assign(measured=study.biomarker.notna()).groupby("id")
    assert (people[["subcohort", "measured"]].nunique() == 1).all(axis=None)
    assert people.subcohort.first().sum() == 300
    assert people.measured.first().equals(people[["subcohort", "event", "died"]].max().any(axis=1))
    with pytest.raises(bcc.DataError, match="change between a person's rows"):
        bcc.sample_case_cohort(visited, "biomarker", strata="smoker")


def test_controls_are_the_same_people_however_follow_up_is_cut():
    options = {"size": 500, "effects": {"biomarker": 0.4}, "late_entry": True}
    whole, cut = (
        bcc.sample_nested_case_control(bcc.simulate_cohort(visits=k, **options), "biomarker") for k in (1, 3)
    )
    np.testing.assert_array_equal(cut.sampled, whole.sampled[cut.id - 1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"effects": {"age": [0.1, 0.2]}}, "2 numbers for 'age'"),
        ({"periods": [5, 2]}, "ascending"),
        ({"competing": {"height": 1}}, "competing must give"),
        ({"visits": 0}, "visits must be"),
    ],
)
def test_a_cohort_over_time_that_makes_no_sense_is_refused(options, message):
    with pytest.raises(bcc.DataError, match=message):
        bcc.simulate_cohort(10, **options)
