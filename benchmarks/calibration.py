"""Simulation-based calibration (Talts et al., arXiv:1804.06788) of the default sampler.

A coefficient drawn from its prior has a uniform rank among posterior draws. Two of the model's priors are
improper and cannot be drawn from, so the simulation conditions its way round them, exactly:

- The subcohort's values are drawn first, and then held fixed. Given them, the imputation model's parameters
  have a proper posterior. They are drawn from it, and the other rows from them.
- Rows are censored just after a given number of events, not at a given time. The order of events then has
  the partial likelihood as its probability, whatever the baseline hazard.

Run `python -m benchmarks.calibration` for the table in docs/validation.md.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import stats
from scipy.special import expit, log_expit, softmax

import bayescc_jax as bcc
from benchmarks import replicates as mc

ROWS, SUBCOHORT, EVENTS = 400, 40, 50
PRIOR_SD = 0.5
THINNING, RANKED_DRAWS, BINS = 20, 99, 10


def normal_values(rng: np.random.Generator, w: np.ndarray) -> np.ndarray:
    """A linear regression on w, under the Jeffreys prior. The subcohort comes first."""
    predictors = np.column_stack([np.ones(ROWS), w])
    known, first = predictors[:SUBCOHORT], 0.5 * w[:SUBCOHORT] + rng.normal(0, 0.8, SUBCOHORT)
    fitted, (squares,), *_ = np.linalg.lstsq(known, first)
    variance = squares / rng.chisquare(SUBCOHORT - 2)
    slopes = rng.multivariate_normal(fitted, variance * np.linalg.inv(known.T @ known))
    return np.concatenate([first, rng.normal(predictors[SUBCOHORT:] @ slopes, np.sqrt(variance))])


def log_normal_values(rng: np.random.Generator, w: np.ndarray) -> np.ndarray:
    return np.exp(0.6 * normal_values(rng, w))


def binary_values(rng: np.random.Generator, w: np.ndarray) -> np.ndarray:
    """A logistic regression on w, under the default priors, whose posterior is drawn on a grid."""
    predictors = np.column_stack([np.ones(ROWS), stats.zscore(w)])
    first = rng.random(SUBCOHORT) < expit(w[:SUBCOHORT] - 0.5)
    axis = np.arange(-8, 8, 0.1)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2) + rng.uniform(0, 0.1, 2)
    log_density = log_expit(grid @ predictors[:SUBCOHORT].T * np.where(first, 1, -1)).sum(axis=1)
    slopes = rng.choice(grid, p=softmax(log_density - ((grid / [5, 2.5]) ** 2).sum(axis=1) / 2))
    return np.concatenate([first, rng.random(ROWS - SUBCOHORT) < expit(predictors[SUBCOHORT:] @ slopes)])


class Case(NamedTuple):
    """A model for the expensive covariate z, given the cheap covariate w."""

    values: Callable[[np.random.Generator, np.ndarray], np.ndarray]
    terms: tuple[str, ...] = ("z", "w")
    imputation: bcc.Regression | None = None


CASES = {
    "normal": Case(normal_values),
    "binary": Case(binary_values),
    "log-normal": Case(log_normal_values, imputation=bcc.Regression(log="z")),
    "interaction": Case(normal_values, ("z", "w", "z:w")),
}


def draw(name: str, replicate: int) -> tuple[np.ndarray, pd.DataFrame]:
    """Coefficients from the prior, and a case-cohort study from them. Time counts events."""
    case, rng = CASES[name], np.random.default_rng([list(CASES).index(name), replicate])
    w = rng.standard_normal(ROWS)
    z = case.values(rng, w).astype(float)
    beta = rng.normal(0, PRIOR_SD, len(case.terms))
    eta = np.column_stack([z, w, z * w])[:, : len(beta)] @ beta

    time, event = np.minimum(rng.integers(1, 2 * EVENTS, ROWS), EVENTS), np.zeros(ROWS, bool)
    for now in range(1, EVENTS + 1):
        at_risk = np.flatnonzero((time >= now) & ~event)
        row = rng.choice(at_risk, p=softmax(eta[at_risk]))
        time[row], event[row] = now, True
    measured = event | (np.arange(ROWS) < SUBCOHORT)
    return beta, pd.DataFrame({"time": time, "event": event, "z": np.where(measured, z, np.nan), "w": w})


def ranks(name: str, replicates: range) -> pd.DataFrame:
    case = CASES[name]
    truth, studies = zip(*(draw(name, replicate) for replicate in replicates), strict=True)
    fits = bcc.fit_many(
        f"Surv(time, event) ~ {' + '.join(case.terms)}",
        studies,
        imputation=case.imputation,
        prior=dist.Normal(0, PRIOR_SD),
        draws=500,
        seed=replicates.start,
        progress=False,
    )
    thinned = fits.beta[:, :, ::THINNING].reshape(len(studies), -1, len(case.terms))[:, :RANKED_DRAWS]
    return mc.posterior(fits.summary()).assign(
        case=name,
        replicate=np.repeat(replicates, len(case.terms)),
        truth=np.ravel(truth),
        sd=fits.beta.std(axis=(1, 2)).ravel(),
        rank=(thinned < np.array(truth)[:, None]).sum(axis=1).ravel(),
    )


def report(results: pd.DataFrame) -> None:
    lines = []
    for (name, term), rows in results.groupby(["case", "term"], sort=False):
        counts = np.bincount(rows["rank"] * BINS // (RANKED_DRAWS + 1), minlength=BINS)
        lines.append(
            [
                name,
                f"`{term}`",
                " ".join(map(str, counts)),
                f"{stats.chisquare(counts).pvalue:.3f}",
                f"{mc.coverage(rows, rows['truth']):.1f}",
                f"{rows['sd'].mean():.2f}",
                f"{(~rows['converged']).sum()} of {len(rows)}",
            ]
        )
    header = ["covariate", "term", "ranks, by tenth", "χ² p", "coverage, %", "posterior SD", "unconverged"]
    mc.print_table(header, lines, labels=3)


def main() -> None:
    arguments = mc.parser_for(__doc__, replicates=600).parse_args()
    chunks = [
        mc.Chunk(name, part, partial(ranks, name))
        for part in mc.split(4 if arguments.quick else arguments.replicates, 50)
        for name in (["normal"] if arguments.quick else CASES)
    ]
    with mc.work_folder(arguments, "calibration") as folder:
        mc.compute(folder, [] if arguments.report else chunks, "Calibration")
        report(mc.stored(folder, chunks))


if __name__ == "__main__":
    main()
