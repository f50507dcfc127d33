"""The inner loops, compiled and run as `fit` does it. A single lane of the grid is a single core."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import islice

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

import bayescc_jax as bcc
from bayescc_jax.estimators.base import Estimator
from bayescc_jax.inference import run
from bayescc_jax.inference.chains import Chains
from bayescc_jax.inference.memory import BLOCK
from bayescc_jax.inference.settings import SamplerArgument, Settings
from bayescc_jax.inference.setup import fresh_noise
from bayescc_jax.inference.state import Job as Sampling
from bayescc_jax.inference.transitions import advance
from bayescc_jax.runtime.grid import Grid, stack
from benchmarks.speed.cohort import Cohort
from benchmarks.speed.measuring import Clock, clock_of, in_turns
from benchmarks.speed.peers import algorithm_3
from benchmarks.speed.peers.head_start import HeadStart
from benchmarks.speed.plan import Figures, Job

_POINTS, _CALLS = 256, 30


def evaluation(job: Job) -> Figures:
    """Seconds for one integrated evaluation and for its floor, in a loop and as separate jitted calls."""
    jax.config.update("jax_enable_x64", True)
    cohort, rng = Cohort.of(job), np.random.default_rng(0)
    estimator = bcc.Model(**cohort.arguments()).estimator("integrated")
    positions = rng.standard_normal((_POINTS, estimator.initial_position.size))
    points = (positions, fresh_noise(rng, estimator, (_POINTS,)))

    order, slots = np.argsort(cohort.slots.last), cohort.slots.deaths.size + 1
    design, slot = cohort.completed()[cohort.terms].to_numpy(float)[order], cohort.slots.last[order]
    betas = np.asarray(estimator.beta(positions))

    def floor(product: Callable, data: tuple, beta: Array) -> Array:
        return jax.ops.segment_sum(jnp.exp(product(data[0], beta)), data[1], slots, True).max()

    slot = slot.astype("int32")
    work = {
        "ours": (lambda estimator, point: estimator(*point), estimator, points),
        "by row": (partial(floor, jnp.matvec), (np.ascontiguousarray(design), slot), betas),
        "by term": (partial(floor, lambda rows, beta: beta @ rows), (design.T.copy(), slot), betas),
    }

    def compared(clock: Callable[..., Clock]) -> Figures:
        """The floor is the faster of the design's two layouts."""
        seconds = in_turns({name: clock(*each) for name, each in work.items()}, job.repeats(25))
        return {"ours": seconds["ours"], "floor": min(seconds["by row"], seconds["by term"])}

    return {"loop": compared(_in_loop), "jit": compared(_under_jit)}


def iteration(job: Job) -> Figures:
    """Seconds for one iteration of one chain of Algorithm 3, ours and NumPy's."""
    jax.config.update("jax_enable_x64", True)
    cohort, many = Cohort.of(job), 4 if job.quick else 64
    model = bcc.Model(**cohort.arguments())
    estimator = model.estimator("imputed")
    betas = algorithm_3.chain(cohort, HeadStart(list(model.terms), *_gaussian(estimator)))

    def ours(imputations: int, draws: int) -> Clock:
        sampler = bcc.PseudoMarginal(imputations, algorithm_3.RHO, algorithm_3.RHO)
        return _per_iteration(_chains(model, sampler, 1), draws, imputations)

    clocks = {
        "numpy": clock_of(lambda: list(islice(betas, 40)), 40),
        "one": ours(1, BLOCK),
        "many": ours(many, 16),
    }
    return in_turns(clocks, job.repeats(25)) | {"imputations": many}


def many_chains(job: Job) -> Figures:
    """Seconds for each chain's iteration of the default sampler."""
    jax.config.update("jax_enable_x64", True)
    model, count = bcc.Model(**Cohort.of(job).arguments()), 16 if job.quick else 256
    chains = _chains(model, "auto", count)
    count = chains.seeds.shape[1]
    clocks = {
        "one": _per_iteration(_chains(model, "auto", 1), 4 * BLOCK, 1),
        "vectorised": _per_iteration(replace(chains, width=count), BLOCK, count),
        "default": _per_iteration(chains, BLOCK, count),
    }
    return in_turns(clocks, job.repeats(9)) | {"chains": count, "width": chains.width}


def _gaussian(estimator: Estimator) -> tuple[np.ndarray, np.ndarray]:
    """The mean and a root of the covariance by which the imputed estimator whitens beta."""
    mean = np.asarray(estimator.beta(estimator.initial_position))
    return mean, np.asarray(estimator.beta(jnp.eye(mean.size)) - mean).T


def _chains(model: bcc.Model, sampler: SamplerArgument, count: int) -> Chains:
    settings = Settings.checked(sampler, count, BLOCK, None, 0, "float64")
    job = Sampling([model._problem], settings, Grid())
    return run.new_chains(job, run.set_up(job), job.first_sampler)


def _per_iteration(chains: Chains, draws: int, shares: int) -> Clock:
    """For one of its `shares`. It includes recording each draw and bringing the block to the host."""
    grid, schedule = Grid(), chains.schedule(draws)
    cohorts, lanes = grid.place((chains.estimator, chains.transition)), (chains.seeds, chains.state)
    units = int(schedule.draws) * shares
    return clock_of(lambda: grid.run(advance, schedule, cohorts, lanes, chains.width), units)


def _in_loop(function: Callable, data: PyTree, points: PyTree) -> Clock:
    """Every point differs, so the compiler can lift nothing out of the loop that a chain could not."""

    def loop(_: None, data: PyTree, points: PyTree) -> Array:
        return jax.lax.map(partial(function, data), points)

    grid = Grid()
    cohorts, lanes = grid.place(stack([data])), stack([stack([points])])
    return clock_of(lambda: grid.run(loop, None, cohorts, lanes), _POINTS)


def _under_jit(function: Callable, data: PyTree, points: PyTree) -> Clock:
    jitted = jax.jit(function)
    data, point = jax.device_put((data, jax.tree.map(lambda leaf: leaf[0], points)))
    return clock_of(lambda: [jitted(data, point).block_until_ready() for _ in range(_CALLS)], _CALLS)
