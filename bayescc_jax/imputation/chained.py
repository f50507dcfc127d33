"""The default model once bound: discrete columns in turn, then the normal ones given them."""

import itertools
import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, Int

from bayescc_jax.cohort.measurements import Column, Measurements
from bayescc_jax.imputation.base import ImputationModel, Mixture
from bayescc_jax.imputation.gaussian_noise import normal_nodes
from bayescc_jax.imputation.logistic import LogisticRegression, log_probabilities
from bayescc_jax.imputation.normal import NormalParameters, NormalRegression, PartlyKnown, condition
from bayescc_jax.runtime.leaf import Leaf

MOST_COLUMNS_ON_NODES = 3


class ChainedParameters(NamedTuple):
    logistic: tuple[Float[Array, "logits predictors"], ...]
    normal: NormalParameters | None


class ChainedRows(eqx.Module):
    """Standardised predictors, and what is measured: level codes (-1 in gaps) and continuous values."""

    predictors: Float[Leaf, "predictors rows"]
    codes: Int[Leaf, "discrete rows"] | None
    known: PartlyKnown | None


class ChainedRegression(ImputationModel):
    """Each regression's predictors are an intercept, the cheap ones, and earlier discrete columns.

    Attributes:
        centre: Of the cheap predictors, then of the indicators of each discrete column's levels.
        scale: Of the cheap predictors.
        discrete: The discrete columns, in the order in which they are modelled.
        continuous: The continuous ones. The first `on_nodes` are integrated by quadrature.
    """

    logistic: tuple[LogisticRegression, ...]
    normal: NormalRegression | None
    centre: Float[Leaf, " regressors"]
    scale: Float[Leaf, " cheap"]
    columns: tuple[Column, ...] = eqx.field(static=True)
    discrete: tuple[int, ...] = eqx.field(static=True)
    continuous: tuple[int, ...] = eqx.field(static=True)
    on_nodes: int = eqx.field(static=True)
    parameter_size: int = eqx.field(static=True)
    row_noise_size: int = eqx.field(static=True)
    approximate: bool = eqx.field(static=True)

    def parameters(self, noise: Array) -> tuple[ChainedParameters, Array]:
        *parts, rest = jnp.split(noise, np.cumsum([each.mode.size for each in self.logistic], dtype=int))
        mapped = [each.coefficients(part) for each, part in zip(self.logistic, parts, strict=True)]
        normal, log_ratio = (None, jnp.zeros(())) if self.normal is None else self.normal.parameters(rest)
        return ChainedParameters(tuple(each for each, _ in mapped), normal), sum(
            (r for _, r in mapped), log_ratio
        )

    def named(self, parameters: ChainedParameters) -> dict[str, Array]:
        named = {}
        for column, coefficients in zip(self.discrete, parameters.logistic, strict=True):
            logits = self._in_original_units(coefficients.T).T
            named[f"{self.columns[column].name}_coefficients"] = logits[0] if len(logits) == 1 else logits
        if parameters.normal is not None:
            coefficients, root = parameters.normal
            order = np.argsort(self.continuous)
            named["coefficients"] = self._in_original_units(coefficients)[:, order]
            named["covariance"] = root[order] @ root[order].T
        return named

    def select(self, measurements: Measurements, rows: np.ndarray) -> ChainedRows:
        values = measurements.values[rows].T
        codes = level_codes(self.columns, self.discrete, values)
        return ChainedRows(
            standardised(measurements.predictors[rows], self.centre, self.scale),
            codes if (codes >= 0).any() else None,
            PartlyKnown.of(values[list(self.continuous)]),
        )

    def impute(self, parameters: ChainedParameters, rows: ChainedRows, noise: Array) -> tuple[Array, Array]:
        values: dict[int, Array] = {}
        codes: list[Array] = []
        log_weight = jnp.zeros_like(noise[0])
        for index, (column, coefficients) in enumerate(zip(self.discrete, parameters.logistic, strict=True)):
            log_probability = log_probabilities(self._linear(coefficients, rows, codes))[:, 0]
            code = jnp.sum(ndtr(noise[index]) > jnp.cumsum(jnp.exp(log_probability[:-1]), axis=0), axis=0)
            if rows.codes is not None:
                known = rows.codes[index]
                code = jnp.where(known >= 0, known, code)
                log_weight += jnp.where(known >= 0, jnp.take_along_axis(log_probability, code[None], 0)[0], 0)
            codes.append(code[None])
            values[column] = jnp.asarray(self.columns[column].levels, noise.dtype)[code]
        if parameters.normal is not None:
            mean, root, log_density = self._conditional_normal(parameters.normal, rows, codes)
            normals = noise[len(self.discrete) :]
            step = (
                root[:, :, 0, 0] @ normals if rows.known is None else jnp.sum(root[:, :, 0] * normals, axis=1)
            )
            values.update(zip(self.continuous, mean[:, 0] + step, strict=True))
            log_weight = (log_weight + log_density).reshape(-1)
        return jnp.stack([values[column] for column in range(len(self.columns))]), log_weight

    @property
    def is_enumerated(self) -> bool:
        return not self.continuous

    @property
    def has_smooth_draws(self) -> bool:
        return not self.discrete

    def components(self, order: int) -> int | None:
        if self.on_nodes > MOST_COLUMNS_ON_NODES:
            return None
        return math.prod(self._level_counts) * self._nodes_per_column(order) ** self.on_nodes

    def mixture(self, parameters: ChainedParameters, rows: ChainedRows, order: int) -> Mixture:
        dtype, counts = rows.predictors.dtype, self._level_counts
        log_weight = jnp.zeros((1, 1), dtype)
        for index, coefficients in enumerate(parameters.logistic):
            log_probability = log_probabilities(
                self._linear(coefficients, rows, _combinations(counts[:index]))
            )
            if rows.codes is not None:
                known = rows.codes[index]
                possible = (known < 0) | (known == np.arange(counts[index])[:, None, None])
                log_probability = jnp.where(possible, log_probability, -jnp.inf)
            log_weight = (log_weight + log_probability).swapaxes(0, 1).reshape(-1, log_probability.shape[-1])

        codes = _combinations(counts)
        mean = {
            c: jnp.asarray(self.columns[c].levels, dtype)[k]
            for c, k in zip(self.discrete, codes, strict=True)
        }
        loading = {}
        if parameters.normal is not None:
            centre, root, log_density = self._conditional_normal(parameters.normal, rows, codes)
            log_weight += log_density
            if self.on_nodes:
                nodes, log_node_weights = _product_rule(self._nodes_per_column(order), self.on_nodes, dtype)
                offsets = jnp.sum(root[:, : self.on_nodes] * nodes[:, :, None], axis=1)
                centre = (centre[:, :, None] + offsets[:, None]).reshape(len(centre), -1, centre.shape[-1])
                log_weight = (log_weight[:, None] + log_node_weights[:, None]).reshape(centre.shape[1], -1)
                mean = {column: jnp.repeat(each, nodes.shape[1], axis=0) for column, each in mean.items()}
            mean.update(zip(self.continuous, centre, strict=True))
            free = slice(self.on_nodes, None)
            loading = dict(zip(self.continuous[free], root[free, free], strict=True))
        columns = range(len(self.columns))
        return Mixture(log_weight, tuple(mean[c] for c in columns), tuple(loading.get(c) for c in columns))

    def support(self, column: int) -> tuple[float, float] | np.ndarray:
        levels = self.columns[column].levels
        return (-math.inf, math.inf) if levels is None else np.array(levels)

    @property
    def _level_counts(self) -> list[int]:
        return [len(self.columns[column].levels or ()) for column in self.discrete]

    def _nodes_per_column(self, order: int) -> int:
        return order // max(self.on_nodes, 1)

    def _linear(
        self, coefficients: Float[Array, "outputs regressors"], rows: ChainedRows, codes: list
    ) -> Array:
        """Shape (outputs, components, rows), given earlier columns' codes that broadcast to those two."""
        start = len(rows.predictors)
        linear = (coefficients[:, :start] @ rows.predictors)[:, None]
        for code, count in zip(codes, self._level_counts, strict=False):
            slopes, shares = (
                coefficients[:, start : start + count - 1],
                self.centre[start - 1 : start + count - 2],
            )
            effects = jnp.pad(slopes, ((0, 0), (1, 0))) - (slopes @ shares.astype(slopes.dtype))[:, None]
            linear += effects[:, code]
            start += count - 1
        return linear

    def _conditional_normal(self, normal: NormalParameters, rows: ChainedRows, codes: list) -> tuple:
        return condition(self._linear(normal.coefficients.T, rows, codes), normal.root, rows.known)

    def _in_original_units(self, coefficients: Float[Array, "regressors outputs"]) -> Array:
        slopes = coefficients[1:].at[: self.scale.size].divide(self.scale[:, None])
        return jnp.concatenate([coefficients[:1] - self.centre[: len(slopes)] @ slopes, slopes])


def standardised(predictors: np.ndarray, centre: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """From (rows, predictors) to (1 + predictors, rows), with the intercept first."""
    result = np.ones((1 + len(scale), len(predictors)))
    np.subtract(predictors.T, centre[: len(scale), None], out=result[1:])
    result[1:] /= scale[:, None]
    return result


def level_codes(columns: tuple[Column, ...], discrete: tuple[int, ...], values: np.ndarray) -> np.ndarray:
    """From values (columns, rows), the discrete columns' level numbers, with -1 in gaps."""
    codes = np.empty((len(discrete), values.shape[1]), "int32")
    for code, column in zip(codes, discrete, strict=True):
        code[:] = np.where(
            np.isnan(values[column]), -1, np.searchsorted(columns[column].levels or (), values[column])
        )
    return codes


def _combinations(counts: list[int]) -> list[np.ndarray]:
    """Every combination of levels: for each column, its code in each, with shape (combinations, 1)."""
    return [grid.reshape(-1, 1) for grid in np.indices(counts)]


def _product_rule(count: int, dimensions: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    nodes, log_weights = normal_nodes(count)
    index = np.array(list(itertools.product(range(count), repeat=dimensions))).T
    return nodes[index, 0].astype(dtype), log_weights[index, 0].sum(axis=0).astype(dtype)
