"""Chains in motion: their states on the host, advanced a block at a time."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import jax
import numpy as np
from jaxtyping import Float, UInt32

from bayescc_jax.estimators.base import Estimator
from bayescc_jax.inference.laplace import rewhitened
from bayescc_jax.inference.memory import block_length
from bayescc_jax.inference.targets import fresh_noise
from bayescc_jax.inference.transitions import Schedule, Trace, Transition, advance
from bayescc_jax.kernels.pseudo_marginal import PseudoMarginalState
from bayescc_jax.runtime.grid import Grid

_SECONDS_PER_BLOCK = 0.4  # Ctrl-C waits for a block.


@dataclass(frozen=True)
class Chains:
    """Everything that the next draws depend on. Arrays lead with (cohorts,) or (cohorts, chains).

    Attributes:
        iteration: How many iterations have run.
        thin: Iterations for each draw.
        width: Chains that share a `vmap`.
    """

    estimator: Estimator
    transition: Transition
    seeds: UInt32[np.ndarray, "cohorts chains 4"]
    state: PseudoMarginalState
    iteration: int
    thin: int
    width: int

    @classmethod
    def start(cls, estimator: Estimator, transition: Transition, seeds: np.ndarray, width: int) -> "Chains":
        """Draw each chain's start from the Gaussian.

        The log density starts at minus infinity, so the first proposal is taken and fills in the
        state. That saves compiling the estimator once more.
        """

        def start_chain(seed: np.ndarray) -> tuple:
            rng = np.random.default_rng(seed)
            return rng.standard_normal(estimator.location.shape[1]), fresh_noise(rng, estimator, ())

        starts = [start_chain(seed) for seed in seeds.reshape(-1, 4)]
        position, noise = jax.tree.map(
            lambda *leaves: np.reshape(leaves, seeds.shape[:2] + leaves[0].shape), *starts
        )
        aux = jax.eval_shape(_aux, _one_cohort(estimator), *starts[0])
        aux = jax.tree.map(lambda leaf: np.zeros(seeds.shape[:2] + leaf.shape, leaf.dtype), aux)
        state = PseudoMarginalState(position, noise, np.full(seeds.shape[:2], -np.inf), aux)  # type: ignore[arg-type]
        return cls(estimator, transition, seeds, state, 0, 1, width)

    def schedule(self, draws: int) -> Schedule:
        """For the next block, which makes as many of these draws as it has room for."""
        room = block_length(self.estimator, self.state.logdensity.size)
        first, draws_made, thin = np.array([self.iteration, min(draws, room), self.thin])
        return Schedule(first, draws_made, thin, room)

    def compile_ahead(self, grid: Grid) -> None:
        """Start compiling what `blocks` would need, without waiting for it."""
        cohorts = (self.estimator, self.transition)
        grid.compile_ahead(advance, self.schedule(0), cohorts, (self.seeds, self.state), self.width)

    def blocks(self, grid: Grid, draws: int) -> Iterator[tuple["Chains", Trace]]:
        """Make `draws` draws, giving the chains and their trace after each block."""
        chains, size = self, 8
        cohorts = grid.place((self.estimator, self.transition))
        while draws > 0:
            schedule, started = chains.schedule(min(size, draws)), time.perf_counter()
            size = int(schedule.draws)
            state, trace = grid.run(advance, schedule, cohorts, (self.seeds, chains.state), self.width)
            chains, draws = (
                replace(chains, state=state, iteration=chains.iteration + size * self.thin),
                draws - size,
            )
            seconds = time.perf_counter() - started
            yield chains, jax.tree.map(lambda leaf, size=size: leaf[:, :, :size], trace)
            # Processes have their own clocks, but must agree on the blocks.
            if jax.process_count() == 1:
                size = max(int(size * _SECONDS_PER_BLOCK / seconds), 1)

    def explore(
        self, grid: Grid, draws: int, report: Callable[[int], object] = lambda count: None
    ) -> tuple["Chains", Trace]:
        """Make draws that will not be kept, keeping only beta of each `Draw`."""
        chains, traces = self, []
        for chains, trace in self.blocks(grid, draws):  # noqa: B007
            traces.append(trace._replace(draw=trace.draw._replace(jumps=None, gamma=None)))
            report(trace.moved.shape[2])
        return chains, jax.tree.map(lambda *parts: np.concatenate(parts, axis=2), *traces)

    def whitening(self, estimator: Estimator) -> Estimator:
        """Another copy of the chains' estimator, whitened as theirs now is."""
        return replace(estimator, location=self.estimator.location, factor=self.estimator.factor)

    def rewhitened(self, shift: Float[np.ndarray, "cohorts size"], covariance: np.ndarray) -> "Chains":
        """The same states, in a position whitened by this Gaussian."""
        position = np.linalg.solve(
            np.linalg.cholesky(covariance), (self.state.position - shift[:, None]).mT
        ).mT
        estimator = rewhitened(self.estimator, shift, covariance)
        return replace(self, estimator=estimator, state=self.state._replace(position=position))


@jax.jit
def _aux(estimator: Estimator, position: jax.Array, noise: dict) -> object:
    return estimator._evaluate(position, noise)[1]


def _one_cohort(estimator: Estimator) -> Estimator:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), estimator)
