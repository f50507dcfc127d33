"""Any imputation model, any terms, any pattern of gaps."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from bayescc_jax.imputation.base import ImputationModel, Mixture
from bayescc_jax.imputation.gaussian_noise import heavier_tails
from bayescc_jax.integrals.mixtures import in_precision_of, mixture_law, nodes_over_strands
from bayescc_jax.integrals.routes.base import FIRST_ORDER, LAST_ORDER, Imputed, Laws, Noise, Route
from bayescc_jax.integrals.terms import Terms

_NORMALS_PER_BLOCK = 100_000
_MOST_COMPONENTS = 1024
_MOST_WORTH_SUMMING = 256  # Beyond it, draws within rows are many times faster, if they are smooth.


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

    @property
    def is_deterministic_in_rows(self) -> bool:
        return not self.sampled

    def components(self, order: int) -> int | None:
        count, terms = self.model.components(order), self.terms[0]
        if count is None or not terms.has_strands or self.model.is_enumerated:
            return count
        return count * nodes_over_strands(order, min(terms.cheap.shape[-3], self.model.normal_columns))

    @property
    def first_order(self) -> int:
        # Quadrature converges slowly across a spline's knots, and each order that is tried is compiled.
        is_one_spline = (
            self.has_quadrature
            and self.terms[0].has_kinks
            and self.model.components(FIRST_ORDER) == FIRST_ORDER
        )
        return FIRST_ORDER * (1 + is_one_spline)

    def prefers_draws(self, order: int) -> bool:
        count = self.components(order)
        if count is None or (self.has_quadrature and order > LAST_ORDER):
            return True
        return count > (_MOST_WORTH_SUMMING if self.model.has_smooth_draws else _MOST_COMPONENTS)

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
            blocks.append(mixture_law(beta, terms, mixture, order))
        return Laws(tuple(blocks), log_ratio, position)

    def impute(self, beta: Array, gamma_noise: Array, row_noise: Array) -> Imputed:
        (terms,), (rows,) = self.terms, self.rows
        gamma, log_stretch = heavier_tails(gamma_noise) if self.model.approximate else (gamma_noise, 0.0)
        parameters, log_ratio = self.model.parameters(gamma)
        rounded = in_precision_of(terms, parameters)
        values, log_weight = self.model.impute(rounded, rows, row_noise.astype(terms.cheap.dtype))
        return Imputed(terms.of_draw(beta, values), log_weight, log_ratio + log_stretch, gamma)

    def parameters(self, key: PRNGKeyArray, beta: Array, gamma: Array) -> PyTree:
        return self.model.parameters(gamma)[0]

    def _sampled_mixture(self, parameters: PyTree, rows: PyTree, noise: Array) -> Mixture:
        paired = jnp.concatenate([noise, -noise])
        values, log_weight = jax.vmap(
            lambda each: self.model.impute(parameters, rows, each), out_axes=(1, 0)
        )(paired)
        return Mixture(log_weight - math.log(len(paired)), tuple(values), (None,) * len(values))
