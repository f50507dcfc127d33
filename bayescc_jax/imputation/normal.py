"""Multivariate normal regression under the Jeffreys prior.

In the paper's symbols (section 4.2), Z | V ~ N(xi' V, Sigma). Given n measured rows and p predictors,
Sigma is inverse Wishart(Psi, n - p), and xi | Sigma is matrix normal(xi_hat, C, Sigma).
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int
from scipy.special import log_ndtr

from bayescc_jax.imputation.gaussian_noise import chi_square
from bayescc_jax.runtime.leaf import Leaf
from bayescc_jax.runtime.padding import pad


class NormalParameters(NamedTuple):
    """xi, and a square root of Sigma."""

    coefficients: Float[Array, "predictors columns"]
    root: Float[Array, "columns columns"]


class PartlyKnown(eqx.Module):
    """The measured part of some rows: their values, zero in gaps, and their patterns of gaps."""

    values: Float[Leaf, "columns rows"]
    pattern: Int[Leaf, " rows"]
    measured: Bool[Leaf, "columns patterns"]

    @classmethod
    def of(cls, values: Float[np.ndarray, "columns rows"]) -> "PartlyKnown | None":
        if np.isnan(values).all():
            return None
        measured, pattern = np.unique(~np.isnan(values), axis=1, return_inverse=True)
        patterns = min(max(1 << (measured.shape[1] - 1).bit_length(), 8), 2 ** len(values))
        return cls(np.nan_to_num(values), pattern.ravel().astype("int32"), pad(measured, patterns))


class NormalRegression(eqx.Module):
    """The conjugate posterior, as a map from Gaussian noise by Bartlett's decomposition.

    Rows measured in part have no conjugate update. Their expected sufficient statistics centre the
    map all the same, and the importance ratio takes them out again.

    Attributes:
        estimate: xi_hat.
        spread: A square root of C.
        residual_root: The Cholesky factor of Psi.
        df: n - p.
        borrowed: The count and the cross-products of (predictors, residuals) for those rows.
    """

    estimate: Float[Leaf, "predictors columns"]
    spread: Float[Leaf, "predictors predictors"]
    residual_root: Float[Leaf, "columns columns"]
    df: Float[Leaf, ""]
    borrowed: tuple[Float[Leaf, ""], Float[Leaf, "both both"]] | None

    @classmethod
    def fit(
        cls,
        predictors: Float[np.ndarray, "predictors rows"],
        values: Float[np.ndarray, "columns rows"],
        complete: Bool[np.ndarray, " rows"],
        limits: Float[np.ndarray, "columns rows"],
    ) -> "NormalRegression":
        """Condition on the `complete` rows, and borrow from the others to centre the map.

        `limits` is NaN except where a gap is known to lie below it.
        """
        inverse_gram = np.linalg.inv(predictors @ predictors.T)
        estimate, residuals, gap_variance = _expectation_maximisation(
            predictors, values, limits, inverse_gram
        )
        borrowed = None
        if not complete.all():
            stacked = np.concatenate([predictors, residuals])[:, ~complete]
            products = stacked @ stacked.T
            products[len(predictors) :, len(predictors) :] += gap_variance
            borrowed = (np.asarray(float((~complete).sum())), products)
        residual_root = np.linalg.cholesky(residuals @ residuals.T + gap_variance)
        df = np.asarray(float(values.shape[1] - len(predictors)))
        return cls(estimate, np.linalg.cholesky(inverse_gram), residual_root, df, borrowed)

    @property
    def noise_size(self) -> int:
        predictors, columns = self.estimate.shape[-2:]
        return predictors * columns + columns * (columns + 1) // 2

    @property
    def bartlett_df(self) -> Float[Array, " columns"]:
        columns = self.estimate.shape[1]
        return self.df - columns + 1 + np.arange(columns)

    def parameters(self, noise: Float[Array, " size"]) -> tuple[NormalParameters, Float[Array, ""]]:
        """Parameters with a lower triangular root, and the log importance ratio."""
        predictors, columns = self.estimate.shape
        normals, diagonal, below = jnp.split(noise, [predictors * columns, (predictors + 1) * columns])
        squares, log_ratios = chi_square(diagonal, self.bartlett_df)
        parameters = self.assemble(normals.reshape(predictors, columns), squares, below, self.residual_root)
        return parameters, log_ratios.sum() - self._borrowed_log_likelihood(parameters)

    def assemble(
        self, normals: Array, squares: Array, below: Array, residual_root: Array
    ) -> NormalParameters:
        """Parameters from a Bartlett factor's chi-squares and normals, and any square root of Psi."""
        if squares.size == 1:
            root = residual_root / jnp.sqrt(squares)
        else:
            bartlett = jnp.diag(jnp.sqrt(squares)).at[np.tril_indices(squares.size, -1)].set(below)
            root = solve_triangular(bartlett.T, residual_root.T).T
        return NormalParameters(self.estimate + self.spread @ normals @ root.T, root)

    def _borrowed_log_likelihood(self, parameters: NormalParameters) -> Array | float:
        if self.borrowed is None:
            return 0.0
        (count, products), root = self.borrowed, parameters.root
        to_residuals = jnp.concatenate([self.estimate - parameters.coefficients, jnp.eye(len(root))])
        whitened = solve_triangular(root, to_residuals.T, lower=True)
        return -count * jnp.log(jnp.diag(root)).sum() - jnp.sum(whitened @ products * whitened) / 2


class LinearNormal(NamedTuple):
    """A whole imputation model that is one regression, on predictors standardised by `centre` and `spread`.

    Attributes:
        wrap: Gives the model's own form of the regression's parameters.
    """

    regression: NormalRegression
    centre: Float[Leaf, " predictors"]
    spread: Float[Leaf, " predictors"]
    wrap: Callable[[NormalParameters], Any]


def condition(
    mean: Float[Array, "columns components rows"],
    root: Float[Array, "columns columns"],
    known: PartlyKnown | None,
) -> tuple[Array, Float[Array, "columns columns 1 #rows"], Any]:
    """Given each row's measured part: the mean, a lower triangular root, and that part's log density."""
    if known is None:
        return mean, root[:, :, None, None], 0.0
    by_pattern = jax.vmap(_condition_pattern, (None, 1), -1)(root @ root.T, known.measured.astype(root.dtype))
    whitener, gain, conditional_root, log_scale = (each[..., None, known.pattern] for each in by_pattern)
    whitened = jnp.sum(whitener * (known.values[:, None] - mean), axis=1)
    conditional_mean = mean + jnp.sum(gain * whitened, axis=1)
    measured = known.measured[:, None, known.pattern]
    log_density = -jnp.sum(whitened**2, axis=0) / 2 - log_scale
    return jnp.where(measured, known.values[:, None], conditional_mean), conditional_root, log_density


def _condition_pattern(covariance: Array, measured: Array) -> tuple[Array, Array, Array, Array]:
    """Ones on the diagonal stand in for absent columns, so that every pattern has the same shape."""
    missing = 1 - measured
    measured_root = jnp.linalg.cholesky(covariance * jnp.outer(measured, measured) + jnp.diag(missing))
    whitener = solve_triangular(measured_root, jnp.diag(measured), lower=True)
    gain = covariance @ whitener.T
    remaining = (covariance - gain @ gain.T) * jnp.outer(missing, missing)
    root = jnp.linalg.cholesky(remaining + jnp.diag(measured)) * missing
    log_scale = jnp.log(jnp.diag(measured_root)).sum() + measured.sum() * math.log(2 * math.pi) / 2
    return whitener, gain, root, log_scale


def _expectation_maximisation(
    predictors: np.ndarray, values: np.ndarray, limits: np.ndarray, inverse_gram: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Least squares with gaps filled by their expectations; also the gaps' summed covariance."""
    gaps = np.isnan(values)
    filled = np.where(gaps, np.nanmean(values, axis=1, keepdims=True), values)
    gap_variance = np.diag(gaps.sum(axis=1) * np.nanvar(values, axis=1))
    with_gaps = np.flatnonzero(gaps.any(axis=0))
    patterns, pattern = np.unique(gaps[:, with_gaps], axis=1, return_inverse=True)
    groups = [(gap, with_gaps[pattern.ravel() == index]) for index, gap in enumerate(patterns.T)]
    for remaining in range(0 if not groups else 25 if np.isnan(limits).all() else 100, -1, -1):
        estimate = inverse_gram @ (predictors @ filled.T)
        residuals = filled - estimate.T @ predictors
        if remaining == 0:
            break
        covariance = (residuals @ residuals.T + gap_variance) / values.shape[1]
        gap_variance = np.zeros_like(covariance)
        for gap, rows in groups:
            slopes = np.linalg.solve(covariance[np.ix_(~gap, ~gap)], covariance[np.ix_(~gap, gap)]).T
            filled[np.ix_(gap, rows)] += slopes @ residuals[np.ix_(~gap, rows)] - residuals[np.ix_(gap, rows)]
            unexplained = covariance[np.ix_(gap, gap)] - slopes @ covariance[np.ix_(~gap, gap)]
            cells, sd = np.ix_(gap, rows), np.sqrt(np.diag(unexplained))[:, None]
            shift, shrinkage = _moments_below((limits[cells] - filled[cells]) / sd)
            filled[cells] += sd * shift
            gap_variance[np.ix_(gap, gap)] += (shrinkage @ shrinkage.T) * unexplained
    return estimate, residuals, gap_variance


def _moments_below(limit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation of a standard normal below a limit, which is NaN if there is none."""
    limit = np.clip(np.nan_to_num(limit, nan=30), -30, 30)
    mean = -np.exp(-(limit**2) / 2 - log_ndtr(limit)) / math.sqrt(2 * math.pi)
    return mean, np.sqrt(np.maximum(1 + mean * (limit - mean), 0))
