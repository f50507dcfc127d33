"""The one place where a route is chosen."""

import numpy as np
from jaxtyping import Int

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.cohort.expression import degree_in
from bayescc_jax.imputation.base import ImputationModel
from bayescc_jax.integrals.routes.atoms import AtomsRoute
from bayescc_jax.integrals.routes.base import Route
from bayescc_jax.integrals.routes.collapsed import CollapsedRoute
from bayescc_jax.integrals.routes.general import GeneralRoute
from bayescc_jax.integrals.terms import Terms, features_for


def choose_route(
    model: ImputationModel,
    cohort: Cohort,
    centre: np.ndarray,
    blocks: list[Int[np.ndarray, "*strands rows"]],
    sampled: bool = False,
) -> Route:
    """The fastest valid route for these blocks, each given as its strands' leading spells."""
    if not sampled and model.as_linear_normal() is not None and _is_linear(model, cohort, centre):
        return CollapsedRoute.of(model, cohort, centre, blocks)
    terms = tuple(Terms.of(cohort, model, centre, spells) for spells in blocks)
    rows = tuple(model.select(cohort.measurements, cohort.person[np.atleast_2d(each)[0]]) for each in blocks)
    if model.as_atoms() is not None:
        return AtomsRoute.of(model, cohort, Terms.of(cohort, model, centre, blocks[0].ravel()), terms, rows)
    return GeneralRoute(model, terms, rows, sampled)


def _is_linear(model: ImputationModel, cohort: Cohort, centre: np.ndarray) -> bool:
    """Whether the expensive columns add one and the same affine function to everyone's predictor."""
    columns = frozenset(range(len(cohort.measurements.columns)))
    is_affine = all(degree_in(feature, columns) <= 1 for feature in features_for(cohort, model))
    return is_affine and Terms.of(cohort, model, centre, np.arange(1)).is_additive
