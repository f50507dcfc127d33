"""Run sections in fresh processes, so that none inherits another's memory or failure."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from queue import SimpleQueue

import psutil

from benchmarks.speed.machine import usable_cores
from benchmarks.speed.plan import ROOT, Figures, Section

_THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_CACHE_SETTINGS = (
    "JAX_COMPILATION_CACHE",
    "JAX_PERSISTENT_CACHE",
    "JAX_ENABLE_COMPILATION_CACHE",
    "BAYESCC_",
)


def default_environment() -> dict[str, str]:
    """This process's environment without a compilation cache or a limit on threads, as a new user has it."""
    return {
        name: value
        for name, value in os.environ.items()
        if not name.startswith((*_THREAD_COUNTS, *_CACHE_SETTINGS))
    }


@dataclass(frozen=True)
class Runner:
    """One run of the benchmark.

    Attributes:
        cache: An empty folder for compiled code.
        stamp: Stored with every result, to say which run made it and on what.
        deadline: The `time.monotonic` at which the run stops.
    """

    cohorts: Path
    work: Path
    cache: Path
    quick: bool
    stamp: Figures
    deadline: float

    def run_all(self, sections: Sequence[Section]) -> None:
        for one_core, group in groupby(sections, lambda section: section.one_core):
            if one_core and hasattr(os, "sched_setaffinity") and not self.quick:
                self._run_pinned(list(group))
            else:
                for section in group:
                    self.run(section)

    def run(self, section: Section, core: int | None = None) -> Figures:
        start = time.monotonic()
        outcome = self._outcome(section, core)
        seconds = time.monotonic() - start
        result = {"run": self.stamp, "seconds": seconds, **outcome}
        (self.work / f"{section.name}.json").write_text(json.dumps(result, indent=1))
        trouble = "".join(f"  {kind}: {outcome[kind]}" for kind in ("skipped", "failed") if kind in outcome)
        print(f"{section.name:<26}{seconds:5.0f} s{trouble}", file=sys.stderr, flush=True)
        return result

    def _run_pinned(self, sections: Sequence[Section]) -> None:
        free: SimpleQueue[int] = SimpleQueue()
        for core in usable_cores():
            free.put(core)

        def run_on_a_free_core(section: Section) -> None:
            core = free.get()
            try:
                self.run(section, core)
            finally:
                free.put(core)

        # More at once would contend for memory bandwidth, and slow the peers.
        with ThreadPoolExecutor(min(free.qsize(), 2)) as pool:
            list(pool.map(run_on_a_free_core, sections))

    def _outcome(self, section: Section, core: int | None) -> Figures:
        limit = min(section.limit * (5 if self.quick else 1), self.deadline - time.monotonic())
        if limit <= 0:
            return {"failed": "the run was out of time: raise --minutes"}
        log, outcome = (self.work / f"{section.name}.{suffix}" for suffix in ("log", "outcome"))
        options = ["quick" if self.quick else "", "" if core is None else core, outcome]
        command = [sys.executable, "-m", "benchmarks.speed.worker", section.name, self.cohorts, self.work]
        with log.open("w") as output:
            process = subprocess.Popen(
                list(map(str, command + options)),
                cwd=ROOT,
                env=self._environment(section),
                stdout=output,
                stderr=output,
            )
            try:
                process.wait(limit)
            except subprocess.TimeoutExpired:
                return {"failed": f"stopped after {limit:.0f} s"}
            finally:
                _stop(process)
        if process.returncode:
            return {"failed": f"exit status {process.returncode}: see {log.name}"}
        found = json.loads(outcome.read_text())
        outcome.unlink()
        return found

    def _environment(self, section: Section) -> dict[str, str]:
        environment = dict(os.environ) if self.quick else default_environment()
        if section.shares_code and not self.quick:
            environment["JAX_COMPILATION_CACHE_DIR"] = str(self.cache)
            environment["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        # On a GPU, two peers share the card.
        environment.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
        return environment | dict.fromkeys(_THREAD_COUNTS if section.one_core else (), "1")


def _stop(process: subprocess.Popen) -> None:
    """End a section that is still running, with whatever it started."""
    if process.poll() is not None:
        return
    for each in (*psutil.Process(process.pid).children(recursive=True), process):
        with suppress(psutil.NoSuchProcess):
            each.kill()
    process.wait()
