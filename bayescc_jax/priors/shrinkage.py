"""Hierarchical priors that shrink many coefficients together."""

import math
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from bayescc_jax.errors import DataError
from bayescc_jax.priors.blocks import Coefficients, PilotedBlock
from bayescc_jax.runtime.leaf import Leaf


@dataclass(frozen=True)
class NormalShrinkage:
    """Normal(0, tau) on each coefficient per standard deviation, with tau ~ HalfCauchy(scale).

    For many biomarkers that each matter a little. Passed as `prior=`, it applies to the terms with an
    expensive factor; as a value in a mapping, to the terms in its key.

    Example:
        >>> prior = {("crp", "il6", "tnf"): NormalShrinkage(scale=0.25)}
    """

    scale: float = 0.25

    def __post_init__(self) -> None:
        _check_positive(self)


@dataclass(frozen=True)
class Horseshoe:
    """The regularised horseshoe (Piironen and Vehtari, 2017) on coefficients per standard deviation.

    For many biomarkers of which a few matter. It applies to terms as `NormalShrinkage` does.

    Args:
        scale: Of the half-Cauchy prior on the global scale. Smaller expects fewer effects.
        slab_scale: Large effects are shrunk as by a Student t with this scale...
        slab_df: ...and these degrees of freedom.

    Example:
        >>> prior = Horseshoe(scale=0.05)
    """

    scale: float = 0.1
    slab_scale: float = 1.0
    slab_df: float = 4.0

    def __post_init__(self) -> None:
        _check_positive(self)


class ShrinkageBlock(PilotedBlock):
    """Normal coefficients with random scales, in coordinates that have no funnel.

    Centred coordinates make a funnel where the data are weak, and non-centred ones where they are
    strong. These are standardised by the Gaussian posterior that the scales and a quadratic log
    likelihood would give. Any quadratic leaves the target exact; zero is the non-centred form.

    Attributes:
        slab: The horseshoe's slab scale and degrees of freedom; None for a shared scale alone.
        information: The quadratic's curvature.
        score: Its gradient at zero.
    """

    scale: Float[Leaf, " terms"]
    global_scale: Float[Leaf, ""]
    slab: Float[Leaf, " 2"] | None
    information: Float[Leaf, "terms terms"]
    score: Float[Leaf, " terms"]

    @classmethod
    def of(cls, choice: NormalShrinkage | Horseshoe, scale: np.ndarray) -> "ShrinkageBlock":
        slab = np.array([choice.slab_scale, choice.slab_df], float) if isinstance(choice, Horseshoe) else None
        return cls(
            scale, np.asarray(float(choice.scale)), slab, np.zeros((scale.size,) * 2), np.zeros(scale.size)
        )

    @property
    def size(self) -> int:
        terms = self.scale.shape[-1]
        return terms + 1 if self.slab is None else 2 * terms + 2

    @property
    def awaits_pilot(self) -> bool:
        return not np.any(self.information)

    @property
    def log_constant(self) -> float:
        if self.slab is None:
            return -self.size * math.log(2 * math.pi) / 2
        shape = float(self.slab[1]) / 2  # Of the slab's precision, which is a Gamma variate with mean one.
        return (
            -(self.size - 1) * math.log(2 * math.pi) / 2
            + (shape - 0.5) * math.log(shape)
            - math.lgamma(shape)
        )

    @property
    def has_long_tails(self) -> bool:
        return self.slab is not None

    def informed(self, mean: np.ndarray, covariance: np.ndarray) -> "ShrinkageBlock":
        # The pilot's own prior is weak, and leaving it in keeps the quadratic proper.
        information = np.linalg.inv(covariance)
        return replace(self, information=information, score=information @ mean)

    def __call__(self, coordinates: Array) -> Coefficients:
        terms = self.scale.size
        normals, hyper = coordinates[:terms], coordinates[terms:]
        relative_scale = _half_cauchy(hyper[0])
        sd, log_density = jnp.full(terms, self.global_scale * relative_scale), -(hyper[0] ** 2) / 2
        if self.slab is not None:
            (slab_scale, slab_df), local = self.slab, hyper[2:]
            log_precision = hyper[1] * jnp.sqrt(2 / slab_df)
            sd *= _half_cauchy(local)
            sd /= jnp.sqrt(1 + jnp.exp(log_precision) * (sd / slab_scale) ** 2)
            log_density += slab_df / 2 * (log_precision - jnp.exp(log_precision)) - local @ local / 2

        root = jnp.linalg.cholesky(jnp.eye(terms) + self.information * jnp.outer(sd, sd))
        pull = solve_triangular(root, sd * self.score, lower=True)
        standard = solve_triangular(root.T, pull + normals)
        log_density += -standard @ standard / 2 - jnp.log(jnp.diag(root)).sum()
        return Coefficients(sd * standard / self.scale, log_density, -jnp.log1p(relative_scale**2))


def _half_cauchy(noise: Array) -> Array:
    """The quantile at Phi(noise), as a ratio that is accurate in both tails."""
    return jnp.sin(math.pi / 2 * ndtr(noise)) / jnp.sin(math.pi / 2 * ndtr(-noise))


def _check_positive(choice: NormalShrinkage | Horseshoe) -> None:
    for name, value in vars(choice).items():
        if not 0 < value < math.inf:
            raise DataError(f"{type(choice).__name__}'s {name} must be positive and finite, not {value}.")
