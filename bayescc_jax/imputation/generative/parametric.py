"""Laws that follow one of numpyro's scalar families."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import logsumexp, ndtr
from jaxtyping import Array
from scipy.stats import beta

from bayescc_jax.imputation.gaussian_noise import normal_nodes
from bayescc_jax.imputation.generative import quantiles
from bayescc_jax.imputation.generative.exclusive import numpyro_alone
from bayescc_jax.imputation.generative.laws import NO_CUTS, Need, Scalar, Support
from bayescc_jax.imputation.generative.stretches import (
    NO_CHANCE,
    REACH,
    Interval,
    edges_of,
    held_within,
    in_noise,
    inverse_of,
    nodes_between,
)
from bayescc_jax.imputation.generative.supports import bounds

_ORDER_FOR_COUNT_MASS = 64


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

    def draw(self, noise: Array, interval: Interval | None) -> tuple[Array, Array]:
        law = self.family.build()
        if interval is None:
            return self._if_valid(quantiles.from_noise(law, noise)), jnp.zeros(1)
        direction = _direction(law)

        def rising(noise: Array) -> Array:
            return quantiles.from_noise(law, direction * noise)

        held, log_mass = held_within(noise, *_edges_in_noise(rising, NO_CUTS, interval))
        return self._if_valid(jnp.clip(rising(held), *interval)), log_mass

    def nodes(self, order: int, cuts: Array, interval: Interval | None) -> tuple[Array, Array]:
        law = self.family.build()
        if interval is None and not len(cuts):
            nodes, log_weight = map(jnp.asarray, normal_nodes(order))
        else:
            direction = _direction(law)
            edges = _edges_in_noise(lambda n: quantiles.from_nodes(law, direction * n)[0], cuts, interval)
            nodes, log_weight = nodes_between(edges, order)
            nodes *= direction
        values, log_ratio = quantiles.from_nodes(law, nodes)
        if log_ratio is not None:
            log_weight += log_ratio
            log_weight = jax.nn.log_softmax(log_weight, axis=0) if interval is None else log_weight
        return self._if_valid(values), log_weight

    def components(self, order: int, needs: tuple[Need, ...]) -> int:
        return order * needs[0].stretches


def _direction(law: dist.Distribution) -> Array:
    """Minus one where a transform makes values fall as noise rises."""
    below, above = jax.lax.stop_gradient(quantiles.from_nodes(law, jnp.array([[-1.0], [1.0]]))[0])
    return jnp.where(below > above, -1.0, 1.0)


def _edges_in_noise(rising: Callable[[Array], Array], cuts: Array, interval: Interval | None) -> Array:
    edges = edges_of(cuts, interval)
    if interval is not None:
        return in_noise(edges, inverse_of(rising))
    return jnp.pad(
        inverse_of(rising)(edges[1:-1]), ((1, 1), (0, 0)), constant_values=((-REACH, REACH), (0, 0))
    )


class Counts(_Parametric):
    """A distribution on all the whole numbers."""

    def draw(self, noise: Array, interval: Interval | None) -> tuple[Array, Array]:
        law = self.family.build()
        if interval is None:
            return self._if_valid(quantiles.count_at(law, ndtr(noise))), jnp.zeros(1)
        lower, upper = jnp.floor(interval.lower), jnp.floor(interval.upper)
        fixed = jax.lax.stop_gradient(law)
        with numpyro_alone():
            start, end = (
                jnp.where(jnp.isinf(each) | (each < 0), each >= 0, fixed.cdf(jnp.clip(each, 0, 1e9)))
                for each in (lower, upper)
            )
        values = jnp.clip(quantiles.count_at(law, start + (end - start) * ndtr(noise)), lower + 1, upper)
        # Not from the distribution function, which has no derivative in a negative binomial's shape.
        log_mass = logsumexp(self.nodes(_ORDER_FOR_COUNT_MASS, NO_CUTS, interval)[1], axis=0)
        return self._if_valid(values), log_mass

    def nodes(self, order: int, cuts: Array, interval: Interval | None) -> tuple[Array, Array]:
        """A window around the mean, count by count if there are nodes enough."""
        law, size = self.family.build(), 2 * order
        first, last = quantiles.count_range(law, 2.5 + math.log2(order) / 2)
        if interval is None and not len(cuts):
            values, width = _whole_window(first, last, size)
        else:
            if interval is not None:  # A limit may lie outside the window.
                half = jnp.ceil((last - first) / 2)
                first = jnp.maximum(jnp.minimum(first, jnp.floor(interval.upper) - half), 0)
                last = jnp.maximum(last, jnp.floor(interval.lower) + half)
            edges = jnp.clip(jnp.floor(edges_of(cuts, interval)), first - 1, last)[:, None]
            values, width = (
                each.reshape(-1, each.shape[-1]) for each in _stretch(edges[:-1] + 1, edges[1:], size)
            )
        with numpyro_alone():  # These densities are smooth between the whole numbers.
            log_weight = jnp.where(width > 0, law.log_prob(values) + jnp.log(width), NO_CHANCE)
        return self._if_valid(values), jax.nn.log_softmax(
            log_weight, axis=0
        ) if interval is None else log_weight

    def components(self, order: int, needs: tuple[Need, ...]) -> int:
        return 2 * order * needs[0].stretches


def _whole_window(first: Array, last: Array, size: int) -> tuple[Array, Array]:
    """Nodes for a sum that dies away before `last`, and how many counts each stands for.

    A wide window that starts at zero keeps its first counts and then stretches smoothly, as a skewed
    distribution needs. One that starts further up has a node in the middle of each block of counts.
    """
    index, excess = np.arange(size)[:, None], jnp.maximum(last - first + 1 - size, 0)
    half_block = jnp.ceil(excess / size / 2)
    span = size - 1 - size // 8
    progress = np.maximum(index - size // 8, 0) / span
    values = jnp.where(
        first > 0, first + half_block + (2 * half_block + 1) * index, index + excess * progress**5
    )
    return values, jnp.where(first > 0, 1, 1 + 5 * excess * progress**4 / span)


def _stretch(first: Array, last: Array, size: int) -> tuple[Array, Array]:
    """The same for a sum that stops short: count by count at both ends, and smoothly stretched between."""
    index, excess = np.arange(size)[:, None], jnp.maximum(last - first + 1 - size, 0)
    span = size - 1 - 2 * (size // 16)
    progress = np.clip((index - size // 16) / span, 0, 1)
    values = first + index + excess * beta.cdf(progress, 7, 4)
    width = 1 + excess * beta.pdf(progress, 7, 4) / span
    is_used = index <= last - first
    return jnp.where(is_used, values, jnp.maximum(last, 0)), jnp.where(is_used, width, 0)
