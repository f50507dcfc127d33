"""Time bayescc-jax and its peers, and write the tables and the plot of docs/performance.md.

The exit status is 1 if a section fails or two answers disagree. A missed target is only reported.
"""

import argparse
import math
import shutil
import sys
import tempfile
import time
from datetime import UTC, datetime
from pathlib import Path

import psutil

from benchmarks.speed import machine, plan
from benchmarks.speed.runner import Runner


def main() -> int:
    parser = _parser()
    options = parser.parse_args()
    try:
        sections = plan.selected(options.only or ["*"])
    except ValueError as error:
        parser.error(str(error))
    if options.reference:
        wanted = [f"{name}.{suffix}" for name in plan.COHORTS for suffix in ("csv", "json")]
        if absent := [name for name in wanted if not (options.reference / name).is_file()]:
            parser.error(f"{options.reference} lacks {', '.join(absent)}.")
    if options.nhanes and not options.nhanes.is_file():
        parser.error(f"{options.nhanes} is not a file.")
    work = plan.ROOT / "benchmarks" / "work" / ("speed-quick" if options.quick else "speed")
    work.mkdir(parents=True, exist_ok=True)
    if not options.report:
        _measure(sections, work, options)

    # Only now, since a child's peak memory starts from its parent's.
    from benchmarks.speed import report
    from benchmarks.speed.results import Results

    results = Results.load(work)
    if not results.stored:
        parser.error(f"{work} holds no results. Run the benchmark first.")
    print(report.write(results, work if options.quick else plan.ROOT / "docs"))
    return int(report.has_trouble(results))


def _measure(sections: list[plan.Section], work: Path, options: argparse.Namespace) -> None:
    stamp = {
        "started": datetime.now(UTC).isoformat(timespec="seconds"),
        "commit": machine.commit(),
        "busy": psutil.cpu_percent(interval=1),
        "machine": machine.describe(),
        "reference": options.reference is not None,
        "nhanes": options.nhanes is not None,
    }
    (work / plan.MARKERS_FILE).unlink(missing_ok=True)
    if options.nhanes:
        shutil.copyfile(options.nhanes, work / plan.MARKERS_FILE)
    cohorts = options.reference.resolve() if options.reference else work / "cohorts"
    # The report and the plot need a few seconds.
    deadline = math.inf if options.quick else time.monotonic() + 60 * options.minutes - 10
    with tempfile.TemporaryDirectory() as cache:
        runner = Runner(cohorts, work, Path(cache), options.quick, stamp, deadline)
        if not options.reference and "figures" not in runner.run(plan.STAND_INS):
            sys.exit(f"The cohorts could not be simulated: see {work}.")
        runner.run_all(sections)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument(
        "--reference", type=Path, metavar="DIR", help="a folder of cohorts; without it they are simulated"
    )
    parser.add_argument(
        "--nhanes", type=Path, metavar="FILE", help="NHANES III's markers; without it they are simulated"
    )
    parser.add_argument(
        "--only",
        nargs="+",
        metavar="SECTION",
        help=f"names, halves of names or patterns, from: {', '.join(s.name for s in plan.SECTIONS)}",
    )
    parser.add_argument("--minutes", type=float, default=40, help="stop after this long (default: 40)")
    parser.add_argument("--quick", action="store_true", help="only exercise the code; leave the docs alone")
    parser.add_argument("--report", action="store_true", help="measure nothing; write up the stored results")
    return parser


if __name__ == "__main__":
    sys.exit(main())
