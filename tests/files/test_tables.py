import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from bayescc_jax.errors import DataError
from bayescc_jax.files import as_table, clean_column, describe_rows, find_column


def test_the_users_frame_is_neither_changed_nor_copied():
    frame = pd.DataFrame({0: [1.5, 2.5], "b": [" x", "NA"]}, index=[7, 7])
    frame.attrs["notes"] = "mine"
    before = frame.copy()
    table = as_table(frame)
    clean_column(table["b"])
    assert np.shares_memory(clean_column(table["0"]).to_numpy(), frame[0].to_numpy())
    assert table.attrs["notes"] == ()
    assert frame.attrs == {"notes": "mine"}
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (np.ma.array([1, 2], mask=[False, True]), [1, np.nan]),
        (np.array([1, 2], dtype=">i4"), [1, 2]),
        (np.array([b"1", b"2.5"]), [1, 2.5]),
        (jnp.array([1, 2.5], dtype=jnp.bfloat16), [1, 2.5]),
        (pa.chunked_array([[1], [None]]), [1, np.nan]),
        (pl.Series([1, None]), [1, np.nan]),
        (pd.Series([1, 2], index=[1, 0]), [1, 2]),
        (3, [3, 3]),
    ],
)
def test_a_mapping_takes_any_array_in_its_own_order(values, expected):
    table = as_table({"x": values, "y": [0, 1]})
    np.testing.assert_array_equal(clean_column(table["x"]), expected)


def test_a_polars_enum_keeps_its_order_and_a_categorical_is_sorted():
    cells = ["low", "high"]
    table = as_table(
        pl.DataFrame({"e": cells, "c": cells}, schema={"e": pl.Enum(cells), "c": pl.Categorical})
    )
    assert list(clean_column(table["e"]).cat.categories) == ["low", "high"]
    assert list(clean_column(table["c"]).cat.categories) == ["high", "low"]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"a": [1, 2], "b": [1]}, "'a' has 2, 'b' has 1"),
        ({"a": np.ones((2, 2))}, "'a' must be a one-dimensional"),
        ({"a": pd.Series([1], [0]), "b": pd.Series([1], [5])}, "different indexes"),
        ({"a": []}, "no rows"),
        ({}, "no columns"),
        (pd.DataFrame([[1, 2]], columns=[1, "1"]), "duplicate.*'1'"),
        (pa.table([[1], [2]], names=["a", "a"]), "duplicate.*'a'"),
        (pd.DataFrame({("a", "b"): [1]}), "several levels"),
        (np.ones((2, 2)), "not ndarray"),
        (pl.Series([1]), "Series"),
        (None, "not NoneType"),
    ],
)
def test_what_is_not_a_table_is_refused(data, message):
    with pytest.raises(DataError, match=message):
        as_table(data)


def test_a_name_matches_exactly_before_it_matches_loosely():
    table = pd.DataFrame(columns=["Age", "AGE", "Follow up"])
    assert find_column(table, "AGE") == "AGE"
    assert find_column(table, "follow_up") == "Follow up"
    with pytest.raises(DataError, match="'Age' and 'AGE'"):
        find_column(table, "age")
    with pytest.raises(DataError, match="Did you mean 'Follow up'"):
        find_column(table, "folow_up")


def test_rows_are_named_by_label_unless_labels_repeat():
    assert describe_rows(pd.Index(["a", "b", "c"]), [True, False, True]) == "rows a and c"
    assert describe_rows(pd.Index([4, 4]), [False, True]) == "row 1 (by position, counting from 0)"
