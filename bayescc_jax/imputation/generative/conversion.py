"""From a numpyro distribution over rows to a `SiteLaw`."""

import inspect
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array

from bayescc_jax.imputation.generative.composite import Blend, Mapped, Product
from bayescc_jax.imputation.generative.gaussian import Gaussian
from bayescc_jax.imputation.generative.laws import FAR, Finite, NonZero, SiteLaw
from bayescc_jax.imputation.generative.parametric import Continuous, Counts, Family
from bayescc_jax.imputation.generative.quantiles import has_quantile
from bayescc_jax.imputation.generative.supports import CENSORED, unwrap

Index = tuple[int, ...]
"""A position along the batch axes that follow the rows: a column, a mixture's component, or both."""


class UnsupportedError(Exception):
    """Completes the sentence "The site 'x' ..."."""


def as_law(distribution: dist.Distribution, width: int | None, index: Index = ()) -> SiteLaw:
    """Convert a distribution of shape (rows,), or of shape (rows, width)."""
    law = unwrap(distribution)
    _check_density_is_the_familys(law)
    if law.event_dim > (width is not None):
        raise UnsupportedError(
            f"draws all its rows jointly from a {type(law).__name__}, so rows depend on each other. Give "
            "each row its own distribution, and let rows share parameters such as random effects."
        )
    if width is not None and law.event_dim == 0:
        return Product(tuple(as_law(law, None, (*index, column)) for column in range(width)))
    match law:
        case dist.Normal():
            return Gaussian(_pick(law.loc, index)[None], _pick(law.scale, index)[None, None])
        case dist.MultivariateNormal() | dist.LowRankMultivariateNormal():
            mean = _pick(law.loc, index, 1)
            return Gaussian(
                jnp.broadcast_to(mean, (width or 1, mean.shape[-1])), _pick(law.scale_tril, index, 2)
            )
        case dist.MixtureSameFamily():
            parts = [as_law(law.component_distribution, width, (*index, k)) for k in range(law.mixture_size)]
            return _blend(law, parts, index)
        case dist.MixtureGeneral():
            return _blend(law, [as_law(part, width, index) for part in law.component_distributions], index)
        case dist.ZeroInflatedProbs():
            zero = Finite(jnp.zeros((1, 1)))
            return Blend(_binary_logits(_pick(law.gate, index)), (as_law(law.base_dist, None, index), zero))
        case dist.HurdleProbs():
            base = unwrap(law.base_dist)
            discrete = base.support.is_discrete
            over = NonZero(
                _discrete(base, index) if discrete else Continuous(_continuous(base, index)), discrete
            )
            return Blend(_binary_logits(_pick(law.gate, index)), (over, Finite(jnp.zeros((1, 1)))))
        case _ if isinstance(law, CENSORED) and width is None:
            # An observed site, of which only the density is used. An expensive column has lost this wrapper.
            return Continuous(_family(law, index))
        case dist.TransformedDistribution(transforms=[transform]) if width and _is_plain(transform):
            return Mapped(as_law(law.base_dist, width, index), transform)
        case _ if width is None and law.support is not None:
            return _discrete(law, index) if law.support.is_discrete else Continuous(_continuous(law, index))
    raise _unsupported(law)


def _check_density_is_the_familys(law: dist.Distribution) -> None:
    """Laws are chosen by family, so they would not follow a density that a wrapper or subclass changes."""
    if isinstance(law, dist.MaskedDistribution):
        raise UnsupportedError("is masked, so it is not a distribution for each row. Leave out the mask.")
    for family in type(law).__mro__[1:]:
        is_built_in = family.__module__.startswith("numpyro.") and family is not dist.Distribution
        if is_built_in and not type(law).log_prob.__module__.startswith("numpyro."):
            raise UnsupportedError(
                f"has a subclass of {family.__name__} with a density of its own. Derive it from "
                "dist.Distribution, and give it an `icdf`."
            )


def _blend(mixture: Any, parts: list[SiteLaw], index: Index) -> Blend:
    if len({each.discrete for part in parts for each in part.support()}) > 1:
        raise UnsupportedError("mixes discrete and continuous distributions, which have no common density.")
    return Blend(_discrete(mixture.mixing_distribution, index).logits, tuple(parts))


def _discrete(law: Any, index: Index) -> Any:
    match law:
        case dist.BernoulliLogits():
            logits = _pick(law.logits, index)
            return Finite(jnp.stack([jnp.zeros_like(logits), logits]))
        case dist.BernoulliProbs():
            return Finite(_binary_logits(_pick(law.probs, index)))
        case dist.CategoricalLogits():
            return Finite(jnp.maximum(_pick(law.logits, index, 1), -1e4))
        case dist.CategoricalProbs():
            return Finite(_logits(_pick(law.probs, index, 1)))
        case dist.GeometricProbs() | dist.GeometricLogits():
            probs = _pick(law.probs, index)
            return Counts(
                Family(dist.GammaPoisson, {"concentration": np.ones(1), "rate": probs / (1 - probs)})
            )
        case _ if law.has_enumerate_support:
            first, last = (
                int(np.asarray(law.support.lower_bound).min()),
                int(np.asarray(law.support.upper_bound).max()),
            )
            levels, by_row = jnp.arange(first, last + 1)[:, None], _family(law, index).build()
            possible = by_row.support(levels)  # type: ignore[misc]
            log_probability = by_row.log_prob(jnp.where(possible, levels, first))
            return Finite(jnp.where(possible, log_probability, -1e4), first)
        case dist.Poisson() | dist.GammaPoisson():
            return Counts(_family(law, index))
    raise _unsupported(law)


def _continuous(law: Any, index: Index) -> Family:
    _check_density_is_the_familys(law)
    if not has_quantile(type(law)) or law.support.is_discrete:
        raise _unsupported(law)
    return _family(law, index)


def _family(law: Any, index: Index) -> Family:
    arguments: dict[str, Any] = {}
    for name, parameter in inspect.signature(type(law)).parameters.items():
        if parameter.kind is parameter.KEYWORD_ONLY:
            continue
        argument = getattr(law, "base_dist" if name.startswith("base_") else name, None)
        if argument is None:
            raise _unsupported(law)
        if isinstance(argument, dist.Distribution):
            arguments[name] = _continuous(unwrap(argument), index)
        elif name in ("low", "high"):
            arguments[name] = jnp.clip(_pick(argument, index), -FAR, FAR)
        else:
            arguments[name] = jax.tree.map(lambda leaf: _pick(leaf, index), argument)
    return Family(type(law), arguments)


def _pick(parameter: Any, index: Index, event_axes: int = 0) -> Array:
    """One position of a parameter, with its rows moved last and nothing broadcast."""
    array = jnp.asarray(parameter, float)
    array = array.reshape((1,) * (1 + len(index) + event_axes - array.ndim) + array.shape)
    position = tuple(each if length > 1 else 0 for each, length in zip(index, array.shape[1:], strict=False))
    return jnp.moveaxis(array[(slice(None), *position)], 0, -1)


def _binary_logits(probability: Array) -> Array:
    return _logits(jnp.stack([1 - probability, probability]))


def _logits(probabilities: Array) -> Array:
    """Finite where a probability is zero, and NaN where these are no probabilities."""
    valid = jnp.all(probabilities > -1e-9, axis=0) & (jnp.abs(probabilities.sum(axis=0) - 1) < 1e-5)
    return jnp.where(valid, jnp.log(jnp.maximum(probabilities, 1e-200)), jnp.nan)


def _is_plain(transform: Any) -> bool:
    """Whether it acts on each element alone, and has no parameters."""
    plain = (
        dist.transforms.ExpTransform,
        dist.transforms.SigmoidTransform,
        dist.transforms.SoftplusTransform,
    )
    return isinstance(transform, plain) and not jax.tree.leaves(transform)


def _unsupported(law: Any) -> UnsupportedError:
    return UnsupportedError(
        f"has a {type(law).__name__} distribution, from which missing values cannot be imputed. Use a "
        "finite, Poisson or negative binomial distribution, a continuous one that has an `icdf`, a "
        "multivariate normal, a mixture of these, or one with a hurdle or censored on the left or the right."
    )
