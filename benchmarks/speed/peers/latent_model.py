"""The Cox and imputation models in NumPyro, with each missing continuous value an explicit unknown.

Every site is scaled so that its posterior is near a standard normal, and missing values are non-centred.
NUTS cannot move a binary value. A cohort with one has the baseline hazard's jumps as unknowns, flat in
their logarithms, given which it is summed out row by row. Other cohorts use the partial likelihood.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float
from scipy.special import expit

from benchmarks.speed.cohort import Cohort, NormalFit
from benchmarks.speed.peers.head_start import HeadStart

_NEWTON_STEPS = 25


def latent_model(cohort: Cohort, start: HeadStart) -> Callable[[], None]:
    """The model for a cohort with any continuous expensive columns, and at most one binary one."""
    measured, frame, (first, last, deaths) = cohort.measured, cohort.frame, cohort.slots
    binary, continuous, event = cohort.binary, cohort.continuous, frame["event"].to_numpy(float)
    if len(binary) > 1:
        raise ValueError(f"Only one binary column can be summed out, not {binary}.")
    predictors, design = cohort.predictors(), cohort.design(start.terms)
    # Centring on the cases makes beta nearly independent of the hazard's level.
    centre = design[measured & (event == 1)].mean(axis=0)
    measured_design, unmeasured_predictors = design[measured] - centre, predictors[~measured]
    cheap = np.array([start.terms.index(name) for name in cohort.cheap])
    cheap_design = design[~measured][:, cheap]
    columns = {name: frame.loc[~measured, name].to_numpy(float) for name in cohort.cheap}
    main_effects = np.array([start.terms.index(name) for name in continuous], int)
    others = [(at, term) for at, term in enumerate(start.terms) if ":" in term or term in binary]

    regressors = np.column_stack([predictors, frame[binary]])[measured]
    normal = NormalFit.of(regressors, frame.loc[measured, continuous].to_numpy()) if continuous else None
    logistic = _logistic(predictors[measured], frame.loc[measured, binary[0]].to_numpy()) if binary else None

    def risk_set_sums(risk: Array, rows: np.ndarray) -> Float[Array, " slots"]:
        leaving = jax.ops.segment_sum(risk, last[rows], deaths.size + 1)
        if first.any():
            leaving -= jax.ops.segment_sum(risk, first[rows], deaths.size + 1)
        return jnp.cumsum(leaving[:0:-1])[::-1]

    typical_design = np.where(np.isnan(design), design[measured & (event == 0)].mean(axis=0), design)
    typical_risk = jnp.exp((typical_design - centre) @ start.mean)
    typical_log_jumps = np.log(deaths / risk_set_sums(typical_risk, np.arange(len(frame))))

    def model() -> None:
        beta = start.mean + start.root @ _flat("beta", start.mean.size)
        if cohort.prior == "t3":
            numpyro.factor("prior", dist.StudentT(3).log_prob(beta).sum())
        measured_eta, shared_eta = measured_design @ beta, cheap_design @ beta[cheap] - centre @ beta
        if normal is not None:
            xi, sigma_root = _normal_parameters(normal)
            noise = _standard("noise", len(continuous), len(unmeasured_predictors))

        def combination(weights: Array, level: int) -> Float[Array, " unmeasured"]:
            """Of the missing continuous values, without forming each of them."""
            slopes = xi @ weights
            mean = unmeasured_predictors @ slopes[: predictors.shape[1]] + level * slopes[-1]
            return mean + (weights @ sigma_root) @ noise

        def value(name: str, level: int) -> Array | np.ndarray | int:
            if name in continuous:
                return combination(jnp.eye(len(continuous))[continuous.index(name)], level)
            return level if name in binary else columns[name]

        def eta_at(level: int) -> Float[Array, " unmeasured"]:
            eta = shared_eta + (combination(beta[main_effects], level) if continuous else 0)
            for at, term in others:
                eta += beta[at] * math.prod(value(name, level) for name in term.split(":"))
            return eta

        if logistic is None:
            eta = eta_at(0)
            sums = risk_set_sums(jnp.exp(measured_eta), measured) + risk_set_sums(jnp.exp(eta), ~measured)
            cases = event[measured] @ measured_eta + event[~measured] @ eta
            numpyro.factor("partial_likelihood", cases - deaths @ jnp.log(sums))
            return

        log_jumps = typical_log_jumps + _flat("jumps", deaths.size) / np.sqrt(deaths)
        cumulative = jnp.cumulative_sum(jnp.exp(log_jumps), include_initial=True)

        def log_likelihood(eta: Array, rows: np.ndarray) -> Array:
            hazard = cumulative[last[rows]] - (cumulative[first[rows]] if first.any() else 0)
            return event[rows] * eta - jnp.exp(eta) * hazard

        logit = unmeasured_predictors @ logistic()
        without, with_it = (log_likelihood(eta_at(level), ~measured) for level in (0, 1))
        summed = jnp.logaddexp(without, logit + with_it) - jax.nn.softplus(logit)
        numpyro.factor(
            "likelihood", deaths @ log_jumps + log_likelihood(measured_eta, measured).sum() + summed.sum()
        )

    return model


def _flat(name: str, size: int) -> Array:
    """Masked, the normal adds no density and only gives the chain its start."""
    return numpyro.sample(name, dist.Normal().expand([size]).to_event().mask(False))


def _standard(name: str, *shape: int) -> Array:
    return numpyro.sample(name, dist.Normal().expand(shape).to_event())


def _normal_parameters(fit: NormalFit) -> tuple[Array, Array]:
    """The coefficients and a root of Sigma given the measured rows, through Bartlett's decomposition."""
    size = len(fit.scatter)
    df = fit.df - np.arange(size)
    log_squares = np.log(df) + np.sqrt(2 / df) * _flat("diagonal", size)
    numpyro.factor("chi_squares", jnp.sum(df * log_squares - jnp.exp(log_squares)) / 2)
    bartlett = jnp.diag(jnp.exp(log_squares / 2))
    if size > 1:
        bartlett = bartlett.at[np.tril_indices(size, -1)].set(_standard("lower", size * (size - 1) // 2))
    sigma_root = solve_triangular(bartlett, np.linalg.cholesky(fit.scatter).T, lower=True).T
    return fit.coefficients + fit.root @ _standard("xi", *fit.coefficients.shape) @ sigma_root.T, sigma_root


def _logistic(predictors: np.ndarray, values: np.ndarray) -> Callable[[], Array]:
    """A submodel for the coefficients given the measured rows, whitened by its Laplace approximation."""
    scale = np.r_[5, np.full(predictors.shape[1] - 1, 2.5)]
    mode = np.zeros(scale.size)
    for _ in range(_NEWTON_STEPS):
        chance = expit(predictors @ mode)
        precision = predictors.T * chance * (1 - chance) @ predictors + np.diag(scale**-2)
        mode += np.linalg.solve(precision, predictors.T @ (values - chance) - mode / scale**2)
    root = np.linalg.cholesky(np.linalg.inv(precision))

    def coefficients() -> Array:
        gamma = mode + root @ _flat("gamma", scale.size)
        numpyro.factor("gamma_prior", dist.Normal(0, scale).log_prob(gamma).sum())
        numpyro.sample("measured", dist.Bernoulli(logits=predictors @ gamma).to_event(1), obs=values)
        return gamma

    return coefficients
