"""How far `precision="float32"` moves the log estimate and the posterior."""

import jax
import numpy as np

import bayescc_jax as bcc
from bayescc_jax.estimators.base import Estimator
from bayescc_jax.estimators.problem import in_float32
from bayescc_jax.inference.setup import fresh_noise, log_estimate
from bayescc_jax.runtime.grid import Grid, stack
from benchmarks.speed.cohort import Cohort
from benchmarks.speed.plan import Figures, Job
from benchmarks.speed.sections.fits import repeated_fits

_POINTS = 100


def measure(job: Job) -> Figures:
    cohort = Cohort.of(job)
    fits = {name: repeated_fits(cohort, job.repeats(2), precision=name) for name in ("float64", "float32")}
    with jax.enable_x64(True):
        model = bcc.Model(**cohort.arguments())
        errors = {
            "integrated": _errors(model.estimator("integrated")),
            "imputed": _errors(model.estimator("imputed")),
        }
    return fits | {"errors": errors, "points": _POINTS}


def _errors(estimator: Estimator) -> Figures:
    """At the same positions and noise. Only the spread reaches an acceptance ratio: a constant cancels."""
    rng, grid = np.random.default_rng(0), Grid()
    positions = rng.standard_normal((1, _POINTS, estimator.initial_position.size))
    lanes = (positions, fresh_noise(rng, estimator, (1, _POINTS)))
    exact, rounded = (
        grid.run(log_estimate, None, grid.place(each), lanes)
        for each in (stack([estimator]), in_float32(stack([estimator])))
    )
    return {"largest": np.abs(rounded - exact).max(), "sd": (rounded - exact).std()}
