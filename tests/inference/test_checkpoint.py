import errno
import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import bayescc_jax as bcc
from bayescc_jax import identity
from bayescc_jax.inference import checkpoint, memory
from bayescc_jax.inference.settings import Settings
from bayescc_jax.runtime.progress import Progress
from tests.studies import FORMULA

ROOT = Path(__file__).parents[2]
VERSION_1 = Path(__file__).parent / "version_1"
"""From release 0.1.0: `fit(FORMULA, "study.csv", chains=2)` with 100 draws, and with 400 until Ctrl-C."""

# Sleeping after each block keeps the child in mid-run until it is killed.
CHILD = """
import sys, time
import bayescc_jax as bcc
from bayescc_jax.inference.checkpoint import Checkpoint
from tests.studies import FORMULA, small_study
save = Checkpoint.save
Checkpoint.save = lambda *arguments: (save(*arguments), time.sleep(600))
bcc.fit(FORMULA, small_study(), checkpoint=sys.argv[1])
"""


@pytest.fixture(scope="module")
def uninterrupted(study):
    return bcc.fit(FORMULA, study)


def assert_identical(fit, other, study):
    rows = study.dropna().head(2)
    np.testing.assert_array_equal(fit.beta, other.beta)
    np.testing.assert_array_equal(fit.survival(rows, [0.5]), other.survival(rows, [0.5]))


def press_ctrl_c_at(monkeypatch, draws):
    def report(self, count):
        self.seen = getattr(self, "seen", 0) + count
        if self.seen > draws:
            raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "__call__", report)


def test_a_killed_run_resumes_to_the_very_same_draws(study, uninterrupted, tmp_path):
    path = tmp_path / "run.checkpoint"
    with subprocess.Popen([sys.executable, "-c", CHILD, path], cwd=ROOT) as child:
        while not path.exists() and child.poll() is None:
            time.sleep(0.1)
        child.kill()
    with np.load(path) as stored:
        assert 0 < stored["blocks/0/beta"].shape[2] < 1000
    assert_identical(bcc.fit(FORMULA, study, checkpoint=path), uninterrupted, study)


def test_ctrl_c_keeps_the_draws_so_far_and_the_run_can_go_on(study, uninterrupted, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        press_ctrl_c_at(patch, 700)
        with pytest.warns(bcc.ConvergenceWarning, match="interrupted"):
            partial = bcc.fit(FORMULA, study, checkpoint=tmp_path / "run")
    kept = partial.beta.shape[1]
    assert not partial.converged
    assert 0 < kept < 1000
    assert_identical(partial.extend(1000 - kept), uninterrupted, study)
    assert_identical(bcc.fit(FORMULA, study, checkpoint=tmp_path / "run"), uninterrupted, study)


def test_chains_past_the_memory_budget_run_in_waves_and_resume(study, tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "BUDGET", 1)
    whole = bcc.fit(FORMULA, study, chains=5)
    assert whole.converged
    assert len(np.unique(whole.beta[:, -1, 0])) == 5
    with monkeypatch.context() as patch:
        press_ctrl_c_at(patch, 1700)
        with pytest.warns(bcc.ConvergenceWarning, match="interrupted"):
            partial = bcc.fit(FORMULA, study, chains=5, checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(partial.beta, whole.beta[:2])
    assert_identical(bcc.fit(FORMULA, study, chains=5, checkpoint=tmp_path / "run"), whole, study)


def test_a_checkpoint_refuses_other_data_and_settings_and_is_left_alone(study, tmp_path):
    path = tmp_path / "run"
    bcc.fit(FORMULA, study, checkpoint=path)
    stored = path.read_bytes()
    for table, arguments, message in [
        (
            study.assign(z=study["z"] + (study.index == study["z"].first_valid_index())),
            {},
            r"data or formula\.",
        ),
        (study, {"seed": 1}, "different seed"),
        (study, {"prior": "flat"}, "different prior"),
        (study, {"imputation": bcc.Bootstrap()}, "different imputation"),
        (study, {"subcohort": "subcohort"}, r"data or formula\."),
    ]:
        with pytest.raises(bcc.DataError, match=message):
            bcc.fit(FORMULA, table, checkpoint=path, **arguments)
    assert path.read_bytes() == stored

    for damaged in (stored[: len(stored) // 2], b"", b"time,event\n"):
        path.write_bytes(damaged)
        with pytest.raises(bcc.DataError, match="damaged or is not a checkpoint"):
            bcc.fit(FORMULA, study, checkpoint=path)
        assert path.read_bytes() == damaged


def test_columns_that_are_not_read_and_the_types_that_hold_numbers_are_no_part_of_a_call(
    study, uninterrupted, tmp_path
):
    bcc.fit(FORMULA, study, checkpoint=tmp_path / "run")
    table = study.drop(columns="subcohort").assign(note="new", event=study["event"].astype(float))
    assert_identical(bcc.fit(FORMULA, table, checkpoint=tmp_path / "run"), uninterrupted, study)


def test_a_full_disk_costs_the_checkpoint_and_not_the_fit(study, uninterrupted, tmp_path, monkeypatch):
    def fail(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(np, "savez", fail)
    with pytest.warns(UserWarning, match="could not be written .No space left") as caught:
        fit = bcc.fit(FORMULA, study, checkpoint=tmp_path / "run")
    assert len(caught) == 1
    assert not list(tmp_path.iterdir())
    assert_identical(fit, uninterrupted, study)


def test_another_version_keeps_the_draws_of_every_wave_and_makes_the_rest(study, tmp_path, monkeypatch):
    path = tmp_path / "run"
    with monkeypatch.context() as patch:
        patch.setattr(memory, "BUDGET", 1)
        press_ctrl_c_at(patch, 1700)
        with pytest.warns(bcc.ConvergenceWarning, match="interrupted"):
            bcc.fit(FORMULA, study, chains=5, checkpoint=path)
    with np.load(path) as stored:
        first, second = stored["finished/0/beta"][0], stored["blocks/0/beta"][0]
    monkeypatch.setattr(checkpoint, "build_digest", lambda: "a later release")
    fit = bcc.fit(FORMULA, study, chains=5, checkpoint=path)
    assert fit.converged
    np.testing.assert_array_equal(fit.beta[:2], first)
    np.testing.assert_array_equal(fit.beta[2:4, : second.shape[1]], second)
    monkeypatch.setattr(checkpoint, "build_digest", lambda: "a release after that")
    np.testing.assert_array_equal(bcc.fit(FORMULA, study, chains=5, checkpoint=path).beta, fit.beta)


def resumed(original, folder, table=VERSION_1 / "study.csv", formula=FORMULA, **arguments):
    """The fit, and the draws that the file held."""
    path = folder / original.name
    if not path.exists():
        shutil.copyfile(original, path)
    with np.load(original) as stored:
        assert json.loads(str(stored["header"]))["format_version"] == 1
        beta = stored["blocks/0/beta"][0]
    return bcc.fit(formula, table, checkpoint=path, **{"chains": 2, "draws": 100} | arguments), beta


@pytest.mark.filterwarnings("ignore::bayescc_jax.ConvergenceWarning")
def test_a_finished_checkpoint_of_format_1_gives_a_whole_fit_with_its_own_draws(tmp_path):
    original = VERSION_1 / "finished.checkpoint"
    fit, beta = resumed(original, tmp_path)
    np.testing.assert_array_equal(fit.beta, beta)
    assert (tmp_path / original.name).read_bytes() == original.read_bytes()
    # As the release that wrote it predicted.
    assert fit.survival({"z": [1], "w": [-1]}, [0.5]).mean() == pytest.approx(0.93094799, abs=1e-7)
    assert not fit.completed_cohorts(1)[0]["z"].isna().any()
    longer = fit.extend(50).beta
    assert longer.shape[1] == 150
    np.testing.assert_array_equal(longer[:, :100], beta)


@pytest.mark.filterwarnings("ignore::bayescc_jax.ConvergenceWarning")
def test_an_unfinished_checkpoint_of_format_1_keeps_its_draws_and_goes_on(tmp_path):
    fit, beta = resumed(VERSION_1 / "unfinished.checkpoint", tmp_path, draws=400)
    assert 0 < beta.shape[1] < fit.beta.shape[1] == 400
    np.testing.assert_array_equal(fit.beta[:, : beta.shape[1]], beta)
    assert not np.isclose(fit.beta[:, beta.shape[1] :, None, 0], beta[:, None, :, 0], rtol=1e-9).any()
    again, _ = resumed(VERSION_1 / "unfinished.checkpoint", tmp_path, draws=400)
    np.testing.assert_array_equal(again.beta, fit.beta)


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ({"table": pd.read_csv(VERSION_1 / "study.csv").iloc[1:]}, "data or formula"),
        ({"formula": "Surv(time, event) ~ z + I(w**2)"}, "data or formula"),
        ({"seed": 1}, "seed"),
        ({"draws": 101}, "draws"),
        ({"sampler": "nuts"}, "sampler"),
        ({"prior": "flat"}, "prior"),
        ({"imputation": "bootstrap"}, "imputation"),
    ],
)
@pytest.mark.filterwarnings("ignore::bayescc_jax.DataWarning")
def test_a_checkpoint_of_format_1_refuses_another_call(tmp_path, arguments, named):
    with pytest.raises(bcc.DataError, match=f"different {named}"):
        resumed(VERSION_1 / "finished.checkpoint", tmp_path, **arguments)


def test_inherited_draws_of_another_posterior_are_refused(tmp_path):
    arrays = dict(np.load(VERSION_1 / "finished.checkpoint"))
    arrays["blocks/0/beta"] += arrays["blocks/0/beta"].std(axis=(1, 2))
    np.savez(path := tmp_path / "shifted.npz", **arrays)
    with pytest.raises(bcc.DataError, match="draws disagree"):
        resumed(path, tmp_path)


@pytest.mark.filterwarnings("ignore::bayescc_jax.ConvergenceWarning")
def test_the_released_checkpoint_keeps_its_draws(shared, tmp_path):
    original, table = shared / "released" / "version_1.checkpoint", shared / "faults" / "clean.csv"
    fit, beta = resumed(original, tmp_path, table, "Surv(time, event) ~ x + w", subcohort="subcohort")
    np.testing.assert_array_equal(fit.beta, beta)


def test_a_prior_is_recognised_in_whichever_order_a_process_lists_its_parameters(study, monkeypatch):
    model, settings = bcc.Model(FORMULA, study), Settings.checked("auto", 4, 1000, None, 0, "float64")

    def identities(prior):
        arguments = {"imputation": None, "prior": prior}
        return identity.identity_of(model._study, arguments, settings), [
            *identity._digests_of_version_1(prior)
        ]

    before, other = identities(dist.Normal(0.0, 2.0)), identities(dist.Normal(2.0, 1.0))
    backwards = dist.Normal.gather_pytree_data_fields()[::-1]
    monkeypatch.setattr(dist.Normal, "gather_pytree_data_fields", classmethod(lambda _: backwards))
    after = identities(dist.Normal(0.0, 2.0))
    assert before[0] == after[0] != other[0]
    assert after[1][0] != before[1][0]
    assert before[1][0] in after[1]
    assert before[1][0] not in other[1]
