"""How often each check flags a sound study, and how often it finds the fault that it looks for.

    python -m benchmarks.checks [--samples 400] [--fits 40]

The checks of censoring and linearity read only the study, so they get many samples. That of robustness
needs two fits of each.
"""

import argparse
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

import bayescc_jax as bcc
from bayescc_jax.results.checks.censoring import check_censoring
from bayescc_jax.results.checks.linearity import check_linearity
from bayescc_jax.study.study import prepare

FORMULA = "Surv(time, event) ~ z + age"
SIZE, SUBCOHORT = 4000, 400

Shape = Callable[[np.ndarray], np.ndarray]


def cohort(
    seed: int, shape: Shape = np.positive, effect: Shape = lambda z: 0.5 * z, deaths: float = 0.0
) -> pd.DataFrame:
    """About 250 cases. A fifth die of something else, at a log hazard ratio of `deaths` for each SD of z."""
    rng = np.random.default_rng(seed)
    age, noise = rng.standard_normal((2, SIZE))
    z = shape(score := 0.3 * age + np.sqrt(0.91) * noise)
    risk = np.exp(effect(z) + 0.4 * age)
    onset = rng.exponential(risk.mean() / risk / 0.009)
    end = np.minimum(rng.exponential(np.exp(-0.6 * age - deaths * score) / 0.022), rng.uniform(8, 12, SIZE))
    return pd.DataFrame({"time": np.minimum(onset, end), "event": 1 * (onset < end), "z": z, "age": age})


def log_normal(score: np.ndarray) -> np.ndarray:
    return np.exp(0.6 * score)


SCENARIOS: dict[str, dict] = {
    "sound": {},
    "sound, nested case-control": {"nested": True},
    "log-normal, linear hazard": {"shape": log_normal},
    "deaths rise 1.3-fold for each SD": {"deaths": np.log(1.3)},
    "deaths rise 1.6-fold for each SD": {"deaths": np.log(1.6)},
    "the hazard levels off above the mean": {"effect": lambda z: np.minimum(z, 0)},
    "log-normal, hazard linear in the log": {"shape": log_normal, "effect": lambda z: np.log(z)},
}


def shares_flagged(
    samples: int, fits: int, nested: bool = False, **design: Shape | float
) -> dict[str, float]:
    flags: dict[str, list[bool]] = {"censoring": [], "linearity": [], "robustness": []}
    for seed in range(samples):
        whole, options = cohort(seed, **design), {} if nested else {"subcohort": "subcohort"}
        if nested:
            table = bcc.sample_nested_case_control(whole, "z", controls=2, seed=seed)
        else:
            table = bcc.sample_case_cohort(whole, "z", size=SUBCOHORT, seed=seed)
        study = prepare(FORMULA, table, **options)
        flags["censoring"].append(check_censoring(study, robust=False).flagged)
        # Under a sound model the true values are one of the posterior's completed cohorts. The test of z
        # reads only those that were measured.
        flags["linearity"].append(check_linearity(study, whole[["z"]].to_numpy(), robust=False).flagged)
        if seed < fits:
            flags["robustness"].append(
                bcc.fit(FORMULA, table, draws=300, **options).check_robustness().flagged
            )
    return {name: float(np.mean(found)) for name, found in flags.items() if found}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=400)
    parser.add_argument("--fits", type=int, default=40)
    parser.add_argument("--only", nargs="*", type=int, help="scenarios, numbered from 0")
    options = parser.parse_args()
    warnings.simplefilter("ignore", bcc.ConvergenceWarning)
    for number, (name, design) in enumerate(SCENARIOS.items()):
        if options.only is None or number in options.only:
            found = shares_flagged(options.samples, options.fits, **design)
            print(f"{name:40}", *(f"{check} {share:6.1%}" for check, share in found.items()), flush=True)


if __name__ == "__main__":
    main()
