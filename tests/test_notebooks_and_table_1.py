"""The notebooks and the quick form of Table 1 run, each in a process of its own."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def output_of(*arguments):
    environment = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "0"}
    command = [sys.executable, *arguments]
    finished = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
    return finished.stdout


@pytest.mark.parametrize("name", sorted(path.name for path in (ROOT / "notebooks").glob("*.ipynb")))
def test_every_cell_of_a_notebook_runs(name):
    pytest.importorskip("nbclient", reason="the notebooks need the dev extra")
    assert f"{name}: ran" in output_of("notebooks/run.py", name)


def test_the_quick_table_1_has_a_row_for_every_estimator():
    table = output_of("-m", "benchmarks.table1", "--quick")
    for row in ("Full cohort", "Bayes", "Chen-Lo", "Kalbfleisch-Lawless", "Prentice", "NPMLE", "Algorithm 1"):
        assert f"\n| {row} |" in table
