"""From a mixture over the expensive values to the law of the linear predictor."""

import itertools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from bayescc_jax.imputation.base import Mixture
from bayescc_jax.imputation.gaussian_noise import normal_nodes
from bayescc_jax.integrals.laws import Law, MixtureLaw, NormalLaw, PointLaw, StrandsLaw
from bayescc_jax.integrals.terms import Terms


def mixture_law(beta: Array, terms: Terms, mixture: Mixture, order: int) -> Law:
    mean, loading, log_weight = terms(beta, mixture.mean), terms.loading(beta, mixture), mixture.log_weight
    shape = jnp.broadcast_shapes(mean.shape, log_weight.shape, () if loading is None else loading.shape[1:])
    mean = jnp.broadcast_to(mean, shape)
    if not terms.has_strands:
        variance = None if loading is None else jnp.sum(loading**2, axis=0)
        return MixtureLaw(log_weight, PointLaw(mean) if variance is None else NormalLaw(mean, variance))
    if loading is not None:
        # The strands' predictors are jointly normal, and no table covers that, so they go on nodes.
        strands, _, rows = shape
        loading = _fewest_normals(jnp.broadcast_to(loading, (len(loading), strands, *loading.shape[2:])))
        nodes, log_node_weights = (each.astype(mean.dtype) for each in _product_rule(order, len(loading)))
        offsets = sum(each[:, :, None] * along[:, None] for each, along in zip(loading, nodes, strict=True))
        mean = (mean[:, :, None] + offsets).reshape(strands, -1, rows)
        log_weight = jnp.broadcast_to(log_weight, (shape[1], log_weight.shape[1]))
        log_weight = (log_weight[:, None] + log_node_weights[:, None]).reshape(mean.shape[1], -1)
    return StrandsLaw(log_weight, mean)


def nodes_over_strands(order: int, dimensions: int) -> int:
    """How many nodes replace each normal component, when strands differ in this many directions."""
    return _nodes_per_axis(order, dimensions) ** dimensions


def in_precision_of(terms: Terms, parameters: PyTree) -> PyTree:
    """Round parameters to the rows' precision, so that they do not promote work on the rows."""
    return jax.tree.map(
        lambda leaf: leaf.astype(terms.cheap.dtype) if eqx.is_inexact_array(leaf) else leaf, parameters
    )


def _fewest_normals(loading: Float[Array, "normals strands *rest"]) -> Float[Array, "fewer strands *rest"]:
    """The same covariance from no more normals than strands, by Gram and Schmidt's process."""
    if len(loading) <= loading.shape[1]:
        return loading
    reduced = []
    for strand in range(loading.shape[1]):
        own = loading[:, strand, None]
        direction = own * jax.lax.rsqrt(jnp.sum(own**2, axis=0) + 1e-12)
        reduced.append(jnp.sum(direction * loading, axis=0))
        loading -= direction * reduced[-1]
    return jnp.stack(reduced)


def _nodes_per_axis(order: int, dimensions: int) -> int:
    return math.ceil(order / (dimensions + 1))


def _product_rule(order: int, dimensions: int) -> tuple[Float[np.ndarray, "axes nodes"], np.ndarray]:
    nodes, log_weights = normal_nodes(_nodes_per_axis(order, dimensions))
    index = np.array(list(itertools.product(range(len(nodes)), repeat=dimensions))).T
    return nodes[index, 0], log_weights[index, 0].sum(axis=0)
