"""Repeated visits, effects that change and competing deaths: in simulation, and in two real cohorts.

Run `python -m benchmarks.people_over_time` for the tables in docs/designs.md.
"""

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayescc_jax as bcc
from benchmarks.replicates import (
    Chunk,
    compute,
    coverage,
    mean,
    parser_for,
    print_table,
    split,
    stored,
    work_folder,
)

RATE, DEATH_RATE, SHAPE, CUT, HORIZON = 0.003, 0.006, 1.5, 6.0, 10.0
ON_DEATH = {"biomarker": 0.8, "smoker": 0.3}
PROFILE = {"biomarker": 1.0, "smoker": 0}
SETTINGS: dict[str, dict[str, Any]] = {
    "one visit": {"effects": {"biomarker": 0.5, "smoker": 0.5}},
    "three visits": {"effects": {"biomarker": [0.7, 0.3], "smoker": 0.5}, "periods": [CUT], "visits": 3},
}
MEASURED = {"one visit": ["event"], "three visits": ["event", "died"]}
"""Whose samples are assayed beside the subcohort's."""
CALLS = {"deaths censored": None, "competing=": "died"}


def true_incidence(setting: str) -> float:
    """At the horizon, for the profile. Both hazards have one shape, so their ratio is fixed in a period."""
    effects = np.broadcast_to(SETTINGS[setting]["effects"]["biomarker"], 2)
    event = RATE * np.exp(effects * PROFILE["biomarker"])
    either = event + DEATH_RATE * np.exp(ON_DEATH["biomarker"] * PROFILE["biomarker"])
    free = np.exp(-np.cumsum([0, *(either * np.diff(np.array([0, CUT, HORIZON]) ** SHAPE))]))
    return float(event / either @ -np.diff(free))


def simulate(setting: str, replicates: range) -> pd.DataFrame:
    rows = []
    for replicate in replicates:
        common = {"rate": RATE, "competing_rate": DEATH_RATE, "shape": SHAPE, "competing": ON_DEATH}
        cohort = bcc.simulate_cohort(2000, seed=replicate, **common, **SETTINGS[setting])
        study = bcc.sample_case_cohort(cohort, "biomarker", event=MEASURED[setting], seed=replicate)
        truth = cohort.attrs["truth"] | {"risk": true_incidence(setting)}
        for call, competing in CALLS.items():
            options = cohort.attrs["options"] | {"competing": competing, "subcohort": "subcohort"}
            fit = bcc.fit(cohort.attrs["formula"], study, seed=replicate, progress=False, **options)
            table = pd.concat([fit.summary(), fit.risk(PROFILE, [HORIZON]).set_axis(["risk"])])
            table = table[["mean", "lower", "upper"]].rename_axis("quantity").reset_index()
            facts = {"replicate": replicate, "call": call, "converged": fit.converged}
            rows.append(table.assign(truth=table["quantity"].map(truth), **facts))
    return pd.concat(rows)


def report_simulation(results: dict[str, pd.DataFrame]) -> None:
    def cells(rows: pd.DataFrame) -> list[str]:
        return [f"{mean(rows['mean'] - rows['truth']):.3f}", f"{coverage(rows, rows['truth']):.1f}"]

    header = [f"{call}: {measure}" for call in CALLS for measure in ("bias", "coverage, %")]
    print_table(
        ["setting", "quantity", "truth", *header],
        [
            [setting, quantity, f"{rows['truth'].iloc[0]:.3f}"]
            + [cell for call in CALLS for cell in cells(rows[rows["call"] == call])]
            for setting, table in results.items()
            for quantity, rows in table.groupby("quantity", sort=False)
        ],
        labels=2,
    )
    for setting, table in results.items():
        print(
            f"{setting}: {table['replicate'].nunique()} replicates, {table['converged'].mean():.1%} converged"
        )


def framingham(path: Path) -> pd.DataFrame:
    """A row from each examination to the next, until infarction. Prevalent heart disease is left out."""
    exams = pd.read_csv(path).sort_values(["id", "time"])
    first = exams.groupby("id")[["age", "totchol", "prevchd"]].transform(lambda column: column.iloc[0])
    exams = exams.assign(**first)[(first["prevchd"] == 0) & first["totchol"].notna()]
    exams = exams[exams["time"] < exams["timemi"]]
    following = exams.groupby("id")["time"].shift(-1)
    is_last = following.isna()
    return exams.assign(
        entry=exams["time"] / 365.25,
        time=following.fillna(exams["timemi"]) / 365.25,
        event=exams["hospmi"] * is_last,
        died=exams["death"] * is_last * (exams["timedth"] <= exams["timemi"]),
    )


def report_framingham(path: Path, cholesterol: str, samples: int) -> None:
    formula = (
        f"Surv(entry, time, event) ~ {cholesterol} + I(sysbp / 20) + cursmoke + diabetes"
        " + I(age / 10) + C(sex)"
    )
    cohort = framingham(path)
    full = bcc.weighted_cox(formula, cohort, method="full-cohort", ties="breslow", id="id").summary()
    options = {"id": "id", "subcohort": "subcohort"}
    estimates: dict[str, list[pd.Series]] = {"fit": [], "robust": [], "Lin-Ying": []}
    for seed in range(samples):
        study = bcc.sample_case_cohort(cohort, "totchol", id="id", seed=seed)
        for name in ("fit", "robust"):
            fit = bcc.fit(
                formula, study, competing="died", robust=name == "robust", progress=False, **options
            )
            estimates[name].append(fit.summary()["mean"])
        estimates["Lin-Ying"].append(bcc.weighted_cox(formula, study, method="lin-ying", **options).coef)
    columns = {"full cohort (SE)": _paired(full["coef"], full["se"])}
    for name, each in estimates.items():
        table = pd.DataFrame(each)
        columns[f"{name}: mean (RMS distance)"] = _paired(
            table.mean(), ((table - full["coef"]) ** 2).mean() ** 0.5
        )
    print(
        f"Framingham: {cohort['id'].nunique():,} people, {len(cohort):,} rows, {cohort['event'].sum()} cases"
    )
    _print(columns)


def report_shared_controls(path: Path) -> None:
    """The file's own nested sample, matched on sex and BMI, with two columns blanked outside it."""
    cohort = pd.read_csv(path)
    expensive = ["sbp", "smoking3gr"]
    study = cohort.assign(**cohort[expensive].where(cohort["samplestat"] > 0))
    for event, other in (("dead2", "dead4"), ("dead4", "dead2")):
        formula = f"Surv(agestart, agestop, {event}) ~ I(sbp / 20) + C(smoking3gr) + I(bmi / 5) + C(sex)"
        full = bcc.weighted_cox(formula, cohort, method="full-cohort", ties="breslow").summary()
        fit = bcc.fit(formula, study, competing=other, progress=False).summary()
        weighted = bcc.weighted_cox(
            formula, study, method="nested-case-control", sampling_strata="sex", competing=other
        ).summary()
        print(f"Shared controls, {event}: {cohort[event].sum()} cases")
        _print(
            {
                "full cohort (SE)": _paired(full["coef"], full["se"]),
                "fit (SD)": _paired(fit["mean"], fit["sd"]),
                "weighted (SE)": _paired(weighted["coef"], weighted["se"]),
            }
        )


def _paired(value: pd.Series, spread: pd.Series) -> pd.Series:
    return value.map("{:z.2f}".format) + spread.map(" ({:.2f})".format)


def _print(columns: dict[str, pd.Series]) -> None:
    print_table(["term", *columns], pd.DataFrame(columns).itertuples())


def main() -> None:
    parser = parser_for(__doc__, replicates=200)
    parser.add_argument("--data", type=Path, help="a folder with framingham.csv and cvd_accidents.csv")
    parser.add_argument("--samples", type=int, default=20, help="subcohorts drawn from Framingham")
    parser.add_argument("--settings", nargs="*", choices=list(SETTINGS), default=list(SETTINGS))
    arguments = parser.parse_args()
    parts = split(2 if arguments.quick else arguments.replicates, 10)
    chunks = {
        name: [Chunk(name, part, partial(simulate, name)) for part in parts] for name in arguments.settings
    }
    with work_folder(arguments, "people_over_time") as folder:
        if parts and chunks:
            if not arguments.report:
                compute(
                    folder,
                    [chunk for each in zip(*chunks.values(), strict=True) for chunk in each],
                    "cohorts",
                )
            report_simulation({name: stored(folder, each) for name, each in chunks.items()})
        if arguments.data:
            warnings.simplefilter("once", bcc.DataWarning)
            for cholesterol in ("I(totchol / 40)", "np.log2(totchol)"):
                samples = 2 if arguments.quick else arguments.samples
                report_framingham(arguments.data / "framingham.csv", cholesterol, samples)
            report_shared_controls(arguments.data / "cvd_accidents.csv")


if __name__ == "__main__":
    main()
