import csv
import io
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayescc_jax.cli.formats import as_csv, as_json


@given(st.text(alphabet="=+-@\t\r\n ,;\"'aé", min_size=1), st.floats(allow_nan=False))
def test_csv_keeps_each_name_and_number_and_starts_no_formula(name, number):
    text = as_csv(pd.DataFrame({"mean": [number]}, index=[name]))
    _, (cell, value) = csv.reader(io.StringIO(text, newline=""))
    assert float(value) == number
    assert cell in (name, "'" + name)
    for separator in ",;\t":
        _, (first, *others) = csv.reader(io.StringIO(text, newline=""), delimiter=separator)
        assert not first.lstrip().startswith(("=", "+", "-", "@"))
        assert len(others) == (separator == ",")


def test_json_has_null_for_what_is_not_finite():
    table = pd.DataFrame({"hr": [np.inf, 1.5], "r_hat": [np.nan, 1.0]}, index=["=a", "é"])
    text = as_json(table, {"converged": np.False_, "nested": {"sd": (np.float32("nan"),)}})
    assert text.isascii()
    assert json.loads(text, parse_constant=pytest.fail) == {
        "terms": [{"term": "=a", "hr": None, "r_hat": None}, {"term": "é", "hr": 1.5, "r_hat": 1.0}],
        "converged": False,
        "nested": {"sd": [None]},
    }
