"""The interface that both estimators use to reach the incomplete rows."""

import abc
from dataclasses import replace
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from bayescc_jax.imputation.base import ImputationModel
from bayescc_jax.integrals.laws import Law

Noise = dict[str, PyTree]

FIRST_ORDER, LAST_ORDER = 16, 128
"""The accuracy of the row integrals starts at the first, and is doubled as far as it must be."""


class Laws(NamedTuple):
    """A law for each block of rows, gamma's log importance ratio, and enough to recover gamma."""

    blocks: tuple[Law, ...]
    log_ratio: Float[Array, ""]
    gamma: Float[Array, " size"]


class Imputed(NamedTuple):
    """One completed cohort's linear predictors, their log weights, and gamma as in `Laws`."""

    eta: Float[Array, "*strands rows"]
    log_weight: Float[Array, " #rows"]
    log_ratio: Float[Array, ""]
    gamma: Float[Array, " size"]


class Route(eqx.Module):
    """An imputation model and the Cox terms, for one or more blocks of incomplete rows."""

    model: eqx.AbstractVar[ImputationModel]
    by_row: ClassVar[tuple[str, ...]] = ("terms", "rows")
    """The fields that grow with the rows."""

    @property
    @abc.abstractmethod
    def gamma_size(self) -> int:
        """How many standard normals drive what matters of gamma."""

    @property
    def position_size(self) -> int:
        """How many of those the integrated estimator keeps in its position."""
        return self.gamma_size

    @property
    def row_noise_size(self) -> int:
        """How many standard normals `impute` needs for a row."""
        return self.model.row_noise_size

    @property
    def has_quadrature(self) -> bool:
        """Whether the result of `laws` depends on the order."""
        return True

    @property
    def is_deterministic_in_rows(self) -> bool:
        """Whether the rows have no noise of their own."""
        return True

    def central_noise(self) -> Noise:
        """The noise that `laws` needs, at a typical value."""
        return {}

    @abc.abstractmethod
    def laws(self, beta: Array, position: Array, noise: Noise, order: int) -> Laws:
        """For the integrated estimator."""

    @abc.abstractmethod
    def impute(self, beta: Array, gamma_noise: Array, row_noise: Float[Array, "size rows"]) -> Imputed:
        """For the imputed estimator, which has one block."""

    @abc.abstractmethod
    def parameters(self, key: PRNGKeyArray, beta: Array, gamma: Array) -> PyTree:
        """A posterior draw of the model's parameters, from a draw of beta and its `gamma`."""

    def components(self, order: int) -> int | None:
        """How many terms each row's integral sums at this order; None if it has no such form."""
        return 1

    @property
    def first_order(self) -> int:
        """The lowest order that is worth trying."""
        return FIRST_ORDER

    def prefers_draws(self, order: int) -> bool:
        """Whether integrating at this order is impossible, or dearer than averaging draws within rows."""
        return False

    @property
    def tuning(self) -> PyTree:
        """What the route freezes at the mode to make the estimate quieter."""
        return None

    def tuning_from(self, excess: tuple[Float[Array, " rows"], ...]) -> PyTree:
        """A new `tuning`, from each row's expected less observed events."""
        return None

    def retuned(self, tuning: PyTree) -> "Route":
        return self

    def with_totals(self, beta: np.ndarray, donors: int) -> "Route":
        """With the few directions of its own noise that matter most moved into the position, if it has any.

        The number of directions depends on `donors` alone, the people measured, so that a batch can share it.
        """
        return self

    def in_float32(self) -> "Route":
        return replace(self, **{name: rounded(getattr(self, name)) for name in self.by_row})


def rounded(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.astype("float32") if eqx.is_inexact_array(leaf) else leaf, tree)
