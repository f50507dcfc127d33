"""R's smcfcs on the whole cohort: multiple imputation that is compatible with the Cox model."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.speed.cohort import Cohort
from benchmarks.speed.plan import Figures, Job, Skipped

_INSTALL = """`Rscript -e 'install.packages("smcfcs")'`"""


def measure(job: Job) -> Figures:
    """The effective draws a second that would give the pooled estimate's Monte Carlo error.

    With m imputations that error is sqrt(between / m), and with draws it is sqrt(total / ESS), so an
    imputation is worth total / between draws. A few imputations cannot estimate the variance between
    them, so it is taken as our posterior variance less their variance within.
    """
    if shutil.which("Rscript") is None:
        raise Skipped(f"install R, then run {_INSTALL}")
    if subprocess.run(["Rscript", "-e", "library(smcfcs)"], capture_output=True).returncode:
        raise Skipped(f"run {_INSTALL}")
    total = pd.DataFrame(job.needed["posterior"]).loc["sd"] ** 2
    fits = _imputations(Cohort.of(job), job.budget)
    by_term, count, one = fits.groupby("term"), len(fits) // len(total), fits.iloc[0]
    within = by_term["variance"].mean()
    between = (total - within).clip(lower=0.01 * total)
    worth = (total / between).min(skipna=False)
    seconds = fits["seconds"].mean() * one["default_cycles"] / one["cycles"]
    is_whole = one["cycles"] == one["default_cycles"]
    timed = f"{count} timed" if is_whole else f"from {one['cycles']} of its {one['default_cycles']} cycles"
    figures = {
        "rate": worth / seconds,
        "mark": "extrapolated",
        "basis": f"{seconds:.1f} s an imputation ({timed}), each worth {worth:.1f} draws",
        "version": one["version"],
    }
    if is_whole:
        pooled = {"mean": by_term["estimate"].mean(), "sd": total**0.5, "ess": count * total / between}
        figures["posterior"] = pd.DataFrame(pooled).to_dict("index")
    return figures


def _imputations(cohort: Cohort, budget: float) -> pd.DataFrame:
    columns = ["time", "event", *cohort.expensive, *cohort.cheap, *cohort.auxiliary]
    with tempfile.TemporaryDirectory() as folder:
        data, output = Path(folder, "cohort.csv"), Path(folder, "fits.csv")
        cohort.frame[columns].to_csv(data, index=False)
        kinds = [",".join(names) + "," for names in (cohort.binary, cohort.continuous)]
        arguments = [Path(__file__).with_suffix(".R"), data, output, cohort.formula, budget, *kinds]
        subprocess.run(["Rscript", *map(str, arguments)], check=True)
        return pd.read_csv(output)
