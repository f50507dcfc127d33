"""A user's numpyro model once bound to a cohort."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from bayescc_jax.cohort.measurements import Measurements
from bayescc_jax.imputation.base import ImputationModel, Mixture
from bayescc_jax.imputation.generative import rows as joint
from bayescc_jax.imputation.generative.censoring import bounds_of
from bayescc_jax.imputation.generative.laws import FAR, Need
from bayescc_jax.imputation.generative.program import Program
from bayescc_jax.imputation.generative.rows import SelectedRows
from bayescc_jax.imputation.generative.transport import Transport
from bayescc_jax.runtime.padding import Padding

MOST_COMPONENTS = 4096


class ParameterDensity(eqx.Module):
    """The prior times the likelihood of some rows, which are padded with uncounted repeats.

    With the rows measured in full it is the restricted posterior, and `order` plays no part.
    """

    program: Program
    rows: SelectedRows | None
    counted: Bool[Array, " rows"]
    order: int = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        program: Program,
        measurements: Measurements,
        chosen: np.ndarray,
        padding: Padding,
        order: int = 0,
    ) -> "ParameterDensity":
        numbers = np.flatnonzero(chosen)
        length = padding("measured", len(numbers))
        rows = SelectedRows.of(measurements, np.resize(numbers, length)) if len(numbers) else None
        return cls(program, rows, np.arange(length) < len(numbers), order)  # type: ignore[arg-type]

    def __call__(self, free: Float[Array, " size"]) -> Float[Array, ""]:
        total = sum(self.program.log_priors(free).values(), jnp.zeros(()))
        if self.rows is None:
            return total
        return total + jnp.sum(
            joint.log_density(self.program, free, self.rows, self.order), where=self.counted
        )


class GenerativeModel(ImputationModel):
    """Its parameters are the model's latent sites, unconstrained and joined in one vector.

    Attributes:
        at_centre: The log ratio at zero noise, before this is subtracted.
        keys: Equal for rows that the model cannot tell apart.
        supports: For each column its bounds, and whether it takes every whole number between them.
        needs: Of the Cox model, for each column.
        limited: The columns of which some values are only known to lie beyond a limit.
    """

    posterior: ParameterDensity
    transport: Transport
    at_centre: Float[Array, ""]
    keys: Int[Array, " cohort"]
    needs: tuple[Need, ...]
    supports: tuple[tuple[float, float, bool], ...] = eqx.field(static=True)
    limited: frozenset[int] = eqx.field(static=True)
    parameter_size: int = eqx.field(static=True)
    row_noise_size: int = eqx.field(static=True)
    approximate: bool = eqx.field(static=True)

    def parameters(self, noise: Array) -> tuple[Array, Array]:
        free, log_jacobian = self.transport(noise)
        log_ratio = self.posterior(free) + log_jacobian + noise @ noise / 2 - self.at_centre
        return free, jnp.where(jnp.isnan(log_ratio), -jnp.inf, log_ratio)

    def named(self, parameters: Array) -> dict[str, Array]:
        return self.posterior.program.named(parameters)

    def select(self, measurements: Measurements, rows: np.ndarray) -> SelectedRows:
        return SelectedRows.of(measurements, rows)

    def impute(self, parameters: Array, rows: SelectedRows, noise: Array) -> tuple[Array, Array]:
        imputed = joint.impute(self.posterior.program, parameters, *_in_precision(float, (rows, noise)))
        return _in_precision(noise.dtype, imputed)

    @property
    def is_enumerated(self) -> bool:
        return all(discrete and np.isfinite(upper) for _, upper, discrete in self.supports)

    @property
    def respects_cuts(self) -> bool:
        return True

    def components(self, order: int) -> int | None:
        needs = [replace(n, fixed=True) if c in self.limited else n for c, n in enumerate(self.needs)]
        count = joint.components(self.posterior.program, order, needs)
        return count if count <= MOST_COMPONENTS else None

    def mixture(self, parameters: Array, rows: SelectedRows, order: int) -> Mixture:
        program, (rows, needs) = self.posterior.program, _in_precision(float, (rows, self.needs))
        return _in_precision(parameters.dtype, joint.mixture(program, parameters, rows, order, needs))

    def support(self, column: int) -> tuple[float, float] | np.ndarray:
        lower, upper, discrete = self.supports[column]
        if not discrete:
            return lower, upper
        # An open interval around unbounded counts must take in the first of them.
        return np.arange(lower, upper + 1) if np.isfinite(upper) else (lower - 1e-9, upper)

    def row_keys(self, measurements: Measurements) -> np.ndarray:
        return np.column_stack([self.keys, np.maximum(bounds_of(measurements)[0], -FAR)])


def _in_precision(dtype: Any, tree: Any) -> Any:
    """The user's model runs in the highest precision enabled, whatever the caller keeps its rows in."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype) if eqx.is_inexact_array(leaf) else leaf, tree)
