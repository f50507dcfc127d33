"""Normal and multivariate normal sites, conditioned exactly on whatever is measured."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from bayescc_jax.imputation.base import Mixture
from bayescc_jax.imputation.gaussian_noise import normal_nodes
from bayescc_jax.imputation.generative.laws import NO_CUTS, Knowledge, Measured, Need, SiteLaw, Support
from bayescc_jax.imputation.generative.stretches import edges_of, held_within, in_noise, nodes_between

Means = Float[Array, "columns #components #rows"]
Roots = Float[Array, "columns normals #rows"]


class Gaussian(SiteLaw):
    """`mean + root . u` for a standard normal vector u, with a lower triangular root."""

    mean: Float[Array, "columns #rows"]
    root: Float[Array, "columns columns #rows"]

    @property
    def noise_size(self) -> int:
        return len(self.mean)

    def log_density(self, values: tuple[Array, ...]) -> Array:
        # Forward substitution, with every row at once.
        residuals, total = jnp.stack(values) - self.mean, jnp.zeros(1)
        for column, scale in enumerate(self._diagonal):
            whitened = residuals[column] / scale
            residuals -= self.root[:, column] * whitened
            total -= whitened**2 / 2 + jnp.log(scale * math.sqrt(2 * math.pi))
        return total

    def impute(self, evidence: Knowledge, noise: Array) -> tuple[tuple[Array, ...], Array]:
        mean, root, log_weight = self._given(evidence)
        # Each column with limits is drawn within them in turn, and the rest are then conditioned on it.
        for column, measured in enumerate(evidence):
            if measured is not None and measured.interval is not None:
                own = jnp.sum(root[column] * noise, axis=0)
                shift, root, scale = _reveal(root, column, measured.interval.is_bounded)
                edges = _standardised(edges_of(NO_CUTS, measured.interval), mean[column], scale)
                held, log_mass = held_within(own / scale, *edges)
                mean, log_weight = mean + shift[:, None] * held, log_weight + log_mass
        return _keep_measured(mean[:, 0] + jnp.sum(root * noise, axis=1), evidence), log_weight[0]

    def components(self, order: int, needs: tuple[Need, ...]) -> int:
        return math.prod(order * need.stretches for need in needs if need.fixed)

    def mixture(self, evidence: Knowledge, order: int, needs: tuple[Need, ...]) -> Mixture:
        mean, root, log_weight = self._given(evidence)
        is_point = []
        for column, (measured, need) in enumerate(zip(evidence, needs, strict=True)):
            interval, is_settled = (
                measured and measured.interval,
                measured is not None and measured.known is None,
            )
            is_point.append(is_settled or need.fixed or interval is not None)
            if is_settled or not is_point[-1]:
                continue
            shift, root, scale = _reveal(root, column, None if measured is None else ~measured.known)  # type: ignore[operator]
            if interval is None and not len(need.cuts):
                nodes, log_node_weights = (jnp.asarray(each)[None] for each in normal_nodes(order))
            else:
                edges = _standardised(edges_of(need.cuts, interval), mean[column], scale)
                nodes, log_node_weights = (each.swapaxes(0, 1) for each in nodes_between(edges, order))
            mean = mean[:, :, None] + shift[:, None, None] * nodes
            mean = mean.reshape(len(mean), -1, mean.shape[-1])
            log_weight = log_weight[:, None] + log_node_weights
            log_weight = log_weight.reshape(-1, log_weight.shape[-1])
        loading = tuple(None if is_point[c] else root[c, :, None] for c in range(len(root)))
        return Mixture(log_weight, _keep_measured(mean, evidence), loading)

    def support(self) -> tuple[Support, ...]:
        return (Support(-math.inf, math.inf, False),) * len(self.mean)

    @property
    def _diagonal(self) -> list[Array]:
        return [self.root[column, column] for column in range(len(self.root))]

    def _given(self, evidence: Knowledge) -> tuple[Means, Roots, Float[Array, "1 #rows"]]:
        """Condition on one column after another, each in the rows where it is measured."""
        valid = jnp.all(jnp.stack(self._diagonal) > 0, axis=0)
        mean, root, log_weight = self.mean, jnp.where(valid, self.root, jnp.nan), jnp.zeros(1)
        for column, measured in enumerate(evidence):
            if measured is not None:
                shift, root, scale = _reveal(root, column, measured.known)
                whitened = (measured.values - mean[column]) / scale
                mean += shift * whitened
                log_density = -(whitened**2) / 2 - jnp.log(scale * math.sqrt(2 * math.pi))
                log_weight += measured.otherwise(0.0, log_density)
        return mean[:, None], root, log_weight[None]


def _standardised(
    edges: Float[Array, "edges #rows"], mean: Float[Array, "#components #rows"], scale: Array
) -> Float[Array, "edges #components #rows"]:
    return in_noise(edges[:, None], lambda values: (values - mean) / scale)


def _reveal(root: Roots, column: int, where: Array | None) -> tuple[Array, Roots, Array]:
    """Learn a column's value in some rows.

    Returns the shift in every mean per standard deviation of that column, the root that remains, and
    the standard deviation. The other rows have no shift, and keep their root.
    """
    variance = jnp.sum(root[column] ** 2, axis=0)
    scale = jnp.sqrt(variance if where is None else jnp.where(where, variance, 1))
    direction = root[column] / scale if where is None else jnp.where(where, root[column] / scale, 0)
    shift = jnp.sum(root * direction, axis=1)
    return shift, root - shift[:, None] * direction, scale


def _keep_measured(values: Array, evidence: Knowledge) -> tuple[Array, ...]:
    """Conditioning reproduces measured values only to within rounding."""

    def keep(column: Array, measured: Measured | None) -> Array:
        if measured is None:
            return column
        return measured.otherwise(column, measured.values.reshape((1,) * (column.ndim - 1) + (-1,)))

    return tuple(keep(column, measured) for column, measured in zip(values, evidence, strict=True))
