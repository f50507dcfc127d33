"""Proposals for the position of `correlated_pseudo_marginal`.

A proposal is any function `(key, position) -> (new_position, log_ratio)`, where `log_ratio` is
log q(position | new_position) - log q(new_position | position).
"""

import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from bayescc_jax.errors import DataWarning
from bayescc_jax.runtime.tracing import full_precision

__all__ = ["crank_nicolson", "random_walk"]

Proposal = Callable[[PRNGKeyArray, PyTree], tuple[PyTree, Float[Array, ""]]]


def random_walk(scale: ArrayLike) -> Proposal:
    """A Gaussian step from the current position.

    Args:
        scale: The step's standard deviation: a number, one for each element of the flattened
            position, or the lower Cholesky factor of the step's covariance. Any other matrix is used as a
            factor too, with a warning, since it is most often the covariance itself.

    Example:
        >>> position, log_ratio = random_walk(0.5)(jax.random.key(0), {"a": jnp.zeros(2)})
        >>> position["a"].shape, float(log_ratio)
        ((2,), 0.0)
    """
    shape = jax.eval_shape(jnp.asarray, scale).shape
    if len(shape) > 2 or len(set(shape)) > 1:
        raise ValueError(f"scale must be a number, a vector or a square matrix, but has shape {shape}.")
    is_known = not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(scale))
    if len(shape) == 2 and is_known and np.triu(np.asarray(scale), 1).any():
        warnings.warn(
            "scale is not lower triangular, and steps will have the covariance scale @ scale.T. If it is "
            "itself the covariance, pass numpy.linalg.cholesky(scale).",
            DataWarning,
            stacklevel=2,
        )

    @full_precision
    def propose(key: PRNGKeyArray, position: PyTree) -> tuple[PyTree, Array]:
        flat, unflatten = ravel_pytree(position)
        factor, normals = jnp.asarray(scale, flat.dtype), jax.random.normal(key, flat.shape, flat.dtype)
        step = factor @ normals if factor.ndim == 2 else factor * normals
        return unflatten(flat + step), jnp.zeros((), flat.dtype)

    return propose


def crank_nicolson(width: ArrayLike, df: int | None = None) -> Proposal:
    """An autoregressive step that leaves a standard normal, or a Student t, invariant.

    It suits a position whitened to be roughly standard normal, where it accepts long steps in any
    dimension.

    Args:
        width: From 0 to 1: the new position keeps sqrt(1 - width^2) of the old. At 1 it is an
            independence proposal.
        df: A whole number of degrees of freedom, for tails heavier than the target's.

    Example:
        >>> position, _ = crank_nicolson(0.0, df=5)(jax.random.key(0), jnp.ones(2))
        >>> position.tolist()
        [1.0, 1.0]
    """
    if df is not None and (df < 1 or df != int(df)):
        raise ValueError(f"df must be a positive whole number or None, not {df}.")

    def log_reference(flat: Array) -> Array:
        return -(flat @ flat) / 2 if df is None else -(df + flat.size) / 2 * jnp.log1p(flat @ flat / df)

    @full_precision
    def propose(key: PRNGKeyArray, position: PyTree) -> tuple[PyTree, Array]:
        flat, unflatten = ravel_pytree(position)
        extra = 0 if df is None else int(df) + flat.size
        normals = jax.random.normal(key, (flat.size + extra,), flat.dtype)
        innovation = normals[: flat.size]
        if df is not None:
            # A t is a scale mixture of normals: draw the scale given the position, then step. Summed
            # squares give the chi-square without a rejection loop, which is slow to compile.
            innovation *= jnp.sqrt((df + flat @ flat) / jnp.sum(normals[flat.size :] ** 2))
        step = jnp.asarray(width, flat.dtype)
        proposed = jnp.sqrt(1 - step**2) * flat + step * innovation
        return unflatten(proposed), log_reference(flat) - log_reference(proposed)

    return propose
