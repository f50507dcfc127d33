"""The Bayesian bootstrap, whose many weights stay in the noise."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.imputation.atoms import Atoms
from bayescc_jax.imputation.base import ImputationModel
from bayescc_jax.imputation.gaussian_noise import central_exponential_noise, exponential, log_normal_density
from bayescc_jax.integrals.laws import Law, SharedAtomsLaw
from bayescc_jax.integrals.mixtures import in_precision_of, mixture_law
from bayescc_jax.integrals.routes.base import Imputed, Laws, Noise, Route
from bayescc_jax.integrals.run_totals import RunTotals
from bayescc_jax.integrals.terms import Terms
from bayescc_jax.runtime.leaf import Leaf

_TILT_STEPS = 3
_LOWEST_RATE = 0.1
_DONORS_PER_RUN, _MOST_RUNS = 12, 40


class AtomsRoute(Route):
    """The integrated estimator draws the weights tilted towards their posterior at this beta.

    Unmeasured rows seldom fail, so they favour atoms of low risk. With n measured rows and N unmeasured
    survivors, the maximum likelihood weight of an atom is 1 / (n + N (1 - survival / mean survival)).
    Taking the rows' hazards to be Gamma(2) gives an atom's survival as (1 + mean hazard * risk / 2)^-2.

    Attributes:
        typical: The terms of an average incomplete row.
        unmeasured: How many incomplete rows each group has, or one if it has none.
        excess: For each group, expected minus observed events among those rows.
        totals: Where the tilt is not enough: the total weights of runs of atoms of similar risk, as
            coordinates of the position.
    """

    model: ImputationModel
    terms: tuple[Terms, ...]
    rows: tuple[Int[Leaf, " rows"], ...]
    typical: Terms
    unmeasured: Float[Leaf, " groups"]
    excess: Float[Leaf, " groups"]
    totals: RunTotals | None = None

    @classmethod
    def of(
        cls, model: ImputationModel, cohort: Cohort, some: Terms, terms: tuple, rows: tuple
    ) -> "AtomsRoute":
        """`some` holds the terms of rows whose average is typical."""
        atoms, measurements = model.as_atoms(), cohort.measurements
        assert atoms is not None
        by_row = (some.cheap, some.multipliers, some.inputs)
        cheap, multipliers, inputs = jax.tree.map(lambda leaf: leaf.mean(axis=-1, keepdims=True), by_row)
        typical = replace(some, cheap=cheap, multipliers=multipliers, inputs=inputs)
        groups = model.select(measurements, np.flatnonzero(~measurements.complete))
        unmeasured = np.maximum(np.bincount(groups, minlength=atoms.groups), 1.0)
        return cls(model, terms, rows, typical, unmeasured, np.zeros(atoms.groups))

    @property
    def gamma_size(self) -> int:
        return self.model.parameter_size

    @property
    def position_size(self) -> int:
        return 0 if self.totals is None else self.totals.length.shape[-1]

    def central_noise(self) -> Noise:
        return {"gamma": central_exponential_noise(self.gamma_size)}

    def laws(self, beta: Array, position: Array, noise: Noise, order: int) -> Laws:
        effect, variates = self._effect(beta), exponential(noise["gamma"]).astype(beta.dtype)
        log_density = jnp.zeros((), beta.dtype)
        if self.totals is not None:
            variates, log_density = self.totals.apply(variates, position)
            log_density -= log_normal_density(position).sum()
        weights, log_ratio = self._atoms.tilted_weights(variates, self._rate(effect))

        def law(terms: Terms, group: Array) -> Law:
            if terms.is_additive:
                return SharedAtomsLaw(terms.cheap_part(beta), group, effect, weights, self._atoms)
            mixture = in_precision_of(terms, self.model.mixture(weights, group, order))
            return mixture_law(beta, terms, mixture, order)

        return Laws(tuple(map(law, self.terms, self.rows)), log_density + log_ratio, weights)

    def impute(self, beta: Array, gamma_noise: Array, row_noise: Array) -> Imputed:
        (terms,), (group,) = self.terms, self.rows
        weights, log_ratio = self.model.parameters(gamma_noise)
        values, _ = self.model.impute(weights, group, row_noise.astype(weights.dtype))
        return Imputed(terms.of_draw(beta, values), jnp.zeros(1), log_ratio, weights)

    def parameters(self, key: PRNGKeyArray, beta: Array, gamma: Array) -> Array:
        return gamma / self._atoms.own_group_sum(gamma)

    def components(self, order: int) -> int | None:
        return 1 if self.terms[0].is_additive else self.model.components(order)

    @property
    def tuning(self) -> Array:
        return self.excess

    def tuning_from(self, excess: tuple[Array, ...]) -> Array:
        return jax.ops.segment_sum(jnp.concatenate(excess), jnp.concatenate(self.rows), self._atoms.groups)

    def retuned(self, tuning: Array) -> "AtomsRoute":
        return replace(self, excess=tuning)

    def with_totals(self, beta: np.ndarray, donors: int) -> "AtomsRoute":
        """Cut the donors into runs, in order of group and then of risk at this beta."""
        atoms, count = self._atoms, int(np.clip(donors // _DONORS_PER_RUN, 1, _MOST_RUNS))
        atom = atoms.donor_atom[atoms.donor_atom < atoms.multiplicity.size]
        order = np.lexsort((np.asarray(self._effect(beta))[atom], atoms.group[atom]))
        return replace(
            self, totals=RunTotals.of(np.argsort(order) * count // atom.size, count, self.gamma_size)
        )

    @property
    def _atoms(self) -> Atoms:
        atoms = self.model.as_atoms()
        assert atoms is not None
        return atoms

    def _effect(self, beta: Leaf) -> Float[Array, " atoms"]:
        effect = self.typical.expensive_part(beta, list(self._atoms.values))
        return jnp.broadcast_to(effect, self._atoms.multiplicity.shape)

    def _rate(self, effect: Float[Array, " atoms"]) -> Float[Array, " atoms"]:
        """A fixed point for the weights, and for the mean hazard that gives each group its excess."""
        atoms, risk = self._atoms, jnp.exp(effect)
        share = (self.excess / atoms.group_sums(atoms.multiplicity))[atoms.group]
        events_per_row = (jnp.abs(self.excess) / self.unmeasured)[atoms.group]

        def step(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            rate, root_survival = carry

            def mean(values: Array) -> Array:
                weights = atoms.multiplicity / rate
                return atoms.own_group_sum(weights * values) / atoms.own_group_sum(weights)

            hazard = events_per_row * mean(root_survival**2) / mean(risk * root_survival**3)
            root_survival = 1 / (1 + hazard * risk / 2)
            failure = risk * root_survival * (1 + root_survival) / 2  # Per unit of hazard.
            rate = 1 + share * (failure - mean(failure)) / mean(risk * root_survival**3)
            return jnp.maximum(rate, _LOWEST_RATE), root_survival

        return jax.lax.fori_loop(0, _TILT_STEPS, step, (jnp.ones_like(risk),) * 2)[0]
