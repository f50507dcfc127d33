"""The linear predictor of rows whose expensive values are to be imputed."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.cohort.expression import Expression, columns_in, evaluate
from bayescc_jax.imputation.base import Mixture
from bayescc_jax.runtime.leaf import Leaf


class Terms(eqx.Module):
    """The Cox terms of some rows, as a function of the expensive columns.

    Attributes:
        cheap: The terms with no expensive factor, centred.
        multipliers: For each other term, its cheap factor; None if it has none.
        inputs: Cheap columns read inside features.
        centre: What to subtract from each term.
    """

    cheap: Float[Leaf, "cheap rows"]
    multipliers: tuple[Float[Leaf, " rows"] | None, ...]
    inputs: Float[Leaf, "inputs rows"]
    centre: Float[Leaf, " terms"]
    features: tuple[Expression | None, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, cohort: Cohort, centre: np.ndarray, rows: np.ndarray) -> "Terms":
        is_cheap = np.array([feature is None for feature in cohort.features])
        multipliers = [
            None if is_cheap[term] or (column == 1).all() else column[rows]
            for term, column in enumerate(cohort.multipliers.T)
        ]
        cheap = cohort.multipliers.T[is_cheap].take(rows, axis=1) - centre[is_cheap, None]
        return cls(cheap, tuple(multipliers), cohort.inputs[rows].T.copy(), centre, cohort.features)

    @property
    def cheap_terms(self) -> np.ndarray:
        return np.flatnonzero([feature is None for feature in self.features])

    @property
    def is_additive(self) -> bool:
        """Whether equal expensive values add the same to every row's linear predictor."""
        return all(each is None for each in self.multipliers) and self.inputs.shape[-2] == 0

    def __call__(
        self, beta: Float[Array, " terms"], values: Sequence[Any]
    ) -> Float[Array, "*components rows"]:
        """The linear predictor, given an array for each expensive column that broadcasts with the rows."""
        return self.cheap_part(beta) + self.expensive_part(beta, values)

    def cheap_part(self, beta: Float[Array, " terms"]) -> Float[Array, " rows"]:
        return beta[self.cheap_terms].astype(self.cheap.dtype) @ self.cheap

    def expensive_part(self, beta: Float[Array, " terms"], values: Sequence[Any]) -> Array:
        beta = beta.astype(self.cheap.dtype)
        terms = [term for term, feature in enumerate(self.features) if feature is not None]
        return sum(
            (beta[t] * (self._value(t, values) - self.centre[t]) for t in terms), jnp.zeros((), beta.dtype)
        )

    def slope(self, beta: Float[Array, " terms"], values: Sequence[Any], column: int) -> Array:
        """The derivative in a column that is zero in `values` and enters affinely.

        It is a scalar unless the column interacts with something that varies.
        """
        beta, at_one = beta.astype(self.cheap.dtype), [*values[:column], 1.0, *values[column + 1 :]]
        terms = [term for term, feature in enumerate(self.features) if column in columns_in(feature)]
        changes = (beta[t] * (self._value(t, at_one) - self._value(t, values)) for t in terms)
        return sum(changes, jnp.zeros((), beta.dtype))

    def variance(
        self, beta: Float[Array, " terms"], mixture: Mixture
    ) -> Float[Array, "#components #rows"] | None:
        """The linear predictor's variance within each component; None if components are points."""
        held = [
            mean if loading is None else 0.0
            for mean, loading in zip(mixture.mean, mixture.loading, strict=True)
        ]
        shares = [
            self.slope(beta, held, c) * loading
            for c, loading in enumerate(mixture.loading)
            if loading is not None
        ]
        return jnp.sum(sum(shares[1:], shares[0]) ** 2, axis=0) if shares else None

    def _value(self, term: int, values: Sequence[Any]) -> Any:
        feature, multiplier = self.features[term], self.multipliers[term]
        assert feature is not None
        value = evaluate(feature, values, self.inputs, jnp)
        return value if multiplier is None else multiplier * value
