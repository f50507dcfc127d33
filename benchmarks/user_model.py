"""Effective draws a second with a user's numpyro copy of a built-in model, and with the built-in.

Run `python -m benchmarks.user_model --reference DIR`, where DIR holds age_scale.csv and wilms.csv with
their .json descriptions. Times are those of whole calls to `fit`. A first call includes compilation.
"""

import argparse
import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import bayescc_jax as bcc
from bayescc_jax.imputation import definitions


def copy_for(name: str, cohort: pd.DataFrame) -> Callable:
    if name == "age_scale":
        return definitions.regression(["bmi", "smoker", "entry", "sex"], {}, ["log_sbp"])
    share = cohort["unfavourable"].mean()
    predictors = ["stage2", "stage3", "stage4", "age", "local"]
    return definitions.regression(predictors, {"unfavourable": [1 - share, share]}, [])


def timed_fit(cohort: pd.DataFrame, call: dict[str, Any], **options: Any) -> tuple[float, pd.DataFrame]:
    """The least bulk effective sample size over the terms, per second; and the summary."""
    roles = {key: call[key] for key in ("expensive", "auxiliary", "prior")}
    start = time.perf_counter()
    summary = bcc.fit(call["formula"], cohort, progress=False, **roles, **options).summary()
    return summary["ess_bulk"].min() / (time.perf_counter() - start), summary


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reference", type=Path, required=True, help="the folder of cohorts")
    parser.add_argument("--quick", action="store_true", help="one later call in place of five")
    arguments = parser.parse_args()
    later_calls = 1 if arguments.quick else 5
    small = bcc.sample_case_cohort(bcc.simulate_cohort(1000), "biomarker", fraction=0.2)
    bcc.fit(small.attrs["formula"], small, progress=False).summary()  # So that imports are not timed.

    print("| Cohort | Call | Built-in | Copy | Ratio | Largest z between means |\n|---|---|---|---|---|---|")
    for name in ("age_scale", "wilms"):
        cohort = pd.read_csv(arguments.reference / f"{name}.csv")
        call = json.loads((arguments.reference / f"{name}.json").read_text())
        runs = []
        for imputation in (None, copy_for(name, cohort)):
            jax.clear_caches()
            runs.append(
                [timed_fit(cohort, call, imputation=imputation, seed=seed) for seed in range(1 + later_calls)]
            )
        for label, calls in (("first", slice(1)), ("later", slice(1, None))):
            built_in, copy = (np.median([speed for speed, _ in each[calls]]) for each in runs)
            first, second = (each[calls][0][1] for each in runs)
            z = (
                ((first["mean"] - second["mean"]) / np.hypot(first["mcse_mean"], second["mcse_mean"]))
                .abs()
                .max()
            )
            print(
                f"| {name} | {label} | {built_in:.0f} | {copy:.0f} | {copy / built_in:.2f} | {z:.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
