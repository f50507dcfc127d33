"""The Bayesian bootstrap: unmeasured rows take the values of measured ones."""

from collections.abc import Sequence
from dataclasses import dataclass

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, Int

from bayescc_jax.cohort.measurements import Measurements
from bayescc_jax.errors import DataError
from bayescc_jax.imputation.atoms import Atoms
from bayescc_jax.imputation.base import Axes, Imputation, ImputationModel, Mixture
from bayescc_jax.imputation.gaussian_noise import exponential
from bayescc_jax.imputation.usage import Usage
from bayescc_jax.runtime.padding import Padding, pad

_FEWEST_DONORS_TO_SHARE = 10


class BootstrapModel(ImputationModel):
    """Its parameters are the weights of the atoms, which sum to one in each group of rows."""

    atoms: Atoms
    within: tuple[str, ...] = eqx.field(static=True)
    parameter_size: int = eqx.field(static=True)
    row_noise_size: int = eqx.field(static=True)
    approximate: bool = eqx.field(static=True)

    def parameters(self, noise: Array) -> tuple[Float[Array, " atoms"], Array]:
        weights, _ = self.atoms.tilted_weights(exponential(noise), jnp.ones_like(self.atoms.multiplicity))
        return weights, jnp.zeros((), noise.dtype)

    def named(self, parameters: Array) -> dict[str, Array]:
        # The weights themselves mean nothing without the atoms, which are participants' values.
        weighted = parameters[:, None] * self.atoms.values.T
        mean = self.atoms.group_sums(weighted)
        variance = self.atoms.group_sums(
            parameters[:, None] * (self.atoms.values.T - mean[self.atoms.group]) ** 2
        )
        return {"mean": mean, "sd": jnp.sqrt(variance)}

    def select(self, measurements: Measurements, rows: np.ndarray) -> Int[np.ndarray, " rows"]:
        return _groups(measurements, self.within)[rows].astype("int32")

    def impute(self, parameters: Array, rows: Int[Array, " rows"], noise: Array) -> tuple[Array, Array]:
        # Weights sum to one in each group, so group g owns the stretch from g to g + 1.
        atom = jnp.searchsorted(jnp.cumsum(parameters), rows + ndtr(noise[0]))
        first, end = (
            jnp.searchsorted(self.atoms.group, jnp.arange(self.atoms.groups), side)
            for side in ("left", "right")
        )
        return self.atoms.values[:, jnp.clip(atom, first[rows], end[rows] - 1)], jnp.zeros_like(noise[0])

    def components(self, order: int) -> int:
        return self.atoms.values.shape[-1]

    def mixture(self, parameters: Array, rows: Int[Array, " rows"], order: int) -> Mixture:
        possible = (self.atoms.multiplicity > 0)[:, None]
        log_weight = jnp.log(jnp.where(possible, parameters[:, None], 1))
        if self.atoms.groups > 1:
            possible &= self.atoms.group[:, None] == rows
        mean = tuple(column[:, None] for column in self.atoms.values)
        return Mixture(jnp.where(possible, log_weight, -jnp.inf), mean, (None,) * len(mean))

    def support(self, column: int) -> np.ndarray:
        return np.asarray(self.atoms.values[column])

    def row_keys(self, measurements: Measurements) -> np.ndarray:
        return _groups(measurements, self.within)[:, None].astype(float)

    def labels(self, measurements: Measurements) -> dict[str, tuple[str, Axes]]:
        first = np.unique(_groups(measurements, self.within), return_index=True)[1]
        groups = [
            ", ".join(f"{name}={measurements.spelling(name, row)}" for name in self.within) for row in first
        ]
        axes = {"group": groups if self.within else ["all"], "column": [c.name for c in measurements.columns]}
        return {name: (name, axes) for name in ("mean", "sd")}

    def describes_individuals(self, measurements: Measurements, shapes: list[tuple[int, ...]]) -> bool:
        return np.bincount(self.atoms.group, self.atoms.multiplicity).min() < _FEWEST_DONORS_TO_SHARE

    def as_atoms(self) -> Atoms:
        return self.atoms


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

    def conditioned(self, measurements: Measurements, usage: Usage, padding: Padding) -> BootstrapModel:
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
            atoms=Atoms(
                values=filled[:, 1:].T.copy(),
                group=filled[:, 0].astype("int32"),
                multiplicity=pad(multiplicity.astype(float), atoms),
                donor_atom=pad(
                    np.repeat(np.arange(len(distinct), dtype="int32"), multiplicity), donors, atoms
                ),
                groups=int(group.max()) + 1,
            ),
            within=tuple(self.within),
            parameter_size=donors,
            row_noise_size=1,
            approximate=False,
        )

    def describe(self, measurements: Measurements) -> str:
        names = ", ".join(column.name for column in measurements.columns)
        return f"Bayesian bootstrap for {names}" + (
            f", within {', '.join(self.within)}" if self.within else ""
        )

    def doubts(self, measurements: Measurements, typical: np.ndarray) -> list[str]:
        # Cases are selected on risk, which alone would correlate independent risk factors.
        if not (found := self._contradictions(measurements, measurements.complete & typical)):
            return []
        return [
            "The bootstrap assumes that the expensive columns are independent of the cheap ones, but the "
            f"measured rows correlate {', '.join(found[:3])}. The hazard ratios may be biased. Use "
            "imputation='flexible', or Bootstrap(within=...)."
        ]

    def _contradictions(self, measurements: Measurements, rows: np.ndarray) -> list[str]:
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
