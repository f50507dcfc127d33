"""The flexible imputation model: its error on a real cohort, with values below a limit, and its cost.

Run `python -m benchmarks.flexible real DIR`, `... limits` or `... columns` for docs/flexible.md.
"""

import argparse
import json
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayescc_jax as bcc

SHAPES = {"normal": (lambda s: s + 5, "z"), "log-normal": (np.exp, "np.log(z)")}
EFFECT = 0.5


def timed_fit(formula: str, table: pd.DataFrame, **options: Any) -> tuple[bcc.Fit, float]:
    start = time.process_time()
    fit = bcc.fit(formula, table, subcohort="subcohort", progress=False, **options)
    return fit, time.process_time() - start


def sampled(cohort: pd.DataFrame, columns: list[str], fraction: float, seed: int) -> pd.DataFrame:
    table = cohort.assign(subcohort=np.random.RandomState(seed).rand(len(cohort)) < fraction)
    table.loc[~table["subcohort"] & (table["event"] == 0), columns] = np.nan
    return table


def simulated(columns: list[str], seed: int, rows: int = 4000, rate: float = 0.07) -> pd.DataFrame:
    """Correlated standard normal columns, of which the first raises the hazard."""
    rng = np.random.default_rng([seed, 1])
    w, shared = rng.normal(size=(2, rows))
    values = 0.5 * w + 0.5 * shared + np.sqrt(0.5) * rng.normal(size=(len(columns), rows))
    onset = rng.exponential(size=rows) / (rate * np.exp(EFFECT * values[0] + 0.3 * w))
    end = rng.uniform(0.3, 1, rows)
    outcome = {"time": np.minimum(onset, end), "event": (onset <= end).astype(int)}
    return pd.DataFrame({"w": w, **dict(zip(columns, values, strict=True)), **outcome})


def real(folder: Path, name: str, samples: int, draws: int) -> None:
    question, cohort = (
        json.loads((folder / "questions.json").read_text())[name],
        pd.read_csv(folder / f"{name}.csv"),
    )
    formula, options = question["formula"], {key: question[key] for key in ("expensive", "auxiliary")}
    everyone = cohort.assign(subcohort=True)
    whole = timed_fit(formula, everyone, prior="flat", draws=5000)[0].summary().iloc[0]
    for imputation in (None, "flexible"):
        tables = (
            sampled(cohort, question["expensive"], question["fraction"], seed) for seed in range(samples)
        )
        fits = [timed_fit(formula, table, imputation=imputation, draws=draws, **options) for table in tables]
        errors = np.array([fit.summary()["mean"].iloc[0] - whole["mean"] for fit, _ in fits]) / whole["sd"]
        print(
            f"{name}, {imputation or 'default'}: bias {errors.mean():+.2f}, "
            f"error {np.sqrt(np.mean(errors**2)):.2f}, "
            f"median {np.median([seconds for _, seconds in fits]):.2f} CPU seconds, "
            f"{sum(fit.converged for fit, _ in fits)} of {samples} converged",
            flush=True,
        )


def limits(samples: int, draws: int, imputation: str | None) -> None:
    for name, (shape, term) in SHAPES.items():
        rows = []
        for seed in range(samples):
            table = sampled(simulated(["z"], seed, 1000, 0.2), ["z"], 0.2, seed)
            table["z"] = shape(np.maximum(table["z"], 0))
            options = {"imputation": imputation, "below_limit": {"z": float(shape(0.0))}, "draws": draws}
            rows.append(
                timed_fit(f"Surv(time, event) ~ {term} + w", table, **options)[0].beta[..., 0].ravel()
            )
        means = np.array([each.mean() for each in rows])
        covered = np.mean([abs(np.mean(each < EFFECT) - 0.5) < 0.475 for each in rows])
        print(
            f"{name}, {imputation or 'default'}: bias {means.mean() - EFFECT:+.3f} "
            f"(Monte Carlo error {means.std(ddof=1) / samples**0.5:.3f}), "
            f"SD {means.std(ddof=1):.3f}, posterior SD {np.mean([each.std() for each in rows]):.3f}, "
            f"coverage {covered:.0%} of {samples}",
            flush=True,
        )


def several(counts: list[int]) -> None:
    for count in counts:
        names = [f"z{k}" for k in range(count)]
        table, formula = (
            sampled(simulated(names, 0), names, 0.08, 0),
            f"Surv(time, event) ~ {' + '.join(names)} + w",
        )
        for imputation in (None, "flexible"):
            fit, seconds = timed_fit(formula, table, imputation=imputation)
            first = fit.summary().iloc[0]
            print(
                f"{count} columns, {imputation or 'default'}: {first['mean']:.3f} ({first['sd']:.3f}), "
                f"{seconds:.0f} CPU seconds with compiling, converged {fit.converged}",
                flush=True,
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["real", "limits", "columns"])
    parser.add_argument(
        "folder", nargs="?", type=Path, help="for 'real': holds questions.json and the cohorts"
    )
    parser.add_argument("--question", default="blood_pressure")
    parser.add_argument("--default", action="store_true", help="for 'limits': use the default model")
    parser.add_argument("--samples", type=int, default=24)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--columns", type=int, nargs="+", default=[2, 3, 5])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", bcc.DataWarning)
    if arguments.study == "real":
        real(arguments.folder, arguments.question, arguments.samples, arguments.draws)
    elif arguments.study == "limits":
        limits(arguments.samples, arguments.draws, None if arguments.default else "flexible")
    else:
        several(arguments.columns)


if __name__ == "__main__":
    main()
