"""Normal covariates that enter linearly, with every row measured in full or not at all."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.cohort.expression import evaluate
from bayescc_jax.imputation.base import ImputationModel
from bayescc_jax.imputation.chained import standardised
from bayescc_jax.imputation.gaussian_noise import chi_square, exponential
from bayescc_jax.imputation.normal import LinearNormal, NormalRegression
from bayescc_jax.integrals.laws import NormalLaw
from bayescc_jax.integrals.routes.base import Imputed, Laws, Noise, Route
from bayescc_jax.integrals.terms import features_for
from bayescc_jax.runtime.leaf import Leaf


class CollapsedRoute(Route):
    """Only xi beta and beta' Sigma beta matter: p + 1 numbers, however many columns are missing.

    Each term is written as an affine function of the regressors and the expensive columns, so one
    matrix-vector product gives the mean of eta.

    Attributes:
        regressors: For each block: the model's predictors, then any cheap terms not among them.
        on_regressors: Each term's coefficients on those.
        on_columns: And on the expensive columns.
    """

    model: ImputationModel
    regressors: tuple[Float[Leaf, "regressors rows"], ...]
    on_regressors: Float[Leaf, "terms regressors"]
    on_columns: Float[Leaf, "terms columns"]
    by_row: ClassVar[tuple[str, ...]] = ("regressors",)

    @classmethod
    def of(
        cls, model: ImputationModel, cohort: Cohort, centre: np.ndarray, blocks: list[np.ndarray]
    ) -> "CollapsedRoute":
        form, columns = _form(model), len(cohort.measurements.columns)
        predictors, person = cohort.measurements.predictors, cohort.person
        on_regressors = np.zeros((len(centre), 1 + predictors.shape[1] + len(centre)))
        on_columns, extra = np.zeros((len(centre), columns)), []
        for term, (feature, multiplier) in enumerate(
            zip(features_for(cohort, model), cohort.multipliers.T, strict=True)
        ):
            if feature is not None:
                at_zero, *at_ones = evaluate(feature, list(np.eye(columns, columns + 1, 1)), [], np)
                on_regressors[term, 0], on_columns[term] = at_zero - centre[term], np.array(at_ones) - at_zero
            elif (copy := _find_column(predictors, person, multiplier)) is not None:
                on_regressors[term, [0, 1 + copy]] = form.centre[copy] - centre[term], form.spread[copy]
            else:
                extra.append(term)
                on_regressors[term, predictors.shape[1] + len(extra)] = 1

        def regressors(spells: np.ndarray) -> np.ndarray:
            known = standardised(predictors[person[spells]], form.centre, form.spread)
            return (
                np.concatenate([known, (cohort.multipliers[:, extra][spells] - centre[extra]).T])
                if extra
                else known
            )

        used = 1 + predictors.shape[1] + len(extra)
        return cls(model, tuple(map(regressors, blocks)), on_regressors[:, :used].copy(), on_columns)

    @property
    def gamma_size(self) -> int:
        return self._normal.estimate.shape[-2] + 1

    @property
    def row_noise_size(self) -> int:
        return 1

    def laws(self, beta: Array, position: Array, noise: Noise, order: int) -> Laws:
        means, sd, log_ratio = self._moments(beta, position)
        return Laws(tuple(NormalLaw(mean, sd**2) for mean in means), log_ratio, position)

    def impute(self, beta: Array, gamma_noise: Array, row_noise: Array) -> Imputed:
        (mean,), sd, log_ratio = self._moments(beta, gamma_noise)
        return Imputed(mean + sd * row_noise[0], jnp.zeros(1), log_ratio, gamma_noise)

    def parameters(self, key: PRNGKeyArray, beta: Array, gamma: Array) -> PyTree:
        # In a basis whose first axis is the linear predictor, gamma is the first column of the noise,
        # and the rest keeps its restricted posterior.
        normal, (predictors, columns) = self._normal, self._normal.estimate.shape
        root = normal.residual_root
        if columns > 1:
            basis, length = jnp.linalg.qr((beta @ self.on_columns @ root)[:, None], mode="complete")
            root = root @ basis * jnp.where(length[0, 0] < 0, -1, 1)
        # jax.random.chisquare takes ten seconds to compile. Resampling 16 nearly exact draws does not.
        noise = jax.random.normal(key, (32 + predictors + columns, columns))
        proposed, tie_breaks, normals, rest = jnp.split(noise, [16, 32, 32 + predictors])
        squares, log_ratio = chi_square(proposed, normal.bartlett_df)
        squares = squares[jnp.argmax(log_ratio - jnp.log(exponential(tie_breaks)), 0), np.arange(columns)]
        squares = squares.at[0].set(chi_square(gamma[-1], normal.bartlett_df[0])[0])
        normals, below = normals.at[:, 0].set(gamma[:-1]), rest[np.tril_indices(columns, -1)]
        return _form(self.model).wrap(normal.assemble(normals, squares, below, root))

    @property
    def _normal(self) -> NormalRegression:
        return _form(self.model).regression

    def _moments(self, beta: Array, gamma: Array) -> tuple[list[Array], Array, Array]:
        """Each block's means of eta, its standard deviation, and gamma's log importance ratio."""
        normal, slopes = self._normal, beta @ self.on_columns
        direction = slopes @ normal.residual_root
        # With one column the length keeps its sign, so that the map is smooth through beta = 0.
        length = direction[0] if direction.size == 1 else jnp.sqrt(direction @ direction + 1e-30)
        square, log_ratio = chi_square(gamma[-1], normal.bartlett_df[0])
        sd = length / jnp.sqrt(square)
        imputed = normal.estimate @ slopes + sd * (normal.spread @ gamma[:-1])
        coefficients = beta @ self.on_regressors + jnp.pad(
            imputed, (0, self.on_regressors.shape[1] - imputed.size)
        )
        dtype = self.regressors[0].dtype
        return [coefficients.astype(dtype) @ block for block in self.regressors], sd.astype(dtype), log_ratio


def _form(model: ImputationModel) -> LinearNormal:
    form = model.as_linear_normal()
    assert form is not None
    return form


def _find_column(predictors: np.ndarray, person: np.ndarray, by_spell: np.ndarray) -> int | None:
    """The predictor that equals a term in every spell, if there is one."""
    candidates = np.flatnonzero((predictors[person[:64]] == by_spell[:64, None]).all(axis=0))
    return next((int(k) for k in candidates if np.array_equal(predictors[:, k][person], by_spell)), None)
