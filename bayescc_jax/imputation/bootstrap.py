"""The Bayesian bootstrap: unmeasured rows take the values of measured ones."""

from collections.abc import Sequence
from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, Int

from bayescc_jax.cohort.measurements import Measurements
from bayescc_jax.errors import DataError
from bayescc_jax.imputation.base import Imputation, ImputationModel, Mixture
from bayescc_jax.imputation.gaussian_noise import exponential
from bayescc_jax.runtime.leaf import Leaf
from bayescc_jax.runtime.padding import Padding, pad


class BootstrapModel(ImputationModel):
    """Dirichlet weights on the *atoms*, the distinct measured values in each group of rows.

    Attributes:
        atoms: Sorted by group. Padding repeats the last, with no weight.
        atom_group: Each atom's group.
        multiplicity: How many measured rows lie on each atom.
        donor_atom: The atom of each measured row; one past the end in padding.
    """

    atoms: Float[Leaf, "columns atoms"]
    atom_group: Int[Leaf, " atoms"]
    multiplicity: Float[Leaf, " atoms"]
    donor_atom: Int[Leaf, " donors"]
    within: tuple[str, ...] = eqx.field(static=True)
    groups: int = eqx.field(static=True)
    parameter_size: int = eqx.field(static=True)
    row_noise_size: int = eqx.field(static=True)
    approximate: bool = eqx.field(static=True)

    def group_sums(self, values: Float[Array, "atoms *rest"]) -> Float[Array, "groups *rest"]:
        if self.groups == 1:
            return values.sum(axis=0, keepdims=True)
        return jax.ops.segment_sum(values, self.atom_group, self.groups)

    def own_group_sum(self, values: Float[Array, " atoms"]) -> Float[Array, " #atoms"]:
        """For each atom, the sum over its group."""
        return values.sum() if self.groups == 1 else self.group_sums(values)[self.atom_group]

    def parameters(self, noise: Array) -> tuple[Float[Array, " atoms"], Array]:
        return self.tilted_weights(exponential(noise), jnp.ones_like(self.multiplicity))[0], jnp.zeros(
            (), noise.dtype
        )

    def tilted_weights(
        self, variates: Array, rate: Float[Array, " atoms"]
    ) -> tuple[Float[Array, " atoms"], Array]:
        """Normalised Exp(1) / rate weights, and their log importance ratio to the Dirichlet."""
        mass = jax.ops.segment_sum(variates, self.donor_atom, rate.size) / rate
        weights = mass / self.own_group_sum(mass)
        mean_rate = self.own_group_sum(weights * rate)
        return weights, self.multiplicity @ jnp.log(mean_rate / rate)

    def named(self, parameters: Array) -> dict[str, Array]:
        # The weights themselves mean nothing without the atoms, which are participants' values.
        weighted = parameters[:, None] * self.atoms.T
        mean = self.group_sums(weighted)
        variance = self.group_sums(parameters[:, None] * (self.atoms.T - mean[self.atom_group]) ** 2)
        return {"mean": mean, "sd": jnp.sqrt(variance)}

    def select(self, measurements: Measurements, rows: np.ndarray) -> Int[np.ndarray, " rows"]:
        return _groups(measurements, self.within)[rows].astype("int32")

    def impute(self, parameters: Array, rows: Int[Array, " rows"], noise: Array) -> tuple[Array, Array]:
        # Weights sum to one in each group, so group g owns the stretch from g to g + 1.
        atom = jnp.searchsorted(jnp.cumsum(parameters), rows + ndtr(noise[0]))
        first, end = (
            jnp.searchsorted(self.atom_group, jnp.arange(self.groups), side) for side in ("left", "right")
        )
        return self.atoms[:, jnp.clip(atom, first[rows], end[rows] - 1)], jnp.zeros_like(noise[0])

    def components(self, order: int) -> int:
        return self.atoms.shape[-1]

    def mixture(self, parameters: Array, rows: Int[Array, " rows"], order: int) -> Mixture:
        possible = (self.multiplicity > 0)[:, None]
        log_weight = jnp.log(jnp.where(possible, parameters[:, None], 1))
        if self.groups > 1:
            possible &= self.atom_group[:, None] == rows
        mean = tuple(column[:, None] for column in self.atoms)
        return Mixture(jnp.where(possible, log_weight, -jnp.inf), mean, (None,) * len(mean))

    def support(self, column: int) -> np.ndarray:
        return np.asarray(self.atoms[column])

    def row_keys(self, measurements: Measurements) -> np.ndarray:
        return _groups(measurements, self.within)[:, None].astype(float)


@dataclass(frozen=True)
class Bootstrap(Imputation):
    """The Bayesian bootstrap (Rubin, 1981). `imputation="bootstrap"` is `Bootstrap()`.

    It assumes nothing about the shape of the expensive columns' distribution, but does assume that
    they are independent of the cheap covariates, other than those in `within`.

    Args:
        within: Fully observed categorical columns. Each combination of levels has its own bootstrap.

    Example:
        >>> Bootstrap(within="sex")
        Bootstrap(within=('sex',))
    """

    within: Sequence[str] = ()

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "within", (self.within,) if isinstance(self.within, str) else tuple(self.within)
        )

    def bind(self, measurements: Measurements, nonlinear: frozenset[int], padding: Padding) -> BootstrapModel:
        group, complete = _groups(measurements, self.within), measurements.complete
        partial = ~complete & ~np.isnan(measurements.values).all(axis=1)
        if partial.any():
            raise DataError(
                f"The bootstrap copies whole rows, but {partial.sum()} rows have only some of "
                f"{[column.name for column in measurements.columns]} measured (first at positions "
                f"{np.flatnonzero(partial)[:5].tolist()}). Use the default imputation model, which handles "
                "that."
            )
        if (without_donor := ~np.isin(group, group[complete])).any():
            raise DataError(
                f"{without_donor.sum()} rows (first at positions "
                f"{np.flatnonzero(without_donor)[:5].tolist()}) are in levels of {list(self.within)} where "
                "nobody is measured. Take the bootstrap within coarser levels."
            )
        keyed = np.column_stack([group, measurements.values])[complete]
        distinct, multiplicity = np.unique(keyed, axis=0, return_counts=True)
        atoms, donors = padding("atoms", len(distinct)), padding("measured", len(keyed))
        filled = distinct[np.minimum(np.arange(atoms), len(distinct) - 1)]
        return BootstrapModel(
            atoms=filled[:, 1:].T.copy(),
            atom_group=filled[:, 0].astype("int32"),
            multiplicity=pad(multiplicity.astype(float), atoms),
            donor_atom=pad(np.repeat(np.arange(len(distinct), dtype="int32"), multiplicity), donors, atoms),
            within=tuple(self.within),
            groups=int(group.max()) + 1,
            parameter_size=donors,
            row_noise_size=1,
            approximate=False,
        )

    def describe(self, measurements: Measurements) -> str:
        names = ", ".join(column.name for column in measurements.columns)
        return f"Bayesian bootstrap for {names}" + (
            f", within {', '.join(self.within)}" if self.within else ""
        )

    def contradictions(self, measurements: Measurements, rows: np.ndarray) -> list[str]:
        """Cheap predictors that are correlated with an expensive column in these rows, within groups.

        The test is Spearman's, at a family-wise level of 1%.
        """
        if not measurements.predictor_names or rows.sum() < 10:
            return []
        from scipy import stats

        _, group = np.unique(_groups(measurements, self.within)[rows], return_inverse=True)
        names, outcomes = [], []
        for column, values in zip(measurements.columns, measurements.values[rows].T, strict=True):
            coded = (
                [values]
                if len(column.levels or ()) <= 2
                else [values == level for level in column.levels or ()]
            )
            names += [column.name] * len(coded)
            outcomes += coded
        ranks = stats.rankdata(np.column_stack([*outcomes, measurements.predictors[rows]]), axis=0)
        group_means = (
            np.stack([np.bincount(group, each) for each in ranks.T], 1) / np.bincount(group)[:, None]
        )
        ranks -= group_means[group]
        ranks /= np.maximum(np.linalg.norm(ranks, axis=0), 1e-6)
        correlation = ranks[:, : len(names)].T @ ranks[:, len(names) :]
        threshold = stats.norm.isf(0.005 / correlation.size) / np.sqrt(
            max(len(group) - int(group.max()) - 1, 1)
        )
        return [
            f"'{names[a]}' with '{measurements.predictor_names[b]}' (rank correlation "
            f"{correlation[a, b]:.2f})"
            for a, b in np.argwhere(np.abs(correlation) > threshold)
        ]


def _groups(measurements: Measurements, within: Sequence[str]) -> np.ndarray:
    if not within:
        return np.zeros(len(measurements.values), int)
    for name in within:
        if name not in measurements.covariates:
            raise DataError(
                f"Bootstrap(within=...) names '{name}', which is not a fully observed column of the table."
            )
    keys = np.column_stack([measurements.covariates[name] for name in within])
    return np.unique(keys, axis=0, return_inverse=True)[1].ravel()
