"""Any imputation model, any terms, any pattern of gaps."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from bayescc_jax.imputation.base import ImputationModel, Mixture
from bayescc_jax.imputation.gaussian_noise import heavier_tails
from bayescc_jax.integrals.laws import Law, MixtureLaw, NormalLaw, PointLaw
from bayescc_jax.integrals.routes.base import Imputed, Laws, Noise, Route
from bayescc_jax.integrals.terms import Terms

_NORMALS_PER_BLOCK = 100_000


class GeneralRoute(Route):
    """All of gamma is in the position, and each row is integrated over the model's mixture.

    Attributes:
        rows: For each block, what the model selected.
        sampled: Whether to average antithetic draws within each row, for want of a mixture.
    """

    model: ImputationModel
    terms: tuple[Terms, ...]
    rows: tuple[PyTree, ...]
    sampled: bool = eqx.field(static=True)

    @property
    def gamma_size(self) -> int:
        return self.model.parameter_size

    @property
    def has_quadrature(self) -> bool:
        return not (self.sampled or self.model.is_enumerated)

    def central_noise(self) -> Noise:
        if not self.sampled:
            return {}
        shapes = [(self.row_noise_size, terms.cheap.shape[-1]) for terms in self.terms]
        pairs = [min(max(_NORMALS_PER_BLOCK // math.prod(shape), 2), 64) for shape in shapes]
        rng = np.random.default_rng(0)
        return {
            "rows": tuple(
                rng.standard_normal((n, *s), np.float32) for n, s in zip(pairs, shapes, strict=True)
            )
        }

    def laws(self, beta: Array, position: Array, noise: Noise, order: int) -> Laws:
        parameters, log_ratio = self.model.parameters(position)
        blocks = []
        for block, (terms, rows) in enumerate(zip(self.terms, self.rows, strict=True)):
            rounded = in_precision_of(terms, parameters)
            if self.sampled:
                mixture = self._sampled_mixture(rounded, rows, noise["rows"][block].astype(terms.cheap.dtype))
            else:
                mixture = self.model.mixture(rounded, rows, order)
            blocks.append(mixture_law(beta, terms, mixture))
        return Laws(tuple(blocks), log_ratio, position)

    def impute(self, beta: Array, gamma_noise: Array, row_noise: Array) -> Imputed:
        (terms,), (rows,) = self.terms, self.rows
        gamma, log_stretch = heavier_tails(gamma_noise) if self.model.approximate else (gamma_noise, 0.0)
        parameters, log_ratio = self.model.parameters(gamma)
        rounded = in_precision_of(terms, parameters)
        values, log_weight = self.model.impute(rounded, rows, row_noise.astype(terms.cheap.dtype))
        return Imputed(terms(beta, list(values)), log_weight, log_ratio + log_stretch, gamma)

    def parameters(self, key: PRNGKeyArray, beta: Array, gamma: Array) -> PyTree:
        return self.model.parameters(gamma)[0]

    def _sampled_mixture(self, parameters: PyTree, rows: PyTree, noise: Array) -> Mixture:
        paired = jnp.concatenate([noise, -noise])
        values, log_weight = jax.vmap(
            lambda each: self.model.impute(parameters, rows, each), out_axes=(1, 0)
        )(paired)
        return Mixture(log_weight - math.log(len(paired)), tuple(values), (None,) * len(values))


def mixture_law(beta: Array, terms: Terms, mixture: Mixture) -> Law:
    """From a mixture over expensive values to one over the linear predictor."""
    mean, variance = terms(beta, mixture.mean), terms.variance(beta, mixture)
    shape = jnp.broadcast_shapes(
        mean.shape, mixture.log_weight.shape, () if variance is None else variance.shape
    )
    mean = jnp.broadcast_to(mean, shape)
    return MixtureLaw(mixture.log_weight, PointLaw(mean) if variance is None else NormalLaw(mean, variance))


def in_precision_of(terms: Terms, parameters: PyTree) -> PyTree:
    """Round parameters to the rows' precision, so that they do not promote work on the rows."""
    return jax.tree.map(
        lambda leaf: leaf.astype(terms.cheap.dtype) if eqx.is_inexact_array(leaf) else leaf, parameters
    )
