"""Real cohorts with the biomarker measured on everyone, to be sampled again as case-cohort studies."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

_SURVIVAL = "Surv(time, event) ~ "


@dataclass(frozen=True)
class Question:
    name: str
    cohort: pd.DataFrame
    formula: str
    expensive: list[str]
    auxiliary: list[str]
    fraction: float

    def sample(self, seed: int) -> pd.DataFrame:
        """The cohort with its expensive columns blank outside a random subcohort and the cases."""
        study = self.cohort.assign(
            subcohort=np.random.RandomState(seed).rand(len(self.cohort)) < self.fraction
        )
        study[self.expensive] = study[self.expensive].where(study["subcohort"] | (study["event"] == 1))
        return study


def given(folder: Path) -> list[Question]:
    """The thirteen questions of `real/`."""
    calls = json.loads((folder / "real" / "questions.json").read_text())
    return [
        Question(name, pd.read_csv(folder / "real" / f"{name}.csv"), **call) for name, call in calls.items()
    ]


# Source, cause of death or event, the biomarker's term, and the share of the cohort in the subcohort.
_TUNING = [
    ("nhanes3", "cvd", "hba1c", 0.08),
    ("nhanes3", "cvd", "np.log(trig)", 0.08),
    ("nhanes3", "cvd", "creat", 0.08),
    ("nhanes3", "cancer", "cadmium", 0.08),
    ("nhanes3", "cancer", "wbc", 0.08),
    ("nhanes3", "cvd", "uap", 0.08),
    ("nhanes3", "cancer", "vitamin_c", 0.08),
    ("nhanes3", "cvd", "np.log(bun)", 0.08),
    ("fatty_acids", "death", "c16_1n7", 0.1),
    ("fatty_acids", "death", "hdl", 0.08),
    ("framingham", "stroke", "sysbp", 0.1),
    ("framingham", "hospmi", "glucose", 0.1),
    ("flchain", "Neoplasms", "kappa", 0.08),
    ("flchain", "Circulatory", "np.log(lam)", 0.08),
]
_HELD_OUT = [
    ("nhanes3", "cvd", "glucose", 0.08),
    ("nhanes3", "cvd", "np.log(insulin)", 0.08),
    ("nhanes3", "cancer", "alp", 0.08),
    ("nhanes3", "cancer", "lymph", 0.08),
    ("nhanes3", "cvd", "mcv", 0.08),
    ("nhanes3", "cancer", "np.log(vitamin_e)", 0.08),
    ("nhanes3", "cvd", "sbp", 0.08),
    ("nhanes3", "cvd", "np.log(cadmium)", 0.08),
    ("fatty_acids", "death", "np.log(c20_5n3)", 0.1),
    ("fatty_acids", "death", "c18_2n6", 0.1),
    ("framingham", "hospmi", "totchol", 0.1),
    ("framingham", "stroke", "np.log(glucose)", 0.1),
    ("flchain", "Circulatory", "lam", 0.08),
    ("flchain", "Respiratory", "np.log(kappa)", 0.08),
    ("norway", "dead1", "bmi", 0.08),
    ("wilms", "relaps", "tumdiam", 0.15),
]


def tuning(folder: Path) -> list[Question]:
    """More questions on which the priors of the method were chosen."""
    return list(_made(folder, _TUNING))


def held_out(folder: Path) -> list[Question]:
    """Questions that were first run after the method was fixed."""
    return list(_made(folder, _HELD_OUT))


def _made(folder: Path, recipes: list[tuple[str, str, str, float]]) -> Iterator[Question]:
    for source, event, term, fraction in recipes:
        marker = term.removeprefix("np.log(").removesuffix(")")
        table, cheap = _source(folder / "data", source, event)
        outcome = ["entry", "time", "event"] if "entry" in table else ["time", "event"]
        table = table[[*outcome, marker, *cheap]].dropna().reset_index(drop=True)
        formula = f"Surv({', '.join(outcome)}) ~ {' + '.join([term, *cheap])}"
        name = f"{source}: {term.removeprefix('np.')}, {event.lower()}"
        yield Question(name, table.astype({"event": int}), formula, [marker], [], fraction)


def _source(data: Path, source: str, event: str) -> tuple[pd.DataFrame, list[str]]:
    """A table with `time` and `event`, and its cheap covariates."""
    if source == "nhanes3":
        table = pd.read_csv(data / "nhanes3.csv").query("months > 0").iloc[::2]
        return table.assign(time=table["months"], event=table["cause"] == event), ["age", "female", "bmi"]
    if source == "fatty_acids":
        table = pd.read_csv(data / "nhanes_fatty_acids.csv").query("months > 0 and age >= 40")
        return table.assign(time=table["months"], event=table[event]), ["age", "female", "bmi", "smoking"]
    if source == "framingham":
        table = pd.read_csv(data / "framingham.csv").query("period == 1")
        time = table[{"stroke": "timestrk", "hospmi": "timemi"}[event]]
        return table.assign(time=time, event=table[event])[time > 0], ["age", "sex", "cursmoke", "bmi"]
    if source == "norway":
        table = pd.read_csv(data / "cvd_accidents.csv")
        table = table.assign(entry=table["agestart"], time=table["agestop"], event=table[event])
        return table.query("time > entry"), ["sex", "smoking3gr"]
    if source == "wilms":
        table = pd.read_csv(data / "nwtsco.csv")
        return table.assign(time=table["trel"], event=table[event]), ["age", "stage", "instit"]
    from survival.datasets import load_flchain

    table = pd.DataFrame(load_flchain()).rename(columns={"lambda": "lam"}).query("futime > 0")
    return table.assign(time=table["futime"], event=table["chapter"] == event), ["age", "sex"]
