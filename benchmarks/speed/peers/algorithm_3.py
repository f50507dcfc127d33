"""Algorithm 3 of Yiu et al. (arXiv:2007.12974) in plain NumPy, for continuous covariates in main effects."""

import math
import time
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float
from scipy.stats import invwishart

from benchmarks.speed.cohort import Cohort, NormalFit
from benchmarks.speed.measuring import least_ess, posterior_of, rate_of
from benchmarks.speed.peers.head_start import HeadStart
from benchmarks.speed.plan import Figures, Job

RHO = 0.995


def chain(cohort: Cohort, start: HeadStart, seed: int = 0) -> Iterator[Float[np.ndarray, " terms"]]:
    """Beta at each iteration, without end. Each imputes every covariate of every unmeasured row."""
    rng, measured = np.random.default_rng(seed), cohort.measured
    predictors, design = cohort.predictors(), cohort.design(start.terms)
    fit = NormalFit.of(predictors[measured], cohort.frame.loc[measured, cohort.expensive].to_numpy())
    # As in the authors' script, Sigma stays at its first draw. Redrawing it makes the chain stick.
    sigma_root = np.linalg.cholesky(np.atleast_2d(invwishart.rvs(fit.df, fit.scatter, random_state=rng)))

    # Unmeasured rows go last, so that their values are one contiguous block.
    order, count = np.argsort(~measured, kind="stable"), measured.sum()
    known, predictors = np.nan_to_num(design[order]), predictors[~measured]
    first, last, deaths = cohort.slots.first[order], cohort.slots.last[order], cohort.slots.deaths
    cases = np.flatnonzero(cohort.frame["event"].to_numpy()[order])
    imputed, enters_late = [start.terms.index(name) for name in cohort.expensive], first.any()

    def log_estimate(beta: np.ndarray, xi_noise: np.ndarray, row_noise: np.ndarray) -> float:
        values = predictors @ (fit.coefficients + fit.root @ xi_noise @ sigma_root.T)
        values += row_noise @ sigma_root.T
        eta = known @ beta
        eta[count:] += values @ beta[imputed]
        eta -= eta.max()
        risk = np.exp(eta)
        leaving = np.bincount(last, risk, deaths.size + 1)
        if enters_late:
            leaving -= np.bincount(first, risk, deaths.size + 1)
        log_prior = -2 * np.log1p(beta**2 / 3).sum() if cohort.prior == "t3" else 0
        return log_prior + eta[cases].sum() - deaths @ np.log(np.cumsum(leaving[:0:-1])[::-1])

    def correlated(noise: np.ndarray) -> np.ndarray:
        proposed = rng.standard_normal(noise.shape)
        proposed *= math.sqrt(1 - RHO**2)
        proposed += RHO * noise
        return proposed

    # The paper's simulations propose with four times beta's variance; here that is shared among the terms.
    beta, step = start.mean, 2 / math.sqrt(start.mean.size) * start.root
    noise = [rng.standard_normal((size, len(imputed))) for size in (len(fit.root), len(predictors))]
    current = log_estimate(beta, *noise)
    while True:
        new_beta, new_noise = beta + step @ rng.standard_normal(beta.size), list(map(correlated, noise))
        proposed = log_estimate(new_beta, *new_noise)
        if -rng.exponential() < proposed - current:
            beta, noise, current = new_beta, new_noise, proposed
        yield beta


def measure(job: Job) -> Figures:
    """One chain for the whole budget. Its first tenth is discarded, and its time is not counted."""
    start = HeadStart.of(job.needed)
    betas = chain(Cohort.of(job), start)
    draws, began = [next(betas)], time.perf_counter()
    while (seconds := time.perf_counter() - began) < job.budget:
        draws.append(next(betas))
    kept = np.array(draws[len(draws) // 10 :])
    posterior = posterior_of(start.terms, kept[None])
    ess, acceptance = least_ess(posterior), np.diff(kept, axis=0).any(axis=1).mean()
    basis = f"ESS {ess:,.0f} from {len(draws):,} iterations, {acceptance:.0%} accepted"
    return rate_of(posterior, seconds * len(kept) / len(draws)) | {"basis": basis}
