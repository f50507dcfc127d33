import json

import numpy as np
import pandas as pd
import pytest

from bayescc_jax.errors import DataError, DataWarning
from bayescc_jax.formula.encoding import Encoding
from bayescc_jax.study.study import prepare

FORMULA = "Surv(time, event) ~ np.log(crp) + C(stage) + sex + smoker + scale(age) + strata(centre, bmi > 26)"
ROW = {"crp": 1.0, "stage": 3, "sex": "male", "smoker": True, "age": 50, "centre": "west", "bmi": 30}


@pytest.fixture(scope="module")
def encoding(session_table):
    return Encoding.from_json(prepare(FORMULA, session_table).encoding.to_json())


@pytest.mark.parametrize(
    "rows",
    [ROW, [ROW], pd.Series(ROW), pd.DataFrame([ROW]), ROW | {"smoker": 1, "sex": " Male", "stage": "3"}],
)
def test_a_new_row_reuses_the_levels_and_scalings(rows, encoding, table):
    expected = [0, 0, 1, 1, 1, (50 - table.age.mean()) / table.age.std()]
    np.testing.assert_allclose(encoding.design(rows), [expected])
    assert encoding.stratum_labels[encoding.strata(rows)[0]] == "centre=west, bmi > 26=True"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"stage": 4}, "'4' in row 0, which the fit has not seen"),
        ({"sex": "other"}, "Use one of 'female' and 'male'"),
        ({"smoker": 2}, "has not seen"),
        ({"crp": np.nan}, "'crp' is missing in row 0"),
        ({"sex": None}, "'sex' is missing"),
        ({"crp": 0}, "not finite"),
        ({"age": np.inf}, "not finite"),
        ({"age": "old"}, "held numbers"),
    ],
)
def test_a_new_row_that_cannot_be_encoded_is_refused(change, message, encoding):
    with pytest.raises(DataError, match=message):
        encoding.design(ROW | change)


def test_strata_are_needed_only_for_strata(encoding):
    row = {name: ROW[name] for name in ROW if name != "centre"}
    assert encoding.design(row).shape == (1, 6)
    with pytest.raises(DataError, match="no column 'centre'"):
        encoding.strata(row)


def test_an_unseen_combination_of_strata_is_refused(table):
    table = table[(table.sex == "male") | (table.centre != "west")]
    encoding = prepare("Surv(time, event) ~ crp + strata(sex, centre)", table).encoding
    with pytest.raises(DataError, match="not seen the stratum of row 1"):
        encoding.strata({"sex": ["male", "female"], "centre": "west"})


def test_yes_alone_is_still_one_level_of_three(table):
    table["drinks"] = table.stage.map({1: "no", 2: "former", 3: "yes"})
    encoding = prepare("Surv(time, event) ~ crp + drinks", table).encoding
    np.testing.assert_array_equal(encoding.design({"crp": 2, "drinks": "yes"}), [[2, 0, 1]])


@pytest.mark.parametrize("given", [["low", "High"], [1, 5]])
def test_new_rows_may_give_a_value_label_or_its_code(given, table, tmp_path):
    table["dose"] = 4 * table.smoker + 1
    labels = {"dose": {1: "Low", 5: "High"}}
    table[["time", "event", "crp", "dose"]].to_stata(tmp_path / "a.dta", value_labels=labels)
    encoding = prepare("Surv(time, event) ~ dose + I(crp * dose)", tmp_path / "a.dta").encoding
    np.testing.assert_array_equal(encoding.design({"crp": 2, "dose": given}), [[0, 2], [1, 10]])


def test_extrapolating_a_b_spline_is_warned_of(table):
    encoding = prepare("Surv(time, event) ~ crp + bs(age, df=4)", table).encoding
    with pytest.warns(DataWarning, match="outside its spline's range"):
        encoding.design({"crp": 1, "age": 95})


def test_other_python_encodes_new_rows_until_it_is_saved(table):
    encoding = prepare("Surv(time, event) ~ crp + pd.cut(age, [0, 50, 65, 99])", table).encoding
    rows = {"crp": 1, "age": [45, 70]}
    np.testing.assert_array_equal(encoding.design(rows), [[1, 0, 0], [1, 0, 1]])
    loaded = Encoding.from_json(encoding.to_json())
    assert loaded.terms == encoding.terms
    with pytest.raises(DataError, match="a saved fit runs no Python"):
        loaded.design(rows)


@pytest.mark.parametrize("term", ["pd.qcut(age, 3, labels=False)", "I(age.rank())"])
def test_code_that_looks_across_rows_is_not_repeated_on_new_rows(term, table):
    encoding = prepare(f"Surv(time, event) ~ crp + {term}", table).encoding
    with pytest.raises(DataError, match="depends on other rows"):
        encoding.design(table.dropna())


@pytest.mark.parametrize(
    "change",
    [
        {"terms": {"x": ["load", ["variable", 0]]}},
        {"terms": {"x": ["log", ["variable", 0], ["variable", 1]]}},
        {"terms": {"x": "__import__('os')"}},
        {"terms": {"x": ["variable", 99]}},
        {"variables": [{"name": "x", "kind": "number", "computed": True, "code": "1"}]},
        {"version": 3},
        {"windows": []},
        {"strata": None},
    ],
)
def test_stored_text_is_never_run(change, encoding):
    with pytest.raises(DataError, match="cannot be read"):
        Encoding.from_json(json.dumps(json.loads(encoding.to_json()) | change))


def test_the_stored_form_holds_no_participants_values(table):
    stored = []
    encoding = prepare(FORMULA + " + poly(fish, 2) + alr(ldl)", table).encoding
    json.loads(encoding.to_json(), parse_float=lambda text: stored.append(float(text)))
    assert stored
    assert not np.isin(table[["time", "crp", "ldl", "age", "bmi", "fish"]], stored).any()


def test_version_one_stays_readable():
    stored = """{"version": 1,
      "terms": {"alr(a)": ["variable", 0], "g[T.y]": ["equal", ["variable", 1], 1.0]},
      "term_groups": {"alr(a)": ["alr(a)"], "g": ["g[T.y]"]},
      "variables": [{"name": "alr(a)", "kind": "number", "labels": [], "codes": [], "computed": false},
                    {"name": "g", "kind": "factor", "labels": ["x", "y"], "codes": [], "computed": false}],
      "guards": [{"name": "g", "expression": ["variable", 1], "levels": [0.0, 1.0], "bounds": []}],
      "strata": {"names": [], "expressions": [], "keys": [[]], "labels": ["all"]},
      "compositions": [{"parts": ["a"], "total": 100.0, "zero": 0.005, "scales": [0.5]}],
      "time_origin": null, "time_unit": null}"""
    design = Encoding.from_json(stored).design({"a": 20, "g": "y"})
    np.testing.assert_allclose(design, [[2 * np.log(20 / 80), 1]])
