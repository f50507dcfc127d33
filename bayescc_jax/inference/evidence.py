"""The posterior's normalising constant, by bridge sampling (Meng and Wong, 1996).

The bridge joins the chains' states to draws from a reference in which the position is a Student t and the
noise is standard normal. The noise's density is the same on both sides, so it cancels, and a noisy estimator
serves as well as an exact one.
"""

import math

import numpy as np
import scipy  # Its parts load on first use.
from jaxtyping import Float
from scipy.special import expit

from bayescc_jax.errors import DataError
from bayescc_jax.estimators.problem import Problem
from bayescc_jax.inference import run, targets
from bayescc_jax.inference.chains import Chains
from bayescc_jax.inference.mixing import mixing
from bayescc_jax.inference.normalising import (
    POINTS_AT_ONCE,
    log_jacobian,
    log_reference,
    missing_constant,
    reference_points,
)
from bayescc_jax.inference.posterior import Evidence
from bayescc_jax.inference.state import Job, Stage
from bayescc_jax.inference.warmup import refitted
from bayescc_jax.priors.blocks import FlatBlock
from bayescc_jax.runtime.grid import Grid

_DRAWS = 4000
_LEAST_OVERLAP = 10
"""The fewest draws from each side that must fall where both have mass, for the error to be believed."""
_TOO_FAR_FROM_NORMAL = (
    "The evidence cannot be estimated, since the posterior is too far from normal in too many dimensions. "
    "Compare models with fewer terms or expensive columns, or a simpler prior."
)


def evidence(job: Job, stage: Stage) -> Evidence:
    """That of the job's one cohort. The draws are made afresh, so a short or float32 fit does as well."""
    _check_proper(job.problems[0])
    with job.grid.entered():
        job, stage, found = run.default_run(job, stage.plan)
        if found.failures[0]:
            raise DataError(
                f"The evidence cannot be estimated, since {found.failures[0][0]}. Use a tighter prior or "
                "fewer terms."
            )
        integral = _integral(job.grid, stage.chains, np.random.default_rng([job.settings.seed, _DRAWS]))
        constant = missing_constant(job.setup_grid, job.problems)
    if not constant.error[0] < _LEAST_OVERLAP**-0.5:
        raise DataError(_TOO_FAR_FROM_NORMAL)
    return Evidence(integral.log + float(constant.log[0]), math.hypot(integral.error, constant.error[0]))


def bridge(
    at_draws: Float[np.ndarray, "chains draws"], at_reference: Float[np.ndarray, " points"]
) -> Evidence:
    """From the log ratio of the density to the reference's, at as many draws from each."""
    at_reference = np.where(np.isfinite(at_reference), at_reference, -np.inf)

    def imbalance(log_constant: float) -> float:
        return expit(at_reference - log_constant).mean() - expit(log_constant - at_draws).mean()

    found = scipy.optimize.brentq(
        imbalance, min(at_draws.min(), at_reference.max()) - 50, at_draws.max() + 50
    )
    theirs, ours = expit(at_reference - found), expit(found - at_draws)
    if not theirs.sum() >= _LEAST_OVERLAP:
        raise DataError(_TOO_FAR_FROM_NORMAL)
    # The delta method, with the chains' autocorrelation (Fruhwirth-Schnatter, 2004).
    errors = theirs.std() / math.sqrt(theirs.size), np.nan_to_num(mixing(ours[..., None]).mcse_mean[0])
    return Evidence(float(found), float(math.hypot(*errors) / ours.mean()))


def _integral(grid: Grid, chains: Chains, rng: np.random.Generator) -> Evidence:
    """Of the estimator that the chains run on, over the coordinates that their position whitens."""
    _, count, size = chains.state.position.shape
    # The reference is fitted to draws of its own: those that it is judged on would bias the estimate.
    chains = refitted(*chains.explore(grid, _DRAWS // count))
    trace, estimator, ratios = (
        chains.explore(grid, _DRAWS // count)[1],
        grid.alone().place(chains.estimator),
        [],
    )
    for _ in range(_DRAWS // POINTS_AT_ONCE):
        points = reference_points(rng, POINTS_AT_ONCE, size)
        noise = targets.fresh_noise(rng, estimator, (1, POINTS_AT_ONCE))
        ratios.append(
            targets.log_estimates(grid.alone(), estimator, points[None], noise)[0] - log_reference(points)
        )
    found = bridge(trace.log_density[0] - log_reference(trace.position[0]), np.concatenate(ratios))
    return found._replace(log=found.log + float(log_jacobian(chains.estimator)[0]))


def _check_proper(problem: Problem) -> None:
    def is_flat(block: object) -> bool:
        return (
            isinstance(block, FlatBlock) or "Improper" in type(getattr(block, "distribution", None)).__name__
        )

    pairs = zip(problem.prior.terms, problem.prior.blocks, strict=True)
    if flat := [problem.cohort.terms[term] for terms, block in pairs if is_flat(block) for term in terms]:
        raise DataError(
            f"The evidence is not defined under a flat prior, which {flat} have: its height is arbitrary. "
            "Fit again with the default prior, or another proper one."
        )
