"""The Bayesian bootstrap, whose many weights stay in the noise."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from bayescc_jax.imputation.bootstrap import BootstrapModel
from bayescc_jax.imputation.gaussian_noise import central_exponential_noise, exponential, log_normal_density
from bayescc_jax.integrals.laws import Law, SharedAtomsLaw
from bayescc_jax.integrals.levels import Levels
from bayescc_jax.integrals.routes.base import Imputed, Laws, Noise, Route
from bayescc_jax.integrals.routes.general import in_precision_of, mixture_law
from bayescc_jax.integrals.terms import Terms
from bayescc_jax.runtime.leaf import Leaf

_TILT_STEPS = 3
_LOWEST_RATE = 0.1


class AtomsRoute(Route):
    """The integrated estimator draws the weights tilted towards their posterior at this beta.

    Unmeasured rows seldom fail, so they favour atoms of low risk. With n measured rows and N unmeasured
    survivors, the maximum likelihood weight of an atom is 1 / (n + N (1 - survival / mean survival)).
    Taking the rows' hazards to be Gamma(2) gives an atom's survival as (1 + mean hazard * risk / 2)^-2.

    Attributes:
        typical: The terms of an average incomplete row.
        unmeasured: How many incomplete rows each group has, or one if it has none.
        excess: For each group, expected minus observed events among those rows.
        levels: Where the tilt is not enough: the total weights of runs of atoms of similar risk, as
            coordinates of the position.
    """

    model: BootstrapModel
    terms: tuple[Terms, ...]
    rows: tuple[Int[Leaf, " rows"], ...]
    typical: Terms
    unmeasured: Float[Leaf, " groups"]
    excess: Float[Leaf, " groups"]
    levels: Levels | None = None

    @property
    def gamma_size(self) -> int:
        return self.model.parameter_size

    @property
    def position_size(self) -> int:
        return 0 if self.levels is None else self.levels.length.shape[-1]

    def central_noise(self) -> Noise:
        return {"gamma": central_exponential_noise(self.gamma_size)}

    def laws(self, beta: Array, position: Array, noise: Noise, order: int) -> Laws:
        effect, variates = self._effect(beta), exponential(noise["gamma"]).astype(beta.dtype)
        log_density = jnp.zeros((), beta.dtype)
        if self.levels is not None:
            variates, log_density = self.levels.apply(variates, position)
            log_density -= log_normal_density(position).sum()
        weights, log_ratio = self.model.tilted_weights(variates, self._rate(effect))

        def law(terms: Terms, group: Array) -> Law:
            if terms.is_additive:
                return SharedAtomsLaw(terms.cheap_part(beta), group, effect, weights, self.model)
            return mixture_law(beta, terms, in_precision_of(terms, self.model.mixture(weights, group, order)))

        return Laws(tuple(map(law, self.terms, self.rows)), log_density + log_ratio, weights)

    def impute(self, beta: Array, gamma_noise: Array, row_noise: Array) -> Imputed:
        (terms,), (group,) = self.terms, self.rows
        weights, log_ratio = self.model.parameters(gamma_noise)
        values, _ = self.model.impute(weights, group, row_noise.astype(weights.dtype))
        return Imputed(terms(beta, list(values)), jnp.zeros(1), log_ratio, weights)

    def parameters(self, key: PRNGKeyArray, beta: Array, gamma: Array) -> Array:
        return gamma / self.model.own_group_sum(gamma)

    def summarise_excess(self, excess: tuple[Array, ...]) -> Array:
        return jax.ops.segment_sum(jnp.concatenate(excess), jnp.concatenate(self.rows), self.model.groups)

    def runs(self, beta: np.ndarray, count: int) -> Levels:
        """Cut the measured rows into `count` runs, in order of group and then of risk at this beta."""
        atom = self.model.donor_atom[self.model.donor_atom < self.model.multiplicity.size]
        order = np.lexsort((np.asarray(self._effect(beta))[atom], self.model.atom_group[atom]))
        return Levels.of(np.argsort(order) * count // atom.size, count, self.gamma_size)

    def _effect(self, beta: Leaf) -> Float[Array, " atoms"]:
        effect = self.typical.expensive_part(beta, list(self.model.atoms))
        return jnp.broadcast_to(effect, self.model.multiplicity.shape)

    def _rate(self, effect: Float[Array, " atoms"]) -> Float[Array, " atoms"]:
        """A fixed point for the weights, and for the mean hazard that gives each group its excess."""
        model, risk = self.model, jnp.exp(effect)
        share = (self.excess / model.group_sums(model.multiplicity))[model.atom_group]
        events_per_row = (jnp.abs(self.excess) / self.unmeasured)[model.atom_group]

        def step(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            rate, root_survival = carry

            def mean(values: Array) -> Array:
                weights = model.multiplicity / rate
                return model.own_group_sum(weights * values) / model.own_group_sum(weights)

            hazard = events_per_row * mean(root_survival**2) / mean(risk * root_survival**3)
            root_survival = 1 / (1 + hazard * risk / 2)
            failure = risk * root_survival * (1 + root_survival) / 2  # Per unit of hazard.
            rate = 1 + share * (failure - mean(failure)) / mean(risk * root_survival**3)
            return jnp.maximum(rate, _LOWEST_RATE), root_survival

        return jax.lax.fori_loop(0, _TILT_STEPS, step, (jnp.ones_like(risk),) * 2)[0]
