"""A regression for which bin a value is in, given some covariates.

    P(bin k | covariates g) is proportional to exp(a[k] + sum over c, j of curves[c, k] theta[c, j] g[j]).

The intercepts a are free, so the values can have any distribution. Each theta has a Student t prior, which
shrinks a doubtful term and lets go of one that the data insist on.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement, pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

Covariates = Float[np.ndarray, "covariates rows"]

DEGREES = 8.0
_INTERCEPT_SD = 10.0
_LARGEST_FACTOR = 4.0
_ITERATIONS = 60
_SETTLED = 1e-2


class Slopes(NamedTuple):
    """The curves over bins, and the prior of their coefficients. A scale of zero fixes one at its centre."""

    curves: Float[np.ndarray, "curves bins"]
    centre: Float[np.ndarray, "curves covariates"]
    scale: Float[np.ndarray, "curves covariates"]


@dataclass(frozen=True)
class Multinomial:
    """The normal approximation to the posterior of the intercepts and then the free slopes.

    Attributes:
        factor: A square root of the covariance.
    """

    slopes: Slopes
    mode: Float[np.ndarray, " parameters"]
    factor: Float[np.ndarray, "parameters parameters"]
    settled: bool

    @classmethod
    def fitted(
        cls,
        slopes: Slopes,
        covariates: Covariates,
        bins: Int[np.ndarray, " rows"],
        observed: Float[np.ndarray, "curves rows"],
    ) -> "Multinomial":
        """Newton's method, with the prior written as normals whose precisions follow the estimates.

        `observed` has the curves at each row's own value. Matching those, and not their means in its bin,
        keeps binning from weakening a strong correlation.
        """
        size, free = slopes.curves.shape[1], slopes.scale > 0
        counts = np.bincount(bins, minlength=size)
        centre = np.concatenate([np.log(counts + 0.01), slopes.centre[free]])
        scale = np.concatenate([np.full(size, _INTERCEPT_SD), slopes.scale[free]])
        totals = observed @ covariates.T

        def evaluated(parameters: np.ndarray) -> tuple[float, np.ndarray]:
            shares, log_totals = _shares(slopes, parameters, covariates)
            return counts @ parameters[:size] + totals[free] @ parameters[size:] - log_totals.sum(), shares

        mode, precision = centre.copy(), scale**-2
        mode[size:] = 0
        value, shares = evaluated(mode)
        for _ in range(_ITERATIONS):
            score = np.concatenate(
                [counts - shares.sum(axis=1), (totals - slopes.curves @ shares @ covariates.T)[free]]
            )
            information = _information(slopes, covariates, shares)
            covariance = np.linalg.inv(information + np.diag(precision))
            step = covariance @ (score - precision * (mode - centre))
            if settled := step @ (score - precision * (mode - centre)) < _SETTLED:
                break
            floor = value - precision @ (mode - centre) ** 2 / 2
            for halving in range(30):
                trial = mode + step / 2**halving
                value, shares = evaluated(trial)
                if value - precision @ (trial - centre) ** 2 / 2 > floor:
                    break
            mode = trial
            # Capped, since a covariate that predicts the value exactly would drive its slope to infinity.
            spread = np.minimum((mode - centre) ** 2 + np.diag(covariance), (30 * scale) ** 2)
            precision[size:] = ((DEGREES + 1) / (DEGREES * scale**2 + spread))[size:]
        return cls(slopes, mode + step, np.linalg.cholesky((covariance + covariance.T) / 2), settled)

    def masses(self, covariates: Covariates) -> Float[np.ndarray, "bins rows"]:
        """Each row's probabilities at the mode, in the precision of its covariates."""
        return _shares(self.slopes, self.mode, covariates)[0]

    def perturbed(
        self, masses: Float[np.ndarray, "bins rows"], covariates: Covariates, normals: np.ndarray
    ) -> Float[np.ndarray, "bins rows"]:
        """In proportion to the probabilities under a draw of the parameters, to first order.

        The posterior is far from normal in a bin that holds one case. Exponentiating a normal draw would
        now and then move a crowd of non-cases there, which the data rule out.
        """
        change = _logits(
            self.slopes._replace(centre=0 * self.slopes.centre), self.factor @ normals, covariates
        )
        change += 1 - np.einsum("kr,kr->r", masses, change)
        np.clip(change, 1e-6, _LARGEST_FACTOR, out=change)
        change *= masses
        return change


def _logits(slopes: Slopes, parameters: np.ndarray, covariates: Covariates) -> Float[np.ndarray, "bins rows"]:
    size, theta, dtype = slopes.curves.shape[1], slopes.centre.copy(), covariates.dtype
    theta[slopes.scale > 0] = parameters[size:]
    logits = slopes.curves.T.astype(dtype) @ (theta.astype(dtype) @ covariates)
    logits += parameters[:size, None].astype(dtype)
    return logits


def _shares(slopes: Slopes, parameters: np.ndarray, covariates: Covariates) -> tuple[np.ndarray, np.ndarray]:
    """Each row's probabilities, and the logarithm of what they were divided by."""
    logits = _logits(slopes, parameters, covariates)
    log_top = logits.max(axis=0)
    logits -= log_top
    # The floor avoids subnormal numbers, which are slow, and leaves every bin possible.
    masses = np.exp(np.maximum(logits, -50, out=logits), out=logits)
    total = masses.sum(axis=0)
    masses /= total
    return masses, log_top + np.log(total)


def _information(
    slopes: Slopes, covariates: Covariates, shares: Float[np.ndarray, "bins rows"]
) -> np.ndarray:
    """The covariance of the sufficient statistics, summed over rows."""
    curves, means = slopes.curves, slopes.curves @ shares
    used = [covariates[scale > 0] for scale in slopes.scale]
    ends = np.cumsum([len(shares), *map(len, used)])
    places = [slice(*pair) for pair in pairwise(ends)]
    bins, information = slice(len(shares)), np.empty((ends[-1], ends[-1]))
    information[bins, bins] = np.diag(shares.sum(axis=1)) - shares @ shares.T
    for c, place in enumerate(places):
        information[bins, place] = curves[c, :, None] * (shares @ used[c].T) - shares @ (used[c] * means[c]).T
        information[place, bins] = information[bins, place].T
    for c, d in combinations_with_replacement(range(len(curves)), 2):
        block = (used[c] * ((curves[c] * curves[d]) @ shares - means[c] * means[d])) @ used[d].T
        information[places[c], places[d]], information[places[d], places[c]] = block, block.T
    return information
