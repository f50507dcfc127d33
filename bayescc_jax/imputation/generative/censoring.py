"""Expensive columns with one of numpyro's censored distributions, whose flags turn values into limits."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float

from bayescc_jax.cohort.measurements import Measurements
from bayescc_jax.imputation.generative.sites import ModelTrace, UserModel, list_rows, refusal, survey
from bayescc_jax.imputation.generative.stages import jit_for_few_calls, reads
from bayescc_jax.imputation.generative.supports import censoring_of


@dataclass(frozen=True)
class WithCeilings(Measurements):
    """Measurements of which some are only known to be above an assay's range. `ceilings` is NaN elsewhere."""

    ceilings: Float[np.ndarray, "people columns"] | None = None

    @property
    def assayed(self) -> Bool[np.ndarray, "people columns"]:
        return super().assayed | np.isfinite(bounds_of(self)[0])

    @property
    def at_limits(self) -> Float[np.ndarray, "people columns"]:
        values, ceilings = super().at_limits, bounds_of(self)[0]
        return np.where(np.isnan(values) & np.isfinite(ceilings), ceilings, values)


def bounds_of(measurements: Measurements) -> tuple[np.ndarray, np.ndarray]:
    """What each value is known to be above, and at or below: infinite where there is no limit."""

    def filled(limits: np.ndarray | None, fill: float) -> np.ndarray:
        if limits is None:
            return np.broadcast_to(fill, measurements.values.shape)
        return np.where(np.isnan(limits), fill, limits)

    return filled(getattr(measurements, "ceilings", None), -np.inf), filled(measurements.limits, np.inf)


def with_flags_as_limits(model: UserModel, measurements: Measurements) -> Measurements:
    """Take each value that a censored distribution flags for a limit, beyond which the true one lies."""
    sites = [site for site in survey(model, measurements) if site.columns and site.censored]
    if not sites:
        return measurements

    def flags_of(value: Array) -> dict[str, list[Array]]:
        def supply(name: str, law: Any) -> Array:
            return jnp.broadcast_to(value, law.shape()).astype(int if law.support.is_discrete else float)

        samples = ModelTrace(supply).of(model, measurements).samples
        flags = {site.name: [jnp.zeros(site.shape, bool)] * 2 for site in sites}
        for name, sides in flags.items():
            for each in censoring_of(samples[name]["fn"])[1]:
                sides[isinstance(each, dist.RightCensoredDistribution)] |= each.censored
        return flags

    closed, shapes = jax.make_jaxpr(flags_of, return_shape=True)(np.zeros(()))
    outputs = jax.tree.unflatten(jax.tree.structure(shapes), closed.jaxpr.outvars)
    flags = jax.device_get(jit_for_few_calls(flags_of)(np.zeros(())))
    values, limits = measurements.values.copy(), np.full((2, *measurements.values.shape), np.nan)
    limits[0] = np.nan if measurements.limits is None else measurements.limits
    for site in sites:
        if reads(closed.jaxpr, outputs[site.name], closed.jaxpr.invars):
            raise refusal(
                site.name, "is censored by sampled values. Take `censored` from a column of the data."
            )
        own, (below, above) = list(site.columns), np.reshape(flags[site.name], (2, len(values), -1))
        recorded = np.where(np.isnan(values[:, own]), limits[0][:, own], values[:, own])
        if (unclear := (below & above) | ((below | above) & np.isnan(recorded))).any():
            raise refusal(
                site.name,
                f"is censored on both sides, or where its column is blank, in "
                f"{list_rows(np.flatnonzero(unclear.any(axis=1)))}. Record the limit as a censored row's "
                "value, and leave `censored` false in rows that were not assayed.",
            )
        limits[:, :, own] = np.where([below, above], recorded, limits[:, :, own])
        values[:, own] = np.where(below | above, np.nan, values[:, own])
    below, above = (None if np.isnan(each).all() else each for each in limits)
    changed = replace(measurements, values=values, limits=below)
    return changed if above is None else WithCeilings(**vars(changed), ceilings=above)
