"""Values below an assay's limit. No data show their distribution, so here a shape has to be assumed."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import log_ndtr, ndtri_exp

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.cohort.expression import evaluate
from bayescc_jax.errors import DataError
from bayescc_jax.robust.bins import reads_only
from bayescc_jax.robust.multinomial import Covariates

_PRIOR_SD = 3.0


@dataclass(frozen=True)
class Floor:
    """A censored normal regression of a column or of its logarithm, whichever fits better.

    The parameters are Olsen's, in which the likelihood is concave: the coefficients over the residual
    standard deviation, and then its reciprocal.

    Attributes:
        shift: The logarithm is of the value plus this. None for the value itself.
        centre: Of the measured values on that scale, which are standardised.
        spread: Likewise.
        factor: A square root of the parameters' covariance.
    """

    shift: float | None
    centre: float
    spread: float
    mode: Float[np.ndarray, " parameters"]
    factor: Float[np.ndarray, "parameters parameters"]
    log_likelihood: float

    @classmethod
    def fitted(
        cls, cohort: Cohort, column: int, rows: Int[np.ndarray, " assayed"], covariates: Covariates
    ) -> "Floor":
        """Fit to the rows that were assayed. The covariates include a constant."""
        measurements = cohort.measurements
        assert measurements.limits is not None
        is_below = measurements.is_below_limit[rows, column]
        values = np.where(is_below, measurements.limits[rows, column], measurements.values[rows, column])
        shifts: list[float | None] = [0.0] if values.min() > 0 else []
        if _is_defined(cohort, column, values.min() - np.ptp(values) * np.geomspace(1e-3, 1e3, 50)):
            shifts.append(None)
        if not shifts or np.ptp(values) == 0:
            raise DataError(
                f"Values of {measurements.columns[column].name!r} below its limit cannot be imputed: "
                "they need a positive limit, or terms that are defined for any value, and some exact values."
            )
        fits = [_regress(shift, values, is_below, covariates) for shift in shifts]
        return max(fits, key=lambda fit: fit.log_likelihood)

    def draw(
        self, normals: np.ndarray, covariates: Covariates, limits: np.ndarray, uniforms: np.ndarray
    ) -> Float[np.ndarray, " rows"]:
        """Values at or below their limits, under the parameters that the normals give."""
        parameters = self.mode + self.factor @ normals
        mean, precision = parameters[:-1] @ covariates, max(parameters[-1], self.mode[-1] / 4)
        top = ((limits if self.shift is None else np.log(limits + self.shift)) - self.centre) / self.spread
        residuals = ndtri_exp(np.log(np.maximum(uniforms, 1e-9)) + log_ndtr(precision * top - mean))
        values = self.centre + self.spread * (mean + residuals) / precision
        return np.minimum(values if self.shift is None else np.exp(values) - self.shift, limits)


def _is_defined(cohort: Cohort, column: int, values: np.ndarray) -> bool:
    """Whether the terms are defined at such values of this column, with the others as measured."""
    measurements = cohort.measurements
    spells = np.resize(np.flatnonzero(measurements.complete[cohort.person]), len(values))
    if not measurements.complete.any():
        features = [f for f in cohort.features if f is not None and reads_only(f, column)]
        with np.errstate(all="ignore"):
            return all(np.isfinite(evaluate(f, {column: values}, [], np)).all() for f in features)
    trial = measurements.values[cohort.person[spells]]
    trial[:, column] = values
    return bool(np.isfinite(cohort.design_at(spells, trial)).all())


def _regress(
    shift: float | None, values: np.ndarray, is_below: Bool[np.ndarray, " rows"], covariates: Covariates
) -> Floor:
    scaled = values if shift is None else np.log(values + shift)
    centre, spread, exact = scaled.mean(), scaled.std(), np.sum(~is_below)
    jacobian = -exact * np.log(spread) - (0 if shift is None else scaled[~is_below].sum())
    slopes = np.vstack([-covariates, (scaled - centre) / spread])
    prior = np.append(np.full(len(covariates), _PRIOR_SD**-2), 0)

    def value(parameters: np.ndarray) -> float:
        residuals = parameters @ slopes
        terms = np.where(is_below, log_ndtr(residuals), -(residuals**2) / 2)
        return terms.sum() + exact * np.log(max(parameters[-1], 1e-300)) - prior @ parameters**2 / 2

    mode = np.append(np.zeros(len(covariates)), 1.0)
    for _ in range(100):
        residuals = mode @ slopes
        mills = np.exp(-(residuals**2) / 2 - log_ndtr(residuals)) / np.sqrt(2 * np.pi)
        score = slopes @ np.where(is_below, mills, -residuals) - prior * mode
        information = (slopes * np.where(is_below, mills * (residuals + mills), 1)) @ slopes.T + np.diag(
            prior
        )
        score[-1] += exact / mode[-1]
        information[-1, -1] += exact / mode[-1] ** 2
        step = np.linalg.solve(information, score)
        if step @ score < 1e-6:
            break
        trials = (mode + step / 2**halving for halving in range(30))
        mode = next((trial for trial in trials if value(trial) > value(mode)), mode)
    factor = np.linalg.inv(np.linalg.cholesky(information)).T
    return Floor(shift, centre, spread, mode, factor, value(mode) + jacobian)
