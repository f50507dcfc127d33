"""The scan's speed, its agreement with `fit`, and its error rates.

python -m benchmarks.scan speed --markers 300 3000
python -m benchmarks.scan agreement
python -m benchmarks.scan null
"""

import argparse
import resource
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import bayescc_jax as bcc
from bayescc_jax import scan

FORMULA = "Surv(time, event) ~ per_sd(marker) + age + smoker"


def panel(
    people: int, markers: int, related: int, seed: int = 0, **options: Any
) -> tuple[pd.DataFrame, list[str]]:
    """A 5% subcohort in which every marker follows age, and the first few also follow the true biomarker.

    Each marker's assay fails in a twentieth of the sample, at random.
    """
    cohort = bcc.simulate_cohort(people, seed=seed, **options)
    rng = np.random.default_rng([seed, 1])
    subcohort = rng.random(people) < max(0.05, 300 / people)
    sampled = np.flatnonzero(subcohort | (cohort["event"] == 1))
    age, truth = (stats.zscore(cohort[name].to_numpy())[sampled] for name in ("age", "biomarker"))
    values = np.full((markers, people), np.nan)
    for index, row in enumerate(values):
        share = rng.uniform(0.2, 1) * (index < related)
        row[sampled] = share * truth + np.sqrt(1 - share**2) * rng.standard_normal(len(sampled)) + 0.4 * age
        row[sampled[rng.random(len(sampled)) < 0.05]] = np.nan
    names = [f"m{index}" for index in range(markers)]
    table = pd.DataFrame(values.T, columns=names, copy=False)
    return pd.concat([cohort.assign(subcohort=1 * subcohort), table], axis=1), names


def seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def speed(counts: list[int]) -> None:
    """CPU seconds. The scans come first, so the memory is theirs and they gain nothing from a fit."""
    print("| work | CPU seconds | for each marker | peak memory, GB |\n|---|--:|--:|--:|")
    for count in counts:
        table, names = panel(20_000, count, count // 10)
        spent = seconds(partial(scan, FORMULA, table, names, subcohort="subcohort"))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(f"| scan of {count:,} markers | {spent:.1f} | {spent / count:.3f} | {peak:.2f} |", flush=True)

    table, names = panel(20_000, 10, 1)
    tables = [table.drop(columns=names).assign(marker=table[name]) for name in names]
    bcc.fit(FORMULA, tables[0])
    loops = {
        "warm `fit`": lambda each: bcc.fit(FORMULA, each),
        "`weighted_cox`, Lin-Ying": lambda each: bcc.weighted_cox(FORMULA, each, method="lin-ying"),
        "`survival.r.coxph` on the sampled rows, robust": _peer,
        "scan with `robust=True`": lambda each: scan(FORMULA, each, ["marker"], robust=True),
    }
    for name, work in loops.items():
        spent = np.median([seconds(partial(work, each)) for each in tables])
        print(f"| {name} | | {spent:.3f} | |", flush=True)


def _peer(table: pd.DataFrame) -> object:
    from survival import r

    sample = table.dropna(subset="marker")
    weights = np.where(sample["event"] == 1, 1, 1 / table["subcohort"].mean()).tolist()
    columns = sample[["time", "event", "marker", "age", "smoker"]].to_dict("list")
    return r.coxph("Surv(time, event) ~ marker + age + smoker", columns, weights=weights, robust=True)


def agreement(chosen: list[str]) -> None:
    """The greatest distance from `fit`'s mean, in its SDs, and the range of the ratio of SDs."""
    plain, names = panel(4000, 3, 2, effects={"biomarker": 0.7, "age": 0.05})
    rival, _ = panel(4000, 3, 2, competing={"biomarker": 0.6})
    small = plain.assign(
        **{name: plain[name].where((plain["event"] == 1) | (plain.index < 700)) for name in names}
    )
    skewed = plain.assign(**{name: np.exp(plain[name]) for name in names})
    cases: dict[str, tuple[str, pd.DataFrame, dict[str, Any]]] = {
        "linear": ("per_sd(marker) + age", plain, {}),
        "small-subcohort": ("per_sd(marker) + age", small, {}),
        "auxiliary": ("marker + age", plain, {"auxiliary": ["diet"]}),
        "logarithm": ("np.log(marker) + age", skewed, {}),
        "skewed": ("marker + age", skewed, {}),
        "quantiles": ("quantiles(marker, 4) + age", plain, {}),
        "interaction": ("marker * age", plain, {}),
        "spline": ("cr(marker, df=3) + age", plain, {}),
        "periods": ("marker:period(5) + age + strata(smoker)", plain, {}),
        "competing": ("marker + age", rival, {"competing": "died"}),
        "limit": ("marker + age", plain, {"below_limit": {"marker": 0.0}}),
        "robust": ("marker + age", skewed, {"robust": True}),
    }
    print("| model | route | distance | SD over `fit`'s |\n|---|---|--:|--:|")
    for title in chosen or cases:
        terms, table, options = cases[title]
        formula = f"Surv(time, event) ~ {terms}"
        found = scan(formula, table, names, **options).summary()
        fits = {
            name: bcc.fit(formula, table.assign(marker=table[name]), **options).summary() for name in names
        }
        exact = pd.concat(fits).loc[found.index]
        distance, ratio = (found["mean"] - exact["mean"]).abs() / exact["sd"], found["sd"] / exact["sd"]
        routes = ", ".join(found["route"].unique())
        print(
            f"| {title} | {routes} | {distance.max():.2f} | {ratio.min():.2f} to {ratio.max():.2f} |",
            flush=True,
        )


def null(cohorts: int) -> None:
    """Cohorts of 4,000 with 100 markers, 20 of them related to the outcome."""
    nulls, false_shares = [], []
    for seed in range(cohorts):
        table, names = panel(4000, 100, 20, seed, effects={"biomarker": 0.8, "age": 0.05})
        found = scan(FORMULA, table, names, subcohort="subcohort").summary()
        nulls.append(found[20:])
        false_shares.append((found["q"][20:] < 0.1).sum() / max((found["q"] < 0.1).sum(), 1))
    p, misfit = pd.concat(nulls)["p"], pd.concat(nulls)["misfit"]
    print(f"{len(p):,} null markers: Kolmogorov-Smirnov p = {stats.kstest(p, 'uniform').pvalue:.2f}")
    print(*(f"p < {level}: {(p < level).mean():.2%}" for level in (0.05, 0.01, 0.001)), sep="; ")
    print(f"false discoveries at q < 0.1: {np.mean(false_shares):.1%} (SE {stats.sem(false_shares):.1%})")
    print(f"flagged as misfit: {misfit.mean():.1%}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=["speed", "agreement", "null"])
    parser.add_argument("--markers", type=int, nargs="+", default=[300, 3000])
    parser.add_argument("--models", nargs="+", default=[])
    parser.add_argument("--cohorts", type=int, default=20)
    options = parser.parse_args()
    warnings.simplefilter("ignore", bcc.DataWarning)
    if options.part == "speed":
        speed(options.markers)
    elif options.part == "agreement":
        agreement(options.models)
    else:
        null(options.cohorts)


if __name__ == "__main__":
    main()
