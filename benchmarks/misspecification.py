"""What a wrong imputation model costs, how often the check catches it, and the coverage of absolute risks.

Run `python -m benchmarks.misspecification` for the tables in docs/validation.md.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import bayescc_jax as bcc
from benchmarks import replicates as mc

FORMULA = "Surv(time, event) ~ z + w"
ROWS, SUBCOHORT = 1000, 140
BETA = pd.Series({"z": 0.4, "w": 0.3})
RATE, FOLLOW_UP, HORIZON = 0.006, 10.0, 5.0
PEOPLE = pd.DataFrame({"z": [1.0, 2.0], "w": [0.0, 1.0]}, index=["typical", "high"])

# The expensive z from the cheap w and an error, both standard normal. Each has mean and SD near one.
SHAPES: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "normal": lambda w, error: 1 + 0.5 * w + 0.87 * error,
    "skewed": lambda w, error: np.exp(-0.35 + 0.3 * w + 0.78 * error),
    "curved": lambda w, error: 0.5 + 0.3 * w + 0.5 * w**2 + 0.64 * error,
}


class Scenario(NamedTuple):
    """One of `SHAPES`, and the imputation model that is fitted to it."""

    shape: str
    model: str
    options: dict[str, Any]


SCENARIOS = {
    "normal": Scenario("normal", "right: the default", {}),
    "skewed": Scenario("skewed", "wrong: the default", {}),
    "skewed-log": Scenario("skewed", 'right: `Regression(log="z")`', {"imputation": bcc.Regression(log="z")}),
    "curved": Scenario("curved", "wrong: the default", {}),
    "curved-square": Scenario("curved", "right: w² as an auxiliary", {"auxiliary": ["w_squared"]}),
}


def hazard(people: pd.DataFrame) -> pd.Series:
    return RATE * np.exp(people[BETA.index] @ BETA)


def draw(shape: str, replicate: int) -> pd.DataFrame:
    """A case-cohort study. The right and the wrong model of a shape see the same ones."""
    rng = np.random.default_rng([list(SHAPES).index(shape), replicate])
    w, error = rng.standard_normal((2, ROWS))
    cohort = pd.DataFrame({"z": SHAPES[shape](w, error), "w": w, "w_squared": w**2})
    failure = rng.exponential(1 / hazard(cohort))
    censoring = np.minimum(rng.uniform(0, 3 * FOLLOW_UP, ROWS), FOLLOW_UP)
    cohort = cohort.assign(time=np.minimum(failure, censoring), event=failure <= censoring)
    return bcc.sample_case_cohort(cohort, "z", size=SUBCOHORT, seed=replicate)


def fits(name: str, replicates: range) -> pd.DataFrame:
    scenario, tables = SCENARIOS[name], []
    truth = pd.concat([BETA, -np.expm1(-HORIZON * hazard(PEOPLE))])
    for replicate in replicates:
        study = draw(scenario.shape, replicate)
        fit = bcc.fit(
            FORMULA,
            study,
            subcohort="subcohort",
            draws=500,
            seed=replicate,
            progress=False,
            **scenario.options,
        )
        table = pd.concat([fit.summary(), fit.risk(PEOPLE, [HORIZON])])[["mean", "lower", "upper"]]
        tables.append(
            table.set_axis(truth.index).assign(
                truth=truth,
                replicate=replicate,
                converged=fit.converged,
                flagged=fit.check_imputation().flagged,
                weighted=bcc.weighted_cox(FORMULA, study, method="lin-ying").coef,
            )
        )
    return pd.concat(tables).reset_index(names="quantity").assign(scenario=name)


def report(results: pd.DataFrame) -> None:
    coefficients, risks = [], []
    for name, own in results.groupby("scenario", sort=False):
        z, w, *people = (own[own["quantity"] == each] for each in (*BETA.index, *PEOPLE.index))
        labels = SCENARIOS[name][:2]
        coefficients.append(
            [
                *labels,
                *_bias_and_coverage(z),
                *_bias_and_coverage(w),
                f"{mc.root_mean_square(z['mean'] - z['truth']):.3f}",
                f"{mc.root_mean_square(z['weighted'] - z['truth']):.3f}",
                f"{z['flagged'].sum()} of {len(z)}",
                (~z["converged"]).sum(),
            ]
        )
        risks.append([*labels, *(cell for rows in people for cell in _bias_and_coverage(rows, 100, ".2f"))])

    labels = ("covariate", "imputation model")
    header = [f"`{term}` {measure}" for term in BETA.index for measure in ("bias", "coverage, %")]
    mc.print_table(
        [*labels, *header, "`z` RMSE", "Lin-Ying's RMSE", "flagged", "unconverged"], coefficients, labels=2
    )
    truth = results.groupby("quantity")["truth"].first()[PEOPLE.index]
    header = [f"risk {risk:.1%}: {measure}" for risk in truth for measure in ("bias, points", "coverage, %")]
    mc.print_table([*labels, *header], risks, labels=2)


def _bias_and_coverage(rows: pd.DataFrame, unit: float = 1, spec: str = ".3f") -> tuple[str, str]:
    bias = mc.mean(unit * (rows["mean"] - rows["truth"]))
    return format(bias, spec), f"{mc.coverage(rows, rows['truth']):.1f}"


def main() -> None:
    arguments = mc.parser_for(__doc__, replicates=200).parse_args()
    chunks = [
        mc.Chunk(name, part, partial(fits, name))
        for part in mc.split(2 if arguments.quick else arguments.replicates, 20)
        for name in (["normal", "skewed"] if arguments.quick else SCENARIOS)
    ]
    with mc.work_folder(arguments, "misspecification") as folder:
        mc.compute(folder, [] if arguments.report else chunks, "Misspecification")
        report(mc.stored(folder, chunks))


if __name__ == "__main__":
    main()
