"""A `Posterior` from the draws of a sampler that the user ran.

A draw is the first part of the joint vector: the position, and then the noise. The baseline hazard and the
imputation model's parameters need all of it, so whatever is left out is drawn given the rest.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from bayescc_jax.errors import DataError
from bayescc_jax.estimators.base import Estimator
from bayescc_jax.inference import run, targets
from bayescc_jax.inference.agreement import BEYOND_DOUBT
from bayescc_jax.inference.conclusion import settings_as_run, shared_parts
from bayescc_jax.inference.diagnostics import diagnose
from bayescc_jax.inference.draws import Draws, Layout, joined
from bayescc_jax.inference.evidence import evidence
from bayescc_jax.inference.memory import BLOCK
from bayescc_jax.inference.mixing import mixing
from bayescc_jax.inference.posterior import Posterior, refusing
from bayescc_jax.inference.splitmix import SPLITMIX
from bayescc_jax.inference.state import Assessment, Job
from bayescc_jax.inference.targets import Target
from bayescc_jax.inference.transitions import Trace
from bayescc_jax.kernels import refresh
from bayescc_jax.kernels.pseudo_marginal import PseudoMarginalState

_CORRELATIONS = (0.0, 0.7, 0.95)
_TRIAL_STEPS, _MOST_STEPS = 12, 500
_REMEMBERED = 0.01
"""How much of its start the chain that completes a draw may keep."""

_REMEDY = (
    "Run your sampler for longer, leave out its warm-up, and check that it targets this model's estimator. "
    "bcc.fit samples the same posterior."
)


def foreign_posterior(
    job: Job, target: Target, estimator: Estimator, x: Float[np.ndarray, "chains draws given"]
) -> Posterior:
    """Complete the draws, diagnose them, and hold them to the default sampler's.

    Args:
        job: Of one cohort, with as many chains and draws as `x`.
        target: The one whose position the draws are of.
        estimator: Its estimator, normalised.
        x: The first coordinates of the joint vector; at least the prior's.
    """
    grid = job.grid.alone()
    layout = Layout.for_estimator(job.problems[0], estimator, len(x))
    draws, positions, doubts = _completed(job, grid.place(estimator), layout, x)
    if (broken := np.argwhere(~np.isfinite(draws["log_density"][0]))).size:
        raise DataError(
            f"The posterior has no mass at {len(broken):,} of these draws (first: chain {broken[0, 0]}, draw "
            f"{broken[0, 1]}). {_REMEDY}"
        )
    draws["acceptance"] = np.full_like(draws["acceptance"], np.nan)
    draws["moved"] = np.abs(np.diff(draws["beta"], axis=2, prepend=np.inf)).max(axis=3) > 0

    probe, mixed = targets.probe(grid, estimator, positions, target), mixing(draws["beta"])
    diagnostics = diagnose(draws, mixed, probe, "nonfinite_proposals", interrupted=False)
    _, stage, witness = run.default_run(job, run.set_up(run.default_job(job)))
    (objections,) = run.contradictions(job, draws["beta"], witness, BEYOND_DOUBT)
    failures = (*diagnostics[0].failures(), *doubts, *objections)
    found = Assessment(draws, draws, probe, mixed, diagnostics, (failures,))
    return Posterior(
        **shared_parts(job, target, estimator, layout, found),
        remedy=_REMEDY,
        sampler="your own, given to fit_from",
        settings=settings_as_run(job, found, warmup=0, thin=1),
        extend=refusing(
            "These draws came from your own sampler. Run it for longer, and call fit_from again."
        ),
        evidence=partial(evidence, job, stage),
    )


def complete_block(
    tuning: tuple[Array, Array],
    estimator: Estimator,
    chain: tuple[UInt32[Array, " 4"], Float[Array, "draws given"]],
) -> Trace:
    """For each draw, a short chain on the rest of the joint vector, whose law is near a standard normal."""
    (steps, rho), (seed, block) = tuning, chain
    size, given = estimator.location.shape[-1], block.shape[-1]

    def log_weight(first: Array, rest: Array) -> tuple[Array, tuple]:
        position, noise = jnp.split(jnp.concatenate([first, rest]), [size])
        value, aux = estimator._evaluate(position, estimator._unflattened(noise))
        # The kernel supplies a standard normal density for all that it moves, and not only for the noise.
        return value + jnp.sum(position[min(given, size) :] ** 2) / 2, (position, value, aux)

    def complete(key: PRNGKeyArray, first: Array) -> Trace:
        def step(number: Array, carry: tuple) -> tuple:
            state, info = refresh.build_kernel(has_aux=True)(
                jax.random.fold_in(key, number + 2), carry[0], log_weight, rho
            )
            return state, carry[1] + info.acceptance_rate * (number >= steps // 2)

        rest = jax.random.normal(jax.random.fold_in(key, 0), (estimator.joint_size - given,))
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(log_weight, first, rest)[1])
        # From minus infinity the first proposal is taken, which saves compiling the estimator twice.
        state = PseudoMarginalState(first, rest, jnp.array(-jnp.inf), blank)
        state, accepted = jax.lax.fori_loop(0, steps, step, (state, jnp.zeros(())))
        position, value, aux = state.aux
        return Trace(
            estimator._draw(jax.random.fold_in(key, 1), aux),
            position,
            jnp.where(jnp.isfinite(state.logdensity), value, jnp.nan),
            accepted / (steps - steps // 2),
            jnp.ones((), bool),
            jnp.zeros((), "int32"),
        )

    chain_key = jax.random.wrap_key_data(seed, impl=SPLITMIX)
    return jax.lax.map(
        lambda each: complete(jax.random.fold_in(chain_key, each[0]), each[1]),
        (jnp.arange(len(block)), block),
    )


def _completed(
    job: Job, estimator: Estimator, layout: Layout, x: np.ndarray
) -> tuple[Draws, Float[np.ndarray, "1 points size"], tuple[str, ...]]:
    """The kept draws, a few whole positions, and any doubt that the short chains were long enough."""
    (chains, count, given), rng = x.shape, np.random.default_rng(job.settings.seed)

    def block(first: int, steps: int, rho: float) -> Trace:
        # The last block repeats a draw rather than compile another shape.
        chosen = x[None, :, np.minimum(first + np.arange(BLOCK), count - 1)]
        lanes = rng.integers(2**32, size=(1, chains, 4), dtype="uint32"), chosen
        trace = job.grid.alone().run(complete_block, (np.asarray(steps), np.asarray(rho)), estimator, lanes)
        return jax.tree.map(lambda leaf: leaf[:, :, : count - first], trace)

    steps, rho = 1, 0.0
    if given < estimator.joint_size:
        renewal = 0.0  # The share of the state that a step forgets.
        for trial in _CORRELATIONS:
            if renewal < 1 - trial:
                found = (1 - trial) * block(max(count - BLOCK, 0), _TRIAL_STEPS, trial).acceptance.mean()
                renewal, rho = max((renewal, rho), (found, trial))
        steps += math.ceil(math.log(_REMEMBERED) / math.log1p(-np.clip(renewal, 1e-6, 0.99)))
    parts = []
    for first in range(0, count, BLOCK):
        trace = block(first, min(steps, _MOST_STEPS), rho)
        parts.append(layout.kept(trace, first))
    positions = trace.position.reshape(1, -1, trace.position.shape[-1])
    doubt = "the noise could not be drawn given these positions, so give draws of the whole joint vector"
    spread = np.linspace(0, positions.shape[1] - 1, 8).astype(int)
    return joined(parts, 2), positions[:, spread], (doubt,) if steps > _MOST_STEPS else ()
