"""Bias, standard errors and coverage of the classical estimators in simulated studies.

Run `python -m benchmarks.weighted_coverage` for the tables in docs/weighted.md.
"""

import argparse
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

import bayescc_jax as bcc
from bayescc_jax.study.study import prepare
from bayescc_jax.weighted import METHODS, estimate

CASE_COHORT = tuple(method.name for method in METHODS if method.needs_subcohort)


@dataclass(frozen=True)
class Design:
    """A way to draw a study, the methods that suit it, and what they must be told."""

    title: str
    draw: Callable[[int], pd.DataFrame]
    methods: tuple[str, ...]
    options: dict[str, Any]


def simple(seed: int) -> pd.DataFrame:
    """A setting of Table 1 in Yiu et al."""
    cohort = bcc.simulate_cohort(
        2000, effects={"biomarker": 0.3}, rate=0.01, shape=2, follow_up=3, dropout=0.8, seed=seed
    )
    return bcc.sample_case_cohort(cohort, "biomarker", fraction=0.04, seed=seed)


def stratified(seed: int) -> pd.DataFrame:
    """Late entry, baselines by centre, unequal sampling by the auxiliary, and sampled cases."""
    cohort = bcc.simulate_cohort(3000, late_entry=True, centres=2, seed=seed)
    cohort["high"] = (cohort["diet"] > 0.5).astype(int)
    return bcc.sample_case_cohort(
        cohort, "biomarker", fraction={0: 0.08, 1: 0.24}, strata="high", case_fraction=0.6, seed=seed
    )


def nested(seed: int) -> pd.DataFrame:
    """Late entry, and one control per case, matched on a covariate of the model."""
    cohort = bcc.simulate_cohort(3000, late_entry=True, seed=seed)
    return bcc.sample_nested_case_control(cohort, "biomarker", controls=1, match="smoker", seed=seed)


DESIGNS = (
    Design("Simple", simple, (*CASE_COHORT, "npmle"), {"subcohort": "subcohort"}),
    Design(
        "Stratified",
        stratified,
        CASE_COHORT,
        {"subcohort": "subcohort", "sampling_strata": ["high"], "auxiliary": ["diet"]},
    ),
    Design("Nested", nested, ("nested-case-control",), {"sampling_strata": ["smoker"]}),
)


def replicate(design: Design, replicates: int) -> pd.DataFrame:
    """Summarise each method's estimates of each term. An unconverged fit counts as a miss."""
    records = defaultdict(list)
    for seed in range(replicates):
        data = design.draw(seed)
        study = prepare(data.attrs["formula"], data, whole_cohort=False, **design.options)
        for method in design.methods:
            fit = estimate(study.cohort, study.subcohort, method, sampling_stratum=study.sampling_stratum)
            for term, coef, se in zip(study.cohort.terms, fit.coef, fit.se, strict=True):
                records[method, term].append((coef - data.attrs["truth"][term], se, fit.converged))
    summaries = {}
    for key, rows in records.items():
        error, se, converged = np.array(rows).T
        summaries[key] = {
            "bias": error.mean(),
            "sd": error.std(ddof=1),
            "se": np.sqrt((se**2).mean()),
            "coverage": (converged * (np.abs(error) < 1.96 * se)).mean(),
            "unconverged": replicates - converged.sum(),
        }
    return pd.DataFrame(summaries).T.rename_axis(["method", "term"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=600)
    parser.add_argument("--quick", action="store_true", help="five replicates, to see that it runs")
    parser.add_argument("--method", help="only this one")
    arguments = parser.parse_args()
    replicates = 5 if arguments.quick else arguments.replicates
    print(f"{replicates} replicates. Monte Carlo SE of coverage: {np.sqrt(0.95 * 0.05 / replicates):.1%}.\n")
    print("| design | method | bias | SD | RMS of SE | coverage | coverage, other terms | unconverged |")
    print("|---|---|--:|--:|--:|--:|--:|--:|")
    designs = DESIGNS
    if arguments.method:
        designs = tuple(
            replace(each, methods=(arguments.method,)) for each in DESIGNS if arguments.method in each.methods
        )
    for design in designs:
        table = replicate(design, replicates)
        for method in design.methods:
            terms = table.loc[method]
            row = terms.loc["biomarker"]
            others = ", ".join(f"{share:.1%}" for share in terms["coverage"].drop("biomarker"))
            print(
                f"| {design.title} | `{method}` | {row['bias']:.3f} | {row['sd']:.3f} | {row['se']:.3f} "
                f"| {row['coverage']:.1%} | {others} | {row['unconverged']:.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
