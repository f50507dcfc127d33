"""The process that runs one section, and leaves its outcome in a file."""

import json
import os
import sys
from importlib import import_module
from pathlib import Path

from benchmarks.speed.plan import SECTIONS, STAND_INS, Job, Skipped


def main(name: str, cohorts: str, work: str, quick: str, core: str, outcome_file: str) -> None:
    if core:  # Before any library counts the cores.
        os.sched_setaffinity(0, {int(core)})
    section = next(each for each in (STAND_INS, *SECTIONS) if each.name == name)
    module, function = section.function.split(":")
    measure = getattr(import_module(f"benchmarks.speed.{module}"), function)
    try:
        outcome = {"figures": measure(Job(section, Path(cohorts), Path(work), bool(quick)))}
    except Skipped as reason:
        outcome = {"skipped": str(reason)}
    Path(outcome_file).write_text(json.dumps(outcome, default=lambda array: array.tolist()))


if __name__ == "__main__":
    main(*sys.argv[1:])
    sys.stdout.flush()
    os._exit(0)  # A peer that outran its budget may still be at work in a thread.
