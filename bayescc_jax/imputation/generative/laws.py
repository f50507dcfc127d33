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
import numpyro.distributions as dist
from jax.scipy.special import logsumexp, ndtr
from jaxtyping import Array, Bool, Float

from bayescc_jax.imputation.base import Mixture
from bayescc_jax.imputation.gaussian_noise import normal_nodes
from bayescc_jax.imputation.generative import quantiles
from bayescc_jax.imputation.generative.exclusive import numpyro_alone
from bayescc_jax.imputation.generative.supports import bounds

FAR = 1e30
"""Stands in for infinity where that would spoil a gradient."""


class Measured(NamedTuple):
    """One column's measured values. Gaps hold a harmless stand-in, and `known` is None without gaps."""

    values: Float[Array, " rows"]
    known: Bool[Array, " rows"] | None = None

    def otherwise(self, in_gaps: Array | float, where_known: Array | float | None = None) -> Array:
        where_known = self.values if where_known is None else where_known
        return jnp.asarray(where_known) if self.known is None else jnp.where(self.known, where_known, in_gaps)


Knowledge = tuple[Measured | None, ...]
"""One entry for each of a site's columns: None if it is measured in none of the rows."""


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
    def components(self, order: int, fixed: tuple[bool, ...]) -> int:
        """At most this many. Columns marked `fixed` get no loading."""

    @abc.abstractmethod
    def mixture(self, evidence: Knowledge, order: int, fixed: tuple[bool, ...]) -> Mixture: ...

    @abc.abstractmethod
    def support(self) -> tuple[Support, ...]: ...


class Scalar(SiteLaw):
    """A law for one column, which in each row is either measured or not."""

    @abc.abstractmethod
    def from_noise(self, noise: Float[Array, " rows"]) -> Float[Array, " rows"]: ...

    @abc.abstractmethod
    def nodes(self, order: int) -> tuple[Float[Array, "nodes #rows"], Float[Array, "nodes #rows"]]:
        """Values, and their normalised log weights."""

    @property
    def noise_size(self) -> int:
        return 1

    def impute(self, evidence: Knowledge, noise: Array) -> tuple[tuple[Array, ...], Array]:
        (measured,) = evidence
        if measured is None:
            return (self.from_noise(noise[0]),), jnp.zeros(1)
        drawn = 0.0 if measured.known is None else self.from_noise(noise[0])
        return (measured.otherwise(drawn),), measured.otherwise(0.0, self.log_density((measured.values,)))

    def mixture(self, evidence: Knowledge, order: int, fixed: tuple[bool, ...]) -> Mixture:
        (measured,) = evidence
        if measured is not None and measured.known is None:
            return Mixture(self.log_density((measured.values,))[None], (measured.values[None],), (None,))
        values, log_weight = self.nodes(order)
        if measured is not None:
            share = self.log_density((measured.values,)) - math.log(len(values))
            values, log_weight = measured.otherwise(values), measured.otherwise(log_weight, share)
        return Mixture(log_weight, (values,), (None,))


class Finite(Scalar):
    """The whole numbers from `first` on, one for each logit."""

    logits: Float[Array, "levels #rows"]
    first: int = eqx.field(static=True, default=0)

    def log_density(self, values: tuple[Array, ...]) -> Array:
        levels, log_probability = self.nodes(0)
        matches = levels == values[0]
        return jnp.where(matches.any(axis=0), jnp.where(matches, log_probability, 0).sum(axis=0), -jnp.inf)

    def from_noise(self, noise: Array) -> Array:
        return (self.first + choose(self.nodes(0)[1], noise)).astype(noise.dtype)

    def nodes(self, order: int) -> tuple[Array, Array]:
        levels = jnp.asarray(self.first + np.arange(len(self.logits))[:, None], self.logits.dtype)
        if len(self.logits) != 2:
            return levels, jax.nn.log_softmax(self.logits, axis=0)
        log_odds = self.logits[1] - self.logits[0]
        shared = jnp.log1p(jnp.exp(-jnp.abs(log_odds)))  # Half the cost of log_softmax.
        return levels, (jnp.stack([-log_odds, log_odds]) - jnp.abs(log_odds)) / 2 - shared

    def components(self, order: int, fixed: tuple[bool, ...]) -> int:
        return len(self.logits)

    def support(self) -> tuple[Support, ...]:
        return (Support(self.first, self.first + len(self.logits) - 1, True),)


class Family(eqx.Module):
    """A numpyro distribution as its constructor's arguments, which unlike it carry no batch shape."""

    kind: type = eqx.field(static=True)
    arguments: dict[str, Any]

    def build(self) -> dist.Distribution:
        built = {
            name: each.build() if isinstance(each, Family) else each for name, each in self.arguments.items()
        }
        with numpyro_alone():
            return self.kind(**built)

    def valid(self) -> Array | bool:
        """Whether the arguments are allowed. Densities return finite nonsense for some that are not."""
        valid: Any = True
        for name, argument in self.arguments.items():
            constraint = self.kind.arg_constraints.get(name)  # type: ignore[attr-defined]
            if isinstance(argument, Family):
                valid &= argument.valid()
            elif constraint is not None and not dist.constraints.is_dependent(constraint):
                valid &= constraint(argument)
        return valid


class _Parametric(Scalar):
    family: Family

    def log_density(self, values: tuple[Array, ...]) -> Array:
        law, value = self.family.build(), jnp.asarray(values[0])
        lower, upper = bounds(law)
        inside = law.support(value) & (lower <= value) & (value <= upper)  # type: ignore[misc]
        with numpyro_alone():
            return self._if_valid(jnp.where(inside, law.log_prob(value), -jnp.inf))

    def support(self) -> tuple[Support, ...]:
        law = self.family.build()
        return (Support.spanning(*bounds(law), law.support.is_discrete),)  # type: ignore[union-attr]

    def _if_valid(self, values: Array) -> Array:
        return jnp.where(self.family.valid(), values, jnp.nan)


class Continuous(_Parametric):
    """A distribution with a quantile function."""

    def from_noise(self, noise: Array) -> Array:
        return self._if_valid(quantiles.from_noise(self.family.build(), noise))

    def nodes(self, order: int) -> tuple[Array, Array]:
        nodes, log_weight = map(jnp.asarray, normal_nodes(order))
        values, log_ratio = quantiles.from_nodes(self.family.build(), nodes)
        if log_ratio is not None:
            log_weight = jax.nn.log_softmax(log_weight + log_ratio, axis=0)
        return self._if_valid(values), log_weight

    def components(self, order: int, fixed: tuple[bool, ...]) -> int:
        return order


class Counts(_Parametric):
    """A distribution on all the whole numbers."""

    def from_noise(self, noise: Array) -> Array:
        return self._if_valid(quantiles.count_from_noise(self.family.build(), noise))

    def nodes(self, order: int) -> tuple[Array, Array]:
        """A window around the mean, count by count if there are nodes enough.

        A wider one that starts at zero keeps its first counts and then stretches smoothly, as a skewed
        distribution needs. One that starts further up has a node in the middle of each block of counts.
        """
        law, size = self.family.build(), self.components(order, (True,))
        first, last = quantiles.count_range(law, 2.5 + math.log2(order) / 2)
        index, excess = np.arange(size)[:, None], jnp.maximum(last - first + 1 - size, 0)
        half_block = jnp.ceil(excess / size / 2)
        span = size - 1 - size // 8
        progress = np.maximum(index - size // 8, 0) / span
        values = jnp.where(
            first > 0, first + half_block + (2 * half_block + 1) * index, index + excess * progress**5
        )
        width = jnp.where(first > 0, 1, 1 + 5 * excess * progress**4 / span)
        with numpyro_alone():  # These densities are smooth between the whole numbers.
            log_weight = law.log_prob(values) + jnp.log(width)
        return self._if_valid(values), jax.nn.log_softmax(log_weight, axis=0)

    def components(self, order: int, fixed: tuple[bool, ...]) -> int:
        return 2 * order


def choose(log_weight: Float[Array, "choices #rows"], noise: Float[Array, " rows"]) -> Array:
    """The index of a choice made in proportion to its weight."""
    cumulative = jnp.cumsum(jnp.exp(log_weight[:-1] - logsumexp(log_weight, axis=0)), axis=0)
    return jnp.sum(ndtr(noise) > cumulative, axis=0)
