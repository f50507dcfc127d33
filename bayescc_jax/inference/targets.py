"""All that sampling asks of set-up: build a target, probe it at draws, and ask for a finer one."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from bayescc_jax.estimators.base import Estimator
from bayescc_jax.estimators.problem import Problem
from bayescc_jax.inference import setup, stand_ins
from bayescc_jax.inference.setup import QUADRATURE_TOLERANCE, Target, fresh_noise
from bayescc_jax.runtime.grid import Grid

__all__ = ["QUADRATURE_TOLERANCE", "Target", "fresh_noise"]

Request = dict[str, Any]
"""What is asked of set-up. Checkpoints store it as JSON, and only this module looks inside."""

FIRST_REQUEST: Request = {"order": setup.FIRST_ORDER, "with_totals": False, "sample_size": stand_ins.FEWEST}


class Probe(NamedTuple):
    """How an estimator does at posterior draws. Its first members are as in `Diagnostics`.

    Attributes:
        stand_in_error: The most of `quadrature_error` that came from letting some people stand in for others.
    """

    log_estimate_sd: Float[np.ndarray, " cohorts"]
    quadrature_error: Float[np.ndarray, " cohorts"]
    stand_in_error: float = 0.0

    @property
    def needs_more_people(self) -> bool:
        return self.stand_in_error > QUADRATURE_TOLERANCE


def draft(problem: Problem) -> Estimator:
    """One cohort's integrated estimator before any tuning, from which to read its shapes."""
    return setup.untuned(problem, setup.FIRST_ORDER)


def build(
    grid: Grid,
    problems: Sequence[Problem],
    request: Request | None = None,
    while_compiling: Callable[[Estimator], None] = lambda estimator: None,
) -> Target:
    """Whitened integrated estimators, at least as fine as was asked.

    With no request, nobody stands in for anyone else, so that the estimators hold far from the mode too.
    """
    return setup.integrated_target(grid, problems, **request or {}, while_compiling=while_compiling)


def imputed(problems: Sequence[Problem], target: Target, completed_cohorts: int) -> Estimator:
    """The paper's estimators, whitened as the target is."""
    return setup.imputed_target(problems, target.estimator, completed_cohorts)


def probe(
    grid: Grid,
    estimator: Any,
    positions: Float[np.ndarray, "cohorts points size"],
    target: Target,
) -> Probe:
    """The noise and the inaccuracy of a target's estimators, which may have been whitened again."""
    error = setup.quadrature_error(grid, estimator, positions)
    sampling_error = 0 * error
    if target.whole is not None:
        sampling_error = setup.stand_in_error(grid, estimator, target.whole, positions)
    return Probe(
        noise_sd(grid, estimator, positions), np.maximum(error, sampling_error), sampling_error.max()
    )


def noise_sd(
    grid: Grid, estimator: Estimator, positions: Float[np.ndarray, "cohorts points size"]
) -> Float[np.ndarray, " cohorts"]:
    """The log estimate's standard deviation, for estimators of either kind."""
    return setup.log_estimate_sd(grid, estimator, positions)


def log_estimates(
    grid: Grid, estimator: Estimator, positions: Float[np.ndarray, "cohorts points size"], noise: dict
) -> Float[np.ndarray, "cohorts points"]:
    """The log estimate as chains see it, which is a density of the coordinates before whitening."""
    return grid.run(setup.log_estimate, None, estimator, (positions, noise))


def finer(problems: Sequence[Problem], target: Target, found: Probe, mixes_badly: bool) -> Request | None:
    """A request that would cure what was found at the draws, or None if set-up can do no better."""
    estimator, needs_more_people = target.estimator, found.needs_more_people
    worst = found.quadrature_error.max()
    needs_order = (
        worst > max(QUADRATURE_TOLERANCE, found.stand_in_error) and estimator.order < setup.LAST_ORDER
    )
    # The noise can matter far more over the posterior than it did near the mode.
    is_noisy = setup.is_noisy(found.log_estimate_sd)
    if (
        needs_more_people
        or needs_order
        or (mixes_badly and is_noisy and setup.can_add_totals(problems, estimator))
    ):
        return {
            "order": estimator.order * (2 if needs_order else 1),
            "with_totals": is_noisy,
            "sample_size": target.stand_ins * (4 if needs_more_people else 1),
        }
    return None
