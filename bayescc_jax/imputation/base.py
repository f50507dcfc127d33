"""The interface between imputation models and estimators."""

import abc
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PyTree

from bayescc_jax.cohort.measurements import Measurements
from bayescc_jax.runtime.padding import Padding


class Mixture(NamedTuple):
    """Each row's expensive values as a mixture of normals, of which points are a special case.

    In a component, column c is `mean[c] + loading[c] . u` for a standard normal vector u that the
    columns share. An axis along which nothing varies should have length one: estimators are much
    faster when all rows share their loadings.

    Attributes:
        log_weight: Weights sum over components to the density of the row's measured values, which
            is one if it has none.
        mean: One array for each column. Measured values stand here.
        loading: One for each column; None if the column is fixed within a component.
    """

    log_weight: Float[Array, "#components #rows"]
    mean: tuple[Float[Array, "#components #rows"], ...]
    loading: tuple[Float[Array, "normals #components #rows"] | None, ...]


class ImputationModel(eqx.Module):
    """A model for the expensive columns, bound to one cohort's measurements.

    Its parameters are the paper's gamma. Their *restricted posterior* is the prior times the
    likelihood of the rows measured in full. Rows measured in part enter through the weights that
    `impute` and `mixture` return.

    Leaves are arrays, and all else is static. `select` runs on the host; the methods that take
    noise or parameters are traced, with JAX arrays for leaves.
    """

    parameter_size: eqx.AbstractVar[int]
    """How many standard normals drive the parameters."""
    row_noise_size: eqx.AbstractVar[int]
    """How many drive one row's values."""
    approximate: eqx.AbstractVar[bool]
    """Whether `parameters` is a Gaussian approximation, whose noise needs heavier tails."""

    @abc.abstractmethod
    def parameters(self, noise: Float[Array, " size"]) -> tuple[PyTree, Float[Array, ""]]:
        """Map noise smoothly to parameters, and give the log importance ratio.

        Standard normal noise, weighted by the ratio, gives the restricted posterior. The ratio may
        omit a constant, and should be near one at zero noise.
        """

    @abc.abstractmethod
    def named(self, parameters: PyTree) -> dict[str, Array]:
        """The parameters as users should see them, in their units."""

    @abc.abstractmethod
    def select(self, measurements: Measurements, rows: np.ndarray) -> PyTree:
        """Gather the arrays that `impute` and `mixture` need for these rows, which may repeat.

        What is NaN in `measurements.values` is to be imputed. That may be more than was missing
        when the model was bound: checks hide measured values in order to predict them.
        """

    @abc.abstractmethod
    def impute(
        self, parameters: PyTree, rows: PyTree, noise: Float[Array, "size rows"]
    ) -> tuple[Float[Array, "columns rows"], Float[Array, " rows"]]:
        """Complete the selected rows from noise, and give each row's log weight.

        The weight averages to the density of the row's measured values, and the weighted draws
        follow the missing values given the measured ones.
        """

    @property
    def is_enumerated(self) -> bool:
        """Whether `mixture` is an exact list of points, so that no order needs checking."""
        return False

    @property
    def has_smooth_draws(self) -> bool:
        """Whether `impute` is known to be smooth in the parameters, so that draws can stand in for nodes."""
        return False

    def components(self, order: int) -> int | None:
        """The size of `mixture` at this order; None if the model has no such form."""
        return None

    def mixture(self, parameters: PyTree, rows: PyTree, order: int) -> Mixture:
        """The distribution of the selected rows: exact, or a quadrature that converges in `order`.

        Orders run 8, 16, ... 256. Columns named `nonlinear` at binding must have no loading.
        """
        raise NotImplementedError

    @abc.abstractmethod
    def support(self, column: int) -> tuple[float, float] | np.ndarray:
        """What can be imputed for a column: an open interval, or an array of separate values."""

    def row_keys(self, measurements: Measurements) -> Float[np.ndarray, "rows keys"]:
        """Rows with equal keys and equal measured values have the same distribution."""
        return measurements.predictors


class Imputation(abc.ABC):
    """A user's choice of imputation model, before it meets any data."""

    @abc.abstractmethod
    def bind(
        self, measurements: Measurements, nonlinear: frozenset[int], padding: Padding
    ) -> ImputationModel:
        """Check the measurements, raising `DataError`, and condition on them.

        Args:
            measurements: The whole cohort.
            nonlinear: Columns to hold fixed so that the linear predictor is affine in the others.
            padding: Lengths for the axes that vary from cohort to cohort.
        """

    @abc.abstractmethod
    def describe(self, measurements: Measurements) -> str:
        """The model in words, for the printed fit."""
