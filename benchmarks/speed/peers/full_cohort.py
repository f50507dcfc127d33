"""The yardstick: one lifelines Cox fit of a cohort of the same shape in which everyone is measured."""

from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from typing import Any

import pandas as pd

from benchmarks.speed.cohort import Cohort
from benchmarks.speed.measuring import Clock, clock_of, timed
from benchmarks.speed.plan import Figures, Job, Skipped


def is_installed() -> bool:
    return find_spec("lifelines") is not None


def table(cohort: Cohort, full: pd.DataFrame) -> pd.DataFrame:
    """The columns that lifelines needs, and no others: it takes all the rest for covariates."""
    return full[[name for name in (cohort.entry, "time", "event", cohort.strata, *cohort.terms) if name]]


def clock(cohort: Cohort) -> Clock:
    fitter, full = _fitter(), table(cohort, cohort.completed())
    return clock_of(lambda: fitter().fit(full, "time", "event"))


def interact(job: Job) -> Figures:
    """Past its budget the fit is abandoned. The budget is always long enough to decide the target."""
    from benchmarks.speed import simulated

    fitter, ours = _fitter(), job.needed
    cohort, full, _ = simulated.interact(ours["shrink"])
    full, budget = table(cohort, full), job.budget if job.quick else max(job.budget, ours["seconds"] / 2.9)
    fitting = ThreadPoolExecutor(1).submit(
        timed, lambda: fitter().fit(full, "time", "event", entry_col=cohort.entry, strata=cohort.strata)
    )
    try:
        return {"seconds": fitting.result(budget)[0], "mark": ""}
    except TimeoutError:
        return {"seconds": budget, "mark": "at least"}


def _fitter() -> Any:
    if not is_installed():
        raise Skipped("run `pip install lifelines`")
    from lifelines import CoxPHFitter

    return CoxPHFitter
