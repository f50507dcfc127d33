"""How often the checks of a table's layout doubt a sound one.

    python -m benchmarks.false_alarms FOLDER [SAMPLES]

FOLDER holds real/ (fully measured cohorts and questions.json) and reference/ (case-cohort studies, each with
its call). A twentieth of the assays fail at random in every sample.
"""

import json
import re
import sys
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tests.layouts import case_cohort, cohort, failed, nested, said

_OF_A_LAYOUT = re.compile(
    "is split|duplicates|matched sets|rest of the cohort|just before|another outcome|below_limit|0 cases;"
)
Sample = tuple[str, pd.DataFrame, dict[str, Any]]


def samples_of(
    name: str, table: pd.DataFrame, call: dict[str, Any], rng: np.random.Generator
) -> Iterator[Sample]:
    expensive, options = call["expensive"], {"formula": call["formula"], "auxiliary": call["auxiliary"]}
    drawn = failed(case_cohort(table, rng, call["fraction"], expensive), rng, expensive=expensive)
    yield f"{name}, case-cohort", drawn, options
    yield f"{name}, subcohort unmarked", drawn.drop(columns="subcohort"), options
    sample = drawn[(drawn.subcohort == 1) | (drawn.event == 1)]
    yield f"{name}, sample alone", sample, {"formula": call["formula"], "method": "lin-ying"}
    entry = "entry" if "entry" in table else "start"
    drawn = failed(nested(table, rng, rng.integers(1, 5), expensive, entry=entry), rng, expensive=expensive)
    yield f"{name}, nested", drawn, options
    yield f"{name}, nested and weighted", drawn, options | {"method": "nested-case-control"}


def sound_tables(folder: Path, rng: np.random.Generator) -> Iterator[Sample]:
    for name, call in json.loads((folder / "real" / "questions.json").read_text()).items():
        yield from samples_of(f"real: {name}", pd.read_csv(folder / "real" / f"{name}.csv"), call, rng)
    for path in sorted((folder / "reference").glob("*.json")):
        call = json.loads(path.read_text())
        table = failed(pd.read_csv(path.with_suffix(".csv")), rng, expensive=call["expensive"])
        yield f"reference: {path.stem}", table, {"formula": call["formula"], "auxiliary": call["auxiliary"]}
    call = {"formula": "Surv(start, time, event) ~ x + w", "expensive": "x", "auxiliary": [], "fraction": 0.1}
    for scale in ("study", "age", "calendar"):
        for digits in ((0, 0, 0), (0, 1, 0), (1, 2, 0)):
            table = cohort(rng, 4000, rate=0.005, scale=scale, digits=digits).drop(columns="id")
            yield from samples_of(f"coarse: {scale} {digits}", table, call, rng)


def main(folder: str, samples: str = "20") -> None:
    tried, doubted = Counter[str](), Counter[str]()
    for seed in range(int(samples)):
        for name, table, options in sound_tables(Path(folder), np.random.default_rng(seed)):
            source = name.partition(":")[0]
            alarms = list(filter(_OF_A_LAYOUT.search, said(table, **options).splitlines()))
            tried[source] += 1
            doubted[source] += bool(alarms)
            for alarm in alarms:
                print(f"seed {seed}, {name}: {alarm[:90]}")
    for source, count in tried.items():
        print(f"{source}: {doubted[source]} false alarms in {count} tables")


if __name__ == "__main__":
    main(*sys.argv[1:])
