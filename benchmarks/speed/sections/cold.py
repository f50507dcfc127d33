"""Whole processes, from starting Python to a printed table. The default prior needs no numpyro import."""

import compileall
import io
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from statistics import median

import pandas as pd

from benchmarks.speed.cohort import Cohort
from benchmarks.speed.measuring import timed
from benchmarks.speed.peers import full_cohort
from benchmarks.speed.plan import ROOT, Figures, Job
from benchmarks.speed.runner import default_environment

_SECONDS_OF_REPEATS = 60

_OURS = """
import pandas as pd
import bayescc_jax as bcc
{first_line}
fit = bcc.fit({formula!r}, pd.read_csv({file!r}), expensive={expensive!r}, auxiliary={auxiliary!r})
print(fit.summary().to_csv())
"""

_LIFELINES = """
import pandas as pd
from lifelines import CoxPHFitter
print(CoxPHFitter().fit(pd.read_csv({file!r}), "time", "event").summary.to_csv())
"""


def measure(job: Job) -> Figures:
    cohort = Cohort.of(job)
    compileall.compile_dir(ROOT / "bayescc_jax", quiet=1)  # As installing it would.
    with tempfile.TemporaryDirectory() as folder:
        # The command line's cache starts empty, and the user's own is left alone.
        environment = default_environment() | dict.fromkeys(("XDG_CACHE_HOME", "LOCALAPPDATA"), folder)
        roles = ["--expensive", *cohort.expensive, "--auxiliary", *cohort.auxiliary]
        command_line = ["-m", "bayescc_jax", "fit", str(job.file), "--formula", cohort.formula, *roles]
        script = partial(_OURS.format, file=str(job.file), **cohort.call)
        commands = {
            "script": ["-c", script(first_line="")],
            "notebook": ["-c", script(first_line="bcc.enable_cache()")],
            "cached": [*command_line, "--format", "csv"],
            "out": [*command_line, "--format", "csv", "--out", str(Path(folder, "out")), "--overwrite"],
        }
        if full_cohort.is_installed():
            file = Path(folder, "full.csv")
            full_cohort.table(cohort, cohort.completed()).to_csv(file, index=False, float_format="%.8g")
            commands["lifelines"] = ["-c", _LIFELINES.format(file=str(file))]

        def run(arguments: list[str]) -> tuple[float, str]:
            command = [sys.executable, *arguments]
            return timed(lambda: subprocess.check_output(command, env=environment, text=True))

        filling = run(commands["cached"])
        run(commands["out"])
        run(commands["notebook"])
        # In turns, so that a change in the machine's speed falls on all alike.
        rounds: list[dict[str, tuple[float, str]]] = []
        stop = time.monotonic() + _SECONDS_OF_REPEATS
        while len(rounds) < job.repeats(3) and time.monotonic() < stop:
            rounds.append({name: run(each) for name, each in commands.items()})
    figures = {name: _figures([each[name] for each in rounds]) for name in commands}
    return figures | {"filling": _figures([filling])}


def _figures(runs: list[tuple[float, str]]) -> Figures:
    table, seconds = pd.read_csv(io.StringIO(runs[0][1])), median(seconds for seconds, _ in runs)
    return {"seconds": seconds, "runs": len(runs)} | (
        {"ess": table["ess_bulk"].min()} if "ess_bulk" in table else {}
    )
