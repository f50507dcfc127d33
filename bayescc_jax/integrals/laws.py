"""The distribution of each row's linear predictor, and the row's likelihood under it."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from bayescc_jax.imputation.atoms import Atoms
from bayescc_jax.integrals import chebyshev
from bayescc_jax.integrals.row_integrals import LARGEST_TABLE, normal_log_survival
from bayescc_jax.runtime.reductions import log_total, repeated, shifted_exp, sum_components


class Law(eqx.Module):
    """The distribution of eta for some rows, given what is known of them other than the outcome."""

    @abc.abstractmethod
    def typical_risk(self, expected: Float[Array, " rows"]) -> Float[Array, " rows"]:
        """A cheap, finite stand-in for E[exp(eta) | outcome]. It affects variance, never the mean.

        `expected` is roughly how many events each row is expected to have. Unlike a hazard, that stays the
        same when a constant is added to eta, as it is when a term far from zero changes its coefficient.
        """

    @abc.abstractmethod
    def log_likelihood(
        self, hazard: Float[Array, " rows"], event: Bool[Array, " rows"] | None, order: int
    ) -> Array:
        """log E[exp(event * eta - hazard * exp(eta))] for each row. `event` is None if no row is a case."""


class NormalLaw(Law):
    """One normal for each row."""

    mean: Float[Array, "*components rows"]
    variance: Float[Array, "*#rows"]

    @property
    def centre(self) -> Array:
        return self.mean

    def typical_risk(self, expected: Array) -> Array:
        return _exp(self.mean) * _exp(self.variance / 2)

    def log_likelihood(self, hazard: Array, event: Array | None, order: int) -> Array:
        x = hazard * _exp(self.mean)
        if event is None:
            return normal_log_survival(x, self.variance, order)
        # Weighting a normal by exp(eta) shifts its mean by its variance.
        survival = normal_log_survival(jnp.where(event, x * _exp(self.variance), x), self.variance, order)
        return jnp.where(event, self.mean + self.variance / 2, 0) + survival


class PointLaw(Law):
    """A known value for each row."""

    eta: Float[Array, "*components rows"]

    @property
    def centre(self) -> Array:
        return self.eta

    def typical_risk(self, expected: Array) -> Array:
        return _exp(self.eta)

    def log_likelihood(self, hazard: Array, event: Array | None, order: int) -> Array:
        return (0 if event is None else jnp.where(event, self.eta, 0)) - hazard * _exp(self.eta)


class MixtureLaw(Law):
    """A mixture of points or normals, whose weights sum to the density of the row's measured part."""

    log_weight: Float[Array, "#components #rows"]
    components: NormalLaw | PointLaw

    def typical_risk(self, expected: Array) -> Array:
        risk = self.components.typical_risk(expected)
        if len(risk) == 1:
            return risk[0]
        # E[exp(eta)] need not exist, as with a log-normal covariate, so each component is weighted by
        # a rough chance of surviving it.
        weight = shifted_exp(self.log_weight)[0]
        weight /= 1 + _per_unit_of_risk(expected, weight, self.components.centre) * risk
        return sum_components(weight * risk) / sum_components(weight)

    def log_likelihood(self, hazard: Array, event: Array | None, order: int) -> Array:
        hazard = repeated(hazard, len(self.components.centre))
        return log_total(self.log_weight + self.components.log_likelihood(hazard, event, order))


class StrandsLaw(Law):
    """A mixture of points, each of which gives a linear predictor to every strand of a person.

    Hazards, events and risks have a leading axis of strands.
    """

    log_weight: Float[Array, "#components #rows"]
    eta: Float[Array, "strands components rows"]

    def typical_risk(self, expected: Array) -> Array:
        risks = [_exp(each) for each in self.eta]
        weight = shifted_exp(self.log_weight)[0]
        by_strand = zip(expected, self.eta, risks, strict=True)
        weight /= 1 + sum(_per_unit_of_risk(each, weight, eta) * risk for each, eta, risk in by_strand)
        return jnp.stack([sum_components(weight * risk) for risk in risks]) / sum_components(weight)

    def log_likelihood(self, hazard: Array, event: Array | None, order: int) -> Array:
        terms = self.log_weight
        for strand, eta in enumerate(self.eta):
            terms += PointLaw(eta).log_likelihood(
                hazard[strand], None if event is None else event[strand], order
            )
        return log_total(terms)


class SharedAtomsLaw(Law):
    """A row's own offset, plus an effect drawn from atoms that its whole group shares."""

    offset: Float[Array, " rows"]
    group: Int[Array, " rows"]
    effect: Float[Array, " atoms"]
    weights: Float[Array, " atoms"]
    atoms: Atoms

    def typical_risk(self, expected: Array) -> Array:
        # Saturated, or one extreme atom's weight would set every row's risk.
        risk = _exp(self.effect)
        hazard = _per_unit_of_risk(expected.mean(), self.weights, self.effect)
        return self._expected(risk / (1 + hazard * risk))

    def log_likelihood(self, hazard: Array, event: Array | None, order: int) -> Array:
        atoms, risk = self.atoms, _exp(self.effect)
        # In units of the group's mean risk, so that one table suits every beta.
        relative = risk / atoms.own_group_sum(self.weights * risk)
        lowest = jax.ops.segment_min(jax.lax.stop_gradient(relative), atoms.group, atoms.groups)
        # A case draws its atom in proportion to the atom's risk.
        weights = [self.weights] if event is None else [self.weights, self.weights * relative]

        typical = self._expected(risk)
        nodes, argument = chebyshev.hazard_nodes(hazard * typical, min(order, LARGEST_TABLE))
        by_atom = jnp.exp(-(relative - lowest[atoms.group])[:, None] * nodes)
        # Per unit of hazard, so that a row's error shrinks with its hazard.
        table = [jnp.log(atoms.group_sums(w[:, None] * by_atom)) / nodes - lowest[:, None] for w in weights]
        column = self._group if event is None else self.group + atoms.groups * event
        joined = jnp.concatenate(table).T
        read = chebyshev.kept_negative(chebyshev.interpolate(joined, argument, column), joined)
        survival = hazard * typical * read
        return survival if event is None else survival + jnp.where(event, jnp.log(typical), 0)

    @property
    def _group(self) -> Array | int:
        return self.group if self.atoms.groups > 1 else 0

    def _expected(self, risk: Float[Array, " atoms"]) -> Float[Array, " rows"]:
        """Each row's own relative risk, times its group's mean of the atoms'."""
        mean = self.atoms.group_sums(self.weights * risk).astype(self.offset.dtype)
        return _exp(self.offset) * mean[self._group]


def _per_unit_of_risk(expected: Array, weight: Array, eta: Float[Array, "components *rows"]) -> Array:
    """The hazard at which the mean of eta would give so many events."""
    return expected * _exp(-sum_components(weight * eta) / sum_components(weight))


def _exp(eta: Array) -> Array:
    """Capped, since a far quadrature node must give a zero likelihood and not NaN."""
    return jnp.exp(jnp.minimum(eta, 200 if eta.dtype == jnp.float64 else 35))
