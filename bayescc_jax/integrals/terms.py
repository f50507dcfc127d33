"""The linear predictor of rows whose expensive values are to be imputed."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.cohort.expression import (
    KINKED,
    Apply,
    Cheap,
    Constant,
    Expression,
    columns_in,
    evaluate,
    nodes_of,
)
from bayescc_jax.imputation.base import ImputationModel, Mixture
from bayescc_jax.imputation.scales import rewritten
from bayescc_jax.runtime.leaf import Leaf
from bayescc_jax.runtime.reductions import repeated
from bayescc_jax.runtime.tracing import full_precision

_LONG_EXPRESSION = 16  # Nodes.


class Terms(eqx.Module):
    """The Cox terms of some rows, as a function of the expensive columns on a model's scales.

    Where people have several strands, `*rows` is (strands, 1, rows), which leaves room for components.

    Attributes:
        cheap: The terms with no expensive factor, centred.
        multipliers: For each other term, its cheap factor; None if it has none.
        inputs: Cheap columns read inside features.
        constants: Knots, cuts and the like, which features read as further inputs. As arrays, they let
            another marker in the same formula reuse compiled code.
        centre: What to subtract from each term.
    """

    cheap: Float[Leaf, "cheap *rows"]
    multipliers: tuple[Float[Leaf, "*rows"] | None, ...]
    inputs: Float[Leaf, "inputs *rows"]
    constants: Float[Leaf, " constants"]
    centre: Float[Leaf, " terms"]
    features: tuple[Expression | None, ...] = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        cohort: Cohort,
        model: ImputationModel,
        centre: np.ndarray,
        spells: Int[np.ndarray, "*strands rows"],
    ) -> "Terms":
        spells = spells if spells.ndim == 1 else spells[:, None]
        is_cheap = np.array([feature is None for feature in cohort.features])
        multipliers = [
            None if is_cheap[term] or (column == 1).all() else column[spells]
            for term, column in enumerate(cohort.multipliers.T)
        ]
        cheap = (cohort.multipliers.T[is_cheap].take(spells, axis=1).T - centre[is_cheap]).T
        features, constants = _without_constants(features_for(cohort, model), cohort.inputs.shape[1])
        inputs = cohort.inputs.T.take(spells, axis=1)
        return cls(np.ascontiguousarray(cheap), tuple(multipliers), inputs, constants, centre, features)

    @property
    def has_strands(self) -> bool:
        return self.cheap.ndim - self.centre.ndim > 1

    @property
    def has_kinks(self) -> bool:
        nodes = (node for each in self.features if each for node in nodes_of(each))
        return any(isinstance(node, Apply) and node.operation in KINKED for node in nodes)

    @property
    def is_additive(self) -> bool:
        """Whether equal expensive values add the same to every row's linear predictor."""
        return all(each is None for each in self.multipliers) and self.inputs.size == 0

    def __call__(
        self, beta: Float[Array, " terms"], values: Sequence[Any]
    ) -> Float[Array, "*components rows"]:
        """The linear predictor, given an array for each expensive column that broadcasts with the rows."""
        cheap, expensive = self.cheap_part(beta), self.expensive_part(beta, values)
        return (repeated(cheap, len(expensive)) if expensive.ndim == cheap.ndim + 1 else cheap) + expensive

    def of_draw(self, beta: Array, values: Float[Array, "columns rows"]) -> Float[Array, "*strands rows"]:
        """The linear predictor at one value for each row."""
        eta = self(beta, list(values))
        return eta[:, 0] if self.has_strands else eta

    def cheap_part(self, beta: Float[Array, " terms"]) -> Float[Array, "*rows"]:
        cheap_terms = np.flatnonzero([feature is None for feature in self.features])
        return jnp.tensordot(beta[cheap_terms].astype(self.cheap.dtype), self.cheap, 1)

    def expensive_part(self, beta: Float[Array, " terms"], values: Sequence[Any]) -> Array:
        is_long = any(len(list(nodes_of(each))) > _LONG_EXPRESSION for each in self.features if each)
        total = _weighted_sum_with_own_slopes if is_long else _weighted_sum
        return total(self, beta.astype(self.cheap.dtype), list(values))

    def loading(
        self, beta: Float[Array, " terms"], mixture: Mixture
    ) -> Float[Array, "normals *strands #components #rows"] | None:
        """The linear predictor's slopes in each component's standard normals; None if those are points."""
        beta, shares = beta.astype(self.cheap.dtype), []
        held = [m if each is None else 0.0 for m, each in zip(mixture.mean, mixture.loading, strict=True)]
        for column, loading in enumerate(mixture.loading):
            if loading is not None:
                # The column enters affinely. Its slope is a scalar unless it interacts with what varies.
                at_zero = self._values(held, column)
                at_one = self._values([*held[:column], 1.0, *held[column + 1 :]], column)
                slope = sum((beta[t] * (at_one[t] - at_zero[t]) for t in at_one), jnp.zeros((), beta.dtype))
                shares.append(slope * (loading[:, None] if self.has_strands else loading))
        return sum(shares[1:], shares[0]) if shares else None

    def _values(self, values: Sequence[Any], column: int | None = None) -> dict[int, Any]:
        """The value of each expensive term, or of each that reads this column."""
        inputs, found = [*self.inputs, *self.constants], {}
        for term, (feature, multiplier) in enumerate(zip(self.features, self.multipliers, strict=True)):
            if feature is not None and (column is None or column in columns_in(feature)):
                value = evaluate(feature, values, inputs, jnp)
                found[term] = value if multiplier is None else multiplier * value
        return found


def features_for(cohort: Cohort, model: ImputationModel) -> list[Expression | None]:
    """The cohort's features, as functions of the values that this model gives."""
    scales = [model.scale(column) for column in range(len(cohort.measurements.columns))]
    return [rewritten(feature, scales) for feature in cohort.features]


def _weighted_sum(terms: Terms, beta: Array, values: list[Any]) -> Array:
    found = terms._values(values)
    return sum((beta[t] * (value - terms.centre[t]) for t, value in found.items()), jnp.zeros((), beta.dtype))


_weighted_sum_with_own_slopes = jax.custom_jvp(_weighted_sum)


@_weighted_sum_with_own_slopes.defjvp
@full_precision
def _weighted_sum_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Each term and slope is computed once. XLA would repeat a spline in every reduction of a gradient."""
    (terms, beta, values), (_, d_beta, d_values) = primals, tangents
    found = jax.lax.optimization_barrier({t: x - terms.centre[t] for t, x in terms._values(values).items()})
    total, change = (sum(weights[t] * value for t, value in found.items()) for weights in (beta, d_beta))
    for column in sorted(frozenset().union(*map(columns_in, terms.features))):

        def in_column(value: Array, column: int = column) -> Array:
            return _weighted_sum(terms, beta, [*values[:column], value, *values[column + 1 :]])

        slope = jax.jvp(in_column, (values[column],), (jnp.ones_like(values[column]),))[1]
        change += jax.lax.optimization_barrier(slope) * d_values[column]
    return jnp.asarray(total), jnp.asarray(change)


def _without_constants(
    features: list[Expression | None], inputs: int
) -> tuple[tuple[Expression | None, ...], Float[np.ndarray, " constants"]]:
    """The features with their constants numbered after the inputs, and those constants' values."""
    numbers: dict[float, int] = {}

    def numbered(node: Expression) -> Expression:
        match node:
            case Apply("power", (base, Constant() as exponent)):
                return Apply("power", (numbered(base), exponent))
            case Apply(operation, arguments):
                return Apply(operation, tuple(map(numbered, arguments)))
            case Constant(value) if value not in (0, 1):
                return Cheap(inputs + numbers.setdefault(value, len(numbers)))
        return node

    return tuple(feature and numbered(feature) for feature in features), np.array(list(numbers), float)
