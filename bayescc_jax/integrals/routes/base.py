"""The interface that both estimators use to reach the incomplete rows."""

import abc
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from bayescc_jax.imputation.base import ImputationModel
from bayescc_jax.integrals.laws import Law

Noise = dict[str, PyTree]


class Laws(NamedTuple):
    """A law for each block of rows, gamma's log importance ratio, and enough to recover gamma."""

    blocks: tuple[Law, ...]
    log_ratio: Float[Array, ""]
    gamma: Float[Array, " size"]


class Imputed(NamedTuple):
    """One completed cohort's linear predictors, their log weights, and gamma as in `Laws`."""

    eta: Float[Array, " rows"]
    log_weight: Float[Array, " #rows"]
    log_ratio: Float[Array, ""]
    gamma: Float[Array, " size"]


class Route(eqx.Module):
    """An imputation model and the Cox terms, for one or more blocks of incomplete rows."""

    model: eqx.AbstractVar[ImputationModel]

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

    def summarise_excess(self, excess: tuple[Float[Array, " rows"], ...]) -> Array | None:
        """A new `excess`, for a route that has one, from each row's expected minus observed events."""
        return None
