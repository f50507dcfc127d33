"""Weights calibrated to the whole cohort, in the manner of Breslow and colleagues (2009).

The cheap columns predict every row's terms, and so its score residual. The non-cases' weights are raked
until they reproduce the cohort's totals of those predictions. Sampling then adds only the variance of
what was not predicted. A poor prediction costs precision, but brings no bias in large samples.
"""

import numpy as np
from jaxtyping import Float

from bayescc_jax.errors import DataError
from bayescc_jax.weighted.cox import Ties, Weights, cox_at, fit_cox
from bayescc_jax.weighted.sample import Estimate, Sample, cohort_variance


def calibrated(sample: Sample, ties: Ties) -> Estimate:
    """Borgan's second estimator, with raked weights."""
    cohort, drawn = sample.cohort, sample.non_cases.rows
    weight = sample.cases.weight + sample.non_cases.weight
    fit = fit_cox(cohort, Weights.constant(weight, cohort.event), ties)
    if fit.problem:
        return Estimate(fit.coef, fit.inverse_information, ties, fit.problem)

    everyone = Weights.constant(np.ones(len(weight)), cohort.event)
    predicted = cox_at(cohort, _predicted_design(sample, weight), everyone, ties, fit.coef).score
    strata = sample.stratum[:, None] == np.arange(len(sample.sizes))
    # A stratum that was measured in full has nothing to gain, and keeps its unit weights.
    pool = ~cohort.event & (sample.non_cases.inflation > 1)[sample.stratum]
    drawn = drawn & pool
    unexplained = np.zeros((0, len(cohort.terms)))
    if drawn.any():
        variables = _basis(np.hstack([strata, predicted * np.sqrt(np.diag(fit.inverse_information))])[pool])
        known, unsampled = variables[drawn[pool]], 1 - 1 / weight[drawn]
        weight[drawn] = rake(known, weight[drawn], variables.sum(axis=0))
        fit = fit_cox(cohort, Weights.constant(weight, cohort.event), ties, start=fit.coef)
        unexplained = _deleted_residuals(known, fit.score[drawn], weight[drawn]) * np.sqrt(unsampled)[:, None]

    sampling = unexplained.T @ unexplained + sample.cases.variance(fit.score)
    names = ", ".join(cohort.measurements.predictor_names)
    note = f"Weights are calibrated on {names}." if names else "There is no cheap column to calibrate on."
    covariance = fit.sandwich(cohort_variance(fit.score, weight) + sampling)
    return Estimate(fit.coef, covariance, ties, fit.problem, (note,))


def rake(
    variables: Float[np.ndarray, "rows variables"],
    weight: Float[np.ndarray, " rows"],
    totals: Float[np.ndarray, " variables"],
) -> Float[np.ndarray, " rows"]:
    """Tilt the weights exponentially until the variables' weighted sums equal the totals."""
    for _ in range(100):
        gap = totals - weight @ variables
        if np.abs(gap).max() < 1e-10 * weight.sum():
            return weight
        tilt = variables @ np.linalg.lstsq((variables.T * weight) @ variables, gap)[0]
        weight = weight * np.exp(tilt / max(1.0, np.abs(tilt).max()))
    raise DataError(
        f"No positive weights on the subcohort's {len(weight):,} non-cases reproduce the cohort's totals. "
        "Use fewer terms or sampling strata, or method='borgan-ii'."
    )


def _predicted_design(sample: Sample, weight: Float[np.ndarray, " rows"]) -> Float[np.ndarray, "rows terms"]:
    """Each incomplete term by weighted least squares, for measured rows too."""
    cohort, rows = sample.cohort, weight > 0
    predictors = cohort.measurements.predictors
    spread = predictors.std(axis=0)
    standard = (predictors - predictors.mean(axis=0)) / np.where(spread > 0, spread, 1)
    basis, root = np.column_stack([np.ones(len(weight)), standard]), np.sqrt(weight[rows])
    design = cohort.design.copy()
    for term in np.flatnonzero(np.isnan(design).any(axis=0)):
        regressors = basis * cohort.multipliers[:, [term]]
        slopes = np.linalg.lstsq(regressors[rows] * root[:, None], design[rows, term] * root)[0]
        design[:, term] = regressors @ slopes
    return design


def _basis(variables: Float[np.ndarray, "rows variables"]) -> Float[np.ndarray, "rows independent"]:
    """Orthogonal columns of unit mean square that span the same space."""
    vectors, values, _ = np.linalg.svd(variables, full_matrices=False)
    return vectors[:, values > 1e-10 * values[0]] * np.sqrt(len(variables))


def _deleted_residuals(
    variables: Float[np.ndarray, "rows variables"],
    weighted: Float[np.ndarray, "rows terms"],
    weight: Float[np.ndarray, " rows"],
) -> Float[np.ndarray, "rows terms"]:
    """Weighted residuals, each from the regression without its row: the jackknife.

    Plain residuals are too small in a subcohort of the usual size, where a few rows have high leverage.
    """
    root = np.sqrt(weight)[:, None]
    basis = np.linalg.qr(variables * root)[0]
    residuals = weighted - root * (basis @ (basis.T @ (weighted / root)))
    free = 1 - (basis**2).sum(axis=1, keepdims=True)
    return np.where(free > 1e-8, residuals / np.maximum(free, 1e-8), weighted)
