"""The three transitions that `fit` can run, and the compiled block of draws that runs them."""

import abc
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from bayescc_jax.estimators.base import Draw, Estimator
from bayescc_jax.inference.splitmix import SPLITMIX
from bayescc_jax.kernels import proposals, pseudo_marginal, refresh
from bayescc_jax.kernels.pseudo_marginal import PseudoMarginalState
from bayescc_jax.runtime.leaf import Leaf

_SHORT_STEP_EVERY = 8
_OVERSHOOT = 0.4  # More would slow the mixing of the tails, which see its square.


class Move(NamedTuple):
    """What a transition reports. `failed` is a non-finite proposal, or a divergence."""

    acceptance: Float[Array, ""]
    moved: Bool[Array, ""]
    failed: Bool[Array, ""]


class Transition(eqx.Module):
    """A Markov transition with its tuning.

    Attributes:
        step: The width, scale or step size of the position's move.
        rho: The noise's correlation.
    """

    step: Float[Leaf, ""]
    rho: Float[Leaf, "*parts"]

    @abc.abstractmethod
    def __call__(
        self, key: PRNGKeyArray, state: PseudoMarginalState, estimator: Estimator, iteration: Array
    ) -> tuple[PseudoMarginalState, Move]: ...


class CrankNicolson(Transition):
    """The default: Student t Crank-Nicolson.

    At full width, where the Gaussian fits well, it steps past independence to a negative correlation.
    That offsets the positive one that rejections leave, and nearly doubles the bulk ESS.
    """

    def __call__(
        self, key: PRNGKeyArray, state: PseudoMarginalState, estimator: Estimator, iteration: Array
    ) -> tuple:
        # An occasional short step brings a chain back from where the Gaussian's tails are too light.
        is_short = iteration % _SHORT_STEP_EVERY == _SHORT_STEP_EVERY - 1
        overshoots = (self.step == 1) & ~is_short
        width = jnp.where(overshoots, math.sqrt(1 - _OVERSHOOT**2), jnp.where(is_short, 0.7, 1) * self.step)
        step = proposals.crank_nicolson(width, df=4 + 2 * state.position.size)

        def proposal(key: PRNGKeyArray, position: Array) -> tuple:
            # The t is symmetric, so reflecting first leaves the proposal's ratio as it is.
            return step(key, jnp.where(overshoots, -position, position))

        return _metropolis(key, state, estimator, proposal, self.rho)


class RandomWalk(Transition):
    """The paper's. `rho` holds the correlations of the rows' noise and of gamma's."""

    def __call__(
        self, key: PRNGKeyArray, state: PseudoMarginalState, estimator: Estimator, iteration: Array
    ) -> tuple:
        return _metropolis(
            key,
            state,
            estimator,
            proposals.random_walk(self.step),
            {"rows": self.rho[0], "gamma": self.rho[1]},
        )


class Nuts(Transition):
    """A refresh of the noise, then NUTS on the position given it."""

    def __call__(
        self, key: PRNGKeyArray, state: PseudoMarginalState, estimator: Estimator, iteration: Array
    ) -> tuple:
        from blackjax.mcmc import nuts

        noise_key, position_key = jax.random.split(key)
        noise = refresh.build_kernel()(noise_key, state._replace(aux=None), estimator, self.rho)[0].noise

        def logdensity(position: Array) -> Array:
            return estimator(position, noise)

        start, metric = nuts.init(state.position, logdensity), jnp.ones_like(state.position)
        end, info = nuts.build_kernel()(
            position_key, start, logdensity, self.step, metric, max_num_doublings=8
        )
        move = Move(info.acceptance_rate, jnp.any(end.position != state.position), info.is_divergent)
        return pseudo_marginal.init(end.position, noise, estimator._evaluate, has_aux=True), move


def _metropolis(
    key: PRNGKeyArray,
    state: PseudoMarginalState,
    estimator: Estimator,
    proposal: proposals.Proposal,
    rho: object,
) -> tuple:
    state, info = pseudo_marginal.build_kernel(has_aux=True)(key, state, estimator._evaluate, proposal, rho)
    return state, Move(*info)


class Schedule(eqx.Module):
    """Make `draws` draws of `thin` iterations each, starting at iteration `first`.

    Attributes:
        room: The length of the trace, and so the most draws.
    """

    first: Int[Leaf, ""]
    draws: Int[Leaf, ""]
    thin: Int[Leaf, ""]
    room: int = eqx.field(static=True)


class Trace(NamedTuple):
    """Draws, with the mean acceptance, any movement and the failures on the way to each."""

    draw: Draw
    position: Float[Leaf, "draws size"]
    log_density: Float[Leaf, " draws"]
    acceptance: Float[Leaf, " draws"]
    moved: Bool[Leaf, " draws"]
    failures: Int[Leaf, " draws"]


def advance(
    schedule: Schedule,
    cohort: tuple[Estimator, Transition],
    chain: tuple[UInt32[Array, " 4"], PseudoMarginalState],
) -> tuple[PseudoMarginalState, Trace]:
    """Run one chain for a block of draws.

    Each iteration's key depends on its number alone, so how a run is cut into blocks, or stopped and
    resumed, never changes its draws.
    """
    (estimator, transition), (seed, state) = cohort, chain
    chain_key = jax.random.wrap_key_data(seed, impl=SPLITMIX)

    def iterate(iteration: Array, carry: tuple) -> tuple:
        state, acceptance, moved, failures = carry
        state, move = transition(jax.random.fold_in(chain_key, 2 * iteration), state, estimator, iteration)
        return state, acceptance + move.acceptance, moved | move.moved, failures + move.failed

    def record(iteration: Array, state: PseudoMarginalState, *moves: Array) -> Trace:
        draw = estimator._draw(jax.random.fold_in(chain_key, 2 * iteration + 1), state.aux)
        return Trace(draw, state.position, state.logdensity, *moves)

    nothing = (jnp.zeros(()), jnp.zeros((), bool), jnp.zeros((), "int32"))

    def make_draw(index: Array, carry: tuple) -> tuple:
        state, trace = carry
        first = schedule.first + index * schedule.thin
        state, acceptance, *others = jax.lax.fori_loop(
            first, first + schedule.thin, iterate, (state, *nothing)
        )
        entry = record(first, state, acceptance / schedule.thin, *others)
        return state, jax.tree.map(lambda stored, new: stored.at[index].set(new), trace, entry)

    shapes = jax.eval_shape(record, schedule.first, state, *nothing)
    empty = jax.tree.map(lambda leaf: jnp.zeros((schedule.room, *leaf.shape), leaf.dtype), shapes)
    return jax.lax.fori_loop(0, schedule.draws, make_draw, (state, empty))
