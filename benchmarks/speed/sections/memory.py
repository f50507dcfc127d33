"""The memory of one process, as it is asked for more calls, more draws and more imputations."""

import gc
import warnings
from dataclasses import replace

import psutil

import bayescc_jax as bcc
from benchmarks.speed.cohort import Cohort
from benchmarks.speed.machine import peak_gigabytes
from benchmarks.speed.plan import Figures, Job


def measure(job: Job) -> Figures:
    warnings.simplefilter("ignore", bcc.ConvergenceWarning)  # The imputed runs are only a few draws long.
    cohort, steps = Cohort.of(job), []
    calls, draws, imputations, chains = (1, 1500, 2, 8) if job.quick else (3, 4000, 64, 64)

    def note(label: str) -> None:
        gc.collect()
        resident = psutil.Process().memory_info().rss / 1e9
        steps.append({"label": label, "resident": resident, "peak": max(peak_gigabytes(), resident)})

    note("Importing, and reading the cohort")
    bcc.fit(**cohort.arguments(), progress=False)
    note("A default fit")
    for lap in range(2):
        for call in range(calls):
            similar = replace(cohort, frame=cohort.frame.iloc[1 + lap * calls + call :])
            bcc.fit(**similar.arguments(), progress=False)
        note(f"{calls} more, each with one row fewer")
    bcc.fit(**cohort.arguments(), draws=draws, progress=False)
    note(f"A fit with {draws:,} draws a chain")
    for count in (4, chains):
        sampler = bcc.PseudoMarginal(B=imputations)
        bcc.fit(**cohort.arguments(), sampler=sampler, chains=count, draws=2, warmup=0, progress=False)
        note(f"The imputed estimator, B = {imputations}, {count} chains")
    return {"steps": steps}
