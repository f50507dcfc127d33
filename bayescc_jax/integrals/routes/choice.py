"""The one place where a route is chosen."""

import jax
import numpy as np

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.imputation.base import ImputationModel
from bayescc_jax.imputation.bootstrap import BootstrapModel
from bayescc_jax.imputation.chained import ChainedRegression
from bayescc_jax.imputation.features import nonlinear_columns
from bayescc_jax.integrals.routes.atoms import AtomsRoute
from bayescc_jax.integrals.routes.base import Route
from bayescc_jax.integrals.routes.collapsed import CollapsedRoute
from bayescc_jax.integrals.routes.general import GeneralRoute
from bayescc_jax.integrals.terms import Terms


def choose_route(
    model: ImputationModel,
    cohort: Cohort,
    centre: np.ndarray,
    blocks: list[np.ndarray],
    sampled: bool = False,
) -> Route:
    """The fastest valid route for these blocks of row numbers."""
    if not sampled and isinstance(model, ChainedRegression) and _collapses(model, cohort, centre):
        return CollapsedRoute.of(model, cohort, centre, blocks)
    terms = tuple(Terms.of(cohort, centre, rows) for rows in blocks)
    selected = tuple(model.select(cohort.measurements, rows) for rows in blocks)
    if isinstance(model, BootstrapModel):
        averaged = jax.tree.map(lambda leaf: leaf.mean(axis=-1, keepdims=True), terms[0])
        typical = Terms(
            averaged.cheap, averaged.multipliers, averaged.inputs, terms[0].centre, cohort.features
        )
        groups = model.select(cohort.measurements, np.flatnonzero(~cohort.measurements.complete))
        unmeasured = np.maximum(np.bincount(groups, minlength=model.groups), 1.0)
        return AtomsRoute(model, terms, selected, typical, unmeasured, np.zeros(model.groups))
    return GeneralRoute(model, terms, selected, sampled)


def _collapses(model: ChainedRegression, cohort: Cohort, centre: np.ndarray) -> bool:
    return (
        not model.discrete
        and model.normal is not None
        and model.normal.borrowed is None
        and not nonlinear_columns(cohort)
        and Terms.of(cohort, centre, np.arange(0)).is_additive
    )
