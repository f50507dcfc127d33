"""Whole calls to `fit`, from a data frame to the summary."""

import warnings
from importlib.util import find_spec
from statistics import median
from typing import Any

import jax
import numpy as np

import bayescc_jax as bcc
from benchmarks.speed import simulated
from benchmarks.speed.cohort import Cohort
from benchmarks.speed.machine import peak_gigabytes
from benchmarks.speed.measuring import in_turns, least_ess, posterior_of, timed
from benchmarks.speed.peers import full_cohort
from benchmarks.speed.plan import Figures, Job, Skipped

_SECONDS_OF_REPEATS = 5


def one_fit(cohort: Cohort, **options: Any) -> Figures:
    def work() -> bcc.Fit:
        fit = bcc.fit(**cohort.arguments() | options, progress=False)
        fit.summary()
        return fit

    seconds, fit = timed(work)
    posterior = posterior_of(fit.terms, fit.beta)
    return {
        "seconds": seconds,
        "ess": least_ess(posterior),
        "converged": fit.converged,
        "r_hat": fit.diagnostics["r_hat"],
        "posterior": posterior,
        "covariance": np.atleast_2d(np.cov(np.concatenate(fit.beta), rowvar=False)),
    }


def repeated_fits(cohort: Cohort, repeats: int, **options: Any) -> Figures:
    """A first call, which compiles, and the medians of up to `repeats` later ones with other seeds."""
    first = one_fit(cohort, seed=0, **options)
    later: list[Figures] = []
    while len(later) < repeats and sum(fit["seconds"] for fit in later) < _SECONDS_OF_REPEATS:
        later.append(one_fit(cohort, seed=1 + len(later), **options))
    return first | {
        "rows": len(cohort.frame),
        "first_seconds": first["seconds"],
        "first_rate": first["ess"] / first["seconds"],
        "seconds": median(fit["seconds"] for fit in later),
        "ess": median(fit["ess"] for fit in later),
        "rate": median(fit["ess"] / fit["seconds"] for fit in later),
        "converged": all(fit["converged"] for fit in (first, *later)),
    }


def warm(job: Job) -> Figures:
    return repeated_fits(Cohort.of(job), job.repeats(5)) | {
        "peak": peak_gigabytes(),
        "reference": job.call.get("posterior"),
        "backend": jax.default_backend(),
        "devices": f"{jax.device_count()} x {jax.devices()[0].device_kind}",
    }


def beside_lifelines(job: Job) -> Figures:
    cohort = Cohort.of(job)
    fits: list[Figures] = []

    def ours() -> float:
        fits.append(one_fit(cohort, seed=len(fits)))
        return fits[-1]["seconds"]

    seconds = in_turns({"lifelines": full_cohort.clock(cohort), "default": ours}, job.repeats(7))
    return {
        "seconds": seconds["lifelines"],
        "converged": all(fit["converged"] for fit in fits),
        "default": {"seconds": seconds["default"], "ess": median(fit["ess"] for fit in fits)},
    }


def more_rows(job: Job) -> Figures:
    def warm_fit(multiple: int) -> Figures:
        cohort = simulated.fatty_acids(multiple)
        with warnings.catch_warnings(action="ignore", category=bcc.ConvergenceWarning):
            one_fit(cohort, draws=10, warmup=0)  # Only to compile.
        fit = one_fit(cohort)
        return fit | {"rows": len(cohort.frame), "rate": fit["ess"] / fit["seconds"]}

    return {"small": warm_fit(1), "large": warm_fit(2 if job.quick else 10)}


def interact(job: Job) -> Figures:
    """One call, compilation included. The peak includes the simulation's tables."""
    shrink = 20 if job.quick else 1
    cohort, full, truth = simulated.interact(shrink)
    del full
    fit = one_fit(cohort)
    errors = [abs(term["mean"] - truth[name]) / term["sd"] for name, term in fit["posterior"].items()]
    return fit | {
        "shrink": shrink,
        "rows": len(cohort.frame),
        "peak": peak_gigabytes(),
        "largest_error": np.max(errors),
    }


def user_model(job: Job) -> Figures:
    """The built-in imputation model, written again as a user's numpyro model."""
    if find_spec("benchmarks.user_model") is None or "posterior" not in job.call:
        raise Skipped("its models are written for the reference cohorts: give `--reference`")
    from benchmarks.user_model import copy_for

    cohort = Cohort.of(job)
    return repeated_fits(cohort, job.repeats(2), imputation=copy_for(job.section.cohort, cohort.frame))
