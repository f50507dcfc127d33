"""Can the paper's samplers say that they converged, and be wrong?

Each run in a grid of B, rho and seeds is held to a reference posterior. It disagrees if a mean or a standard
deviation is further off than 4 Monte Carlo errors plus 3% of a standard deviation.

Run `python -m benchmarks.paper_samplers DIR NAME...` for the table in docs/composing.md. DIR holds each
cohort as NAME.csv, and its call and reference posterior as NAME.json.
"""

import argparse
import itertools
import json
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd

import bayescc_jax as bcc
from bayescc_jax.inference.agreement import Moments
from bayescc_jax.inference.diagnostics import Diagnostics

CORRELATIONS = [(0.0, 0.0), (0.9, 0.0), (0.99, 0.0), (0.9, 0.9), (0.99, 0.99)]
"""Of the imputations, and of the imputation model's parameters."""


def runs(folder: Path, name: str, options: argparse.Namespace) -> Iterator[dict]:
    call = json.loads((folder / f"{name}.json").read_text())
    arguments = {key: call[key] for key in ("formula", "expensive", "auxiliary", "imputation", "prior")}
    arguments["data"] = pd.read_csv(folder / f"{name}.csv")
    if call["prior"] == "t3":
        arguments["prior"] = dist.StudentT(3, 0, 1)
    grid = itertools.product(options.B, CORRELATIONS)
    samplers = [("grid", bcc.PseudoMarginal(size, *rho, options.thin)) for size, rho in grid]
    if options.tuned:
        samplers.append(("tuned", bcc.tune_pseudo_marginal(bcc.Model(**arguments))))
    for seed, (kind, sampler) in itertools.product(range(options.seeds), samplers):
        fit = bcc.fit(**arguments, sampler=sampler, seed=seed, progress=False)
        passes, wrong = not Diagnostics(**fit.diagnostics).failures(), disagrees(fit, call["posterior"])
        print(name, sampler, f"seed={seed} {passes=} {fit.converged=} {wrong=}", file=sys.stderr)
        yield {
            "cohort": name,
            "settings": kind if kind == "grid" else repr(sampler),
            "runs": 1,
            "pass R-hat, ESS and the rest": passes,
            "pass those, and disagree": passes and wrong,
            "say converged": fit.converged,
            "say converged, and disagree": fit.converged and wrong,
        }


def disagrees(fit: bcc.Fit, posterior: dict) -> bool:
    reference, found = pd.DataFrame(posterior).T, Moments.of(fit.beta)
    mean, sd, ess = (reference[column].to_numpy(float) for column in ("mean", "sd", "ess"))
    error = np.hypot(found.error, sd / np.sqrt([ess, 2 * ess]))
    return not (np.abs(found.value - [mean, sd]) < 4 * error + 0.03 * sd).all()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="+")
    parser.add_argument("--B", type=int, nargs="*", default=[1, 4])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--thin", type=int, default=5)
    parser.add_argument("--tuned", action="store_true", help="also run what tune_pseudo_marginal chooses")
    options = parser.parse_args()
    warnings.simplefilter("ignore", bcc.ConvergenceWarning)
    for name in options.names:
        table = pd.DataFrame(runs(options.folder, name, options))
        print(table.groupby(["cohort", "settings"], sort=False).sum().to_csv(sep="|"), flush=True)


if __name__ == "__main__":
    main()
