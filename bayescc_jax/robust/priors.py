"""The user's prior, combined with the pooled estimate as with a normal likelihood."""

from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from bayescc_jax.priors.blocks import DefaultBlock, PilotedBlock, Prior
from bayescc_jax.robust.pooling import Pooled
from bayescc_jax.robust.refit import default_precision
from bayescc_jax.runtime import tracing

BLOCK = 250
"""Draws are made so many at a time, so that a longer run begins with the draws of a shorter one."""
WARMUP = 500
_DENSE = 40  # The most coordinates for which the warm-up estimates correlations.
THIN = 2


def is_default(prior: Prior | None) -> bool:
    return prior is None or all(isinstance(block, DefaultBlock) for block in prior.blocks)


def units(prior: Prior) -> Float[np.ndarray, " terms"]:
    """Each term's unit, in which the prior is stated."""
    return np.concatenate([block.scale for block in prior.blocks])[np.argsort(np.concatenate(prior.terms))]


class _Target(eqx.Module):
    """A prior times a likelihood that is quadratic in the coefficients per standard deviation."""

    prior: Prior
    scale: Float[np.ndarray, " terms"]
    information: Float[np.ndarray, "terms terms"]
    score: Float[np.ndarray, " terms"]

    def __call__(self, coordinates: Array) -> Array:
        coefficients = self.prior(coordinates)
        beta = coefficients.beta * self.scale
        return coefficients.log_density + beta @ (self.score - self.information @ beta / 2)


@dataclass(frozen=True)
class Reweighted:
    """Draws under another prior than the default, by NUTS on a target that no longer holds the cohort."""

    beta: Float[np.ndarray, "chains draws terms"]
    acceptance: Float[np.ndarray, "chains draws"]
    diverged: Bool[np.ndarray, "chains draws"]

    @classmethod
    def of(cls, pooled: Pooled, prior: Prior, chains: int, draws: int, seed: int) -> "Reweighted":
        target = _target(pooled, prior)
        keys = np.random.default_rng([seed, 2]).integers(2**32, size=(chains, 2), dtype="uint32")
        runs = []
        with jax.enable_x64(True), tracing.lock:
            for bits in keys:
                state, tuning = _warm_up(target, bits)
                blocks = []
                for block in range(-(-draws // BLOCK)):
                    state, kept = _draw(target, bits, jnp.asarray(block + 1), state, tuning)
                    blocks.append(kept)
                runs.append([np.concatenate(each)[:draws] for each in zip(*blocks, strict=True)])
        return cls(*(np.stack(each) for each in zip(*runs, strict=True)))


def _target(pooled: Pooled, prior: Prior) -> _Target:
    """The estimate holds the default prior already, so that is divided out."""
    scale = pooled.scale
    mean, covariance = pooled.coef * scale, pooled.covariance * np.outer(scale, scale)
    # Scaled down with the information, since it lay within each completed cohort's fit.
    precision, within = np.linalg.inv(covariance), pooled.within * np.outer(scale, scale)
    kept = np.eye(len(scale)) - within * default_precision(mean)
    values, vectors = np.linalg.eigh((precision @ kept + kept.T @ precision) / 2)
    information = vectors * np.maximum(values, 1e-4) @ vectors.T

    blocks, groups = list(prior.blocks), list(prior.terms)
    if rest := tuple(sorted(set(range(len(scale))).difference(*groups))):
        blocks, groups = [*blocks, DefaultBlock(scale[list(rest)])], [*groups, rest]
    for index, (block, terms) in enumerate(zip(blocks, map(list, groups), strict=True)):
        if isinstance(block, PilotedBlock):
            own = np.asarray(block.scale)
            with jax.enable_x64(True):
                blocks[index] = block.informed(
                    pooled.coef[terms] * own, pooled.covariance[np.ix_(terms, terms)] * np.outer(own, own)
                )
    return _Target(Prior(tuple(blocks), tuple(groups)), scale, information, precision @ mean)


@eqx.filter_jit
@tracing.full_precision
def _warm_up(target: _Target, bits: Array) -> Any:
    import blackjax

    size, key = target.prior.size, jax.random.wrap_key_data(bits, impl="threefry2x32")
    adaptation = blackjax.window_adaptation(
        blackjax.nuts, target, is_mass_matrix_diagonal=size > _DENSE, target_acceptance_rate=0.9
    )
    start = jax.random.uniform(jax.random.fold_in(key, 2**31), (size,), minval=-0.5, maxval=0.5)
    return tuple(adaptation.run(jax.random.fold_in(key, 0), start, WARMUP)[0])


@eqx.filter_jit
@tracing.full_precision
def _draw(target: _Target, bits: Array, block: Array, state: Any, tuning: dict[str, Array]) -> Any:
    import blackjax

    step = blackjax.nuts(target, **tuning).step

    def advance(state: Any, key: Array) -> Any:
        state, info = step(key, state)
        return state, (target.prior(state.position).beta, info.acceptance_rate, info.is_divergent)

    key = jax.random.fold_in(jax.random.wrap_key_data(bits, impl="threefry2x32"), block)
    state, (beta, acceptance, diverged) = jax.lax.scan(advance, state, jax.random.split(key, THIN * BLOCK))
    return state, (beta[::THIN], acceptance[::THIN], jnp.any(diverged.reshape(BLOCK, THIN), axis=1))
