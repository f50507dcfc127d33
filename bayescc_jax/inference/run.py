"""The steps of a run: set up, warm up, sample, assess, and try harder if need be."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bayescc_jax.estimators.base import Estimator
from bayescc_jax.estimators.problem import in_float32
from bayescc_jax.inference import targets
from bayescc_jax.inference.agreement import Moments, disagreement, suspicious
from bayescc_jax.inference.chains import Chains
from bayescc_jax.inference.diagnostics import diagnose
from bayescc_jax.inference.draws import Layout, joined
from bayescc_jax.inference.memory import batching
from bayescc_jax.inference.mixing import mixing
from bayescc_jax.inference.samplers import Sampler
from bayescc_jax.inference.settings import Settings
from bayescc_jax.inference.state import Assessment, Job, Plan, Stage
from bayescc_jax.inference.targets import Probe, Request, Target
from bayescc_jax.runtime.progress import Progress

_MOST_ATTEMPTS = 3
_DRAWS_THAT_SHOULD_CONVERGE = 2000

OnBlock = Callable[[Job, Stage], None]


def complete(
    job: Job, progress: Progress, stage: Stage | None = None, on_block: OnBlock = lambda job, stage: None
) -> tuple[Stage, Assessment]:
    """Run to the end, from `stage` if given. Draws that fail become warm-up for a stronger try."""
    stage = stage or begin(job, set_up(job), progress)
    while True:
        stage, found = sample_and_assess(job, stage, progress, on_block)
        if (stronger := try_harder(job, stage, found, progress)) is None:
            return stage, found
        stage = stronger


def set_up(job: Job, request: Request = targets.FIRST_REQUEST) -> Plan:
    """Find the mode, and build the estimator that the chains run on."""

    def compile_ahead(estimator: Estimator) -> None:
        """Compile the sampler of the integrated estimator on a core that mode finding leaves idle."""
        if job.grid.can_compile_ahead:
            own = job if job.first_sampler.witness is None else default_job(job)
            noise_sd = np.zeros(len(job.problems))
            _start(own, own.first_sampler, estimator, noise_sd, wave=0).compile_ahead(job.grid)

    return _plan(job, request, targets.build(job.setup_grid, job.problems, request, compile_ahead))


def new_chains(job: Job, plan: Plan, sampler: Sampler, wave: int = 0) -> Chains:
    """A wave of chains, before any warm-up."""
    return _start(job, sampler, plan.estimator, plan.noise_sd, wave)


def begin(job: Job, plan: Plan, progress: Progress, attempt: int = 1) -> Stage:
    """Start the first wave, and warm it up."""
    sampler = job.first_sampler
    return warm_up(job, plan, sampler, new_chains(job, plan, sampler), progress, attempt)


def warm_up(
    job: Job, plan: Plan, sampler: Sampler, chains: Chains, progress: Progress, attempt: int
) -> Stage:
    progress.stage("Warming up")
    sampler, chains = sampler.adapt(job.grid, chains, job.settings.warmup, progress)
    chains = replace(chains, thin=max(chains.thin, job.least_thin))
    return Stage(plan, sampler, chains, attempt, warmup=chains.iteration)


def sample_and_assess(
    job: Job, stage: Stage, progress: Progress, on_block: OnBlock = lambda job, stage: None
) -> tuple[Stage, Assessment]:
    """Ctrl-C during either keeps the draws, if there are any."""
    stage = sample(job, stage, progress, on_block)
    try:
        return stage, assess(job, stage)
    except KeyboardInterrupt:
        stage = replace(stage, interrupted=True)
        return stage, assess(job, stage)


def sample(job: Job, stage: Stage, progress: Progress, on_block: OnBlock) -> Stage:
    """Make the draws still owed."""
    draws, waves = job.new_draws, math.ceil(job.settings.chains / stage.plan.batching.wave)
    progress.stage("Sampling", waves * draws, len(stage.finished) * draws + stage.done)
    interrupted = False
    try:
        while True:
            for chains, trace in stage.chains.blocks(job.grid, draws - stage.done):
                block = stage.plan.layout.kept(trace, stage.done)
                stage = replace(stage, chains=chains, blocks=(*stage.blocks, block))
                on_block(job, stage)
                progress(trace.moved.shape[2])
            if len(stage.finished) + 1 == waves:
                break
            burn_in = math.ceil(min(stage.warmup, 1000) / stage.chains.thin)
            chains = _tuned_wave(job, stage, len(stage.finished) + 1, burn_in)
            stage = replace(
                stage, chains=chains, finished=(*stage.finished, joined(stage.blocks, 2)), blocks=()
            )
    except KeyboardInterrupt:
        if not (stage.finished or stage.blocks):
            raise
        interrupted = True
    return replace(stage, blocks=(joined(stage.blocks, 2),) if stage.blocks else (), interrupted=interrupted)


def assess(job: Job, stage: Stage) -> Assessment:
    """Gather the draws, and judge each cohort's. After Ctrl-C nothing more is run."""
    plan, chains, sampler = stage.plan, stage.chains, stage.sampler
    # Waves must be equally long, so an interrupted one counts only if it is the first.
    waves = (
        stage.finished if stage.finished and stage.done < job.new_draws else (*stage.finished, *stage.blocks)
    )
    new = {name: each[:, : job.settings.chains] for name, each in joined(waves, 1).items()}
    draws = new if job.inherited is None else job.inherited.leading(new, job.settings.draws)
    if stage.interrupted:
        probe = Probe(plan.noise_sd, np.zeros(len(job.problems)))
    else:
        probe = sampler.probe(job.grid, job.setup_grid, plan.target, chains.whitening(plan.estimator), chains)
    mixed = mixing(draws["beta"])
    diagnostics = diagnose(draws, mixed, probe, sampler.counts_failures_as, stage.interrupted)
    failures = [tuple(each.failures()) for each in diagnostics]
    if sampler.witness is not None and not stage.interrupted:
        limit = suspicious(draws["beta"].shape[-1])
        objections = contradictions(job, draws["beta"], default_run(job, plan)[2], limit)
        failures = [own + other for own, other in zip(failures, objections, strict=True)]
    return Assessment(draws, new, probe, mixed, diagnostics, tuple(failures))


def try_harder(job: Job, stage: Stage, found: Assessment, progress: Progress) -> Stage | None:
    """The start of another attempt, or None if none is worth making."""
    # More stand-ins always cure their own error, and cannot be asked for without end.
    if stage.interrupted or not (_may_try_again(stage) or found.probe.needs_more_people):
        return None
    mixes_badly = _is_long(job.settings) and np.mean([bool(each) for each in found.failures]) > 0.25
    if request := targets.finer(job.problems, stage.plan.target, found.probe, bool(mixes_badly)):
        return begin(job, set_up(job, request), progress, stage.attempt + 1)
    if not mixes_badly:
        return None
    chains = _tuned_wave(job, stage, wave=0, burn_in=100) if stage.finished else stage.chains
    sampler, chains, needs_warm_up = stage.sampler.escalate(chains, found.diagnostics, stage.attempt)
    if needs_warm_up:
        return warm_up(job, stage.plan, sampler, chains, progress, stage.attempt + 1)
    return Stage(stage.plan, sampler, chains, stage.attempt + 1, warmup=chains.iteration)


def stragglers(job: Job, stage: Stage, found: Assessment) -> set[int]:
    """The numbers of the cohorts that failed, if they were too few for the whole batch to try again."""
    if not (_is_long(job.settings) and _may_try_again(stage)):
        return set()
    return {number for number, failures in zip(job.numbers, found.failures, strict=True) if failures}


def default_job(job: Job) -> Job:
    """The same posteriors, sampled as `fit` would by default."""
    settings = Settings("auto", chains=4, draws=1000, warmup=None, seed=job.settings.seed, float32=False)
    return Job(job.problems, settings, job.grid, job.numbers, keep_all=False)


def default_run(job: Job, plan: Plan) -> tuple[Job, Stage, Assessment]:
    """Complete `default_job` on a target that is already built."""
    job, silent = default_job(job), Progress(False)
    stage, found = complete(job, silent, begin(job, _plan(job, plan.request, plan.target), silent))
    if stage.interrupted:
        raise KeyboardInterrupt
    return job, stage, found


def contradictions(job: Job, beta: np.ndarray, witness: Assessment, limit: float) -> list[tuple[str, ...]]:
    """For each cohort, whatever the default sampler's draws have against these."""
    terms = job.problems[0].cohort.terms
    found: list[tuple[str, ...]] = []
    for own, theirs, failures in zip(beta, witness.draws["beta"], witness.failures, strict=True):
        if failures:
            found.append(
                (f"the default sampler could not confirm these draws, since in its run {failures[0]}",)
            )
        else:
            difference = disagreement(Moments.of(own), Moments.of(theirs), terms, limit)
            found.append((difference,) if difference else ())
    return found


def _plan(job: Job, request: Request, target: Target) -> Plan:
    estimator, noise_sd = job.first_sampler.estimator(job.problems, target)
    chains = job.settings.chains
    layout = Layout.for_estimator(job.problems[0], estimator, chains) if job.keep_all else Layout(None)
    sizes = batching(estimator, chains, len(job.problems), job.grid.home)
    return Plan(request, target, estimator, noise_sd, sizes, layout)


def _start(job: Job, sampler: Sampler, estimator: Estimator, noise_sd: np.ndarray, wave: int) -> Chains:
    width, size = batching(estimator, job.settings.chains, len(job.problems), job.grid.home)
    width = min(width, math.ceil(size / max(len(job.grid.devices), 1)))
    rounded = in_float32(estimator) if job.settings.float32 else estimator
    return Chains.start(rounded, sampler.start(estimator, noise_sd), _seeds(job, wave, size), width)


def _tuned_wave(job: Job, stage: Stage, wave: int, burn_in: int) -> Chains:
    """Fresh chains, with the tuning of those that are running."""
    like, seeds = stage.chains, _seeds(job, wave, stage.plan.batching.wave)
    chains = replace(Chains.start(like.estimator, like.transition, seeds, like.width), thin=like.thin)
    return chains.explore(job.grid, burn_in)[0] if burn_in else chains


def _seeds(job: Job, wave: int, size: int) -> np.ndarray:
    chains = range(wave * size, (wave + 1) * size)
    # Inherited draws came from the same seed, and new chains must not repeat them.
    salt = () if job.inherited is None else (int(job.inherited.counts.sum()),)
    entropy = [[(job.settings.seed, cohort, chain, *salt) for chain in chains] for cohort in job.numbers]
    return np.array([[np.random.SeedSequence(each).generate_state(4) for each in own] for own in entropy])


def _is_long(settings: Settings) -> bool:
    """Whether a sound sampler should converge in so many draws."""
    return settings.draws >= 500 and settings.chains * settings.draws >= _DRAWS_THAT_SHOULD_CONVERGE


def _may_try_again(stage: Stage) -> bool:
    return stage.sampler.tries_again and stage.attempt < _MOST_ATTEMPTS
