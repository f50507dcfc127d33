"""Where a numpyro distribution has its mass, which is not always what its `support` says.

A `TransformedDistribution` reports its last transform's codomain, so a rescaled beta claims the whole
line. A truncation at infinity reports an interval, onto which `biject_to` gives only infinities.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import ArrayLike
from numpyro.distributions import constraints
from numpyro.distributions.transforms import ComposeTransform, Transform

CENSORED = (dist.LeftCensoredDistribution, dist.RightCensoredDistribution)


def unwrap(distribution: dist.Distribution) -> Any:
    """Drop the wrappers that change only how shapes are counted."""
    while isinstance(distribution, dist.ExpandedDistribution | dist.Independent):
        distribution = distribution.base_dist
    return distribution


def censoring_of(distribution: dist.Distribution) -> tuple[dist.Distribution, list[Any]]:
    """The distribution of the true values, and the wrappers that censor it."""
    wrappers = []
    while isinstance(law := unwrap(distribution), CENSORED):
        wrappers.append(law)
        distribution = law.base_dist
    return distribution, wrappers


def elementwise(constraint: Any) -> Any:
    """A constraint without its grouping into events."""
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    return constraint


def fills_interval(distribution: dist.Distribution) -> bool:
    """Whether each element has a density on an interval, whatever the others are."""
    support = elementwise(distribution.support)
    is_bounded = hasattr(support, "lower_bound") or hasattr(support, "upper_bound")
    is_point = isinstance(unwrap(distribution), dist.Delta)  # Its support claims the whole line.
    return (is_bounded or support == constraints.real) and not (support.is_discrete or is_point)


def _declared_bounds(constraint: Any) -> tuple[Any, Any]:
    constraint = elementwise(constraint)
    return getattr(constraint, "lower_bound", -math.inf), getattr(constraint, "upper_bound", math.inf)


def bounds(distribution: dist.Distribution) -> tuple[Any, Any]:
    """The least and greatest value of each element."""
    law = unwrap(distribution)
    if type(law) is not dist.TransformedDistribution or any(t.domain.event_dim for t in law.transforms):
        return _declared_bounds(law.support)
    first, second = (
        ComposeTransform(law.transforms)(jnp.asarray(end, float)) for end in bounds(law.base_dist)
    )
    return jnp.minimum(first, second), jnp.maximum(first, second)


def finite_or_none(bound: Any) -> Any:
    """None for a bound that is known to be infinite throughout."""
    return None if not isinstance(bound, jax.core.Tracer) and np.isinf(bound).all() else bound


def onto_interval(lower: ArrayLike | None, upper: ArrayLike | None) -> Transform:
    """A bijection from the real line. None leaves that end open."""
    if lower is None:
        return dist.biject_to(constraints.real if upper is None else constraints.less_than(upper))
    return dist.biject_to(
        constraints.greater_than(lower) if upper is None else constraints.interval(lower, upper)
    )


def onto_support(distribution: dist.Distribution) -> Transform:
    """A bijection from unconstrained numbers to the distribution's values."""
    law = unwrap(distribution)
    if type(law) is dist.TransformedDistribution:
        return ComposeTransform([onto_support(law.base_dist), *law.transforms])
    if isinstance(law.support, constraints.interval):
        return onto_interval(*map(finite_or_none, _declared_bounds(law.support)))
    return dist.biject_to(law.support)
