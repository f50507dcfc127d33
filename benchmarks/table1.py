"""Table 1 of Yiu et al. (arXiv:2007.12974), regenerated beside the published values.

Run `python -m benchmarks.table1` for the tables in docs/paper.md. Repeating the command resumes it.
"""

from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

import bayescc_jax as bcc
from bayescc_jax.inference.diagnostics import HIGHEST_R_HAT
from bayescc_jax.inference.mixing import mixing
from bayescc_jax.study.study import prepare
from bayescc_jax.weighted import estimate
from benchmarks import replicates as mc
from benchmarks.table1_report import ALGORITHM_1, BAYES, FULL, MISSIZED, NPMLE, SETTINGS, WEIGHTED, report

FORMULA = "Surv(time, event) ~ biomarker"
MODEL: dict[str, Any] = {"imputation": "bootstrap", "prior": "flat"}
BURN_IN, ITERATIONS = 1000, 20_000


def draw(setting: int, replicate: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A full cohort and its case-cohort study. Every estimator sees the same ones."""
    beta, rate, shape = SETTINGS[setting]
    seed = replicate * len(SETTINGS) + setting
    cohort = bcc.simulate_cohort(
        2000, effects={"biomarker": beta}, rate=rate, shape=shape, follow_up=3, dropout=0.8, seed=seed
    )[["time", "event", "biomarker"]]
    return cohort, bcc.sample_case_cohort(cohort, "biomarker", fraction=0.04, seed=seed)


def classical(setting: int, replicates: range) -> pd.DataFrame:
    rows = []
    for replicate in replicates:
        cohort, study = draw(setting, replicate)
        fits = {FULL: estimate(prepare(FORMULA, cohort, whole_cohort=False).cohort, None, "full-cohort")}
        sample = study.dropna()
        arrays = prepare(FORMULA, sample, whole_cohort=False).cohort
        subcohort = sample["subcohort"].to_numpy(bool)
        fits |= {name: estimate(arrays, subcohort, method, len(cohort)) for name, method in WEIGHTED.items()}
        fits[MISSIZED] = estimate(arrays, subcohort, "prentice", len(sample))
        rows += [{"replicate": replicate, "estimator": name, **mc.wald(fit)} for name, fit in fits.items()]
    return pd.DataFrame(rows)


def bayes(setting: int, replicates: range) -> pd.DataFrame:
    studies = [draw(setting, replicate)[1] for replicate in replicates]
    seed = replicates.start * len(SETTINGS) + setting
    fits = bcc.fit_many(FORMULA, studies, draws=500, seed=seed, progress=False, **MODEL)
    return mc.posterior(fits.summary()).assign(replicate=replicates, estimator=BAYES)


def npmle(setting: int, replicates: range) -> pd.DataFrame:
    cohorts = (prepare(FORMULA, draw(setting, replicate)[1]).cohort for replicate in replicates)
    rows = [mc.wald(estimate(cohort, None, "npmle")) for cohort in cohorts]
    return pd.DataFrame(rows).assign(replicate=replicates, estimator=NPMLE)


def algorithm_1(setting: int, replicates: range, iterations: int = ITERATIONS) -> pd.DataFrame:
    """As published: one chain, B = 1, and a random walk with twice Chen and Lo's standard error."""
    rows = []
    for replicate in replicates:
        study = draw(setting, replicate)[1]
        step = 2 * bcc.weighted_cox(FORMULA, study, method="chen-lo").summary()["se"].item()
        with jax.enable_x64(True):
            estimator = bcc.Model(FORMULA, study, **MODEL).estimator("imputed", B=1)
            key = jax.random.key(replicate * len(SETTINGS) + setting)
            beta, accepted = jax.device_get(_chain(estimator, step, key, iterations))
        found = {name: value.item() for name, value in mixing(beta[None])._asdict().items()}
        lower, upper = np.quantile(beta, [0.025, 0.975])
        converged = found["r_hat"] < HIGHEST_R_HAT and min(found["ess_bulk"], found["ess_tail"]) >= 100
        rows.append(
            {"estimate": beta.mean(), "lower": lower, "upper": upper, "converged": converged}
            | {"acceptance": accepted.mean(), **found}
        )
    return pd.DataFrame(rows).assign(replicate=replicates, estimator=ALGORITHM_1)


@partial(jax.jit, static_argnames="iterations")
def _chain(estimator: Any, step: float, key: jax.Array, iterations: int) -> tuple[jax.Array, jax.Array]:
    start = estimator.initial_position
    unit = estimator.beta(start + 1) - estimator.beta(start)  # the position is whitened
    kernel = bcc.correlated_pseudo_marginal(estimator, bcc.proposals.random_walk(step / unit), rho=0.0)

    def iterate(state: Any, key: jax.Array) -> tuple[Any, tuple[jax.Array, jax.Array]]:
        state, info = kernel.step(key, state)
        return state, (state.position, info.is_accepted)

    keys = jax.random.split(key, 1 + BURN_IN + iterations)
    _, (positions, accepted) = jax.lax.scan(
        iterate, kernel.init(start, estimator.sample_noise(keys[0])), keys[1:]
    )
    return estimator.beta(positions[BURN_IN:]), accepted[BURN_IN:]


def chunks_of(stage: str, replicates: int, quick: bool) -> list[mc.Chunk]:
    """The settings take turns, so that a run which is stopped early has as much of each."""
    run, size = {
        "classical": (classical, 50),
        "bayes": (bayes, 50),
        "npmle": (npmle, 50),
        "algorithm-1": (partial(algorithm_1, iterations=200 if quick else ITERATIONS), 2),
    }[stage]

    def labelled(setting: int, part: range) -> pd.DataFrame:
        return run(setting, part).assign(setting=setting, stage=stage)  # type: ignore[operator]

    return [
        mc.Chunk(f"{stage}-{setting}", part, partial(labelled, setting))
        for part in mc.split(replicates, size)
        for setting in range(1 if quick else len(SETTINGS))
    ]


def main() -> None:
    stages = ["classical", "bayes", "npmle", "algorithm-1"]
    parser = mc.parser_for(__doc__, replicates=2000)
    parser.add_argument("--stages", nargs="+", choices=stages, default=stages, help="those to run")
    parser.add_argument("--minutes", type=float, default=30, help="Algorithm 1's budget of CPU time")
    arguments = parser.parse_args()
    replicates = 2 if arguments.quick else arguments.replicates
    chunks = {stage: chunks_of(stage, replicates, arguments.quick) for stage in stages}
    with mc.work_folder(arguments, "table1") as folder:
        wanted = {stage: [] if arguments.report else chunks[stage] for stage in arguments.stages}
        # Bayes keeps pace with the full cohort, which its relative efficiency needs.
        paired = [*wanted.get("classical", []), *wanted.get("bayes", [])]
        mc.compute(folder, sorted(paired, key=lambda chunk: chunk.replicates.start), "Classical and Bayes")
        mc.compute(folder, wanted.get("npmle", []), NPMLE)
        mc.compute(folder, wanted.get("algorithm-1", []), ALGORITHM_1, 60 * arguments.minutes)
        report(mc.stored(folder, (chunk for each in chunks.values() for chunk in each)))


if __name__ == "__main__":
    main()
