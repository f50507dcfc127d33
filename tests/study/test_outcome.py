import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayescc_jax.errors import DataError, DataWarning
from bayescc_jax.study.outcome import merge_ties
from bayescc_jax.study.study import prepare


@pytest.mark.parametrize(
    ("censored", "case", "written"),
    [
        (False, True, "status"),
        ("no", "Yes", "status"),
        ("FALSE", "TRUE", "status"),
        (1, 2, "status"),
        (2, 1, "status == 1"),
        (0, 3, "status > 0"),
        ("alive", "dead", "status == 'dead'"),
        ("no", "yes", "status == 'yes'"),
        (1, 4, "status in (3, 4)"),
        (True, False, "~status"),
    ],
)
def test_events_may_be_coded_in_many_ways(censored, case, written, table):
    table["status"] = table.event.map({0: censored, 1: case})
    np.testing.assert_array_equal(prepare(f"Surv(time, {written}) ~ crp", table).cohort.event, table.event)


def test_the_reading_of_one_and_two_is_reported(table):
    notes = prepare("Surv(time, event) ~ crp", table.assign(event=table.event + 1)).notes
    assert any("2 is an event and 1 is censored" in note for note in notes)


def test_value_labels_may_be_compared_by_code_or_by_label(table, tmp_path):
    table["status"] = np.where(table.event, 2, np.where(table.smoker, 1, 3))
    table["died"] = 2 - table.event
    labels = {"status": {1: "alive", 2: "relapse", 3: "lost"}, "died": {1: "yes", 2: "no"}}
    table[["time", "status", "died", "crp"]].to_stata(tmp_path / "a.dta", value_labels=labels)
    for written in ["status == 2", "status == 'relapse'", "died", "died == 1", "died != 2", "died == 'yes'"]:
        event = prepare(f"Surv(time, {written}) ~ crp", tmp_path / "a.dta").cohort.event
        np.testing.assert_array_equal(event, table.event, err_msg=written)


def test_codes_that_would_make_survival_the_event_are_refused(table, tmp_path):
    labels = {"event": {1: "Dead", 2: "Alive"}}
    table[["time", "crp"]].assign(event=2 - table.event).to_stata(tmp_path / "a.dta", value_labels=labels)
    with pytest.raises(DataError, match="event == 'Dead'"):
        prepare("Surv(time, event) ~ crp", tmp_path / "a.dta")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"event": lambda t: 2 * t.event}, r"Surv\(time, event == 2\)"),
        ({"event": lambda t: -t.event}, r"event == -1\)"),
        ({"event": lambda t: t.event.mask(t.index == 5, 9)}, r"event == 1\)"),
        ({"event": lambda t: t.event.map({0: "well", 1: "stroke"})}, "event == 'stroke'"),
        ({"event": lambda t: t.event.where(t.event == 1)}, "means that there was no event, fill it in"),
        ({"event": 2}, "must be 0/1"),
        ({"event": 0}, "no events"),
        ({"event": lambda t: t.event.mask(t.index == 5)}, r"event 'event' is missing.*row 5"),
        ({"time": lambda t: t.time.mask(t.index == 5)}, r"time 'time' is missing.*row 5"),
        ({"time": lambda t: t.time.mask(t.index == 5, -1)}, "not before exit.*row 5"),
        ({"time": lambda t: t.time.mask(t.index == 5, np.inf)}, "infinite in row 5"),
        ({"time": lambda t: t.time.mask(t.index == 5, t.entry * (1 + 1e-14))}, "not before exit.*row 5"),
        ({"time": lambda t: t.sex}, "categorical"),
        ({"entry": pd.Timestamp("2001-01-01")}, "a date and the other is not"),
    ],
)
def test_a_bad_outcome_is_refused(change, message, table):
    with pytest.raises(DataError, match=message):
        prepare("Surv(entry, time, event) ~ crp", table.assign(**change))


def test_an_event_at_time_zero_is_kept(table):
    table.loc[table.event.idxmax(), "time"] = 0
    study = prepare("Surv(time, event) ~ crp", table)
    assert study.cohort.time[study.cohort.event].min() == 0
    assert study.counts["never_at_risk"] == 0


def test_a_baseline_column_may_be_part_of_the_exit_time(table):
    cohort = prepare("Surv(entry, entry + time, event) ~ crp + entry", table).cohort
    np.testing.assert_allclose(cohort.time, table.entry + table.time)
    assert "time" not in cohort.measurements.covariates


@pytest.fixture
def dated(table):
    days = np.ceil(table.time * 100)
    start = pd.Timestamp("1993-03-01") + pd.to_timedelta(np.floor(table.entry * 100), "D")
    return table.assign(start=start, stop=start + pd.to_timedelta(days, "D"), days=days)


@pytest.mark.parametrize("as_text", [False, True])
def test_dates_are_days_on_the_calendar(as_text, dated):
    data = dated.astype({"start": str, "stop": str}) if as_text else dated
    study = prepare("Surv(start, stop, event) ~ crp", data)
    np.testing.assert_array_equal(study.cohort.entry, dated.start.dt.day_of_year - 1)
    np.testing.assert_array_equal(study.cohort.time - study.cohort.entry, dated.days)
    assert (study.encoding.time_origin, study.encoding.time_unit) == ("1993-01-01", "days")
    np.testing.assert_array_equal(study.encoding.times(["1993-02-01", "1994-01-01"]), [31, 365])


@pytest.mark.parametrize(
    ("written", "unit"),
    [
        ("stop - start", 1),
        ("(stop - start).dt.days", 1),
        ("(stop - start) / 365.25", 365.25),
        ("(stop - start) / np.timedelta64(1, 'W')", 7),
    ],
)
def test_a_difference_of_dates_is_a_duration(written, unit, dated):
    np.testing.assert_allclose(prepare(f"Surv({written}, event) ~ crp", dated).cohort.time, dated.days / unit)


def test_the_date_of_entry_may_help_to_impute_on_the_time_since_it(dated):
    study = prepare("Surv(stop - start, event) ~ crp", dated, auxiliary=["start"])
    assert study.cohort.measurements.predictor_names == ("start",)


def test_an_exit_date_without_an_entry_is_doubted(dated):
    with pytest.warns(DataWarning, match="no entry is given"):
        prepare("Surv(stop, event) ~ crp", dated)


@given(st.floats(-12, 12), st.sampled_from([0, 50, 2000]))
def test_rounding_error_makes_ties_on_any_scale(exponent, origin):
    rng = np.random.default_rng(0)
    start, tenths = origin + rng.integers(0, 400, 500) / 10, rng.integers(1, 60, 500)
    times = ((start + tenths / 10) - start) * 10**exponent
    ranks = [np.unique(each, return_inverse=True)[1] for each in (merge_ties(times), tenths)]
    np.testing.assert_array_equal(*ranks)


@pytest.mark.parametrize("times", [10.0 ** np.arange(-30, 30), 1.7e9 + np.arange(100.0)])
def test_distinct_times_stay_apart_however_spread_or_shifted(times):
    np.testing.assert_array_equal(merge_ties(times), times)


def test_an_entry_that_rounds_to_an_event_time_is_tied_with_it(table):
    table.loc[:1, ["entry", "time"]] = [[0.0, 0.1 + 0.2], [0.3, 9.0]]
    cohort = prepare("Surv(entry, time, event) ~ crp", table).cohort
    assert cohort.time[0] == cohort.entry[1]


@pytest.mark.parametrize("outcome", ["end - start", "start, end", "(end - start) / 365.25"])
def test_dates_written_as_eight_digits_are_dates(outcome, table):
    start = pd.Timestamp("2001-01-01") + pd.to_timedelta((700 * table.entry).round(), "D")
    dates = table.assign(start=start, end=start + pd.to_timedelta((365 * table.time).round(), "D"))
    digits = dates.assign(
        **{name: dates[name].dt.strftime("%Y%m%d").astype(int) for name in ("start", "end")}
    )
    formula = f"Surv({outcome}, event) ~ crp"
    np.testing.assert_array_equal(prepare(formula, digits).cohort.time, prepare(formula, dates).cohort.time)
    assert prepare(f"{formula} + strata(start > 20020101)", digits).counts["strata"] == 2
    digits.loc[[5, 6], "end"] = 20050231, 99991231
    with pytest.raises(DataError, match="impossible ones in rows 5 and 6"):
        prepare(formula, digits)


def test_large_times_that_are_not_dates_stay_numbers(table):
    seconds = table.assign(time=(19e6 + 2e6 * table.entry).round())
    np.testing.assert_array_equal(prepare("Surv(time, event) ~ crp", seconds).cohort.time, seconds.time)


def test_a_reversed_event_gets_a_warning_for_a_weighted_estimator_too(table):
    with pytest.warns(DataWarning, match="the reverse of a case-cohort study"):
        prepare("Surv(time, event) ~ crp", table.assign(event=2 - table.event), whole_cohort=False)
