import runpy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from bayescc_jax.errors import DataError, DataWarning
from bayescc_jax.formula.compositions import log_ratios
from bayescc_jax.formula.encoding import Encoding
from bayescc_jax.study.study import prepare

pytestmark = pytest.mark.filterwarnings("error::bayescc_jax.errors.DataWarning")
PARTS = ["C15:0", "C16:0"]
FORMULA = "Surv(time, event) ~ alr(`C15:0`, `C16:0`) + age"


@pytest.fixture
def shares(table):
    table["C15:0"], table["C16:0"] = (table.crp / 4).round(2), (10 * table.ldl).round(2)
    table.loc[table.crp.first_valid_index(), "C15:0"] = 0
    return table


def by_hand(table, parts, reference):
    ratios = np.log(table[parts].replace(0, 0.005).div(100 - table[parts].sum(axis=1, skipna=False), axis=0))
    return ratios / ratios[reference].std()


def test_log_ratios_follow_the_paper(shares):
    expected = by_hand(shares, PARTS, shares.subcohort == 1)
    pd.testing.assert_frame_equal(log_ratios(shares, PARTS, subcohort="subcohort"), expected)
    study = prepare(FORMULA, shares, subcohort="subcohort")
    assert study.expensive == study.cohort.terms[:2] == ("alr(C15:0)", "alr(C16:0)")
    np.testing.assert_allclose(study.cohort.measurements.values, expected)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_cell_with_more_decimals_leaves_the_replacement_for_zeros_alone(shares, dtype):
    shares.loc[shares.crp.last_valid_index(), "C16:0"] += 0.001234
    assert log_ratios(shares[PARTS].astype(dtype), PARTS).attrs["composition"]["zero"] == 0.005


def test_three_decimals_are_seen_in_single_precision(shares):
    table = pd.DataFrame({"a": shares["C15:0"], "b": (20 * shares.ldl).round(3)}).astype("float32")
    assert log_ratios(table, ["a", "b"]).attrs["composition"]["zero"] == 0.0005


def test_without_a_subcohort_the_non_cases_set_the_scale(shares):
    values = prepare(FORMULA, shares, expensive=PARTS).cohort.measurements.values
    np.testing.assert_allclose(values, by_hand(shares, PARTS, shares.event == 0))


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_proportions_give_the_same_log_ratios_as_percentages(dtype, shares):
    found = log_ratios((shares[PARTS] / 100).astype(dtype), PARTS, total=1)
    np.testing.assert_allclose(found, log_ratios(shares, PARTS), rtol=100 * np.finfo(dtype).eps)


def test_shares_that_could_be_small_percentages_are_not_guessed_silently(shares):
    with pytest.warns(DataWarning, match="read as proportions"):
        log_ratios(shares[PARTS] / 100, PARTS)
    with pytest.raises(DataError, match="total=100 or total=1"):
        log_ratios(shares[PARTS] / 33, PARTS)


def test_new_rows_give_raw_shares_and_are_transformed_alike(shares):
    study, fitted = (
        prepare(FORMULA, shares, subcohort="subcohort"),
        log_ratios(shares, PARTS, subcohort="subcohort"),
    )
    rows = shares.dropna()[:2]
    np.testing.assert_allclose(log_ratios(rows, PARTS, like=fitted), fitted.loc[rows.index])
    design = Encoding.from_json(study.encoding.to_json()).design(rows[[*PARTS, "age"]])
    np.testing.assert_allclose(design[:, :2], fitted.loc[rows.index])
    with pytest.raises(DataError, match="New rows need every part"):
        study.encoding.design(shares)


def test_a_row_with_some_parts_counts_as_unmeasured_and_is_reported(shares):
    row = shares.crp.last_valid_index()
    shares.loc[row, "C15:0"] = np.nan
    with pytest.warns(DataWarning, match=f"Only some of the parts.*row {row}"):
        study = prepare(FORMULA, shares)
    assert np.isnan(study.cohort.measurements.values[row]).all()


@pytest.mark.parametrize(("value", "message"), [(-0.1, "'C16:0' is negative in row"), (100, "no remainder")])
def test_impossible_shares_are_refused(value, message, shares):
    shares.loc[shares.crp.first_valid_index(), "C16:0"] = value
    with pytest.raises(DataError, match=message):
        prepare(FORMULA, shares)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("alr(crp, ldl) + crp", "outside alr"),
        ("alr(crp, ldl) + alr(crp)", "two different"),
        ("alr(crp, crp)", "once each"),
        ("alr(crp + 1)", "must list columns"),
        ("alr(crp, sum=1)", "options of alr"),
        ("alr(crp, total=-1)", "positive number"),
        ("np.exp(alr(crp))", "inside another function"),
    ],
)
def test_a_misused_composition_is_refused(terms, message, table):
    with pytest.raises(DataError, match=message):
        prepare(f"Surv(time, event) ~ {terms}", table)


def test_the_raw_fatty_acid_cohort_gives_the_reference_log_ratios(shared):
    generator = runpy.run_path(str(shared / "data" / "make_epic_like.py"))
    parts = ", ".join(f"`{acid}`" for acid in generator["ACIDS"])
    study = prepare(
        f"Surv(days, diabetes) ~ alr({parts}) + sex + age + waist + bmi + activity",
        generator["simulate"](),
        auxiliary=[f"np.log1p({food})" for food in generator["DIET"]],
        subcohort="subcohort",
    )
    reference = pd.read_csv(shared / "reference" / "epic_like.csv")
    np.testing.assert_allclose(study.cohort.measurements.values, reference.iloc[:, :9], rtol=1e-7)


def test_the_papers_rise_in_stearic_acid_has_a_hazard_ratio_of_1_10_with_its_rounding(table):
    acids = ["C15:0", "C17:0", "C14:0", "C16:0", "C18:0", "C20:0", "C22:0", "C23:0", "C24:0"]
    means = dict(zip(acids, [0.25, 0.43, 0.39, 30.12, 13.97, 0.16, 0.29, 0.14, 0.24], strict=True))
    sds = np.array([0.27, 0.26, 0.26, 0.07, 0.11, 0.31, 0.24, 0.70, 0.26])
    ratios = np.array([0.97, 0.86, 1.18, 1.39, 0.99, 0.91, 1.11, 0.99, 0.78])
    noise = np.random.default_rng(0).uniform(0.9, 1.1, (len(table), 9))
    table[acids] = np.where(table[["crp"]].isna(), np.nan, noise * list(means.values()))
    encoding = prepare(f"Surv(time, event) ~ alr(`{'`, `'.join(acids)}`)", table).encoding
    encoding = replace(encoding, compositions=(replace(encoding.compositions[0], scales=tuple(sds)),))

    (change,) = encoding.design(means | {"C18:0": means["C18:0"] + 1.32}) - encoding.design(means)
    others = np.array(acids) != "C18:0"
    np.testing.assert_allclose((change * sds)[others], np.log(54.01 / 52.69))
    # The paper leaves out C18:0's own factor, and rounds the shift of the others to 0.025.
    assert (ratios ** ((change * sds).round(3) / sds))[others].prod() == pytest.approx(1.10, abs=0.005)
    assert (ratios**change)[others].prod() == pytest.approx(1.099, abs=0.0005)
    own = np.log(15.29 / 13.97) * np.log(0.99) / 0.11
    expected = np.exp(np.log(54.01 / 52.69) * np.sum(np.log(ratios) / sds) + own)
    assert (ratios**change).prod() == pytest.approx(expected)
    assert round(expected, 3) == 1.087
