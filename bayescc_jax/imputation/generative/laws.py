"""The distribution of one site in every row, in forms that can be conditioned and integrated.

The last axis of every array runs over rows, and has length one where all rows agree. So selecting
rows is the same operation on every leaf.
"""

import abc
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp, ndtr
from jaxtyping import Array, Bool, Float

from bayescc_jax.imputation.base import Mixture
from bayescc_jax.imputation.generative.stretches import NO_CHANCE, Interval
from bayescc_jax.runtime.leaf import Leaf

FAR = 1e30
"""Stands in for infinity where that would spoil a gradient."""


class Measured(NamedTuple):
    """One column's measured values. Gaps hold a harmless stand-in, and `known` is None without gaps.

    `interval` bounds the values in the gaps, and is None if no row has a limit.
    """

    values: Float[Array, " rows"]
    known: Bool[Array, " rows"] | None = None
    interval: Interval | None = None

    def otherwise(self, in_gaps: Array | float, where_known: Array | float | None = None) -> Array:
        where_known = self.values if where_known is None else where_known
        return jnp.asarray(where_known) if self.known is None else jnp.where(self.known, where_known, in_gaps)


Knowledge = tuple[Measured | None, ...]
"""One entry for each of a site's columns: None if it is measured in none of the rows."""


NO_CUTS: Any = np.zeros(0)


class Need(eqx.Module):
    """What a mixture must provide for a column.

    Attributes:
        fixed: Points, with no loading, as for a column that the formula bends or a later site reads.
        cuts: Where a term jumps, ascending. Each stretch between them gets nodes of its own.
        read: Whether the formula reads it at all.
    """

    fixed: bool = eqx.field(static=True, default=False)
    cuts: Float[Leaf, " cuts"] = eqx.field(default_factory=lambda: NO_CUTS)
    read: bool = eqx.field(static=True, default=True)

    @property
    def stretches(self) -> int:
        return self.cuts.shape[-1] + 1


class Support(NamedTuple):
    """One column's bounds over all rows, and whether its values are whole numbers."""

    lower: Array | float
    upper: Array | float
    discrete: bool

    @classmethod
    def spanning(cls, lower: Array | float, upper: Array | float, discrete: bool) -> "Support":
        """From each row's own bounds."""
        return cls(jnp.min(jnp.asarray(lower)), jnp.max(jnp.asarray(upper)), discrete)


class SiteLaw(eqx.Module):
    """A site's distribution. The methods mirror `ImputationModel`'s, for this site's columns alone."""

    @property
    @abc.abstractmethod
    def noise_size(self) -> int: ...

    @abc.abstractmethod
    def log_density(self, values: tuple[Array, ...]) -> Float[Array, " rows"]: ...

    @abc.abstractmethod
    def impute(
        self, evidence: Knowledge, noise: Float[Array, "size rows"]
    ) -> tuple[tuple[Array, ...], Array]: ...

    @abc.abstractmethod
    def components(self, order: int, needs: tuple[Need, ...]) -> int:
        """At most this many, if every column that has limits is `fixed`."""

    @abc.abstractmethod
    def mixture(self, evidence: Knowledge, order: int, needs: tuple[Need, ...]) -> Mixture: ...

    @abc.abstractmethod
    def support(self) -> tuple[Support, ...]: ...


class Scalar(SiteLaw):
    """A law for one column, which in each row is measured, known to lie in an interval, or unknown."""

    @abc.abstractmethod
    def draw(self, noise: Float[Array, " rows"], interval: Interval | None) -> tuple[Array, Array]:
        """Values given that they lie in the interval, and its log probability."""

    @abc.abstractmethod
    def nodes(
        self, order: int, cuts: Float[Array, " cuts"], interval: Interval | None
    ) -> tuple[Float[Array, "nodes #rows"], Float[Array, "nodes #rows"]]:
        """Values, and log weights that sum to the interval's probability: exactly one, if it is None."""

    @property
    def noise_size(self) -> int:
        return 1

    def impute(self, evidence: Knowledge, noise: Array) -> tuple[tuple[Array, ...], Array]:
        (measured,) = evidence
        if measured is None:
            return (self.draw(noise[0], None)[0],), jnp.zeros(1)
        if measured.known is None:
            return (measured.values,), self.log_density((measured.values,))
        drawn, log_mass = self.draw(noise[0], measured.interval)
        in_gaps = 0.0 if measured.interval is None else jnp.where(measured.interval.is_bounded, log_mass, 0)
        return (measured.otherwise(drawn),), measured.otherwise(in_gaps, self.log_density((measured.values,)))

    def mixture(self, evidence: Knowledge, order: int, needs: tuple[Need, ...]) -> Mixture:
        (measured,) = evidence
        if measured is not None and measured.known is None:
            return Mixture(self.log_density((measured.values,))[None], (measured.values[None],), (None,))
        values, log_weight = self.nodes(order, needs[0].cuts, measured and measured.interval)
        if measured is not None:
            if measured.interval is not None:
                log_weight -= jnp.where(measured.interval.is_bounded, 0, logsumexp(log_weight, axis=0))
            share = self.log_density((measured.values,)) - math.log(len(values))
            values, log_weight = measured.otherwise(values), measured.otherwise(log_weight, share)
        return Mixture(log_weight, (values,), (None,))


class Finite(Scalar):
    """The whole numbers from `first` on, one for each logit."""

    logits: Float[Array, "levels #rows"]
    first: int = eqx.field(static=True, default=0)

    def log_density(self, values: tuple[Array, ...]) -> Array:
        levels, log_probability = self._levels()
        matches = levels == values[0]
        return jnp.where(matches.any(axis=0), jnp.where(matches, log_probability, 0).sum(axis=0), -jnp.inf)

    def draw(self, noise: Array, interval: Interval | None) -> tuple[Array, Array]:
        log_weight = self.nodes(0, NO_CUTS, interval)[1]
        return (self.first + choose(log_weight, noise)).astype(noise.dtype), logsumexp(log_weight, axis=0)

    def nodes(self, order: int, cuts: Array, interval: Interval | None) -> tuple[Array, Array]:
        levels, log_probability = self._levels()
        if interval is None:
            return levels, log_probability
        return levels, jnp.where(
            (interval.lower < levels) & (levels <= interval.upper), log_probability, NO_CHANCE
        )

    def _levels(self) -> tuple[Array, Array]:
        levels = jnp.asarray(self.first + np.arange(len(self.logits))[:, None], self.logits.dtype)
        if len(self.logits) != 2:
            return levels, jax.nn.log_softmax(self.logits, axis=0)
        log_odds = self.logits[1] - self.logits[0]
        shared = jnp.log1p(jnp.exp(-jnp.abs(log_odds)))  # Half the cost of log_softmax.
        return levels, (jnp.stack([-log_odds, log_odds]) - jnp.abs(log_odds)) / 2 - shared

    def components(self, order: int, needs: tuple[Need, ...]) -> int:
        return len(self.logits)

    def support(self) -> tuple[Support, ...]:
        return (Support(self.first, self.first + len(self.logits) - 1, True),)


class NonZero(Scalar):
    """A law given that its value is not zero: what lies over a hurdle."""

    base: Any
    discrete: bool = eqx.field(static=True)

    def log_density(self, values: tuple[Array, ...]) -> Array:
        is_zero = values[0] == 0
        # Any value in the support would do to keep the gradient finite.
        log_density = self.base.log_density(
            (jnp.where(is_zero, 1 if self.discrete else self._typical, values[0]),)
        )
        return jnp.where(is_zero, -jnp.inf, log_density - self._log_share)

    def draw(self, noise: Array, interval: Interval | None) -> tuple[Array, Array]:
        values, log_mass = self.base.draw(noise, self._within(interval))
        return values, log_mass - self._log_share

    def nodes(self, order: int, cuts: Array, interval: Interval | None) -> tuple[Array, Array]:
        values, log_weight = self.base.nodes(order, cuts, self._within(interval))
        return values, jax.nn.log_softmax(
            log_weight, axis=0
        ) if interval is None else log_weight - self._log_share

    def components(self, order: int, needs: tuple[Need, ...]) -> int:
        return self.base.components(order, needs)

    def support(self) -> tuple[Support, ...]:
        return self.base.support()

    def _within(self, interval: Interval | None) -> Interval | None:
        if not self.discrete:
            return interval
        lower, upper = interval or (jnp.zeros(1), jnp.full(1, jnp.inf))
        return Interval(jnp.maximum(lower, 0), upper)

    @property
    def _typical(self) -> Array:
        return jax.lax.stop_gradient(self.base.nodes(2, NO_CUTS, None)[0][1])

    @property
    def _log_share(self) -> Array | float:
        return jnp.log(-jnp.expm1(self.base.log_density((jnp.zeros(1),)))) if self.discrete else 0.0


def choose(log_weight: Float[Array, "choices #rows"], noise: Float[Array, " rows"]) -> Array:
    """The index of a choice made in proportion to its weight."""
    cumulative = jnp.cumsum(jnp.exp(log_weight[:-1] - logsumexp(log_weight, axis=0)), axis=0)
    return jnp.sum(ndtr(noise) > cumulative, axis=0)
