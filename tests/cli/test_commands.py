import errno
import inspect
import io
import json
import os
import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayescc_jax as bcc
from bayescc_jax.cli import commands, main
from bayescc_jax.cli.arguments import build_parser
from bayescc_jax.fitting import fit as library_fit
from bayescc_jax.results import findings, report, report_figures
from bayescc_jax.runtime.progress import Progress
from bayescc_jax.weighted.methods import METHODS

FORMULA = "Surv(time, event) ~ biomarker + age + smoker"
MANUAL = (Path(__file__).parents[2] / "docs" / "command-line.md").read_text(encoding="utf-8")


@pytest.fixture(autouse=True)
def no_cache(monkeypatch):
    monkeypatch.setattr(commands, "configure_cache", lambda wanted: None)


@pytest.fixture(scope="module")
def study():
    """The demo's, so that all the fits here share their compiled code."""
    return bcc.sample_case_cohort(bcc.simulate_cohort(seed=0), "biomarker", fraction=0.1, seed=0)


@pytest.fixture(scope="module")
def file(study, tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "cohort.csv"
    study.to_csv(path, index=False)
    return path


@pytest.fixture(scope="module")
def fit(file):
    return bcc.fit(FORMULA, file, auxiliary=["diet"], subcohort="subcohort", seed=3)


@pytest.fixture
def run(capsys):
    def run(*arguments):
        return main(list(map(str, arguments))), *capsys.readouterr()

    return run


@pytest.fixture
def run_fit(run, file):
    common = ("--formula", FORMULA, "--auxiliary", "diet", "--subcohort", "subcohort", "--seed", 3)
    return lambda *arguments: run("fit", file, *common, *arguments)


@pytest.fixture
def calls(monkeypatch, fit):
    """The arguments of each call to `fit`, which returns at once. Reports are left empty."""
    calls = []
    monkeypatch.setattr(bcc, "fit", lambda *arguments, **named: calls.append(named) or fit)
    monkeypatch.setattr(report, "html_report", lambda *arguments: "report")
    return calls


@pytest.fixture
def no_plots(monkeypatch):
    """They take seconds, and the report's own tests draw them."""
    monkeypatch.setattr(report_figures, "_embedded", lambda figure: report_figures.Image("", 1))


def table_of(out):
    return pd.DataFrame(json.loads(out, parse_constant=pytest.fail)["terms"]).set_index("term")


def test_json_holds_the_summary_that_the_library_gives(run_fit, fit):
    status, out, err = run_fit("--format", "json")
    assert (status, err, json.loads(out)["converged"]) == (0, "", True)
    pd.testing.assert_frame_equal(table_of(out), fit.summary(), check_exact=True)


@pytest.mark.parametrize("style", ["table", "csv", "json"])
def test_every_format_reports_a_misfit_with_a_remedy_that_works(run, study, tmp_path, style):
    study.assign(biomarker=np.exp(study["biomarker"])).to_csv(file := tmp_path / "skewed.csv", index=False)
    command = ("fit", file, "--formula", FORMULA, "--auxiliary", "diet", "--format", style)
    _, out, err = run(*command)
    assert "Try --log-scale biomarker, or" in " ".join((out if style == "table" else err).split())
    if style == "csv":
        assert pd.read_csv(io.StringIO(out))["robust_mean"].notna().all()
    if style == "json":
        assert "Clear misfit" in json.loads(out)["warnings"][0]
        assert [row["term"] for row in json.loads(out)["robust_terms"]] == ["biomarker", "age", "smoker"]
        assert "misfit" not in run(*command, "--log-scale", "biomarker")[2]


@pytest.mark.usefixtures("no_plots")
def test_the_demo_finds_the_truth_and_writes_three_files(run, tmp_path):
    status, out, _ = run("demo", "--out", tmp_path / "new" / "demo")
    table = pd.read_csv(tmp_path / "new/demo/summary.csv", index_col="term")
    assert status == 0
    assert table["truth"].to_dict() == {"biomarker": 0.4, "age": 0.04, "smoker": 0.5}
    assert (abs(table["mean"] - table["truth"]) < 3 * table["sd"]).all()
    assert re.search(rf"biomarker +0\.400 +{table.loc['biomarker', 'mean']:.3f}", out)
    assert sorted(os.listdir(tmp_path / "new/demo")) == ["fit.nc", "report.html", "summary.csv"]


def test_a_saved_fit_prints_the_same_csv(run_fit, run, calls, fit, tmp_path):
    _, out, _ = run_fit("--format", "csv", "--out", tmp_path)
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(out), index_col="term"), fit.summary())
    assert (tmp_path / "summary.csv").read_text() == out
    for saved in (tmp_path, tmp_path / "fit.nc"):
        assert run("summary", saved, "--format", "csv")[:2] == (0, out)


def test_every_argument_of_fit_has_an_option(run_fit, calls):
    options = """--expensive a b --expensive c --sampling-strata s --drop-incomplete --within w --prior flat
        --B 8 --rho 0.9 --rho-gamma 0.5 --thin 2 --chains 2 --draws 50 --warmup 0 --no-progress
        --checkpoint run.npz --precision float32 --id person --competing died --competing moved
        --below-limit a=0.2 --below-limit b=b_low --sheet Main --encoding cp1250 --robust"""
    run_fit(*options.split())
    assert calls[0] == {
        "expensive": ["a", "b", "c"],
        "auxiliary": ["diet"],
        "subcohort": "subcohort",
        "sampling_strata": ["s"],
        "drop_incomplete": True,
        "id": "person",
        "competing": ["died", "moved"],
        "below_limit": {"a": 0.2, "b": "b_low"},
        "sheet": "Main",
        "encoding": "cp1250",
        "robust": True,
        "imputation": bcc.Bootstrap("w"),
        "prior": "flat",
        "sampler": bcc.PseudoMarginal(B=8, rho=0.9, rho_gamma=0.5, thin=2),
        "chains": 2,
        "draws": 50,
        "warmup": 0,
        "seed": 3,
        "progress": False,
        "checkpoint": "run.npz",
        "precision": "float32",
    }
    assert set(inspect.signature(library_fit).parameters) - set(calls[0]) == {"formula", "data", "devices"}
    run_fit("--log-scale", "a", "--sampler", "nuts")
    assert (calls[1]["imputation"], calls[1]["sampler"]) == (bcc.Regression("a"), "nuts")
    run_fit("--imputation", "flexible")
    assert calls[2]["imputation"] == "flexible"
    assert run_fit("--imputation", "flexible", "--log-scale", "a")[0] == 2


def test_the_defaults_are_those_of_the_library(run, calls, file):
    run("fit", file, "--formula", FORMULA)
    for name, value in calls[0].items():
        assert (() if value == [] else value) == inspect.signature(library_fit).parameters[name].default


def test_the_manuals_fatty_acid_command_gives_the_model_that_simulated_the_study(
    run, calls, monkeypatch, tmp_path
):
    study, models = bcc.simulate_fatty_acid_study(), []

    def stop_before_sampling(formula, data, **named):
        models.append(bcc.Model(formula, data, auxiliary=named["auxiliary"], subcohort=named["subcohort"]))
        raise KeyboardInterrupt

    monkeypatch.setattr(bcc, "fit", stop_before_sampling)
    monkeypatch.chdir(tmp_path)
    study.to_csv("acids.csv", index=False)
    command = re.search(r"bayescc (fit acids.*?)```", MANUAL, re.DOTALL)[1]
    assert run(*shlex.split(command.replace("\\\n", ""))) == (130, "", "bayescc: interrupted\n")
    assert {re.sub(r"alr\((.*)\)", r"\1", term) for term in models[0].terms} == set(study.attrs["truth"])
    assert os.listdir() == ["acids.csv"]


def press_ctrl_c(*arguments):
    raise KeyboardInterrupt


@pytest.fixture
def interrupted(monkeypatch, fit):
    """Ctrl-C comes after the first block of draws."""

    def interrupt_sampling(bar, name, *counts):
        if name == "Sampling":
            monkeypatch.setattr(Progress, "__call__", press_ctrl_c)

    monkeypatch.setattr(Progress, "stage", interrupt_sampling)


@pytest.mark.usefixtures("interrupted")
def test_after_ctrl_c_the_table_is_printed_without_waiting_for_checks(run_fit, monkeypatch):
    monkeypatch.setattr(findings.Findings, "attempt", lambda _, name: pytest.fail(f"{name} was computed"))
    status, out, _ = run_fit()
    assert status == 3
    assert re.search(r"NOT CONVERGED.*log HR.*Unchecked", out, re.DOTALL)


def test_ctrl_c_during_the_checks_still_prints_the_table(run_fit, calls, monkeypatch):
    monkeypatch.setattr(findings.Findings, "attempt", press_ctrl_c)
    status, out, _ = run_fit()
    assert status == 130
    assert re.search(r"log HR.*Converged.*Unchecked", out, re.DOTALL)


@pytest.mark.usefixtures("interrupted", "no_plots")
def test_ctrl_c_during_sampling_prints_and_writes_the_draws_so_far(run_fit, run, fit, tmp_path):
    status, out, err = run_fit("--format", "json", "--out", tmp_path)
    kept = bcc.load(tmp_path / "fit.nc").beta
    assert (status, json.loads(out)["converged"]) == (3, False)
    assert 0 < kept.shape[1] < 1000
    np.testing.assert_array_equal(kept, fit.beta[:, : kept.shape[1]])
    assert "interrupted" in err
    assert "fit.extend" not in err
    assert "NOT CONVERGED" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert run("summary", tmp_path)[0] == 3


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--expensive", "biomarkr"], "'biomarker'"),
        (["--expensive", "age"], "--drop-incomplete"),
        (["--formula", "time ~ age"], "Surv"),
        (["--prior", "agee=flat"], "Did you mean 'age'"),
        (["--chains", "0"], "chains"),
        (["--draws", "-1"], "--draws"),
        (["--rho-gamma", "nan"], "--rho-gamma"),
        (["--sampler", "nuts", "--rho", "0.5"], "--rho"),
        (["--imputation", "bootstrap", "--log-scale", "biomarker"], "--log-scale"),
        (["--checkpoint", "no/such/folder/run"], "checkpoint"),
        (["--sead", "1"], "--sead"),
    ],
)
def test_a_mistake_gets_status_2_and_a_remedy_and_leaves_no_folder(run_fit, tmp_path, arguments, words):
    status, out, err = run_fit("--out", tmp_path / "a" / "b", *arguments)
    assert (status, out) == (2, "")
    assert words in err
    assert not os.listdir(tmp_path)


def test_a_file_that_is_absent_or_is_no_fit_gets_status_2(run, file):
    assert run("fit", "absent.csv", "--formula", FORMULA)[:2] == (2, "")
    assert run("summary", "absent.nc")[:2] == run("summary", file)[:2] == (2, "")


@pytest.mark.parametrize("name", ["summary.csv", "fit.nc", "report.html"])
def test_nothing_is_fitted_or_replaced_until_overwrite_is_given(run_fit, calls, tmp_path, name):
    (tmp_path / name).write_text("precious")
    status, _, err = run_fit("--out", tmp_path)
    assert (status, calls, (tmp_path / name).read_text()) == (2, [], "precious")
    assert "--overwrite" in err
    assert run_fit("--out", tmp_path, "--overwrite")[0] == 0
    assert (tmp_path / name).read_bytes() != b"precious"


def test_a_file_as_the_folder_or_an_input_as_an_output_is_refused_before_the_fit(
    run_fit, calls, file, tmp_path
):
    assert run_fit("--out", file)[0] == run_fit("--out", file / "inside")[0] == 2
    assert run_fit("--out", tmp_path, "--overwrite", "--checkpoint", tmp_path / "fit.nc")[0] == 2
    assert not calls


def test_a_failed_report_keeps_the_fit_and_removes_the_stale_report(
    run_fit, calls, monkeypatch, fit, tmp_path
):
    monkeypatch.setattr(report, "html_report", lambda *arguments: 1 / 0)
    (tmp_path / "report.html").write_text("of an earlier fit")
    status, out, err = run_fit("--out", tmp_path, "--overwrite")
    assert (status, sorted(os.listdir(tmp_path))) == (0, ["fit.nc", "summary.csv"])
    assert "biomarker" in out
    assert "ZeroDivisionError" in err


def test_a_fit_whose_place_was_taken_meanwhile_is_kept_elsewhere(run_fit, monkeypatch, fit, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(bcc, "fit", lambda *_, **__: (tmp_path / "fit.nc").write_text("theirs") and fit)
    status, out, err = run_fit("--out", tmp_path)
    assert (status, (tmp_path / "fit.nc").read_text()) == (2, "theirs")
    assert "biomarker" in out
    np.testing.assert_array_equal(bcc.load(re.search("the fit is in '(.*?)'", err)[1]).beta, fit.beta)


@pytest.mark.parametrize(("number", "status"), [(errno.EPIPE, 0), (errno.ENOSPC, 2)])
def test_a_closed_pipe_is_no_error_and_a_full_disk_is_one(
    run_fit, calls, monkeypatch, tmp_path, number, status
):
    class Failing(io.StringIO):
        def write(self, text):
            raise OSError(number, os.strerror(number))

    monkeypatch.setattr(sys, "stdout", Failing())
    assert run_fit("--out", tmp_path)[0] == status
    assert (tmp_path / "fit.nc").exists()


def test_weighted_on_the_sample_alone_matches_the_library_on_the_cohort(run, study, tmp_path):
    study.dropna().to_csv(tmp_path / "sample.csv", index=False)
    sizes = [f"{level}={count}" for level, count in study["smoker"].value_counts().items()]
    options = "--method borgan-ii --ties breslow --sampling-strata smoker --format json --cohort-size"
    arguments = ["--formula", FORMULA, *options.split(), *sizes]
    status, out, _ = run("weighted", tmp_path / "sample.csv", *arguments)
    expected = bcc.weighted_cox(FORMULA, study, method="borgan-ii", ties="breslow", sampling_strata="smoker")
    assert status == 0
    pd.testing.assert_frame_equal(table_of(out), expected.summary())


def test_an_ascii_terminal_gets_escapes_for_accents_and_control_characters(study, tmp_path):
    study.assign(smoker=study["smoker"].map({0: "a", 1: "é\x1b[2J"})).to_csv(tmp_path / "a.csv", index=False)
    command = [sys.executable, "-m", "bayescc_jax", "weighted", tmp_path / "a.csv", "--formula", FORMULA]
    done = subprocess.run(command, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert done.returncode == 0, done.stderr
    assert rb"smoker[T.\xe9\x1b[2J]" in done.stdout


def test_help_has_examples_and_the_manual_has_every_option(run):
    assert run("--version") == (0, f"bayescc {bcc.__version__}\n", "")
    assert run()[:2] == (2, "")
    for command in ([], ["fit"], ["weighted"], ["summary"], ["demo"]):
        status, out, _ = run(*command, "--help")
        assert status == 0
        example = re.search(r"examples?:\n  bayescc (.*)", out.replace("\\\n", ""))[1]
        assert build_parser().parse_args(shlex.split(example)).command == (command or ["demo"])[0]
        assert set(re.findall(r"--[\w-]+", out)) <= set(re.findall(r"--[\w-]+", MANUAL))
    assert all(method.name in run("weighted", "--help")[1] for method in METHODS)


def test_ctrl_c_ends_the_process_without_waiting_for_a_compilation():
    code = """if True:
        import sys, threading
        from bayescc_jax import cli
        from bayescc_jax.cli import commands

        def demo(options):
            threading.Thread(target=threading.Event().wait).start()
            raise KeyboardInterrupt

        commands.demo, sys.argv = demo, ["bayescc", "demo"]
        cli.run()
    """
    ended = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=300)
    assert ended.returncode == 130
    assert ended.stderr.endswith("bayescc: interrupted\n")


def test_ctrl_c_while_the_libraries_are_imported_gives_no_traceback():
    code = """if True:
        import runpy, signal, sys

        class Interrupter:
            def find_spec(self, name, *_):
                if name in ("numpy", "jax", "pandas"):
                    try:
                        signal.raise_signal(signal.SIGINT)
                    except KeyboardInterrupt as error:  # as a compiled module reports it
                        raise ImportError("initialization failed") from error

        signal.signal(signal.SIGINT, signal.default_int_handler)
        sys.meta_path.insert(0, Interrupter())
        sys.argv = ["bayescc", "demo"]
        runpy.run_module("bayescc_jax", run_name="__main__")
    """
    ended = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=300)
    assert (ended.returncode, ended.stderr) == (130, "bayescc: interrupted\n")
