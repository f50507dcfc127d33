"""Input that other programs write, which must be read rightly or refused for the right reason."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import bayescc_jax as bcc
from bayescc_jax.errors import DataError
from bayescc_jax.study.study import prepare
from tests import layouts

pytestmark = pytest.mark.filterwarnings("error::bayescc_jax.errors.DataWarning")
FORMULA = "Surv(start, time, event) ~ x + w"
LABELS = {0: "sub-member with no failure", 1: "sub-member who failed", 2: "non subcohort cases"}


@pytest.fixture
def sample():
    rng = np.random.default_rng(0)
    return layouts.case_cohort(layouts.cohort(rng, rows=1000), rng, fraction=0.2)


@pytest.mark.parametrize("stray", ["MALE", "Male.", "\uff4d\uff41\uff4c\uff45"])
@pytest.mark.parametrize("rows", ["event == 1", "event == 0 and subcohort == 1", "x != x"])
@pytest.mark.parametrize("dtype", [object, "category"])
def test_a_stray_spelling_is_named_whichever_row_it_is_in(sample, stray, rows, dtype):
    row = sample.query(rows).index[0]
    sex = pd.Series(np.where(sample.id % 2, "male", "female")).mask(sample.index == row, stray)
    with pytest.raises(DataError, match=f"'{stray}' in row {row}, beside 'male'"):
        bcc.weighted_cox(f"{FORMULA} + x:sex", sample.assign(sex=sex.astype(dtype)))


def test_a_rare_genotype_is_no_stray_spelling(sample):
    genotype = np.where(sample.id % 40 == 0, "aa", np.where(sample.id % 4 == 0, "Aa", "AA"))
    with pytest.warns(bcc.DataWarning, match="kept apart"):
        assert len(prepare(f"{FORMULA} + genotype", sample.assign(genotype=genotype)).cohort.terms) == 4


@pytest.mark.parametrize("shift", [5, 100])
def test_the_origin_of_time_is_only_a_label_with_late_entry(sample, shift):
    moved = sample.assign(start=sample.start - shift, time=sample.time - shift)
    expected = bcc.weighted_cox(FORMULA, sample).summary()
    pd.testing.assert_frame_equal(bcc.weighted_cox(FORMULA, moved).summary(), expected)
    with pytest.raises(DataError, match=r"negative in .* Surv\(entry, time, event\)"):
        prepare("Surv(time, event) ~ x", moved)


@pytest.mark.parametrize("form", ["codes", "labels", "file", "renamed"])
def test_the_output_of_stcascoh_gives_prentices_estimate(sample, form, tmp_path):
    table = layouts.barlow(sample).dropna()
    codes = np.where(table.subcohort == 1, table.groupby("id").event.transform("max"), 2)
    data, name = table.drop(columns="subcohort").assign(_subco=codes), "_subco"
    if form == "labels":
        data = data.assign(_subco=data["_subco"].map(LABELS).astype("category"))
    elif form == "file":
        pyreadstat.write_dta(data, data := tmp_path / "sample.dta", variable_value_labels={name: LABELS})
    elif form == "renamed":
        data, name = data.rename(columns={name: "drawn"}), "drawn < 2"
        with pytest.raises(DataError, match=f'stcascoh, write subcohort="{name}"'):
            bcc.weighted_cox(FORMULA, data, "drawn", cohort_size=len(sample))
    found = bcc.weighted_cox(FORMULA, data, name, cohort_size=len(sample))
    np.testing.assert_allclose(found.coef, bcc.weighted_cox(FORMULA, sample).coef, rtol=1e-6)


@pytest.mark.parametrize("text", ["<0.21", "< 0.21", "\u22640.21", "<=0.21", "<0,21", "\uff1c0.21", "<LOD"])
@pytest.mark.parametrize("form", ["frame", "csv", "commas", "xlsx"])
def test_text_below_a_limit_is_known_only_to_be_that_low(sample, text, form, tmp_path):
    exact = np.exp(sample.x).round(3)
    low = (exact <= 0.21).to_numpy()
    data = table = sample.assign(x=exact.astype(object).mask(low, text))
    if form == "xlsx":
        table.to_excel(data := tmp_path / "cohort.xlsx", index=False)
    elif form != "frame":
        written = table.to_csv(sep=";", index=False)
        (data := tmp_path / "cohort.csv").write_text(
            written.replace(".", ",") if form == "commas" else written, "utf-8"
        )
    options = {"below_limit": {"x": 0.21}} if text == "<LOD" else {}
    measurements = prepare(FORMULA, data, **options).cohort.measurements
    np.testing.assert_array_equal(measurements.limits[:, 0], np.where(low, 0.21, np.nan))
    np.testing.assert_array_equal(measurements.values[:, 0], exact.mask(low))


def test_text_below_a_limit_is_refused_where_it_cannot_be_used(sample):
    def with_cells(name, *cells):
        return sample.assign(**{name: [*cells, *sample[name][len(cells) :]]})

    with pytest.raises(DataError, match=r"'<LOD' in row 0, which does not say .* below_limit="):
        prepare(FORMULA, with_cells("x", "<LOD"))
    with pytest.raises(DataError, match=r"'<0.2' in row 0.* only in an expensive column"):
        prepare(FORMULA, with_cells("w", "<0.2"), expensive=["x"])
    with pytest.raises(DataError, match=r"text: '>9' in row 1\."):
        prepare(FORMULA, with_cells("x", "<0.2", ">9"))
