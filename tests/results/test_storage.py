import json
import os
from pathlib import Path

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayescc_jax as bcc
from bayescc_jax.results import storage
from tests.tables import cut_follow_up

CHECKS = (
    "check_imputation",
    "check_auxiliary",
    "check_proportional_hazards",
    "check_prior",
    "check_censoring",
    "check_linearity",
)
VERSION_1 = Path(__file__).with_name("version_1.nc")


@pytest.fixture(scope="module")
def saved(fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.nc"
    fit.save(path)
    return path


@pytest.fixture
def copy(tmp_path):
    path = tmp_path / "copy.nc"
    path.write_bytes(VERSION_1.read_bytes())
    return path


@pytest.mark.parametrize("name", ["fit", "full_fit", "shares_fit"])
def test_a_loaded_fit_is_the_original_even_when_saved_again(name, request, tmp_path):
    original = request.getfixturevalue(name)
    original.save(tmp_path / "once.nc")
    bcc.load(tmp_path / "once.nc").save(tmp_path / "twice.nc")
    loaded = bcc.load(str(tmp_path / "twice.nc"))
    assert (repr(loaded), loaded._repr_html_()) == (repr(original), original._repr_html_())
    assert loaded.summary().equals(original.summary())
    np.testing.assert_equal(loaded.diagnostics, original.diagnostics)
    row = {"biomarker": 1, "age": 60, "smoker": 1, "habit": "never", "centre": 2, "$a_$ <b>": 9, "n/6": 20}
    np.testing.assert_array_equal(loaded.survival(row, [3, 9], 1), original.survival(row, [3, 9], 1))
    xr.testing.assert_equal(loaded.imputation_parameters(), original.imputation_parameters())
    for check in CHECKS:
        ours, theirs = getattr(loaded, check)(), getattr(original, check)()
        pd.testing.assert_frame_equal(ours.table, theirs.table, check_exact=True)
        assert (ours.verdict, ours.views) == (theirs.verdict, theirs.views)


def test_arviz_opens_the_file(saved, fit):
    np.testing.assert_array_equal(
        az.from_netcdf(saved)["posterior"]["beta"].sel(term="age"), fit.beta[..., 1]
    )


def test_no_participants_covariate_is_in_the_file_unless_asked(saved, fit, study, tmp_path):
    def found_in(path):
        content, values = (
            path.read_bytes(),
            study[["biomarker", "age", "diet"]].dropna().to_numpy()[:15].ravel(),
        )
        return [each.tobytes() in content or repr(float(each)).encode() in content for each in values]

    fit.save(tmp_path / "with_data.nc", include_data=True)
    assert all(found_in(tmp_path / "with_data.nc"))
    assert not any(found_in(saved))
    bcc.load(tmp_path / "with_data.nc").save(tmp_path / "stripped.nc")
    assert not any(found_in(tmp_path / "stripped.nc"))


def test_what_needs_the_data_is_refused_after_loading(saved, tmp_path):
    loaded = bcc.load(saved)
    with pytest.raises(bcc.DataError, match="neither its data nor its chains"):
        loaded.completed_cohorts(1)
    with pytest.raises(bcc.DataError, match="saved without its data"):
        loaded.save(tmp_path / "fit.nc", include_data=True)


def test_a_file_is_replaced_only_on_request(fit, copy):
    with pytest.raises(bcc.DataError, match="overwrite=True"):
        fit.save(copy)
    assert copy.read_bytes() == VERSION_1.read_bytes()
    fit.save(copy, overwrite=True)
    assert bcc.load(copy).terms == fit.terms


def test_a_failed_write_leaves_the_old_file_and_nothing_else(fit, copy, monkeypatch):
    def fail(descriptor):
        raise OSError(28, "full")

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(bcc.DataError, match="No space left"):
        fit.save(copy, overwrite=True)
    assert list(copy.parent.iterdir()) == [copy]
    assert copy.read_bytes() == VERSION_1.read_bytes()


@pytest.mark.parametrize(("name", "message"), [(".", "is a folder"), ("absent/fit.nc", "does not exist")])
def test_a_place_that_cannot_hold_the_file_is_refused(fit, tmp_path, name, message):
    with pytest.raises(bcc.DataError, match=message):
        fit.save(tmp_path / name, overwrite=True)


@pytest.mark.parametrize("length", [0, 5, 100, 20_000, -1])
def test_a_truncated_file_is_refused(copy, length):
    copy.write_bytes(copy.read_bytes()[:length])
    with pytest.raises(bcc.DataError, match="truncated"):
        bcc.load(copy)


def test_one_changed_draw_is_noticed(copy):
    with h5py.File(copy, "r+") as file:
        file["posterior/beta"][0, 0, 0] += 1e-9
    with pytest.raises(bcc.DataError, match="damaged"):
        bcc.load(copy)


def test_other_files_are_refused_for_what_they_are(copy, tmp_path):
    (tmp_path / "table.csv").write_text("time,event\n1,0\n")
    xr.Dataset({"x": ("row", [1.0])}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    with h5py.File(copy, "r+") as file:
        file.attrs["format_version"] = storage.FORMAT_VERSION + 1
    messages = {
        "table.csv": "not a saved",
        "other.nc": "not a saved",
        "none.nc": "Cannot read",
        copy.name: "newer",
    }
    for name, message in messages.items():
        with pytest.raises(bcc.DataError, match=message):
            bcc.load(tmp_path / name)


def test_a_stored_transform_outside_the_known_list_is_refused(copy):
    with xr.open_datatree(copy, engine="h5netcdf") as tree:
        groups = {name: group.to_dataset().load() for name, group in tree.children.items()}
        record = json.loads(tree.attrs["record"])
    encoding = json.loads(record["encoding"])
    encoding["terms"]["age"] = ["load", ["variable", 0]]
    text = json.dumps(record | {"encoding": json.dumps(encoding)})
    with h5py.File(copy, "r+") as file:
        file.attrs.update(record=text, sha256=storage._digest(text, groups))
    with pytest.raises(bcc.DataError, match="unknown expression"):
        bcc.load(copy)


def test_a_version_1_file_gives_the_results_that_it_gave_when_written():
    # It was fitted to a simulated cohort. Never write it again: it stands for the files that users hold.
    expected, loaded = json.loads(VERSION_1.with_suffix(".json").read_text()), bcc.load(VERSION_1)
    np.testing.assert_allclose(loaded.summary()["mean"], expected["mean"], rtol=1e-12)
    risk = loaded.risk(expected["rows"], expected["times"], expected["start"])
    np.testing.assert_allclose(risk[["mean", "lower", "upper"]], expected["risk"], rtol=1e-9)
    assert loaded.check_imputation().verdict == expected["verdict"]
    assert "Prentice" in repr(loaded)


def test_a_version_1_file_says_what_it_was_saved_without(tmp_path):
    loaded = bcc.load(VERSION_1)
    loaded.save(tmp_path / "again.nc")
    for fit in (loaded, bcc.load(tmp_path / "again.nc")):
        for ask, name in [(fit.check_censoring, "check of censoring"), (fit.concordance, "concordance")]:
            with pytest.raises(bcc.DataError, match=f"saved without its {name}"):
                ask()
        assert fit.test("age")["df"].item() == 1
        assert repr(fit).count("Unchecked") == 1


def test_spells_causes_periods_limits_and_a_papers_tables_are_saved(quick, cohort, tmp_path):
    table = bcc.sample_case_cohort(cohort[:1000], "marker", size=300)
    table = cut_follow_up(table, np.random.default_rng(0), once=["marker"], ends=("event", "died"))
    formula = "Surv(entry, time, event) ~ marker:period(5) + quantiles(age, 3) * sex"
    fit = quick(formula, table, id="id", competing="died", below_limit={"marker": 0.5}, draws=200)
    row = {"marker": 2, "age": 60, "sex": "F"}
    questions = [
        lambda fit: fit.summary("died"),
        lambda fit: fit.risk(row, [3, 8], cause="died"),
        lambda fit: fit.baseline_hazard(8, centred=True),
        lambda fit: fit.dose_response("marker"),
        lambda fit: fit.subgroups("sex", "age"),
        lambda fit: fit.concordance("marker"),
        lambda fit: fit.calibration(4),
        bcc.Fit.quantile_table,
        bcc.Fit.characteristics,
    ]
    answers = [ask(fit) for ask in questions]
    fit.save(tmp_path / "fit.nc", include_data=True)
    loaded = bcc.load(tmp_path / "fit.nc")
    for ask, answer in zip(questions, answers, strict=True):
        pd.testing.assert_frame_equal(ask(loaded), answer)
    assert repr(loaded) == repr(fit)
    assert f"1,000 people, {len(table):,} rows of follow-up" in repr(fit)
    assert answers[-1].loc["People"].tolist()[::2] == [str(table["event"].sum()), "1,000"]
    with xr.open_datatree(tmp_path / "fit.nc", engine="h5netcdf") as tree:
        assert tree["constant_data"].sizes["person"] == 1000 == len(np.unique(tree["constant_data"]["owner"]))
    completed = fit.completed_cohorts(1)[0]
    assert (completed.groupby("id")["marker"].nunique(dropna=False) == 1).all()
    assert (completed["marker"][table["marker"] <= 0.5] <= 0.5).all()
    assert completed["marker"][table["marker"] > 0.5].equals(table["marker"][table["marker"] > 0.5])


def test_a_folder_stands_for_the_fit_in_it(fit, saved, tmp_path):
    with pytest.raises(bcc.DataError, match=r"Cannot read .*fit\.nc"):
        bcc.load(tmp_path)
    (tmp_path / "fit.nc").write_bytes(saved.read_bytes())
    np.testing.assert_array_equal(bcc.load(tmp_path).beta, fit.beta)
