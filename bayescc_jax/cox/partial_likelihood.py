"""The Cox partial likelihood, with Breslow's ties."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from bayescc_jax.cox.risk_sets import RiskSets
from bayescc_jax.cox.timeline import deposit
from bayescc_jax.runtime.tracing import full_precision


def log_partial_likelihood(eta: Float[ArrayLike, "*batch rows"], risk: RiskSets) -> Float[Array, "*batch"]:
    """The Breslow log partial likelihood, in time linear in the rows.

    The result follows the precision of `eta`. Any shift of a stratum's linear predictors is harmless,
    and so is a spread of up to 1,300 within it (150 in float32). That holds for its derivatives too.
    Beyond it the result is NaN.

    Args:
        eta: Linear predictors, in the order of the rows given to `RiskSets.from_times`.
        risk: The risk sets.

    Example:
        >>> risk = RiskSets.from_times([1.0, 2.0, 3.0], [1, 1, 0])
        >>> round(float(jnp.exp(-log_partial_likelihood(jnp.zeros(3), risk))), 4)
        6.0
    """
    eta = jnp.asarray(eta)
    if eta.shape[-1:] != risk.stop.shape:
        raise ValueError(f"eta has shape {eta.shape}, but its last axis must be the {risk.stop.size} rows.")
    return _batched(eta.astype(jnp.result_type(eta, 1.0)), risk)


@jax.jit
@full_precision
def _batched(eta: Array, risk: RiskSets) -> Array:
    return jnp.vectorize(lambda one: _single(one, risk), signature="(n)->()")(eta)


def _single(eta: Float[Array, " rows"], risk: RiskSets) -> Float[Array, ""]:
    at_risk = risk.start < risk.stop
    eta = jnp.where(at_risk, eta - _shift(jax.lax.stop_gradient(eta), at_risk, risk.stratum), 0)
    timeline = risk.timeline
    table = deposit(timeline.empty_table(eta.dtype), timeline.cells(risk.start, risk.stop), jnp.exp(eta))
    sums = timeline.risk_set_sums(table)
    # The log is differentiated at one, since its second derivative at a sum would square that out of range.
    fixed = jax.lax.stop_gradient(jnp.where((risk.deaths > 0) & (sums > 0), sums, 1))
    log_sums = log_denominators(sums / fixed, risk.deaths) + jnp.log(fixed)
    # Event by event, so that float32 never subtracts two large totals.
    return jnp.sum(jnp.where(risk.event, eta - log_sums[risk.stop - 1], 0))


def log_denominators(sums: Float[Array, " slots"], deaths: Array) -> Float[Array, " slots"]:
    """Log risk-set sums: zero where nothing happens, and NaN where a sum has underflowed."""
    return jnp.log(jnp.where(deaths > 0, jnp.where(sums > 0, sums, jnp.nan), 1))


def _shift(eta: Array, at_risk: Array, stratum: Array | None) -> Array:
    """Centre each stratum's range, as far as its largest sum stays finite."""
    extremes = jnp.where(at_risk, jnp.stack([eta, -eta]), -jnp.inf).T
    if stratum is None:
        high, negated_low = extremes.max(axis=0)
    else:
        high, negated_low = jax.ops.segment_max(extremes, stratum, eta.size)[stratum].T
    headroom = math.log(jnp.finfo(eta.dtype).max / eta.size) - 2
    return jnp.maximum((high - negated_low) / 2, high - headroom)
