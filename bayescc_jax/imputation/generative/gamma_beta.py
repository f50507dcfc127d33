"""Quantiles and quadrature for the gamma and beta distributions.

Both work with the logarithm of a gamma variate, or the logit of a beta one, less its mode. That
*offset* has a log-concave density, so Newton's method converges from anywhere. `shapes` is
(concentration,) for the gamma and (concentration1, concentration0) for the beta.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.special import betainc, betaln, gammainc, gammaincc, gammaln, ndtr
from jaxtyping import Array

Shapes = tuple[Array, ...]


def offset_nodes(shapes: Shapes, nodes: Array) -> tuple[Array, Array]:
    """Offsets for standard normal nodes, and the log density ratio.

    The offset's density falls from its mode by as much as the normal's does at the node. That map is
    smooth, follows exponential tails, and needs no incomplete gamma or beta function.
    """
    nearest = jnp.finfo(nodes.dtype).eps ** 0.35  # At zero, both slopes vanish.
    nodes += jax.lax.stop_gradient(jnp.where(jnp.abs(nodes) < nearest, nearest - nodes, 0))

    def step(shapes: Shapes, nodes: Array, offset: Array) -> Array:
        fall, slope = _fall(shapes, offset)
        return (fall - nodes**2 / 2) / slope

    fixed = jax.lax.stop_gradient((shapes, nodes))
    offset = _newton(lambda offset: step(*fixed, offset), _first_guess(*fixed))
    offset -= step(shapes, nodes, offset)  # Differentiating a last step gives the implicit derivative.
    at_modes = _log_density(shapes, jnp.zeros(())) + math.log(2 * math.pi) / 2
    return offset, at_modes + jnp.log(nodes / _fall(shapes, offset)[1])


@jax.custom_jvp
def offset_quantile(shapes: Shapes, noise: Array) -> Array:
    """The offset at the same quantile as standard normal noise."""
    start, _ = offset_nodes(shapes, jnp.where(noise < 0, -1, 1) * jnp.maximum(jnp.abs(noise), 0.1))
    target = jnp.log(ndtr(-jnp.abs(noise)))

    def step(offset: Array) -> Array:
        log_tail = jnp.log(_tail(shapes, offset, noise < 0))
        change = (log_tail - target) * jnp.exp(log_tail - _log_density(shapes, offset))
        return jnp.where(jnp.isfinite(change), jnp.where(noise < 0, change, -change), 0)

    return _newton(step, start)


@offset_quantile.defjvp
def _offset_quantile_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Implicit differentiation. JAX lacks the incomplete beta's derivative in its shapes, so difference."""
    (shapes, noise), (shape_tangents, noise_tangent) = primals, tangents
    offset = offset_quantile(shapes, noise)
    log_density = _log_density(shapes, offset)
    tangent = jnp.exp(jax.scipy.stats.norm.logpdf(noise) - log_density) * noise_tangent
    reciprocal = jnp.where(noise < 0, 1, -1) * jnp.exp(jnp.minimum(-log_density, 80))
    for index, shape in enumerate(shapes):
        step = shape * jnp.finfo(offset.dtype).eps ** (1 / 3) * 4
        above, below = (
            _tail((*shapes[:index], shape + each, *shapes[index + 1 :]), offset, noise < 0)
            for each in (step, -step)
        )
        tangent -= (above - below) / (2 * step) * reciprocal * shape_tangents[index]
    return offset, tangent


def _fall(shapes: Shapes, offset: Array) -> tuple[Array, Array]:
    """How far the log density lies below its maximum, and the slope of that."""
    if len(shapes) == 1:
        growth = jnp.expm1(offset)
        return shapes[0] * (growth - offset), shapes[0] * growth
    # Mirrored so that the exponential cannot overflow.
    total, near = shapes[0] + shapes[1], jnp.where(offset < 0, shapes[0], shapes[1])
    mirror = jnp.where(offset < 0, 1, -1)
    growth = near / total * jnp.expm1(mirror * offset)
    fall = total * jnp.log1p(growth) - near * mirror * offset
    return fall, mirror * (total - near) * growth / (1 + growth)


def _first_guess(shapes: Shapes, nodes: Array) -> Array:
    """Near the gamma's solution, which bounds the beta's on the side of the smaller shape."""
    scaled = jnp.abs(nodes) * jnp.sqrt(sum(1 / shape for shape in shapes))
    if len(shapes) == 1:
        return jnp.where(nodes < 0, -scaled - scaled**2 / 4, jnp.log1p(scaled + scaled**2 / 2))
    linear_tail = nodes**2 / (4 * jnp.where(nodes < 0, shapes[0], shapes[1]))
    return jnp.sign(nodes) * (jnp.log1p(scaled + scaled**2 / 2) + linear_tail)


def _log_density(shapes: Shapes, offset: Array) -> Array:
    if len(shapes) == 1:
        at_mode = shapes[0] * (jnp.log(shapes[0]) - 1) - gammaln(shapes[0])
    else:
        at_mode = sum(shape * jnp.log(shape / sum(shapes)) for shape in shapes) - betaln(*shapes)
    return at_mode - _fall(shapes, offset)[0]


def _tail(shapes: Shapes, offset: Array, lower: Array) -> Array:
    """The probability below the offset where `lower`, and above it elsewhere."""
    if len(shapes) == 1:
        value = shapes[0] * jnp.exp(offset)
        return jnp.where(lower, gammainc(shapes[0], value), gammaincc(shapes[0], value))
    near, far = jnp.where(lower, shapes[0], shapes[1]), jnp.where(lower, shapes[1], shapes[0])
    return betainc(near, far, jax.nn.sigmoid(jnp.log(near / far) + jnp.where(lower, offset, -offset)))


def _newton(step: Callable[[Array], Array], start: Array) -> Array:
    tolerance = jnp.finfo(start.dtype).eps ** 0.4  # The error after a step is about its square.

    def advance(state: tuple) -> tuple:
        value, _, count = state
        change = step(value)
        return value - change, jnp.any(jnp.abs(change) > tolerance * (0.1 + jnp.abs(value))), count + 1

    return jax.lax.while_loop(lambda state: state[1] & (state[2] < 60), advance, (start, True, 0))[0]
