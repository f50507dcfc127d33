"""What a fit costs by its formula, its size and its traffic to the device, on one cohort of markers."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from statistics import median
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import jax
import numpy as np

import bayescc_jax as bcc
from bayescc_jax.runtime.grid import Grid
from benchmarks.speed import markers
from benchmarks.speed.cohort import Cohort
from benchmarks.speed.machine import peak_gigabytes
from benchmarks.speed.measuring import timed
from benchmarks.speed.plan import FORMULAS, Figures, Job

_SECONDS_OF_REPEATS = 6


def by_formula(job: Job) -> Figures:
    calls = markers.calls(markers.cohort(job.markers))
    names = list(FORMULAS)[:2] if job.quick else FORMULAS
    return {name: beside_plain(calls[name], calls["plain"], job.repeats(5)) for name in names}


def beside_plain(call: dict[str, Any], plain: dict[str, Any], repeats: int) -> Figures:
    """A first fit, then medians of later ones. A plain fit follows each, to share out the machine's drift."""
    first = _fit(call, 0)
    own: list[Figures] = []
    plains: list[Figures] = []
    while len(own) < repeats and sum(each["seconds"] for each in own) < _SECONDS_OF_REPEATS:
        own.append(_fit(call, 1 + len(own)))
        plains.append(_fit(plain, len(own)))
    return {
        "rows": len(call["data"]),
        "first_seconds": first["seconds"],
        "seconds": median(each["seconds"] for each in own),
        "plain_seconds": median(each["seconds"] for each in plains),
        "ess": median(each["ess"] for each in own),
        "converged": all(each["converged"] for each in (first, *own)),
    }


def by_size(job: Job) -> Figures:
    """The second of two fits, at each size. The peak is the process's, so the sizes ascend."""
    name, found = job.section.name.partition(".")[2], {}
    for multiple in (1, 2, 3) if job.quick else (1, 10, 50):
        call = markers.calls(markers.cohort(job.markers, multiple))[name]
        if multiple <= 10:
            _fit(call, 0)
        found[multiple] = _fit(call, 1) | {"rows": len(call["data"]), "peak": peak_gigabytes()}
    return dict(zip(("one", "ten", "fifty"), found.values(), strict=True))


def traffic(job: Job) -> Figures:
    """Calls of compiled programs, and the bytes of host arrays that they and `device_put` are given."""
    arguments = Cohort.of(job).arguments()
    # With one draw and no warm-up, a fit is its set-up and its check of accuracy.
    with _counting() as set_up, warnings.catch_warnings(action="ignore", category=bcc.ConvergenceWarning):
        bcc.fit(**arguments, chains=1, draws=1, warmup=0, progress=False)
    with _counting() as whole:
        bcc.fit(**arguments, progress=False)
    return {"set_up": set_up, "fit": whole}


@contextmanager
def _counting() -> Iterator[Counter]:
    counts: Counter = Counter()
    compiled = Grid._program

    def counted(name: str, function: Callable, *arguments: Any) -> Any:
        sent = sum(leaf.nbytes for leaf in jax.tree.leaves(arguments) if isinstance(leaf, np.ndarray))
        counts.update({name: 1, "bytes": sent})
        return function(*arguments)

    def program(*arguments: Any) -> SimpleNamespace:
        future = compiled(*arguments)
        return SimpleNamespace(result=lambda: partial(counted, "dispatches", future.result()))

    with (
        patch.object(Grid, "_program", program),
        patch.object(jax, "device_put", partial(counted, "transfers", jax.device_put)),
    ):
        yield counts


def _fit(call: dict[str, Any], seed: int) -> Figures:
    def work() -> tuple[bool, float]:
        with warnings.catch_warnings(action="ignore", category=bcc.DataWarning):
            fit = bcc.fit(**call, seed=seed, progress=False)
        return fit.converged, fit.summary()["ess_bulk"].min()

    seconds, (converged, ess) = timed(work)
    return {"seconds": seconds, "ess": ess, "converged": converged}
