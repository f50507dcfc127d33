"""A cohort with many blood markers, and the fits of it that analysts write after the simplest."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayescc_jax as bcc

PANEL = (
    *("hdl", "trig", "insulin", "albumin", "hba1c", "glucose", "totchol", "alp", "bun", "creat"),
    *("uap", "ttbl", "wbc", "lymph", "rbc", "mcv", "rdw", "vitamin_a", "vitamin_e"),
)
_GENOTYPES = [f"gene_{number}" for number in range(5)]
_MONTHS, _SPELLS = 144, 5


def cohort(file: Path, multiple: int = 1) -> pd.DataFrame:
    """NHANES III from age 45 if the file exists, else a stand-in. Its copies are jittered to differ."""
    rng = np.random.default_rng(0)
    table = _nhanes(file) if file.exists() else _stand_in(rng)
    if multiple > 1:
        table = pd.concat([table] * multiple, ignore_index=True)
        for name in ("age", "bmi", "time", *PANEL):
            table[name] = table[name] * np.exp(0.01 * rng.standard_normal(len(table)))
    table[_GENOTYPES] = rng.binomial(2, 0.3, (len(table), len(_GENOTYPES)))
    table["subcohort"] = rng.random(len(table)) < 0.1
    return table


def calls(table: pd.DataFrame) -> dict[str, dict[str, Any]]:
    """The arguments of `fit` for each kind of work, by the name that `plan.FORMULAS` gives it."""

    def call(terms: str, expensive: list[str], **options: Any) -> dict[str, Any]:
        study = table.dropna(subset=expensive).reset_index(drop=True)
        study[expensive] = study[expensive].where(study["subcohort"] | (study["event"] == 1))
        formula = f"Surv(time, event) ~ {terms} + age + female + bmi"
        return {"formula": formula, "data": study, "expensive": expensive, **options}

    def factors(names: list[str]) -> dict[str, Any]:
        return call(" + ".join(f"C({name})" for name in names), names)

    plain, more = call("hdl", ["hdl"]), ["albumin", "totchol", "uap"]
    return {
        "plain": plain,
        "other": call("totchol", ["totchol"]),
        "spline": call("cr(hdl, df=4)", ["hdl"]),
        "quantiles": call("quantiles(hdl, 4)", ["hdl"]),
        "log": call("trig", ["trig"], imputation=bcc.Regression(log="trig")),
        "spline_and_three": call(f"cr(hdl, df=4) + {' + '.join(more)}", ["hdl", *more]),
        "two_logs": call(
            "trig + insulin", ["trig", "insulin"], imputation=bcc.Regression(log=["trig", "insulin"])
        ),
        "three_genotypes": factors(_GENOTYPES[:3]),
        "five_genotypes": factors(_GENOTYPES),
        "horseshoe": call(" + ".join(PANEL), list(PANEL), prior=bcc.Horseshoe()),
        "flexible": plain | {"imputation": "flexible"},
        "robust": plain | {"robust": True},
        "competing": plain | {"competing": "other_death"},
        "periods": call("hdl:period(48, 96)", ["hdl"]),
        "spells": plain
        | {
            "formula": plain["formula"].replace("Surv(", "Surv(entry, "),
            "data": _in_spells(plain["data"]),
            "id": "person",
        },
    }


def _in_spells(study: pd.DataFrame) -> pd.DataFrame:
    """Equal parts of each person's follow-up, with body mass measured again at each."""
    rows = study.loc[study.index.repeat(_SPELLS)].reset_index(names="person")
    part = np.tile(np.arange(_SPELLS), len(study))
    return rows.assign(
        entry=rows["time"] * (part / _SPELLS),
        time=rows["time"] * ((part + 1) / _SPELLS),
        event=rows["event"] * (part == _SPELLS - 1),
        bmi=rows["bmi"] + np.random.default_rng(1).standard_normal(len(rows)) * (part > 0),
    )


def _nhanes(file: Path) -> pd.DataFrame:
    table = pd.read_csv(file).query("age >= 45 and months > 0").dropna(subset="bmi")
    died = (table["cause"] != "alive") & (table["months"] <= _MONTHS)
    is_case = died & (table["cause"] == "cvd")
    return table[["age", "female", "bmi", *PANEL]].assign(
        time=table["months"].clip(upper=_MONTHS), event=1 * is_case, other_death=1 * (died & ~is_case)
    )


def _stand_in(rng: np.random.Generator, rows: int = 6700) -> pd.DataFrame:
    age, female, bmi = rng.integers(45, 90, rows), rng.binomial(1, 0.5, rows), rng.normal(27.5, 5, rows)
    scores = 0.4 * rng.standard_normal((rows, 1)) + 0.9 * rng.standard_normal((rows, len(PANEL)))
    markers = pd.DataFrame(50 + 8 * (scores + 0.03 * (bmi[:, None] - 27.5)), columns=PANEL)
    markers[["trig", "insulin"]] = np.exp(markers[["trig", "insulin"]] / 16)
    risk = np.exp(0.09 * (age - 65) - 0.4 * female - 0.1 * scores[:, 0])
    onset, other = rng.exponential(size=(2, rows)) / risk / np.array([[9e-4], [12e-4]])
    time = np.minimum(np.minimum(onset, other), _MONTHS)
    outcome = {"time": np.ceil(time), "event": 1 * (onset == time), "other_death": 1 * (other == time)}
    return markers.assign(age=age, female=female, bmi=bmi, **outcome)
