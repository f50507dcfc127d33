"""A user's model, traced once and cut into stages.

The model always sees the whole cohort, so that centring, scaling and `len` mean the same for every
row. What it computes from the data alone is computed once, here. Rows are selected afterwards.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from bayescc_jax.cohort.measurements import Measurements
from bayescc_jax.errors import DataError
from bayescc_jax.imputation.generative.censoring import with_flags_as_limits
from bayescc_jax.imputation.generative.conversion import UnsupportedError, as_law
from bayescc_jax.imputation.generative.exclusive import numpyro_alone
from bayescc_jax.imputation.generative.laws import Finite, SiteLaw
from bayescc_jax.imputation.generative.sites import (
    NEEDS_VALUES,
    ModelTrace,
    Site,
    UserModel,
    constrain,
    refusal,
    survey,
)
from bayescc_jax.imputation.generative.stages import Stage, jit_for_few_calls, known_before, lookups, reads
from bayescc_jax.imputation.generative.supports import censoring_of

T = TypeVar("T")


@dataclass(frozen=True)
class RowSite:
    """A site with a value in every row: expensive columns, a latent class, or an observed surrogate.

    Attributes:
        variables: Its columns' numbers. Sites that are not expensive columns are numbered after those.
        parents: The variables that its distribution depends on.
        shared: From constants and parameters to all that does not depend on the parents.
        given_parents: From that and the parents to the leaves of the law.
        structure: Of the law, and the observed values if any.
        shapes: Of those leaves.
        indices: From constants, parameters and parents to the arrays that the site uses as indices.
        last_indices: The greatest that each may hold.
    """

    name: str
    variables: tuple[int, ...]
    observed: bool
    discrete: bool
    parents: tuple[int, ...]
    shared: Stage
    given_parents: Stage
    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    indices: Stage
    last_indices: tuple[tuple[int, ...], ...]

    @property
    def outline(self) -> SiteLaw:
        """The law with placeholders for arrays, which knows its sizes."""
        return jax.tree.unflatten(self.structure, [np.broadcast_to(0.0, shape) for shape in self.shapes])[0]


class Program(eqx.Module):
    """The model as functions of its unconstrained parameters, `free`.

    Attributes:
        constants: What the model computes from the data alone.
        sites: In the order in which they are sampled.
        prior: Gives each term of the log prior density, then the values to report.
        owners: The site to which each free number belongs.
        scales: The free numbers that may stand for scales, and whether each has a lower bound.
    """

    constants: tuple[Array, ...]
    sites: tuple[RowSite, ...] = eqx.field(static=True)
    prior: Stage = eqx.field(static=True)
    prior_terms: tuple[str, ...] = eqx.field(static=True)
    reported: tuple[str, ...] = eqx.field(static=True)
    owners: tuple[str, ...] = eqx.field(static=True)
    scales: tuple[tuple[int, bool], ...] = eqx.field(static=True)
    cohort_size: int = eqx.field(static=True)

    def log_priors(self, free: Float[Array, " size"]) -> dict[str, Array]:
        return dict(zip(self.prior_terms, self.prior(*self.constants, free), strict=False))

    def named(self, free: Float[Array, " size"]) -> dict[str, Array]:
        values = self.prior(*self.constants, free)[len(self.prior_terms) :]
        return dict(zip(self.reported, values, strict=True))

    def law(
        self, site: RowSite, free: Float[Array, " size"], rows: Int[Array, " rows"], parents: list[Array]
    ) -> tuple[SiteLaw, tuple[Array, ...] | None]:
        """A site's law in the selected rows, given its parents there; and its observed values."""
        shared = site.shared(*self.constants, free)
        if not parents:
            leaves = [self._select(leaf, rows, last_axis_only=True) for leaf in site.given_parents(*shared)]
            return jax.tree.unflatten(site.structure, leaves)

        # The stage takes exactly a cohort's worth of rows, but any rows: it treats each on its own.
        def in_cohorts(array: Array) -> Array:
            array = jnp.broadcast_to(array, rows.shape)
            return jnp.pad(array, (0, -len(rows) % self.cohort_size), "edge").reshape(-1, self.cohort_size)

        def evaluate(rows: Array, parents: list[Array]) -> list[Array]:
            return site.given_parents(*(self._select(each, rows) for each in shared), *parents)

        def rejoin(leaf: Array) -> Array:
            if leaf.shape[-1] == 1:
                return leaf[0]
            return jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], -1)[..., : len(rows)]

        leaves = jax.vmap(evaluate)(in_cohorts(rows), [in_cohorts(each) for each in parents])
        return jax.tree.unflatten(site.structure, map(rejoin, leaves))

    def _select(self, array: Array, rows: Array, last_axis_only: bool = False) -> Array:
        for axis in range(array.ndim)[-1 if last_axis_only else 0 :]:
            if array.shape[axis] == self.cohort_size:
                array = array.at[(slice(None),) * axis + (rows,)].get(
                    mode="promise_in_bounds", wrap_negative_indices=False
                )
        return array


class _Outputs(NamedTuple):
    log_priors: dict[str, Any]
    reported: dict[str, Any]
    laws: dict[str, Any]


def compile_model(model: UserModel, measurements: Measurements) -> Program:
    # Validation gives an observed value outside its support no density.
    with numpyro_alone(validate=True):
        return _eagerly_if_needed(_compile, model, measurements)


def sites_of(model: UserModel, measurements: Measurements) -> tuple[Site, ...]:
    return _eagerly_if_needed(survey, model, measurements)


def interpreted(model: UserModel, measurements: Measurements) -> Measurements:
    return _eagerly_if_needed(with_flags_as_limits, model, measurements)


def _eagerly_if_needed(
    trace: Callable[[UserModel, Measurements], T], model: UserModel, data: Measurements
) -> T:
    """A model may want a JAX result as a number, as in `int(jnp.max(centre))`. That is slower to trace."""
    try:
        return trace(model, data)
    except DataError as error:
        if not isinstance(error.__cause__, NEEDS_VALUES):
            raise
    return trace(jax.ensure_compile_time_eval()(model), data)


def _compile(model: UserModel, measurements: Measurements) -> Program:
    sites, rows = survey(model, measurements), len(measurements.values)
    variables = _number_variables(
        [site for site in sites if site.free_shape is None], len(measurements.columns)
    )
    owners = tuple(site.name for site in sites for _ in range(site.free_size))
    unobserved = [
        v for site in sites if site.free_shape is None and not site.observed for v in variables[site.name]
    ]

    def trace(surrogates: frozenset[str]) -> tuple[Any, _Outputs, list[Any]]:
        run = functools.partial(_run, model, measurements, sites, variables, surrogates)
        values = [np.zeros(rows)] * len(unobserved)
        closed, shapes = jax.make_jaxpr(
            lambda free, values: run(free, dict(zip(unobserved, values, strict=True))), return_shape=True
        )(np.zeros(len(owners)), values)
        return (
            closed,
            jax.tree.unflatten(jax.tree.structure(shapes), closed.jaxpr.outvars),
            closed.jaxpr.invars[1:],
        )

    closed, outputs, values = trace(frozenset())
    if surrogates := frozenset(
        n for n, term in outputs.log_priors.items() if reads(closed.jaxpr, [term], values)
    ):
        for site in sites:
            if site.name in surrogates and not (
                site.observed and site.shape[:1] == (rows,) and 0 not in site.shape
            ):
                raise refusal(
                    site.name,
                    "depends on per-row values without having a distribution for each row, so rows depend on "
                    "each other. Sample parameters first, and put no numpyro.factor on expensive columns.",
                )
        closed, outputs, values = trace(surrogates)
    jaxpr, free = closed.jaxpr, closed.jaxpr.invars[0]

    reported = {
        name: value
        for name, value in outputs.reported.items()
        if rows not in value.aval.shape and not reads(jaxpr, [value], values)
    }
    prior = [*outputs.log_priors.values(), *reported.values()]
    constants = known_before(jaxpr, [free, *values], prior + jax.tree.leaves(outputs.laws))

    def row_site(site: Site) -> RowSite:
        leaves, structure = jax.tree.flatten(outputs.laws[site.name])
        parents = reads(jaxpr, leaves, values)
        shared, indices = known_before(jaxpr, values, leaves), lookups(jaxpr, leaves, constants)
        return RowSite(
            site.name,
            variables[site.name],
            site.observed,
            site.discrete,
            tuple(unobserved[each] for each in parents),
            Stage(jaxpr, [*constants, free], shared),
            Stage(jaxpr, [*shared, *(values[each] for each in parents)], leaves),
            structure,
            tuple(leaf.aval.shape for leaf in leaves),
            Stage(jaxpr, [*constants, free, *(values[each] for each in parents)], list(indices)),
            tuple(indices.values()),
        )

    row_sites = tuple(row_site(site) for site in sites if site.name in outputs.laws)
    for each in row_sites:
        is_latent = not each.observed and each.variables[0] >= len(measurements.columns)
        if is_latent and not isinstance(each.outline, Finite):
            raise refusal(each.name, "is latent in every row, with too many values to sum. Integrate it out.")
    bounded = {site.name: site.bounded for site in sites if site.bounded or site.free_size == 1}
    return Program(
        tuple(map(np.asarray, _evaluate(Stage(jaxpr, jaxpr.constvars, constants), *closed.consts))),  # type: ignore[arg-type]
        row_sites,
        Stage(jaxpr, [*constants, free], prior),
        tuple(outputs.log_priors),
        tuple(reported),
        owners,
        tuple((position, bounded[owner]) for position, owner in enumerate(owners) if owner in bounded),
        rows,
    )


@functools.partial(jit_for_few_calls, static_argnums=0)
def _evaluate(stage: Stage, *arguments: Array) -> list[Array]:
    return stage(*arguments)


def _number_variables(sites: list[Site], count: int) -> dict[str, tuple[int, ...]]:
    variables = {}
    for site in sites:
        variables[site.name] = site.columns or tuple(range(count, count := count + (site.width or 1)))
    return variables


def _run(
    model: UserModel,
    measurements: Measurements,
    sites: tuple[Site, ...],
    variables: dict[str, tuple[int, ...]],
    surrogates: frozenset[str],
    free: Array,
    values: dict[int, Array],
) -> _Outputs:
    """Observed sites count towards the prior, except the `surrogates`, which depend on per-row values."""
    by_name = {site.name: site for site in sites}
    pieces = dict(
        zip(
            by_name,
            jnp.split(free, np.cumsum([site.free_size for site in sites[:-1]], dtype=int)),
            strict=True,
        )
    )
    log_jacobians = {}

    def supply(name: str, law: Any) -> Array:
        site = by_name[name]
        if site.free_shape is not None:
            value, log_jacobians[name] = constrain(law, pieces[name].reshape(site.free_shape))
            return value
        columns = [values[each] for each in variables[name]]
        return (jnp.stack(columns, axis=1) if site.width else columns[0]).astype(
            int if site.discrete else float
        )

    run = ModelTrace(supply).of(model, measurements)
    outputs = _Outputs({}, {name: jnp.asarray(value) for name, value in run.deterministic.items()}, {})
    for site in sites:
        law, value, scale = (run.samples[site.name][key] for key in ("fn", "value", "scale"))
        try:
            if site.free_shape is not None or (site.observed and site.name not in surrogates):
                log_density = law.log_prob(value) * (1.0 if scale is None else scale)
                outputs.log_priors[site.name] = jnp.sum(log_density) + log_jacobians.get(site.name, 0.0)
            elif scale is not None or law.shape() not in (site.shape, site.shape[1:]):
                raise UnsupportedError("is scaled or broadcast, so it is not a distribution for each row.")
            else:
                observed = (
                    tuple(jnp.asarray(value, float).reshape(len(value), -1).T) if site.observed else None
                )
                outputs.laws[site.name] = (
                    as_law(law if site.observed else censoring_of(law)[0], site.width),
                    observed,
                )
        except UnsupportedError as error:
            raise refusal(site.name, str(error)) from None
        except (TypeError, ValueError, NotImplementedError) as error:
            raise refusal(site.name, f"cannot be evaluated: {str(error).splitlines()[:1]}") from error
        if site.free_shape is not None:
            outputs.reported[site.name] = value
    return outputs
