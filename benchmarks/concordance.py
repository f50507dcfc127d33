"""The C-index from case-cohort samples of real cohorts, against that of each full cohort.

    python -m benchmarks.concordance FOLDER [--samples 8] [--robust] [--only NAME ...]

FOLDER holds NAME.csv for each fully measured cohort, and questions.json with its formula, expensive and
auxiliary columns and sampling fraction.
"""

import argparse
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayescc_jax as bcc


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--samples", type=int, default=8)
    parser.add_argument("--robust", action="store_true")
    parser.add_argument("--only", nargs="*")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print(f"{'':16} full cohort    bias  its error")
    for name, question in json.loads((options.folder / "questions.json").read_text()).items():
        if options.only and name not in options.only:
            continue
        cohort, formula = pd.read_csv(options.folder / f"{name}.csv"), question["formula"]
        whole, found = bcc.fit(formula, cohort, robust=True, draws=200).concordance()["mean"].iloc[0], []
        for seed in range(options.samples):
            study = bcc.sample_case_cohort(
                cohort, question["expensive"], fraction=question["fraction"], seed=seed
            )
            fit = bcc.fit(
                formula,
                study,
                auxiliary=question["auxiliary"],
                subcohort="subcohort",
                robust=options.robust,
                draws=200,
            )
            found.append(fit.concordance()["mean"].iloc[0])
        error = np.std(found, ddof=1) / np.sqrt(len(found))
        print(f"{name:16} {whole:11.3f} {np.mean(found) - whole:+7.4f} {error:10.4f}", flush=True)


if __name__ == "__main__":
    main()
