"""The one compiled program behind set-up: the gradient at many points, or a climb to the mode.

Each call does a whole stage on the device, since a GPU is lost on small calls. Curvature comes from
differences of gradients, which compile several times faster than a Hessian does.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from bayescc_jax.estimators.integrated import Ascent, IntegratedEstimator, Retuning
from bayescc_jax.inference.splitmix import SPLITMIX
from bayescc_jax.runtime.grid import Grid
from bayescc_jax.runtime.leaf import Leaf
from bayescc_jax.runtime.loops import filled_in
from bayescc_jax.runtime.resources import cores

Points = Float[np.ndarray, "cohorts points size"]

_ROOMS = (32, 64, 128)  # Points in one call.
_LEAST_WORK_FOR_A_THREAD = 50_000  # Points times rows times components.
_MOST_EVALUATIONS = 120
_CLOSE_ENOUGH = 0.01  # Squared distance to the mode, in posterior standard deviations.


class Task(NamedTuple):
    """What a call does.

    Attributes:
        climb: Run BFGS from the origin, retuning after each step. The other members are then unused.
        retunings: How many of the first points to retune at. Each retuning comes closer to a fixed point.
        refine: Also find what doubling the order changes.
        is_noisy: Draw fresh noise for each point, in place of the typical noise.
    """

    climb: Bool[Leaf, ""] = False
    retunings: Int[Leaf, ""] = 0
    refine: Bool[Leaf, ""] = False
    is_noisy: Bool[Leaf, ""] = False


class Climb(NamedTuple):
    """The state of BFGS.

    Attributes:
        covariance: The estimate of the inverse curvature.
        length: Of the next step, as a share of Newton's.
        is_current: Whether `value` and `gradient` are those of the present tuning.
    """

    position: Float[Leaf, " size"]
    value: Float[Leaf, ""]
    gradient: Float[Leaf, " size"]
    covariance: Float[Leaf, "size size"]
    length: Float[Leaf, ""]
    is_current: Bool[Leaf, ""]

    @property
    def has_arrived(self) -> Bool[Leaf, ""]:
        distance = (self.gradient[..., None] * self.covariance * self.gradient[..., None, :]).sum((-2, -1))
        # A kink, or a gradient that misses a jump, ends in steps too short to matter.
        return self.is_current & ((distance < _CLOSE_ENOUGH) | (self.length < 1e-4))


class Findings(NamedTuple):
    """An `Ascent` for each point, less what grows with the rows; then that, and the climb, at the end."""

    points: Ascent
    expected: tuple[Float[Leaf, " rows"], ...]
    tuning: Retuning
    climb: Climb


def at_points(grid: Grid, estimator: IntegratedEstimator, positions: Points, **task: bool) -> Ascent:
    """The log estimate and its gradient at each position, with leading axes (cohorts, points)."""
    shares = _shares(grid, estimator, positions.shape[1])
    found = _run(grid, estimator, Task(**task), positions, shares, lambda findings: findings.points)
    return _in_order(found, shares)


def values_at(
    grid: Grid, estimator: IntegratedEstimator, positions: Points
) -> Float[np.ndarray, "cohorts points"]:
    """The log estimate alone, at the typical noise. Where gradients are dear, it has a program of its own."""
    if _work(estimator) < _LEAST_WORK_FOR_A_THREAD:
        return at_points(grid, estimator, positions).value
    shares = _shares(grid, estimator, positions.shape[1])
    return _in_order(grid.run(_values, None, estimator, _lanes(positions, shares)), shares)


def retuned(
    grid: Grid, estimator: IntegratedEstimator, times: int, positions: Points
) -> tuple[IntegratedEstimator, Findings]:
    """Retune at the origin so many times, and then evaluate at the positions, in one call if it can."""
    points = np.concatenate([0 * positions[:, :1].repeat(times, axis=1), positions], axis=1)
    count = (
        points.shape[1]
        if len(_shares(grid, estimator, points.shape[1])) == 1
        else times + (positions.shape[1] == 1)
    )
    found = _run(grid, estimator, Task(retunings=times), points, [np.arange(count)])
    estimator, found = _with_tuning(grid, estimator, found)
    if count < points.shape[1]:
        return estimator, found._replace(points=at_points(grid, estimator, positions))
    return estimator, found._replace(points=jax.tree.map(lambda leaf: leaf[:, times:count], found.points))


def climbed(grid: Grid, estimator: IntegratedEstimator) -> tuple[IntegratedEstimator, Climb]:
    """BFGS from the origin, with the tuning frozen where it ends."""
    estimator, found = _with_tuning(
        grid, estimator, _run(grid, estimator, Task(climb=True), *_origin(estimator))
    )
    return estimator, found.climb


def compile_ahead(grid: Grid, estimator: IntegratedEstimator) -> None:
    grid.compile_ahead(survey, _as_arrays(Task()), estimator, _lanes(*_origin(estimator)))


def survey(task: Task, estimator: IntegratedEstimator, lane: tuple[Array, Int[Array, ""], Array]) -> Findings:
    positions, count, first = lane

    @jax.jit
    def ascent_at(position: Array, tuning: Retuning, index: Array) -> Ascent:
        key = jax.random.key(first + index, impl=SPLITMIX)
        noise = jax.lax.cond(task.is_noisy, lambda: estimator.sample_noise(key), estimator._noise_shapes)
        return estimator._retuned(tuning)._ascent(position, noise, task.refine)

    def step(carry: tuple[Array, Findings]) -> tuple[Array, Findings]:
        index, (points, _, tuning, climb) = carry
        move = jnp.nan_to_num(climb.covariance @ climb.gradient) * climb.length * climb.is_current
        here = ascent_at(jnp.where(task.climb, climb.position + move, positions[index]), tuning, index)
        after, is_kept = _after(climb, move, here)
        is_retuned = jnp.where(task.climb, is_kept, index < task.retunings) & jnp.isfinite(here.value)
        return index + 1, Findings(
            jax.tree.map(lambda stored, new: stored.at[index].set(new), points, _small(here)),
            here.expected,
            jax.tree.map(lambda new, old: jnp.where(is_retuned, new, old), here.retuning, tuning),
            after,
        )

    def goes_on(carry: tuple[Array, Findings]) -> Array:
        index, found = carry
        return jnp.where(task.climb, ~found.climb.has_arrived & (index < _MOST_EVALUATIONS), index < count)

    origin, start = jnp.zeros(positions.shape[1]), jnp.zeros_like(count)
    shapes = jax.eval_shape(ascent_at, origin, estimator._tuning, start)
    empty = Findings(
        jax.tree.map(lambda leaf: jnp.zeros((len(positions), *leaf.shape), leaf.dtype), _small(shapes)),
        jax.tree.map(jnp.zeros_like, shapes.expected),
        estimator._tuning,
        Climb(origin, jnp.zeros(()), origin, jnp.eye(origin.size), jnp.ones(()), jnp.zeros((), bool)),
    )
    return jax.lax.while_loop(goes_on, step, (start, empty))[1]


def _values(_: None, estimator: IntegratedEstimator, lane: tuple) -> Float[Array, " room"]:
    positions, count, _ = lane
    return filled_in(
        lambda k: estimator._evaluate(positions[k], estimator._noise_shapes())[0], count, len(positions)
    )


def _after(climb: Climb, move: Array, here: Ascent) -> tuple[Climb, Bool[Array, ""]]:
    """The climb after one evaluation, and whether to retune there.

    A step that is taken retunes, so the next evaluation is at the same place, to bring the climb up to date.
    """
    is_finite = jnp.isfinite(here.value) & jnp.isfinite(here.gradient).all()
    is_taken = climb.is_current & is_finite & (here.value >= climb.value + 0.1 * move @ climb.gradient)
    change = jnp.where(is_taken, climb.gradient - here.gradient, 0)
    bent, overlap = climb.covariance @ change, move @ change
    is_usable = overlap > 1e-3 * change @ bent
    scaled = move * is_usable / jnp.where(is_usable, overlap, 1)
    mixed = jnp.outer(scaled, (move + (change @ bent) * scaled) / 2 - bent)
    length = jnp.where(is_taken, jnp.minimum(4 * climb.length, 1), climb.length / 3)
    after = Climb(
        position=climb.position + move * is_taken,
        value=jnp.where(climb.is_current, climb.value, here.value),
        gradient=jnp.where(climb.is_current, climb.gradient, here.gradient),
        covariance=climb.covariance + mixed + mixed.T,
        length=jnp.where(climb.is_current, length, climb.length),
        is_current=~is_taken,
    )
    return after, is_taken | after.has_arrived


def _small(ascent: Ascent) -> Ascent:
    return ascent._replace(expected=None, retuning=None)  # type: ignore[arg-type]


def _origin(estimator: IntegratedEstimator) -> tuple[Points, list[np.ndarray]]:
    return np.zeros(estimator.location.shape)[:, None], [np.arange(1)]


def _as_arrays(task: Task) -> Task:
    return Task(*map(np.asarray, task))


def _room(size: int) -> int:
    """Enough points for a step each way along every axis, if that is not too many."""
    return next((room for room in _ROOMS if room >= 2 * size), _ROOMS[-1])


def _work(estimator: IntegratedEstimator) -> int:
    components = (estimator.route and estimator.route.components(estimator.order)) or 1
    return estimator._incomplete_rows * components + estimator.measured.cells.shape[-1]


def _shares(grid: Grid, estimator: IntegratedEstimator, count: int) -> list[np.ndarray]:
    """The points for each call: as few calls as keep the cores busy."""
    has_threads = not grid.devices and grid.home.platform == "cpu"
    busy = (
        min(cores(), count, count * _work(estimator) // (2 * _LEAST_WORK_FOR_A_THREAD)) if has_threads else 1
    )
    threads = max(busy, 1)
    calls = threads * math.ceil(count / _room(estimator.location.shape[1]) / threads)
    return np.array_split(np.arange(count), calls)


def _in_order(found: Any, shares: list[np.ndarray]) -> Any:
    lane, place = np.concatenate([[(k, i) for i in range(len(each))] for k, each in enumerate(shares)]).T
    return jax.tree.map(lambda leaf: leaf[:, lane, place], found)


def _lanes(positions: Points, shares: list[np.ndarray]) -> tuple:
    filled = np.stack([positions[:, np.resize(share, _room(positions.shape[2]))] for share in shares], axis=1)
    counts, firsts = np.array([(len(share), share[0]) for share in shares]).T
    return filled, np.tile(counts, (len(positions), 1)), np.tile(firsts, (len(positions), 1))


def _run(
    grid: Grid,
    estimator: IntegratedEstimator,
    task: Task,
    positions: Points,
    shares: list[np.ndarray],
    keep: Any = lambda findings: findings,
) -> Any:
    return grid.run(survey, _as_arrays(task), estimator, _lanes(positions, shares), keep=keep)


def _with_tuning(
    grid: Grid, estimator: IntegratedEstimator, lanes: Findings
) -> tuple[IntegratedEstimator, Findings]:
    found = jax.tree.map(lambda leaf: leaf[:, 0], lanes)
    return grid.place(estimator._retuned(found.tuning)), found
