"""The benchmark's simulated cohorts: the large ones, and stand-ins for the reference cohorts."""

import json

import numpy as np
import pandas as pd
from scipy.special import expit

import bayescc_jax as bcc
from benchmarks.speed.cohort import Cohort
from benchmarks.speed.plan import Figures, Job

_FOODS = ["potatoes", "fruit", "fish", "meat", "dairy"]


def fatty_acids(multiple: int = 1) -> Cohort:
    """The paper's application in plain columns: nine standardised log-ratios and seven confounders."""
    study = bcc.simulate_fatty_acid_study(seed=1, multiple=multiple)
    shares = study.filter(like=":").clip(lower=0.005)
    ratios = np.log(shares.div(100 - shares.sum(axis=1), axis=0))
    acids = ((ratios - ratios.mean()) / ratios.std()).rename(columns=lambda name: name.replace(":", "_"))
    activity = pd.get_dummies(study["activity"].cat.codes, prefix="activity", drop_first=True, dtype=int)
    terms = pd.concat([acids, study[["male", "age", "waist", "bmi"]], activity], axis=1)
    frame = pd.concat([study[["time", "event"]], terms, np.log1p(study[_FOODS])], axis=1)
    return Cohort(frame, f"Surv(time, event) ~ {' + '.join(terms)}", list(acids), _FOODS)


def interact(shrink: int = 1) -> tuple[Cohort, pd.DataFrame, dict[str, float]]:
    """A study of EPIC-InterAct's size, on the age scale: the cohort, its unblanked table, and the truth.

    It has 340,000 rows, 12,000 cases, a subcohort of 16,000, 27 expensive covariates and 26 centres.
    The distributions and effects are invented. `shrink` divides the numbers of rows.
    """
    rows, cases, subcohort = (count // shrink for count in (340_000, 12_000, 16_000))
    markers, centres, rng = 27, 26, np.random.default_rng(0)
    centre = rng.choice(centres, rows, p=rng.dirichlet(np.full(centres, 8)))
    entry = rng.uniform(35, 70, rows)
    cheap = pd.DataFrame(
        {
            "male": rng.binomial(1, 0.4, rows),
            "smoker": rng.binomial(1, 0.25, rows),
            "bmi": rng.normal(26, 4, rows),
            "activity": rng.standard_normal(rows),
        }
    )
    diet = pd.DataFrame(rng.standard_normal((rows, len(_FOODS))), columns=_FOODS)
    drivers = np.column_stack([cheap, diet, entry])
    values = (
        (drivers - drivers.mean(axis=0)) / drivers.std(axis=0) @ rng.normal(0, 0.12, (10, markers))
        + rng.normal(0, 0.25, (centres, markers))[centre]
        + rng.standard_normal((rows, 4)) @ rng.normal(0, 0.3, (4, markers))
        + 0.65 * rng.standard_normal((rows, markers))
    )
    expensive = [f"marker_{number}" for number in range(1, markers + 1)]
    terms = pd.DataFrame(values, columns=expensive).join(cheap)
    effects = np.r_[rng.normal(0, 0.1, markers), 0.4, 0.3, 0.12, -0.1]

    # A Weibull hazard in age, at the level that gives exactly so many cases.
    shape, closing = 4, entry + rng.uniform(8, 16, rows)
    needed = rng.exponential(size=rows) / np.exp(
        terms.to_numpy() @ effects + rng.normal(0, 0.3, centres)[centre]
    )
    level = np.sort(needed / (closing**shape - entry**shape))[cases - 1 : cases + 1].mean()
    onset = (entry**shape + needed / level) ** (1 / shape)
    follow_up = {
        "entry": np.floor(365.25 * entry),
        "time": np.ceil(365.25 * np.minimum(onset, closing)),
        "event": (onset <= closing).astype(int),
        "centre": centre,
    }
    full = pd.concat([pd.DataFrame(follow_up), terms, diet], axis=1)
    formula = f"Surv(entry, time, event) ~ {' + '.join(terms)} + strata(centre)"
    study = bcc.sample_case_cohort(full, expensive, size=subcohort)
    return Cohort(study, formula, expensive, _FOODS), full, dict(zip(terms, effects, strict=True))


def write_stand_ins(job: Job) -> Figures:
    """Write a cohort of about the same shape in place of each reference cohort."""
    epic = fatty_acids()
    cohorts = {
        "epic_like": Cohort(epic.frame, **epic.call | {"prior": "t3"}),
        "wilms": _tumours(["unfavourable"], "unfavourable + diameter + late + age"),
        "wilms_mixed": _tumours(
            ["unfavourable", "diameter"],
            "unfavourable + diameter + late + age + unfavourable:age + diameter:late",
        ),
        "age_scale": _biomarker(bcc.simulate_cohort(4000, late_entry=True, centres=2, rate=7e-4), 0.1, None),
        "weibull_bootstrap": _biomarker(
            bcc.simulate_cohort(2000, effects={"biomarker": 0.3}), 0.04, "bootstrap"
        ),
    }
    job.cohorts.mkdir(exist_ok=True)
    for name, cohort in cohorts.items():
        cohort.frame.to_csv(job.cohorts / f"{name}.csv", index=False, float_format="%.8g")
        (job.cohorts / f"{name}.json").write_text(json.dumps(cohort.call))
    return {}


def _biomarker(full: pd.DataFrame, fraction: float, imputation: str | None) -> Cohort:
    study = bcc.sample_case_cohort(full, "biomarker", fraction=fraction)
    return Cohort(study, full.attrs["formula"], ["biomarker"], [], imputation, "flat")


def _tumours(expensive: list[str], terms: str) -> Cohort:
    """A rare binary covariate with a strong effect and a strong surrogate, and tied times."""
    rows, rng = 4000, np.random.default_rng(0)
    local, late, age = rng.binomial(1, 0.1, rows), rng.binomial(1, 0.35, rows), rng.gamma(2, 1.8, rows)
    unfavourable = rng.binomial(1, expit(-3.3 + 4.5 * local))
    diameter = 10 + 1.5 * late + 0.2 * age + 3.5 * rng.standard_normal(rows)
    onset = 6e4 * rng.exponential(size=rows) / np.exp(1.6 * unfavourable + 0.5 * late + 0.08 * age)
    closing = rng.uniform(1000, 6000, rows)
    full = pd.DataFrame(
        {"time": np.ceil(np.minimum(onset, closing) / 7), "event": (onset <= closing).astype(int)}
    ).assign(unfavourable=unfavourable, diameter=diameter, late=late, age=age, local=local)
    study = bcc.sample_case_cohort(full, expensive, size=670)
    return Cohort(study, f"Surv(time, event) ~ {terms}", expensive, ["local"], None, "flat")
