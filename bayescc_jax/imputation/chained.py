"""The default model once bound: discrete columns in turn, then the normal ones given them."""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, Int

from bayescc_jax.cohort.measurements import Measurements
from bayescc_jax.imputation.base import Axes, ImputationModel, Mixture, combinations
from bayescc_jax.imputation.domains import Support
from bayescc_jax.imputation.gaussian_noise import normal_nodes
from bayescc_jax.imputation.logistic import LogisticRegression, log_probabilities
from bayescc_jax.imputation.normal import (
    LinearNormal,
    NormalParameters,
    NormalRegression,
    PartlyKnown,
    condition,
)
from bayescc_jax.imputation.scales import Scale, rescaled
from bayescc_jax.imputation.truncation import truncated
from bayescc_jax.runtime.leaf import Leaf
from bayescc_jax.runtime.reductions import repeated, thin_product

MOST_COLUMNS_ON_NODES = 3
_FAR = 1e15  # Stands for an infinite bound, whose gradient would be NaN.

Levels = tuple[tuple[float, ...] | None, ...]


class ChainedParameters(NamedTuple):
    logistic: tuple[Float[Array, "logits predictors"], ...]
    normal: NormalParameters | None


class ChainedRows(eqx.Module):
    """Standardised predictors, and what is measured: level codes (-1 in gaps) and continuous values.

    Attributes:
        upper: Bounds on the leading continuous columns; None if no row is below a limit.
    """

    predictors: Float[Leaf, "predictors rows"]
    codes: Int[Leaf, "discrete rows"] | None
    known: PartlyKnown | None
    upper: Float[Leaf, "bounded rows"] | None


class ChainedRegression(ImputationModel):
    """Each regression's predictors are an intercept, the cheap ones, and earlier discrete columns.

    Attributes:
        centre: Of the cheap predictors, then of the indicators of each discrete column's levels.
        spread: The standard deviations of the cheap predictors.
        cuts: For each of the first `bent` continuous columns, where a term jumps.
        levels: Of each column; None if it is continuous.
        discrete: The discrete columns, in the order in which they are modelled.
        continuous: The continuous ones. The first `bent` enter a term non-linearly, and so are integrated
            by quadrature. So are the first `bounded`, among rows that have a value below a limit.
        is_stepwise: Whether there is one continuous column, of which only the side of each cut matters.
    """

    logistic: tuple[LogisticRegression, ...]
    normal: NormalRegression | None
    centre: Float[Leaf, " regressors"]
    spread: Float[Leaf, " cheap"]
    cuts: tuple[Float[Leaf, " cuts"], ...]
    levels: Levels = eqx.field(static=True)
    scales: tuple[Scale, ...] = eqx.field(static=True)
    discrete: tuple[int, ...] = eqx.field(static=True)
    continuous: tuple[int, ...] = eqx.field(static=True)
    bent: int = eqx.field(static=True)
    bounded: int = eqx.field(static=True)
    is_stepwise: bool = eqx.field(static=True)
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
            named[f"logits_{column}"] = logits[0] if len(logits) == 1 else logits
        if parameters.normal is not None:
            coefficients, root = parameters.normal
            order = np.argsort(self.continuous)
            named["coefficients"] = self._in_original_units(coefficients)[:, order]
            named["covariance"] = root[order] @ root[order].T
        return named

    def labels(self, measurements: Measurements) -> dict[str, tuple[str, Axes]]:
        regressors, labels = ["Intercept", *measurements.predictor_names], {}
        for index in self.discrete:
            name, levels = (
                measurements.columns[index].name,
                list(measurements.columns[index].labels or ())[1:],
            )
            axes = ({f"{name}_level": levels} if len(levels) > 1 else {}) | {f"{name}_regressor": regressors}
            labels[f"logits_{index}"] = (f"{name}_coefficients", axes)
            regressors = [*regressors, *(f"{name}[{level}]" for level in levels)]
        names = [self.scales[c].label(measurements.columns[c].name) for c in sorted(self.continuous)]
        return labels | {
            "coefficients": ("coefficients", {"regressor": regressors, "column": names}),
            "covariance": ("covariance", {"column": names, "other_column": names}),
        }

    def select(self, measurements: Measurements, rows: np.ndarray) -> ChainedRows:
        own = rescaled(measurements, self.scales, rows)
        codes, upper = level_codes(self.levels, self.discrete, own.values.T), None
        if own.limits is not None and own.is_below_limit.any():
            upper = np.nan_to_num(own.limits.T[list(self.continuous[: self.bounded])], nan=_FAR)
        return ChainedRows(
            standardised(own.predictors, self.centre, self.spread),
            codes if (codes >= 0).any() else None,
            PartlyKnown.of(own.values.T[list(self.continuous)]),
            upper,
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
            values[column] = jnp.asarray(self.levels[column], noise.dtype)[code]
        if parameters.normal is not None:
            mean, root, log_density = self._conditional_normal(parameters.normal, rows, codes)
            mean, root, normals = mean[:, 0], root[:, :, 0], noise[len(self.discrete) :]
            # Each bounded column in turn is drawn below its limit, and weighted by the chance of that.
            bounds = () if rows.upper is None else rows.upper
            for index, upper in enumerate(bounds):
                normal, log_mass = _within(normals[index], mean[index], root[index, index], -_FAR, upper)
                mean, log_weight = mean + root[:, index] * normal, log_weight + log_mass
            root, normals = root[:, len(bounds) :], normals[len(bounds) :]
            step = root[:, :, 0] @ normals if rows.known is None else jnp.sum(root * normals, axis=1)
            values.update(zip(self.continuous, mean + step, strict=True))
            log_weight = (log_weight + log_density).reshape(-1)
        return jnp.stack([values[column] for column in range(len(self.levels))]), log_weight

    @property
    def is_enumerated(self) -> bool:
        return not self.continuous or self.is_stepwise

    @property
    def has_smooth_draws(self) -> bool:
        return not self.discrete and not any(each.shape[-1] for each in self.cuts)

    @property
    def respects_cuts(self) -> bool:
        return True

    @property
    def normal_columns(self) -> int:
        return len(self.continuous) - self.bent

    def components(self, order: int) -> int | None:
        if self.bounded > MOST_COLUMNS_ON_NODES:
            return None
        nodes = [self._nodes(index, self.bounded, order) for index in range(self.bounded)]
        return math.prod([*self._level_counts, *nodes, *(each.shape[-1] + 1 for each in self.cuts)])

    def mixture(self, parameters: ChainedParameters, rows: ChainedRows, order: int) -> Mixture:
        dtype, counts = rows.predictors.dtype, self._level_counts
        log_weight = jnp.zeros((1, 1), dtype)
        for index, coefficients in enumerate(parameters.logistic):
            log_probability = log_probabilities(
                self._linear(coefficients, rows, combinations(counts[:index]))
            )
            if rows.codes is not None:
                known = rows.codes[index]
                possible = (known < 0) | (known == np.arange(counts[index])[:, None, None])
                log_probability = jnp.where(possible, log_probability, -jnp.inf)
            log_weight = (log_weight + log_probability).reshape(-1, log_probability.shape[-1])

        codes = combinations(counts)
        mean = {c: jnp.asarray(self.levels[c], dtype)[k] for c, k in zip(self.discrete, codes, strict=True)}
        loading = {}
        if parameters.normal is not None:
            means, root, log_density = self._conditional_normal(parameters.normal, rows, codes)
            centre, log_weight = list(means), log_weight + log_density
            held = self.bent if rows.upper is None else self.bounded
            for index in range(held):
                normal, log_mass = self._column_nodes(index, held, order, centre[index], root, rows)
                count = normal.shape[1]
                centre = [
                    (repeated(own, count).swapaxes(0, 1) + slope[:, None] * normal).reshape(-1, own.shape[-1])
                    for own, slope in zip(centre, root[:, index], strict=True)
                ]
                log_weight = log_weight[:, None] + log_mass
                log_weight = log_weight.reshape(len(centre[0]), -1)
                mean = {column: jnp.repeat(each, count, axis=0) for column, each in mean.items()}
            mean.update(zip(self.continuous, centre, strict=True))
            loading = dict(zip(self.continuous[held:], root[held:, held:], strict=True))
        columns = range(len(self.levels))
        return Mixture(log_weight, tuple(mean[c] for c in columns), tuple(loading.get(c) for c in columns))

    def support(self, column: int) -> Support:
        levels = self.levels[column]
        return (-math.inf, math.inf) if levels is None else np.array(levels)

    def scale(self, column: int) -> Scale:
        return self.scales[column]

    def as_linear_normal(self) -> LinearNormal | None:
        if self.discrete or self.normal is None or self.normal.borrowed is not None:
            return None
        return LinearNormal(self.normal, self.centre, self.spread, lambda each: ChainedParameters((), each))

    @property
    def _level_counts(self) -> list[int]:
        return [len(self.levels[column] or ()) for column in self.discrete]

    def _nodes(self, index: int, held: int, order: int) -> int:
        """How many nodes lie in each stretch of a continuous column, when `held` columns are on nodes."""
        is_cut = index < self.bent and self.cuts[index].shape[-1] > 0
        return 1 if self.is_stepwise else order // (held + is_cut)

    def _column_nodes(
        self, index: int, held: int, order: int, centre: Array, root: Array, rows: ChainedRows
    ) -> tuple[Float[Array, "#components nodes #rows"], Float[Array, "#components nodes #rows"]]:
        """One column's nodes, as standard normals given the columns before it, and their log weights."""
        nodes, log_weights = (
            jnp.asarray(each, centre.dtype)[None] for each in normal_nodes(self._nodes(index, held, order))
        )
        cuts = self.cuts[index].astype(centre.dtype) if index < self.bent else jnp.zeros(0, centre.dtype)
        if rows.upper is None and not cuts.size:
            return nodes, log_weights
        edges = jnp.pad(cuts, 1, constant_values=(-_FAR, _FAR))[:, None, None]
        upper = edges[1:] if rows.upper is None else jnp.minimum(edges[1:], rows.upper[index])
        normal, log_mass = _within(nodes, centre[:, None, None], root[index, index], edges[:-1], upper)
        shape = (len(normal), -1, normal.shape[-1])
        return normal.reshape(shape), (log_mass + log_weights).reshape(shape)

    def _linear(
        self, coefficients: Float[Array, "outputs regressors"], rows: ChainedRows, codes: list
    ) -> Array:
        """Shape (outputs, components, rows), given earlier columns' codes that broadcast to those two."""
        start = len(rows.predictors)
        linear = thin_product(coefficients[:, :start], rows.predictors)[:, None]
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
        slopes = coefficients[1:].at[: self.spread.size].divide(self.spread[:, None])
        return jnp.concatenate([coefficients[:1] - self.centre[: len(slopes)] @ slopes, slopes])


def standardised(predictors: np.ndarray, centre: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """From (rows, predictors) to (1 + predictors, rows), with the intercept first."""
    result = np.ones((1 + len(spread), len(predictors)))
    np.subtract(predictors.T, centre[: len(spread), None], out=result[1:])
    result[1:] /= spread[:, None]
    return result


def level_codes(levels: Levels, discrete: tuple[int, ...], values: np.ndarray) -> np.ndarray:
    """From values (columns, rows), the discrete columns' level numbers, with -1 in gaps."""
    codes = np.empty((len(discrete), values.shape[1]), "int32")
    for code, column in zip(codes, discrete, strict=True):
        code[:] = np.where(
            np.isnan(values[column]), -1, np.searchsorted(levels[column] or (), values[column])
        )
    return codes


def _within(noise: Array, mean: Array, sd: Array, lower: Array | float, upper: Array) -> tuple[Array, Array]:
    """`truncated`, for bounds in a column's units. A measured value has no spread, so any normal serves."""
    sd = jnp.where(sd > 0, sd, 1)
    return truncated(noise, (lower - mean) / sd, (upper - mean) / sd)
