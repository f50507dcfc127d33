import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import bayescc_jax as bcc
from bayescc_jax.inference import memory
from bayescc_jax.runtime.progress import Progress
from tests.studies import FORMULA

ROOT = Path(__file__).parents[2]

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
    ]:
        with pytest.raises(bcc.DataError, match=message):
            bcc.fit(FORMULA, table, checkpoint=path, **arguments)
    assert path.read_bytes() == stored

    for damaged in (stored[: len(stored) // 2], b"", b"time,event\n"):
        path.write_bytes(damaged)
        with pytest.raises(bcc.DataError, match="damaged or is not a checkpoint"):
            bcc.fit(FORMULA, study, checkpoint=path)
        assert path.read_bytes() == damaged
