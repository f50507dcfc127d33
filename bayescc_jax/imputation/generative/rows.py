"""The joint distribution of a row's values, site by site."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, Int

from bayescc_jax.cohort.measurements import Measurements
from bayescc_jax.imputation.base import Mixture
from bayescc_jax.imputation.generative.censoring import bounds_of
from bayescc_jax.imputation.generative.composite import NOTHING, extend
from bayescc_jax.imputation.generative.laws import FAR, Knowledge, Measured, Need
from bayescc_jax.imputation.generative.program import Program, RowSite
from bayescc_jax.imputation.generative.stretches import Interval


class SelectedRows(NamedTuple):
    """Some rows of the cohort, and what is measured in them: one entry for each expensive column."""

    numbers: Int[Array, " rows"]
    measured: Knowledge

    @classmethod
    def of(cls, measurements: Measurements, numbers: np.ndarray) -> "SelectedRows":
        def measured(column: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Measured | None:
            known = ~np.isnan(column)
            lower, upper = np.where(known, -np.inf, lower), np.where(known, np.inf, upper)
            bounds = np.concatenate([lower, upper])
            limits = bounds[np.isfinite(bounds)]
            if not known.any() and not limits.size:
                return None
            return Measured(
                np.where(known, column, np.append(column[known], limits)[0]),  # type: ignore[arg-type]
                None if known.all() else known,  # type: ignore[arg-type]
                Interval(lower, upper) if limits.size else None,  # type: ignore[arg-type]
            )

        arrays = (each[numbers].T for each in (measurements.values, *bounds_of(measurements)))
        return cls(np.arange(len(measurements.values), dtype="int32")[numbers], tuple(map(measured, *arrays)))  # type: ignore[arg-type]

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


def components(program: Program, order: int, needs: Sequence[Need]) -> int:
    """At most this many, if every column that has limits is `fixed`."""
    own = [(site, _needs_of(program, site, needs)) for site in program.sites if not site.observed]
    return math.prod(site.outline.components(order, each) for site, each in own if not _is_idle(each))


def mixture(program: Program, free: Array, rows: SelectedRows, order: int, needs: Sequence[Need]) -> Mixture:
    joint, variables = NOTHING, list[int]()
    for site in program.sites:

        def given(parents: list[Array], site: RowSite = site) -> Mixture:
            law, observed = program.law(site, free, rows.numbers, parents)
            evidence, own = rows.evidence(site, observed), _needs_of(program, site, needs)
            if all(each is not None and each.known is None for each in evidence):
                values = tuple(each.values for each in evidence if each)
                log_weight = law.log_density(values)
            elif _is_idle(own):
                values, log_weight = law.impute(evidence, jnp.zeros((law.noise_size, len(rows.numbers))))
            else:
                return law.mixture(evidence, order, own)
            return Mixture(log_weight[None], tuple(v[None] for v in values), (None,) * len(values))

        parents = jnp.broadcast_arrays(*(joint.mean[variables.index(each)] for each in site.parents))
        joint = extend(joint, jax.vmap(given, axis_size=None if parents else 1)(list(parents)))
        variables += site.variables
    columns = [variables.index(column) for column in range(len(rows.measured))]
    return Mixture(
        jnp.maximum(joint.log_weight, -FAR),
        tuple(joint.mean[each] for each in columns),
        tuple(joint.loading[each] for each in columns),
    )


def log_density(program: Program, free: Array, rows: SelectedRows, order: int) -> Float[Array, " rows"]:
    """Of what is known in each row. For rows measured in full it is exact, whatever the order."""
    log_weight = mixture(program, free, rows, order, [Need(read=False)] * len(rows.measured)).log_weight
    return log_weight[0] if len(log_weight) == 1 else logsumexp(log_weight, axis=0)


def _needs_of(program: Program, site: RowSite, needs: Sequence[Need]) -> tuple[Need, ...]:
    """The Cox model's needs for a site's columns, and those of later sites, which read points."""
    parents = {parent for each in program.sites for parent in each.parents}
    own = {each: needs[each] if each < len(needs) else Need(read=False) for each in site.variables}
    return tuple(replace(need, fixed=True, read=True) if v in parents else need for v, need in own.items())


def _is_idle(needs: tuple[Need, ...]) -> bool:
    """Whether a site is one column that nothing reads, such as a replicate. Only its density then matters."""
    return len(needs) == 1 and not needs[0].read
