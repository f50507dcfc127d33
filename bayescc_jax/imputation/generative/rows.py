"""The joint distribution of a row's values, site by site."""

import math
from collections.abc import Collection
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, Int

from bayescc_jax.imputation.base import Mixture
from bayescc_jax.imputation.generative.composite import NOTHING, extend
from bayescc_jax.imputation.generative.laws import FAR, Knowledge, Measured
from bayescc_jax.imputation.generative.program import Program, RowSite


class SelectedRows(NamedTuple):
    """Some rows of the cohort, and what is measured in them: one entry for each expensive column."""

    numbers: Int[Array, " rows"]
    measured: Knowledge

    @classmethod
    def of(cls, values: Float[np.ndarray, "cohort columns"], numbers: np.ndarray) -> "SelectedRows":
        def measured(column: np.ndarray) -> Measured | None:
            known = ~np.isnan(column)
            if not known.any():
                return None
            return Measured(np.where(known, column, column[known][0]), None if known.all() else known)  # type: ignore[arg-type]

        return cls(np.arange(len(values), dtype="int32")[numbers], tuple(map(measured, values[numbers].T)))  # type: ignore[arg-type]

    def evidence(self, site: RowSite, observed: tuple[Array, ...] | None) -> Knowledge:
        if observed is not None:
            return tuple(map(Measured, observed))
        return tuple(self.measured[each] if each < len(self.measured) else None for each in site.variables)


def impute(
    program: Program, free: Array, rows: SelectedRows, noise: Float[Array, "size rows"]
) -> tuple[Array, Array]:
    values: dict[int, Array] = {}
    log_weight = jnp.zeros(rows.numbers.shape)
    for site in program.sites:
        law, observed = program.law(site, free, rows.numbers, [values[each] for each in site.parents])
        drawn, log_density = law.impute(rows.evidence(site, observed), noise[: law.noise_size])
        values.update(zip(site.variables, drawn, strict=True))
        noise, log_weight = noise[law.noise_size :], log_weight + log_density
    return jnp.stack([values[column] for column in range(len(rows.measured))]), log_weight


def components(program: Program, order: int, nonlinear: Collection[int]) -> int:
    sites = [site for site in program.sites if not site.observed]
    return math.prod(site.outline.components(order, _fixed(program, site, nonlinear)) for site in sites)


def mixture(
    program: Program, free: Array, rows: SelectedRows, order: int, nonlinear: Collection[int]
) -> Mixture:
    joint, variables = NOTHING, list[int]()
    for site in program.sites:

        def given(parents: list[Array], site: RowSite = site) -> Mixture:
            law, observed = program.law(site, free, rows.numbers, parents)
            evidence = rows.evidence(site, observed)
            if all(each is not None and each.known is None for each in evidence):
                values = tuple(each.values for each in evidence if each)
                return Mixture(
                    law.log_density(values)[None], tuple(v[None] for v in values), (None,) * len(values)
                )
            return law.mixture(evidence, order, _fixed(program, site, nonlinear))

        parents = jnp.broadcast_arrays(*(joint.mean[variables.index(each)] for each in site.parents))
        joint = extend(joint, jax.vmap(given, axis_size=None if parents else 1)(list(parents)))
        variables += site.variables
    columns = [variables.index(column) for column in range(len(rows.measured))]
    return Mixture(
        jnp.maximum(joint.log_weight, -FAR),
        tuple(joint.mean[each] for each in columns),
        tuple(joint.loading[each] for each in columns),
    )


def log_density(program: Program, free: Array, rows: SelectedRows) -> Float[Array, " rows"]:
    """The exact log density of rows measured in full, summed over any latent classes."""
    log_weight = mixture(program, free, rows, 0, ()).log_weight
    return log_weight[0] if len(log_weight) == 1 else logsumexp(log_weight, axis=0)


def _fixed(program: Program, site: RowSite, nonlinear: Collection[int]) -> tuple[bool, ...]:
    """Which of a site's columns must be points, because the Cox model or a later site bends them."""
    parents = {parent for each in program.sites for parent in each.parents}
    return tuple(variable in nonlinear or variable in parents for variable in site.variables)
