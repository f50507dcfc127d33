"""NumPyro's NUTS on the latent model, within a time budget."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array
from numpyro import handlers
from numpyro.infer import NUTS
from numpyro.infer.util import potential_energy

from benchmarks.speed.cohort import Cohort
from benchmarks.speed.measuring import least_ess, posterior_of, rate_of
from benchmarks.speed.peers.head_start import HeadStart
from benchmarks.speed.peers.latent_model import latent_model
from benchmarks.speed.plan import Figures, Job

_WARMUP = 40
_BLOCK = 5
# On a whitened target NUTS can miss its U-turn after a full orbit, and go round for 1,023 steps.
# So trees are capped, and once the step size is known they stop soon after half an orbit.
_DEEPEST_TREE = 6
_FEWEST_DRAWS = 30


def measure(job: Job) -> Figures:
    """One chain. Warm-up is counted, as ours is, and compilation is not."""
    jax.config.update("jax_enable_x64", True)
    start = HeadStart.of(job.needed)
    model = latent_model(Cohort.of(job), start)

    def unknowns() -> dict[str, Array]:
        sites = handlers.trace(handlers.seed(model, 0)).get_trace()
        return {name: site["value"] for name, site in sites.items() if not site["is_observed"]}

    def compiled(depth: int) -> tuple[Any, Callable]:
        """A first state, and a block of iterations."""
        # The model is whitened already, and a short warm-up would only add noise to the mass matrix.
        kernel = NUTS(
            potential_fn=partial(potential_energy, model, (), {}),
            step_size=0.08,
            max_tree_depth=depth,
            adapt_mass_matrix=False,
        )

        def step(state: Any, _: None) -> tuple:
            state = kernel.sample(state, (), {})
            return state, (state.z["beta"], state.num_steps, state.diverging)

        state = jax.jit(kernel.init, static_argnums=1)(jax.random.key(0), _WARMUP, position)
        return state, jax.jit(lambda state: jax.lax.scan(step, state, length=_BLOCK)).lower(state).compile()

    def run(block: Callable, state: Any, most_blocks: float, budget: float) -> tuple[Any, list, float]:
        blocks, began = [], time.perf_counter()
        while (seconds := time.perf_counter() - began) < budget and len(blocks) < most_blocks:
            state, trace = block(state)
            blocks.append(jax.device_get(trace))
        return state, blocks, seconds

    # From standard normal draws: in so many dimensions, zero is far from typical.
    rng = np.random.default_rng(0)
    position = jax.tree.map(lambda leaf: rng.standard_normal(leaf.shape), jax.eval_shape(unknowns))
    state, block = compiled(_DEEPEST_TREE)
    state, blocks, seconds = run(block, state, _WARMUP // _BLOCK, job.budget)
    if seconds < job.budget:
        half_orbit = math.ceil(math.log2(1 + math.pi / state.adapt_state.step_size))
        block = compiled(min(half_orbit, _DEEPEST_TREE))[1]
        _, later, more_seconds = run(block, state, math.inf, job.budget - seconds)
        blocks, seconds = blocks + later, seconds + more_seconds
    whitened, steps, diverged = (np.concatenate(parts) for parts in zip(*blocks, strict=True))
    effort = f"{len(steps):,} iterations of {steps.mean():.0f} gradients"
    if len(steps) < _WARMUP + _FEWEST_DRAWS:
        return {"rate": len(steps) / seconds, "mark": "at most", "basis": f"{effort}, each counted as a draw"}
    posterior = posterior_of(start.terms, start.mean + whitened[None, _WARMUP:] @ start.root.T)
    basis = f"ESS {least_ess(posterior):,.0f} from {effort}, {diverged[_WARMUP:].sum()} divergent"
    return rate_of(posterior, seconds) | {"basis": basis}
