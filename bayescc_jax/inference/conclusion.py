"""From one cohort's assessed draws to its `Posterior`."""

from dataclasses import replace
from functools import partial
from typing import Any

from bayescc_jax.errors import DataError
from bayescc_jax.estimators.base import Estimator
from bayescc_jax.inference import run
from bayescc_jax.inference.draws import Draws, Layout
from bayescc_jax.inference.evidence import evidence
from bayescc_jax.inference.imputations import Imputations
from bayescc_jax.inference.memory import check_fits
from bayescc_jax.inference.mixing import Mixing
from bayescc_jax.inference.posterior import Baseline, Posterior, follow_up
from bayescc_jax.inference.state import Assessment, Job, Stage
from bayescc_jax.inference.targets import Target
from bayescc_jax.runtime.grid import unstack
from bayescc_jax.runtime.progress import Progress

_STATS = ("log_density", "log_prior", "acceptance", "moved", "failures")
_AFTER_INTERRUPTION = "Call fit.extend(draws) to go on, or repeat the call if it had a checkpoint."


def conclude(job: Job, stage: Stage, found: Assessment, warnings: tuple[str, ...] = ()) -> Posterior:
    """The posterior of a run that has ended."""
    plan, sampler = stage.plan, stage.sampler
    return Posterior(
        **shared_parts(job, plan.target, plan.estimator, plan.layout, found),
        remedy=_AFTER_INTERRUPTION if stage.interrupted else sampler.remedy(found.diagnostics[0]),
        sampler=sampler.description,
        settings=settings_as_run(job, found, stage.warmup, stage.chains.thin),
        warnings=warnings,
        extend=partial(_extend, job, stage, found.diagnostics[0].draws, warnings),
        evidence=partial(evidence, job, stage),
    )


def shared_parts(
    job: Job, target: Target, estimator: Estimator, layout: Layout, found: Assessment
) -> dict[str, Any]:
    """The members of a `Posterior` that do not depend on who ran the chains."""
    problem, new = job.problems[0], found.new_draws
    (time, stratum), ends = problem.slots, follow_up(problem.cohort)
    bins, shares = layout.shares(target.jumps[0, : time.size])

    def baseline(draws: Draws) -> Baseline:
        return Baseline(time, stratum, bins, shares, draws["log_increments"][0], problem.centre, ends)

    imputations = Imputations(
        problem,
        unstack(estimator.route),
        new["beta"][0],
        new["gamma"][0],
        layout.gamma_stride,
        baseline(new),
        job.settings.seed,
    )
    return {
        "beta": found.draws["beta"][0],
        "baseline": baseline(found.draws),
        "imputations": imputations,
        "mixing": Mixing(*(each[0] for each in found.mixing)),
        "diagnostics": found.diagnostics[0],
        "failures": found.failures[0],
        "stats": {name: found.draws[name][0] for name in _STATS},
    }


def settings_as_run(job: Job, found: Assessment, warmup: int, thin: int) -> dict[str, Any]:
    return {
        "chains": found.diagnostics[0].chains,
        "draws": found.diagnostics[0].draws,
        "warmup": warmup,
        "thin": thin,
        "seed": job.settings.seed,
        "precision": "float32" if job.settings.float32 else "float64",
        "device": job.grid.description,
    }


def _extend(
    job: Job, stage: Stage, draws: int, warnings: tuple[str, ...], more: int, progress: Progress
) -> Posterior:
    if stage.plan.batching.wave < job.settings.chains:
        raise DataError(
            "These chains were too many to keep in memory, so they cannot go on. Refit with more draws."
        )
    job = replace(job, settings=replace(job.settings, draws=draws + more))
    check_fits([job.problems[0].cohort], job.settings, job.grid.home)
    with job.grid.entered():
        return conclude(job, *run.sample_and_assess(job, stage, progress), warnings)
