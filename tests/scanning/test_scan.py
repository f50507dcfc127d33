import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import bayescc_jax as bcc
from bayescc_jax import scan
from bayescc_jax.cli import main
from bayescc_jax.scanning import estimates, mode
from benchmarks.scan import panel
from tests.studies import small_study
from tests.tables import cut_follow_up

FORMULA = "Surv(time, event) ~ per_sd(marker) + age"


@pytest.fixture(scope="module")
def study():
    table, _ = panel(3000, 4, 2, effects={"biomarker": 0.7, "age": 0.05})
    return table


def assert_agree(found, expected, distance):
    assert (np.abs(found["mean"].to_numpy() - expected["mean"]) < distance * expected["sd"]).all()
    np.testing.assert_allclose(found["sd"], expected["sd"], rtol=distance)


def test_estimates_agree_with_fits():
    found = scan("Surv(time, event) ~ marker + w", small_study(), ["z"]).summary()
    fitted = bcc.fit("Surv(time, event) ~ z + w", small_study()).summary()
    assert list(found)[: fitted.shape[1]] == list(fitted)
    assert list(found.index) == [("z", "marker")]
    assert found["route"].iloc[0] == "mode"
    assert_agree(found, fitted.loc[["z"]], 0.1)


@pytest.mark.parametrize(
    "terms", ["marker", "quantiles(marker, 3) + age", "marker * smoker", "marker:period(5) + age"]
)
@pytest.mark.filterwarnings("ignore:No covariate is missing")
def test_a_marker_without_gaps_gets_the_cox_fit(study, terms):
    formula = f"Surv(time, event) ~ {terms}"
    found = scan(formula, study, ["biomarker"]).summary().loc["biomarker"]
    cox = bcc.weighted_cox(
        formula, study.assign(marker=study["biomarker"]), None, "full", ties="breslow"
    ).summary()
    # The prior pulls a little, and a mean is not quite a mode.
    assert_agree(found, cox.loc[found.index].rename(columns={"coef": "mean", "se": "sd"}), 0.35)


def test_stand_ins_give_the_answer_of_everyone(study, monkeypatch):
    few = scan(FORMULA, study, ["m0", "m3"], auxiliary="diet").summary()
    monkeypatch.setattr(mode, "_FEWEST_STAND_INS", len(study))
    assert_agree(few, scan(FORMULA, study, ["m0", "m3"], auxiliary="diet").summary(), 0.02)


def test_each_marker_has_its_own_scale_whichever_others_are_scanned(study):
    data = study.assign(large=1e4 + 50 * study["m0"])
    together = scan(FORMULA, data, ["m1", "large"], subcohort="subcohort").summary()
    alone = scan(FORMULA, data[::-1], ["m0"], subcohort="subcohort").summary()
    assert_agree(together.loc["large"], alone, 0.01)


def test_cutting_follow_up_changes_nothing(study):
    whole = study.assign(entry=0.0, died=(1 - study["event"]) * (study["time"] < 9))
    cut = cut_follow_up(whole, np.random.default_rng(0), once=["m0", "m1"], ends=["event", "died"])
    formula = "Surv(entry, time, event) ~ marker:period(5) + age"
    options = {"competing": "died", "below_limit": {"m1": -0.5}}
    found = scan(formula, cut, ["m0", "m1"], id="id", **options).summary()
    assert (found["route"] == "mode").all()
    assert_agree(found, scan(formula, whole, ["m0", "m1"], **options).summary(), 0.01)


def test_limits_may_be_numbers_flags_or_text(study):
    low = study["m0"] <= 0
    values = study["m0"].clip(lower=0)
    data = study.assign(flagged=values, low=low, text=values.astype(object).where(~low, "<0"))
    found = scan(FORMULA, data, ["m0", "flagged", "text"], below_limit={"m0": 0, "flagged": "low"}).summary()
    assert_agree(found[1:], found.iloc[[0, 0]], 1e-6)


def test_null_p_values_are_uniform_and_q_is_benjamini_and_hochbergs():
    table, names = panel(2000, 120, 0, rate=0.004)
    found = scan(FORMULA, table, names, subcohort="subcohort").summary()
    assert stats.kstest(found["p"], "uniform").pvalue > 0.001
    assert found["misfit"].mean() < 0.05
    ordered = found.sort_values("p", ascending=False)
    np.testing.assert_allclose(ordered["q"], (ordered["p"] * 120 / np.arange(120, 0, -1)).cummin())


def test_a_skewed_marker_is_flagged_unless_it_is_logged(study):
    data = study.assign(skewed=np.exp(study["m3"]))
    assert scan(FORMULA, data, ["m3", "skewed"]).summary()["misfit"].tolist() == [False, True]
    logged = scan("Surv(time, event) ~ per_sd(np.log(marker)) + age", data, ["skewed"]).summary()
    assert not logged["misfit"].any()
    assert_agree(logged, scan(FORMULA, data, ["m3"]).summary(), 1e-6)


def test_a_marker_that_fails_gets_its_reason(study):
    bad = {
        "empty": (np.nan, "never measured"),
        "constant": (0 * study["m0"], "constant"),
        "no cases": (study["m0"].where(study["event"] == 0), "missing for all"),
        "copy": (study["age"] + 0 * study["m0"], "collinear"),
        "infinite": (study["m0"].where(study["m0"].fillna(0) < 2, np.inf), "inf"),
    }
    data = study.assign(**{name: values for name, (values, _) in bad.items()})
    with pytest.warns(bcc.ConvergenceWarning, match="7 of 8 markers could not be fitted"):
        result = scan(FORMULA, data, [*bad, "absent", "time", "m0"])
    found = result.summary().droplevel("term")
    assert found["converged"].tolist() == [False] * 7 + [True]
    assert found[["mean", "p", "q"]][:7].isna().all(axis=None)
    for name, (_, reason) in (bad | {"absent": (None, "no column"), "time": (None, "another part")}).items():
        assert reason in found.loc[name, "reason"]
    assert "could not be fitted" in str(result)


def test_a_placeholder_in_one_marker_is_doubted(study):
    with pytest.warns(bcc.DataWarning, match="'filled'.*not measured"):
        scan(
            FORMULA, study.assign(filled=study["m3"].fillna(0)), ["m0", "m1", "filled"], subcohort="subcohort"
        )


@pytest.mark.parametrize(
    ("formula", "markers", "message"),
    [
        ("Surv(time, event) ~ m0 + age", ["m0"], "stands in it for each marker"),
        (FORMULA, [], "is empty"),
        (FORMULA, ["absent"], "no column 'absent'"),
        (f"{FORMULA} + height", ["m0", "m1"], "no column 'height'"),
    ],
)
def test_a_fault_of_the_design_stops_the_scan(study, formula, markers, message):
    with pytest.raises(bcc.DataError, match=message):
        scan(formula, study, markers)


@pytest.mark.parametrize(
    "options", [{"prior": "wide"}, {"imputation": "mice"}, {"robust": True, "imputation": "flexible"}]
)
def test_a_setting_that_no_marker_could_take_stops_the_scan(study, options):
    with pytest.raises(bcc.DataError, match=next(iter(options))):
        scan(FORMULA, study, ["m0"], **options)


def test_robust_estimates_are_those_of_fit(study):
    found = scan(FORMULA, study, ["m0"], robust=True).summary()
    fitted = bcc.fit(FORMULA, study.assign(marker=study["m0"]), robust=True).summary()
    assert_agree(found, fitted[:1], 0.1)


def test_a_second_expensive_column_is_left_to_fit(study, monkeypatch):
    calls = []

    def refuse(**arguments):
        calls.append(arguments)
        raise bcc.DataError("Reached fit.")

    monkeypatch.setattr(estimates, "fit", refuse)
    with pytest.warns(bcc.ConvergenceWarning, match="Reached fit"):
        scan(f"{FORMULA} + m1", study, ["m0"])
    assert calls[0]["expensive"] == ["marker", "m1"]
    np.testing.assert_array_equal(calls[0]["data"]["marker"], study["m0"])


def test_a_killed_scan_resumes_and_refits_only_what_changed(study, tmp_path, monkeypatch):
    path, names = tmp_path / "scan.jsonl", ["m0", "m1", "m2", "m3"]
    scan(FORMULA, study, names[:3], checkpoint=path)
    path.write_bytes(path.read_bytes()[:-40])
    changed = study.assign(m1=-study["m1"])
    expected, fitted, rows = scan(FORMULA, changed, names).summary(), [], estimates.Scanner.rows
    monkeypatch.setattr(estimates.Scanner, "rows", lambda self, name: fitted.append(name) or rows(self, name))
    for _ in range(2):
        pd.testing.assert_frame_equal(scan(FORMULA, changed, names, checkpoint=path).summary(), expected)
    assert fitted == ["m1", "m2", "m3"]
    with pytest.raises(bcc.DataError, match="another cohort, formula or settings"):
        scan(FORMULA, study.assign(age=study["age"] ** 2), names, checkpoint=path)


def test_another_file_is_never_taken_for_a_checkpoint(study, tmp_path):
    (path := tmp_path / "notes.json").write_text(json.dumps({"kind": "notes"}))
    with pytest.raises(bcc.DataError, match="not a scan's checkpoint"):
        scan(FORMULA, study, ["m0"], checkpoint=path)


def test_the_volcano_has_each_marker_and_names_the_discoveries(study):
    result = scan(
        FORMULA, study.assign(**{"$m_0": study["biomarker"] + 0 * study["m0"]}), ["$m_0", "m2", "m3"]
    )
    ax, table = result.plot_volcano(ax=Figure().subplots()), result.summary()
    points = np.vstack([each.get_offsets() for each in ax.collections])
    np.testing.assert_allclose(np.sort(points[:, 1]), np.sort(-np.log10(table["p"])))
    assert [text.get_text() for text in ax.texts] == ["$m_0"]
    ax.figure.canvas.draw()


def test_the_command_writes_every_marker(study, tmp_path, capsys):
    study.assign(**{"=bad": np.nan}).to_csv(tmp_path / "cohort.csv", index=False)
    (tmp_path / "more.txt").write_text("=bad\n")
    command = ["scan", str(tmp_path / "cohort.csv"), "--formula", FORMULA, "--markers", "m?", "--no-cache"]
    more = ["--markers-file", str(tmp_path / "more.txt"), "--out", str(tmp_path / "out"), "--format", "json"]
    assert main(command + more) == 3
    printed, written = json.loads(capsys.readouterr().out), pd.read_csv(tmp_path / "out" / "summary.csv")
    assert [row["marker"] for row in printed["terms"]] == ["m0", "m1", "m2", "m3", "=bad"]
    assert written["marker"].iloc[-1] == "'=bad"
    np.testing.assert_allclose(written["q"][:4], scan(FORMULA, study, written["marker"][:4]).summary()["q"])
    assert (tmp_path / "out" / "volcano.png").stat().st_size
