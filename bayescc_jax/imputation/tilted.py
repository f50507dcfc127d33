"""The flexible model once bound: each column's bins, tilted by the cheap predictors and earlier columns."""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float, Int

from bayescc_jax.cohort.measurements import Measurements
from bayescc_jax.imputation.base import Axes, ImputationModel, Mixture, combinations
from bayescc_jax.imputation.regressors import Regressors
from bayescc_jax.runtime.leaf import Leaf
from bayescc_jax.runtime.reductions import log_total, thin_product

MOST_COMBINATIONS = 512
"""Of the columns' bins, that are summed one by one. Beyond it, each person's sum runs over a sample."""
SAMPLED_COMBINATIONS = 16

Carried = list[Float[Array, "features #components #rows"]]
"""For each earlier column, the features of the bin that it is in."""


class Located(NamedTuple):
    """The run of bins in which each row may lie, and its value where that is known exactly."""

    first: Int[Leaf, " rows"]
    last: Int[Leaf, " rows"]
    is_exact: Bool[Leaf, " rows"]
    value: Float[Leaf, " rows"]


class TiltedRows(NamedTuple):
    """`located` is None for a column of which nothing is known. `jitter` places each row's sample."""

    regressors: Float[Leaf, "regressors rows"]
    located: tuple[Located | None, ...]
    jitter: Float[Leaf, "columns rows"] | None


class Seen(NamedTuple):
    """What the likelihood needs of one column, in the rows measured in full. Padding is zero."""

    counts: Float[Leaf, " bins"]
    features: Float[Leaf, "features rows"]
    is_real: Float[Leaf, " rows"]


class TiltedColumn(eqx.Module):
    """One column's distribution. Bins that only pad repeat the last, and have no probability.

    Its coefficients are one for each column of `shape`, then the slopes: for each of the bins' features,
    one for each regressor and each feature of an earlier column. A slope left out of the model stays zero.

    Attributes:
        edge: The greatest value in each bin.
        value: Where each bin stands.
        offset: Its log odds when all coefficients are zero.
        mode: The centre of the coefficients' Laplace approximation.
        factor: A square root of its covariance.
        precision: Of each coefficient's normal prior.
        unseen: At the mode, each bin's share of what lies under every limit. None if there is no limit.
    """

    edge: Float[Leaf, " bins"]
    value: Float[Leaf, " bins"]
    offset: Float[Leaf, " bins"]
    shape: Float[Leaf, "bins bins"]
    features: Float[Leaf, "bins features"]
    mode: Float[Leaf, " coefficients"]
    factor: Float[Leaf, "coefficients size"]
    precision: Float[Leaf, " coefficients"]
    unseen: Float[Leaf, " bins"] | None

    @property
    def bins(self) -> int:
        return self.value.shape[-1]

    def slopes(self, coefficients: Array) -> Float[Array, "features inputs"]:
        return coefficients[self.bins :].reshape(self.features.shape[-1], -1)

    def log_probabilities(
        self, coefficients: Array, regressors: Array, carried: Carried
    ) -> Float[Array, "bins components rows"]:
        logits = self._logits(*self._linear(coefficients, regressors, carried))
        return logits - log_total(logits)

    def log_likelihood(self, coefficients: Array, regressors: Array, carried: Carried, seen: Seen) -> Array:
        """That of rows whose bins are known."""
        base, linear = self._linear(coefficients, regressors, carried)
        log_totals = log_total(self._logits(base, linear))[0]
        return seen.counts @ base + jnp.vdot(seen.features, linear) - seen.is_real @ log_totals

    def _logits(self, base: Array, linear: Array) -> Float[Array, "bins components rows"]:
        return base[:, None, None] + jnp.tensordot(self.features.astype(linear.dtype), linear, 1)

    def _linear(
        self, coefficients: Array, regressors: Array, carried: Carried
    ) -> tuple[Float[Array, " bins"], Float[Array, "features components rows"]]:
        """The bins' own log odds, and each row's coefficients on their features."""
        dtype = regressors.dtype
        slopes, start = self.slopes(coefficients).astype(dtype), len(regressors)
        linear = thin_product(slopes[:, :start], regressors)[:, None]
        for each in carried:
            linear += jnp.tensordot(slopes[:, start : start + len(each)], each.astype(dtype), 1)
            start += len(each)
        base = self.offset + self.shape @ coefficients[: self.bins]
        if self.unseen is not None:
            # The data fix these bins' total and not their shape. Keeping the log of that total linear in the
            # coefficients keeps the posterior from bending along a ridge.
            change = self.shape @ (coefficients - self.mode)[: self.bins]
            change = jnp.where(self.unseen > 0, change - self.unseen @ change, 0)
            base -= (self.unseen > 0) * jnp.log(self.unseen @ jnp.exp(change))
        return base.astype(dtype), linear

    def carry(self, codes: Int[Array, "#components #rows"]) -> Float[Array, "features #components #rows"]:
        return jnp.asarray(self.features).T[:, codes]

    def values_at(self, codes: Int[Array, "#components #rows"], located: Located | None) -> Array:
        values = jnp.asarray(self.value)[codes]
        return values if located is None else jnp.where(located.is_exact, located.value, values)

    def locate(self, values: np.ndarray, limits: np.ndarray) -> Located | None:
        is_exact = ~np.isnan(values)
        if not is_exact.any() and np.isnan(limits).all():
            return None
        own = np.searchsorted(self.edge, np.nan_to_num(values))
        up_to_limit = np.maximum(np.searchsorted(self.value, limits, side="right") - 1, 0)
        first, last = np.where(is_exact, own, 0), np.where(is_exact, own, up_to_limit)
        return Located(first.astype("int32"), last.astype("int32"), is_exact, np.nan_to_num(values))


class TiltedBins(ImputationModel):
    """Its parameters are each column's coefficients, in the order of `chain`.

    Attributes:
        complete: The regressors of the rows measured in full.
        at_mode: The restricted posterior's log density at zero noise.
        order: The columns' numbers, in the order in which they are modelled.
    """

    chain: tuple[TiltedColumn, ...]
    regressors: Regressors
    complete: Float[Leaf, "regressors rows"]
    seen: tuple[Seen, ...]
    at_mode: Float[Leaf, ""]
    order: tuple[int, ...] = eqx.field(static=True)
    parameter_size: int = eqx.field(static=True)
    row_noise_size: int = eqx.field(static=True)
    approximate: bool = eqx.field(static=True)

    def parameters(self, noise: Array) -> tuple[tuple[Array, ...], Array]:
        parts = jnp.split(noise, np.cumsum([each.factor.shape[-1] for each in self.chain[:-1]], dtype=int))
        parameters = tuple(c.mode + c.factor @ part for c, part in zip(self.chain, parts, strict=True))
        log_ratio, carried = noise @ noise / 2 - self.at_mode, Carried()
        for column, coefficients, seen in zip(self.chain, parameters, self.seen, strict=True):
            log_ratio += column.log_likelihood(coefficients, self.complete, carried, seen)
            log_ratio -= column.precision @ coefficients**2 / 2
            carried.append(seen.features[:, None])
        return parameters, log_ratio

    def named(self, parameters: tuple[Array, ...]) -> dict[str, Array]:
        # The bins' own log odds mean nothing without their values, some of which are one person's.
        scale = self.regressors.scale
        return {
            f"slopes {number}": column.slopes(coefficients)[:, : scale.size] / scale
            for number, column, coefficients in zip(self.order, self.chain, parameters, strict=True)
            if scale.size
        }

    def labels(self, measurements: Measurements) -> dict[str, tuple[str, Axes]]:
        labels = {}
        for number, column in enumerate(measurements.columns):
            features = (
                ["location", "spread"] if column.levels is None else list(column.labels or column.levels)[1:]
            )
            axes = {f"{column.name}_feature": features, "predictor": list(measurements.predictor_names)}
            labels[f"slopes {number}"] = f"{column.name}_coefficients", axes
        return labels

    def describes_individuals(self, measurements: Measurements, shapes: list[tuple[int, ...]]) -> bool:
        return False

    def select(self, measurements: Measurements, rows: np.ndarray) -> TiltedRows:
        values = measurements.values[rows]
        limits = np.full(values.shape, np.nan) if measurements.limits is None else measurements.limits[rows]
        located = (c.locate(values[:, n], limits[:, n]) for n, c in zip(self.order, self.chain, strict=True))
        jitter = None
        if self._is_sampled:
            jitter = np.random.default_rng(0).random((len(self.chain), len(measurements.values)))[:, rows]
        return TiltedRows(self.regressors(measurements.predictors[rows]), tuple(located), jitter)

    def impute(self, parameters: tuple[Array, ...], rows: TiltedRows, noise: Array) -> tuple[Array, Array]:
        codes, log_weight, _ = self._draw(parameters, rows, ndtr(noise)[:, None])
        return jnp.concatenate(self._values(codes, rows)).astype(noise.dtype), log_weight[0]

    @property
    def is_enumerated(self) -> bool:
        return True

    def components(self, order: int) -> int:
        return SAMPLED_COMBINATIONS if self._is_sampled else math.prod(each.bins for each in self.chain)

    def mixture(self, parameters: tuple[Array, ...], rows: TiltedRows, order: int) -> Mixture:
        codes, log_weight = (self._sampled if self._is_sampled else self._enumerated)(parameters, rows)
        values = tuple(each.astype(rows.regressors.dtype) for each in self._values(codes, rows))
        return Mixture(log_weight, values, (None,) * len(values))

    def support(self, column: int) -> np.ndarray:
        return np.asarray(self.chain[self.order.index(column)].value)

    def row_keys(self, measurements: Measurements) -> np.ndarray:
        # The errors of the rows' samples cancel only if no two rows share one.
        return (
            np.arange(len(measurements.values))[:, None] * 1.0
            if self._is_sampled
            else measurements.predictors
        )

    @property
    def _is_sampled(self) -> bool:
        return len(self.chain) > 1 and math.prod(each.bins for each in self.chain) > MOST_COMBINATIONS

    def _values(self, codes: list, rows: TiltedRows) -> list[Array]:
        """In the order of the columns."""
        values = [
            c.values_at(k, located) for c, k, located in zip(self.chain, codes, rows.located, strict=True)
        ]
        return [values[position] for position in np.argsort(self.order)]

    def _enumerated(self, parameters: tuple[Array, ...], rows: TiltedRows) -> tuple[list, Array]:
        """Every combination of bins, with its log probability."""
        codes: list = []
        log_weight = jnp.zeros((1, 1), rows.regressors.dtype)
        for count, (column, located) in enumerate(zip(self.chain, rows.located, strict=True)):
            carried = [each.carry(k) for each, k in zip(self.chain, codes, strict=False)]
            log_probability = column.log_probabilities(parameters[count], rows.regressors, carried)
            log_weight = (log_weight + _within(log_probability, located)).reshape(
                -1, log_probability.shape[-1]
            )
            codes = combinations([each.bins for each in self.chain[: count + 1]])
        return codes, log_weight

    def _sampled(self, parameters: tuple[Array, ...], rows: TiltedRows) -> tuple[list, Array]:
        """A Latin hypercube of combinations for each row, drawn at the mode and weighted to these parameters.

        The sample never changes, so the result is smooth in the parameters. Weights are normalised within
        each row, which leaves an error only in the small part of its likelihood that its values affect.
        """
        assert rows.jitter is not None
        rng, count = np.random.default_rng(0), SAMPLED_COMBINATIONS
        slices = np.array([rng.permutation(count) for _ in self.chain], rows.jitter.dtype)
        uniforms = (slices[:, :, None] / count + rows.jitter[:, None]) % 1
        codes, _, log_proposal = self._draw(tuple(each.mode for each in self.chain), rows, uniforms)
        log_known, log_free, carried = jnp.zeros_like(log_proposal), -log_proposal, Carried()
        for column, coefficients, located, code in zip(
            self.chain, parameters, rows.located, codes, strict=True
        ):
            log_probability = column.log_probabilities(coefficients, rows.regressors, carried)
            log_mass = 0.0 if located is None else log_total(_within(log_probability, located))
            log_known, log_free = log_known + log_mass, log_free + _at(log_probability, code) - log_mass
            carried.append(column.carry(code))
        return codes, log_known + log_free - log_total(log_free)

    def _draw(
        self, parameters: tuple[Array, ...], rows: TiltedRows, uniforms: Float[Array, "columns draws rows"]
    ) -> tuple[list, Float[Array, "draws rows"], Float[Array, "draws rows"]]:
        """Each column's bin given those before and what is known of it.

        Also the log probability of what is known, and that of the choices made.
        """
        codes, carried = [], Carried()
        log_known = log_chosen = jnp.zeros(uniforms.shape[1:], rows.regressors.dtype)
        for column, coefficients, located, uniform in zip(
            self.chain, parameters, rows.located, uniforms, strict=True
        ):
            log_probability = column.log_probabilities(coefficients, rows.regressors, carried)
            if located is not None:
                log_probability = _within(log_probability, located)
                log_mass = log_total(log_probability)
                log_probability, log_known = log_probability - log_mass, log_known + log_mass
            triangle = np.tri(column.bins, dtype=log_probability.dtype)
            cumulative = jnp.tensordot(triangle, jnp.exp(log_probability), 1)
            # Scaled, so that rounding cannot carry a draw into the padding.
            code = jnp.sum(uniform * (1 - 1e-6) * cumulative[-1] > cumulative[:-1], axis=0)
            code = code if located is None else jnp.clip(code, located.first, located.last)
            log_chosen += _at(log_probability, code)
            codes.append(code)
            carried.append(column.carry(code))
        return codes, log_known, log_chosen


def _within(log_probability: Float[Array, "bins components rows"], located: Located | None) -> Array:
    if located is None:
        return log_probability
    index = np.arange(len(log_probability))[:, None, None]
    return jnp.where((located.first <= index) & (index <= located.last), log_probability, -jnp.inf)


def _at(log_probability: Float[Array, "bins #draws rows"], code: Int[Array, "draws rows"]) -> Array:
    return jnp.where(np.arange(len(log_probability))[:, None, None] == code, log_probability, 0).sum(axis=0)
