"""The interface between imputation models and estimators."""

import abc
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from bayescc_jax.cohort.measurements import Measurements
from bayescc_jax.imputation.domains import Support
from bayescc_jax.imputation.scales import Scale
from bayescc_jax.imputation.usage import Usage
from bayescc_jax.runtime.padding import Padding

if TYPE_CHECKING:
    from bayescc_jax.imputation.atoms import Atoms
    from bayescc_jax.imputation.normal import LinearNormal

Axes = dict[str, list[Any]]
"""The name and the labels of each axis of one draw of a parameter."""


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


def combinations(counts: list[int]) -> list[np.ndarray]:
    """Every combination of levels: for each column, its code in each, with shape (combinations, 1).

    The last column varies slowest, so that adding one needs no transposing.
    """
    return [grid.reshape(-1, 1) for grid in np.indices(counts[::-1])[::-1]]


class ImputationModel(eqx.Module):
    """A model for the expensive columns, bound to one cohort's measurements.

    Its parameters are the paper's gamma. Their *restricted posterior* is the prior times the
    likelihood of the rows measured in full. Rows measured in part, or known only to lie below a limit, enter
    through the weights that `impute` and `mixture` return. A row is a person.

    Leaves are arrays, and all else is static. The static part decides whether compiled code can be reused,
    so it should hold no column's name. The methods that take measurements run on the host, and get them in
    the user's units. Those that take noise or parameters are traced, and give values on the model's `scale`.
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

    @property
    def normal_columns(self) -> int:
        """The most columns to which `mixture` gives a loading."""
        return 0 if self.is_enumerated else self.row_noise_size

    def components(self, order: int) -> int | None:
        """The size of `mixture` at this order; None if the model has no such form."""
        return None

    def mixture(self, parameters: PyTree, rows: PyTree, order: int) -> Mixture:
        """The distribution of the selected rows: exact, or a quadrature that converges in `order`.

        Orders run 8, 16, ... 256. The columns in `Usage.nonlinear` must have no loading.
        """
        raise NotImplementedError

    @abc.abstractmethod
    def support(self, column: int) -> Support:
        """What can be imputed for a column, on its scale: an open interval, or separate values."""

    def scale(self, column: int) -> Scale:
        """The scale on which a column's values are given. By default, its own."""
        return Scale()

    @property
    def respects_cuts(self) -> bool:
        """Whether `mixture` integrates each stretch between the `Usage.cuts` separately."""
        return False

    def labels(self, measurements: Measurements) -> dict[str, tuple[str, Axes]]:
        """For keys of `named`, the name and the axes to show. Others keep their key, with numbered axes."""
        return {}

    def describes_individuals(self, measurements: Measurements, shapes: list[tuple[int, ...]]) -> bool:
        """Whether parameters with these shapes could disclose someone's values, and must not be shared."""
        return any(len(measurements.values) in shape for shape in shapes)

    def as_linear_normal(self) -> "LinearNormal | None":
        """The model as one conjugate normal regression, if it is no more. That allows a faster route."""
        return None

    def as_atoms(self) -> "Atoms | None":
        """The model as Dirichlet weights on fixed values, if it is that. `select` then gives their group."""
        return None

    def row_keys(self, measurements: Measurements) -> Float[np.ndarray, "rows keys"]:
        """Rows with equal keys and equal measured values have the same distribution."""
        return measurements.predictors


class Imputation(abc.ABC):
    """A user's choice of imputation model, before it meets any data."""

    takes_limits = False
    """Whether it can use a value that is only known to lie below a limit."""
    can_generate = False
    """Whether it can give values to a column that is measured in nobody."""

    def interpret(self, measurements: Measurements) -> Measurements:
        """What the recorded values mean to this model, if not themselves. It is applied once, first."""
        return measurements

    @abc.abstractmethod
    def conditioned(self, measurements: Measurements, usage: Usage, padding: Padding) -> ImputationModel:
        """Check the measurements, raising `DataError`, and condition on them.

        Args:
            measurements: The whole cohort.
            usage: How the Cox model reads the columns.
            padding: Lengths for the axes that vary from cohort to cohort.
        """

    @abc.abstractmethod
    def describe(self, measurements: Measurements) -> str:
        """The model in words, for the printed fit. The columns are named as on the model's scales."""

    def doubts(self, measurements: Measurements, typical: Bool[np.ndarray, " people"]) -> list[str]:
        """Warnings for the user. `typical` marks people who were not selected for being at high risk."""
        return []
