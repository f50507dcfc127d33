import datetime
import decimal
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bayescc_jax.errors import DataError, DataWarning
from bayescc_jax.files import clean_column
from bayescc_jax.formula.columns import as_numbers

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning", "error::FutureWarning")

NAN = np.nan
MEASUREMENTS = [f"{value / 7:.2f}" for value in range(1, 60)]


def clean(values, dtype=object):
    return clean_column(pd.Series(values, name="x", dtype=dtype))


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ([" 1.5 ", "2e3", "-.5", "+4", "5."], [1.5, 2000, -0.5, 4, 5]),
        (["2", "NA", ".", "#N/A", "NULL", "", "null", ".z", None, pd.NA], [2] + [NAN] * 9),
        (["1,5", "1,234"], [1.5, 1.234]),
        (["0,125", "7"], [0.125, 7]),
        (["1.234", "7"], [1.234, 7]),
        (["1,234", "2.5"], [1234, 2.5]),
        (["1,234", "1,000,000"], [1234, 1e6]),
        (["1.234", "1.000,5"], [1234, 1000.5]),
        (["1\u00a0234,5", "12'345"], [1234.5, 12345]),
        (["\u22123", "\uff11\uff12"], [-3, 12]),
        (["inf", "-Inf", "3"], [np.inf, -np.inf, 3]),
        (["TRUE", "false", "NA"], [1, 0, NAN]),
        (["Yes", "no", "YES", "na"], [1, 0, 1, NAN]),
        (["Y", "n"], [1, 0]),
        (["F", "T"], [0, 1]),
        ([True, None, False], [1, NAN, 0]),
        ([1, "2", 3.5, decimal.Decimal("4.25"), b"5"], [1, 2, 3.5, 4.25, 5]),
        ([datetime.timedelta(hours=36), None], [1.5, NAN]),
        ([datetime.timedelta(days=2e8)], [2e8]),
        ([1.5, pd.NA, None], [1.5, NAN, NAN]),
        ([None, "NA"], [NAN, NAN]),
    ],
)
def test_numbers_are_read_in_any_spelling(cells, expected):
    np.testing.assert_array_equal(clean(cells), np.array(expected, dtype=float), strict=True)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([*MEASUREMENTS, "<0.05"], "'<0.05' in row 59"),
        (["n.d."] * 500 + MEASUREMENTS, "'n.d.' in rows 0, 1, 2 and 497 more"),
        (["<0.05"] * 9 + ["0.07", "0.2"], "'<0.05'"),
        (["0", "1", "1", "?"], "'[?]' in row 3"),
        (["None", "1", "2"], "'None' in row 0"),
        (["3", "4", "#DIV/0!"], "#DIV/0!"),
        (["3.5", "4", "10²"], "10²"),
        (["3.5", "4", "1_000"], "1_000"),
        ([f"{value} mg" for value in MEASUREMENTS], "'0.14 mg'"),
        (["1,234", "987"], "ambiguous: in '1,234' in row 0"),
        (["1,5", "2.5"], "mixes decimal commas .'1,5' in row 0"),
        ([[1], [2]], "lists"),
        (["01/02/2003", "03/04/2003"], "day-first or month-first"),
        (["13/02/2003", "02/13/2003"], "mixes day-first"),
        (["25/12/03"], "two-digit years"),
        (["2003-02-30", "2003-02-01"], "impossible dates: '2003-02-30' in row 0"),
        (["2003-02-01", "2003-02-02", "alive"], "'alive' in row 2"),
    ],
)
def test_what_is_ambiguous_is_refused_by_column_and_row(cells, message):
    with pytest.raises(DataError, match=f"'x'.*{message}"):
        clean(cells)


def test_a_measurement_with_a_stray_is_not_a_factor_even_in_a_categorical():
    with pytest.raises(DataError, match=r"'n\.d\.' in row 59"):
        clean([*MEASUREMENTS, "n.d."], "category")


@pytest.mark.parametrize(
    ("cells", "levels", "codes"),
    [
        (["b ", " a", "NA", "", "b"], ["a", "b"], [1, 0, -1, -1, 1]),
        (["None", "Heavy", "Light"], ["Heavy", "Light", "None"], [2, 0, 1]),
        (["F", "F"], ["F"], [0, 0]),
        (["AA", "AG", "NA"], ["AA", "AG"], [0, 1, -1]),
        (["1", "2", "3a", "3b", "1"], ["1", "2", "3a", "3b"], [0, 1, 2, 3, 0]),
        (["0", "0", "1-5", ">5"], ["0", "1-5", ">5"], [0, 0, 1, 2]),
        (["<50", "50-59", "60+"], ["50-59", "60+", "<50"], [2, 0, 1]),
        (["Malmo\u0308", "Malmö"], ["Malmö"], [0, 0]),
    ],
)
def test_words_become_sorted_levels(cells, levels, codes):
    factor = clean(cells)
    assert (list(factor.cat.categories), list(factor.cat.codes)) == (levels, codes)


def test_codes_may_stand_among_words_in_a_categorical():
    assert list(clean(["1", "2", "2", "other"], "category")) == ["1", "2", "2", "other"]


def test_a_categorical_keeps_its_order_and_loses_unused_levels():
    factor = clean(["high", None, "low"], pd.CategoricalDtype(["low", "medium", "high"]))
    assert (list(factor.cat.categories), list(factor.cat.codes)) == (["low", "high"], [1, -1, 0])


def test_an_arrow_dictionary_keeps_its_order():
    values = pa.DictionaryArray.from_arrays([1, 0], ["low", "high"])
    assert list(clean(values, pd.ArrowDtype(values.type)).cat.categories) == ["low", "high"]


@pytest.mark.parametrize(
    ("cells", "dtype", "message", "levels"),
    [
        (
            ["male", "Male", "male", "female"],
            object,
            "only in case or form: 'Male' in row 1, beside 'male'",
            3,
        ),
        (["Oslo", "Oslo", "Oslo.", "\uff2fslo"], object, "or form: .* in rows 2 and 3", 3),
        (["null", "present"], object, "'null' in row 0, which is read as a level", 2),
        (["EU", "NA", "AS"], object, "'NA' in row 1, which is read as missing", 2),
        (["EU", "NA", "AS"], "category", "'NA' in row 1, which is read as a level", 3),
    ],
)
def test_doubtful_levels_get_a_warning(cells, dtype, message, levels):
    with pytest.warns(DataWarning, match=message):
        assert len(clean(cells, dtype).cat.categories) == levels


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("2003-02-01", "2003-02-01"),
        ("2003/2/1", "2003-02-01"),
        ("25.02.2003", "2003-02-25"),
        ("2/25/2003 12:30 AM", "2003-02-25 00:30"),
        ("02/02/2003", "2003-02-02"),
        ("01feb2003", "2003-02-01"),
        ("01FEB2003:13:05:09", "2003-02-01 13:05:09"),
        ("February 1, 2003", "2003-02-01"),
        ("2003-02-01T01:00:00+02:00", "2003-01-31 23:00"),
        (datetime.date(2003, 2, 1), "2003-02-01"),
        (pd.Timestamp("2003-02-01 01:00+02:00"), "2003-01-31 23:00"),
    ],
)
def test_dates_are_read_in_any_spelling(cell, expected):
    dates = clean([cell, "."])
    assert dates[0] == pd.Timestamp(expected)
    assert dates[1] is pd.NaT


def test_one_date_settles_the_order_for_its_column():
    assert clean(["01/02/2003", "13/02/2003"])[0] == pd.Timestamp("2003-02-01")
    assert clean(["01/02/2003", "02/13/2003"])[0] == pd.Timestamp("2003-01-02")


@pytest.mark.parametrize("dtype", ["U10", "datetime64[s]"])
def test_dates_beyond_the_range_of_nanoseconds_keep_their_values(dtype):
    with pytest.warns(DataWarning, match="9999-12-31 or the like"):
        dates = clean(np.array(["1600-01-01", "9999-12-31"], dtype), dtype=None)
    days = [(datetime.date(*day) - datetime.date(1970, 1, 1)).days for day in [(1600, 1, 1), (9999, 12, 31)]]
    assert as_numbers(dates).tolist() == days


def test_durations_beyond_the_range_of_nanoseconds_keep_their_values():
    durations = np.array([86_400 * 200_000, "NaT"], "timedelta64[s]")
    np.testing.assert_array_equal(clean(durations, dtype=None), [200_000, NAN])


def test_a_placeholder_date_gets_a_warning():
    with pytest.warns(DataWarning, match="1900-01-01 or the like in row 1"):
        clean(["2003-02-01", "1900-01-01"])


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (np.linspace(0, 200, 50), [-9]),
        (np.linspace(-3, 3, 50), [-99]),
        (np.linspace(18, 45, 50), [998, 999]),
        (np.linspace(18, 45, 50), [-9, 99]),
        (np.linspace(18, 45, 50), [999.9]),
        (np.linspace(18, 45, 50), [-1]),
        ([0, 1], [9]),
    ],
)
def test_likely_missing_codes_get_a_warning_and_stay(values, codes):
    with pytest.warns(DataWarning, match=f"'x' has {', '.join(map(str, codes))} in rows? 0"):
        assert clean([*codes, *values], "float32").notna().all()


@pytest.mark.parametrize(
    "values", [range(40, 100), range(10), range(-9, 10), [-1, 0, 1], [-1, 1], range(1, 1000), [0, 99], [NAN]]
)
def test_ordinary_values_that_look_like_codes_get_no_warning(values):
    np.testing.assert_array_equal(clean(list(values), float), list(values))


@given(st.lists(st.floats(allow_nan=False), min_size=1), st.sampled_from(".,"))
@pytest.mark.filterwarnings("ignore::bayescc_jax.errors.DataWarning")
def test_floats_survive_being_written_as_text(values, mark):
    cells = [repr(value).replace(".", mark) for value in [0.5, *values]]
    assert clean(cells).tolist() == [0.5, *values]


CELLS = st.one_of(
    st.text("0123456789.,-+e/: <NAaT"),
    st.text(st.characters()),
    st.sampled_from([None, pd.NA, pd.NaT, True, "yes", "1/2/2003", "2003-01-02 9:00", 1j, (1, 2)]),
    st.floats(),
    st.integers(),
    st.dates(),
    st.timedeltas(),
    st.binary(),
)


@settings(max_examples=200)
@given(st.lists(CELLS, max_size=4))
def test_any_cells_end_in_a_clean_column_or_a_data_error(cells):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        try:
            column = clean(cells)
        except DataError:
            return
    assert len(column) == len(cells)
    assert column.dtype == "float64" or column.dtype == "category" or column.dtype.kind == "M"
