"""A smooth bijection from standard normal noise to nearly the restricted posterior.

One Laplace fit serves for most models. It fails where a scale is uncertain, as that of a few random
effects is: the spread of the other parameters then depends on the scale, and the joint mode is far
from the mass. Such a scale gets a nested Laplace fit (Tierney and Kadane, 1986): its own marginal
distribution, and for the others a Gaussian that follows it. This does not depend on whether the
model is written centred or not.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtr, softmax

from bayescc_jax.imputation.generative.laplace import Laplace, Objective, first_root, fit

SPACING = 0.5
KNOTS = np.arange(-10, 11) * SPACING
"""The values of a scale's noise at which the other parameters are fitted."""
BANDWIDTH = 0.7 * SPACING
MOST_SCALES = 6


class ImproperError(Exception):
    """The density does not fall away along the coordinate that is this error's argument."""


class Funnel(eqx.Module):
    """One scale, and how it shifts and stretches the other parameters, tabulated at the knots.

    The scale is `slope * noise` plus a smoothing of `rise`, which never falls. Smoothing with positive
    weights keeps that monotone, and keeps the diagonal of the triangular `stretch` positive.
    """

    slope: Float[Array, ""]
    rise: Float[Array, " knots"]
    shift: Float[Array, "knots others"]
    stretch: Float[Array, "knots others others"]

    def __call__(self, noise: Float[Array, ""]) -> tuple[Array, Array, Array, Array]:
        """The scale, the shift, the stretch, and the log Jacobian of all."""
        weights, derivatives = jax.jvp(
            lambda noise: jax.nn.softmax(_log_kernel(noise)), (noise,), (jnp.ones_like(noise),)
        )
        stretch = jnp.tensordot(weights, self.stretch, 1)
        log_jacobian = jnp.log(self.slope + derivatives @ self.rise) + jnp.log(jnp.diag(stretch)).sum()
        return self.slope * noise + weights @ self.rise, weights @ self.shift, stretch, log_jacobian


class Transport(eqx.Module):
    """The first noises drive the funnels' scales, and the rest a Gaussian for the other parameters."""

    centre: Float[Array, " others"]
    root: Float[Array, "others others"]
    funnels: tuple[Funnel, ...]
    scales: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, noise: Float[Array, " size"]) -> tuple[Float[Array, " size"], Float[Array, ""]]:
        """Unconstrained parameters, and the log Jacobian up to a constant."""
        centre, offset = self.centre, self.root @ noise[len(self.scales) :]
        scales, log_jacobian = [], jnp.zeros(())
        for index, funnel in enumerate(self.funnels):
            scale, shift, stretch, log_stretch = funnel(noise[index])
            centre, offset, log_jacobian = centre + shift, stretch @ offset, log_jacobian + log_stretch
            scales.append(scale[None])
        order = np.argsort([*self.scales, *_others(len(noise), self.scales)])
        return jnp.concatenate([*scales, centre + offset])[order] if scales else centre + offset, log_jacobian


def fit_transport(
    objective: Objective, starts: Sequence[np.ndarray], candidates: Mapping[int, bool]
) -> Transport:
    """`candidates` holds the coordinates that may be scales, and whether each has a lower bound."""
    centre = joint = _joint_fit(objective, starts, [each for each in candidates if candidates[each]])
    spread = np.linalg.norm(joint.root, axis=1)
    if not (spread < 1e15).all():
        raise ImproperError(int(np.argmax(spread)))
    strength = {each: _funnel_strength(objective, joint, each, candidates[each]) for each in candidates}

    profiles: list[_Profile] = []
    ranked = sorted(strength, key=lambda each: (not candidates[each], -strength[each]))
    for scale in (each for each in ranked if strength[each] > 1):
        # Scales are treated as independent, so one that is tied to an earlier one just follows that.
        if len(profiles) == MOST_SCALES or np.linalg.norm(joint.root[scale]) < 0.7 * spread[scale]:
            continue
        if not profiles or _funnel_strength(objective, centre, scale, candidates[scale]) > 1:
            held = fit(objective, centre.mode, centre.holding(scale).root)
            profiles.append(_Profile(objective, held, scale, spread[scale]))
            centre, joint = profiles[-1].at(profiles[-1].quantiles(np.zeros(1))[0]), joint.holding(scale)
    centre = fit(objective, centre.mode, centre.root)

    scales = tuple(each.scale for each in profiles)
    # Again, now that the later scales are at their medians.
    profiles[:-1] = (_Profile(objective, centre, each, spread[each]) for each in scales[:-1])
    others = _others(len(spread), scales)
    funnels = tuple(_tabulate(each, centre, others) for each in profiles)
    return Transport(centre.mode[others], _triangular(centre.root[others]), funnels, scales)  # type: ignore[arg-type]


def _joint_fit(objective: Objective, starts: Sequence[np.ndarray], bounded: list[int]) -> Laplace:
    """The best of several searches. Under a flat prior a funnel has no mode, so scales are tethered."""

    def tethered(point: np.ndarray) -> tuple[float, np.ndarray]:
        (value, gradient), pull = objective(point), np.zeros_like(point)
        pull[bounded] = point[bounded] / 4
        return value + pull @ point / 2, gradient + pull

    fits = (fit(tethered, start, first_root(tethered, start), rounds=3) for start in starts)
    best = min(fits, key=lambda each: each.value)
    return fit(tethered, best.mode, best.root)


class _Profile:
    """Laplace fits of the other parameters along one scale, out to where its marginal is negligible."""

    def __init__(self, objective: Objective, centre: Laplace, scale: int, spread: float) -> None:
        self.objective, self.scale, self.fits = objective, scale, [centre]
        for direction in (-1, 1):
            last, step = centre, spread / 4
            for _ in range(60):
                new = self.at(last.mode[scale] + direction * step)
                if not np.isfinite(new.log_mass):
                    break
                self.fits.append(new)
                fall = max(each.log_mass for each in self.fits) - new.log_mass
                if fall > 15:
                    break
                growth = np.clip((0.5 + fall / 3) / (abs(new.log_mass - last.log_mass) + 1e-9), 0.5, 1.5)
                last, step = new, min(step * growth, max(1, spread / 2))
            else:
                if fall < 2:
                    raise ImproperError(scale)

    def at(self, value: float) -> Laplace:
        nearest = min(self.fits, key=lambda each: abs(each.mode[self.scale] - value))
        start = nearest.mode.copy()
        start[self.scale] = value
        return fit(self.objective, start, nearest.root, rounds=6)

    def quantiles(self, noise: np.ndarray) -> np.ndarray:
        from scipy.interpolate import Akima1DInterpolator

        values, log_mass = np.array(sorted((each.mode[self.scale], each.log_mass) for each in self.fits)).T
        if len(values) < 3:
            raise ImproperError(self.scale)
        edges = np.linspace(values[0], values[-1], 4001)
        mass = softmax(Akima1DInterpolator(values, log_mass)((edges[1:] + edges[:-1]) / 2))
        return np.interp(ndtr(noise), np.concatenate([[0], np.cumsum(mass)]), edges)


def _funnel_strength(objective: Objective, centre: Laplace, scale: int, bounded: bool) -> float:
    """Above one if the others' spread pulls this from its mode, or if it is a skewed, uncertain scale."""
    spread = float(np.linalg.norm(centre.root[scale]))
    if spread < 0.08:
        return 0.0
    step, root = centre.root @ centre.root[scale] / spread, centre.holding(scale).root
    above, below = (fit(objective, centre.mode + each / 2, root, rounds=3).log_mass for each in (step, -step))
    pull = abs(above - below) if np.isfinite(above + below) else 0.0
    return max(pull / 0.3, bounded * spread / 0.25)


def _tabulate(profile: _Profile, centre: Laplace, others: list[int]) -> Funnel:
    quantiles = profile.quantiles(KNOTS)
    # The slope is all that remains beyond the knots, so keep it from vanishing.
    steps = np.maximum(np.diff(quantiles), np.median(np.diff(quantiles)) / 4)
    slope = steps.min() / SPACING
    rise = np.concatenate([[0], np.cumsum(steps - steps.min())])
    rise += quantiles[len(KNOTS) // 2] - rise[len(KNOTS) // 2]

    fits = [profile.at(slope * knot + softmax(_log_kernel(knot)) @ rise) for knot in KNOTS]
    shift = np.array([each.mode[others] - centre.mode[others] for each in fits])
    shift[1:-1] -= np.diff(shift, 2, axis=0) * (BANDWIDTH / SPACING) ** 2 / 2  # Undoes the smoothing's bias.
    inverse = np.linalg.inv(_triangular(centre.root[others]))
    stretch = np.array([np.tril(_triangular(each.root[others]) @ inverse) for each in fits])
    return Funnel(np.asarray(slope), rise, shift, stretch)  # type: ignore[arg-type]


def _log_kernel(noise: Any) -> Any:
    return -(((noise - KNOTS) / BANDWIDTH) ** 2) / 2


def _triangular(root: np.ndarray) -> np.ndarray:
    """The Cholesky factor of `root @ root.T`, without squaring its condition number."""
    upper = np.asarray(np.linalg.qr(root.T, mode="r"))
    return upper.T * np.sign(np.diag(upper))


def _others(size: int, scales: Sequence[int]) -> list[int]:
    return [coordinate for coordinate in range(size) if coordinate not in scales]
