"""A few fits that the tests of results share, since each new shape of model takes seconds to compile."""

import warnings

import numpy as np
import pandas as pd
import pytest

import bayescc_jax as bcc

FORMULA = "Surv(time, event) ~ biomarker + age + smoker"


@pytest.fixture(scope="session")
def study():
    return bcc.sample_case_cohort(bcc.simulate_cohort(), "biomarker", size=400)


@pytest.fixture(scope="session")
def refit(study):
    """Fit the usual model to a table of the usual shape, which needs no new compilation."""

    def run(table=study, formula=FORMULA, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", bcc.ConvergenceWarning)
            return bcc.fit(formula, table, **{"auxiliary": ["diet"], "subcohort": "subcohort"} | options)

    return run


@pytest.fixture(scope="session")
def fit(refit):
    return refit()


@pytest.fixture(scope="session")
def selected_cohort():
    """A log-normal biomarker with so strong an effect that non-cases are far from a random sample."""
    cohort = bcc.simulate_cohort(effects={"biomarker": 2.0}, rate=0.008, seed=4)
    return cohort.assign(biomarker=np.exp(cohort["biomarker"]))


@pytest.fixture(scope="session")
def selected_study(selected_cohort):
    return bcc.sample_case_cohort(selected_cohort, "biomarker", size=800)


@pytest.fixture(scope="session")
def selected_fit(refit, selected_study):
    formula = "Surv(time, event) ~ np.log(biomarker) + age + smoker"
    return refit(selected_study, formula, subcohort=None, draws=200)


@pytest.fixture(scope="session")
def people():
    return pd.DataFrame({"biomarker": [0.0, 1.5], "age": [55, 70], "smoker": [0, 1]}, ["low", "high"])


@pytest.fixture(scope="session")
def full_cohort():
    """Late entry, two strata, a factor, and nothing missing."""
    cohort = bcc.simulate_cohort(1500, rate=0.004, late_entry=True, centres=2, seed=1)
    return cohort.assign(habit=np.where(cohort["smoker"] == 1, "smoker", "never"))


@pytest.fixture(scope="session")
def full_fit(full_cohort):
    with pytest.warns(bcc.DataWarning):
        return bcc.fit(
            "Surv(entry, time, event) ~ biomarker + habit + strata(centre)",
            full_cohort,
            auxiliary=["age"],
            prior="flat",
        )


@pytest.fixture(scope="session")
def shares_study():
    """Two shares of a whole, whose names hold what would break a plot, a web page or a netCDF file."""
    cohort = bcc.simulate_cohort(1500, rate=0.004, seed=2)
    noise = np.random.default_rng(2).standard_normal(len(cohort))
    odds = np.exp(np.column_stack([0.3 * cohort["biomarker"] - 2, 0.2 * (cohort["biomarker"] + noise) - 1]))
    parts = ["$a_$ <b>", "n/6"]
    cohort[parts] = 100 * odds / (1 + odds.sum(axis=1, keepdims=True))
    return bcc.sample_case_cohort(cohort.drop(columns="biomarker"), parts, size=200)


@pytest.fixture(scope="session")
def shares_fit(shares_study):
    return bcc.fit("Surv(time, event) ~ alr(`$a_$ <b>`, `n/6`) + age", shares_study, subcohort="subcohort")


@pytest.fixture(scope="session")
def quick():
    """A robust fit, which compiles nothing. With nothing missing, its draws are about the Cox estimate."""

    def run(formula, table, **options):
        with warnings.catch_warnings(action="ignore", category=bcc.DataWarning):
            return bcc.fit(formula, table, robust=True, **options)

    return run


@pytest.fixture(scope="session")
def cohort():
    """Late entry, tied times, two sites, a skewed marker and a competing death. R's figures are of this."""
    rng, size = np.random.default_rng(5), 3000
    age, score = rng.standard_normal((2, size))
    marker, male, stage = (
        np.exp(0.6 * score + 0.2 * age),
        rng.integers(2, size=size),
        rng.integers(3, size=size),
    )
    entry, site = rng.uniform(0, 2, size).round(1), rng.integers(2, size=size)
    rates = [0.015 * np.exp(0.5 * score + 0.4 * age + 0.25 * score * male + 0.1 * stage + 0.3 * site)]
    rates += [0.03 * np.exp(0.6 * age + 0.3 * score), np.full(size, 0.02)]
    waits = np.vstack([rng.exponential(1 / np.array(rates)), np.full(size, 10)])
    columns = {"entry": entry, "time": (entry + waits.min(axis=0) + 0.01).round(2)}
    columns |= {"event": 1 * (waits.argmin(axis=0) == 0), "died": 1 * (waits.argmin(axis=0) == 1)}
    covariates = {"marker": marker, "age": 60 + 8 * age, "sex": np.where(male, "M", "F")}
    return pd.DataFrame(columns | covariates | {"stage": stage, "site": site})
