"""The mean and standard deviation of a marker's coefficients, from the posterior's mode and curvature.

Newton's method uses everyone for the gradient, so the mode is exact. For the curvature a few hundred
weighted people stand in for the unmeasured non-cases.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bayescc_jax.scanning.likelihood import Curvature, Height, Jumps, Likelihood, MarkerModel, TooWide, Vector
from bayescc_jax.weighted.calibration import rake

_ITERATIONS, _HALVINGS = 40, 12
_FEWEST_STAND_INS, _STAND_INS_PER_PARAMETER = 400, 15
_SETTLED = 0.1  # a last step of so many standard deviations leaves an error far smaller
_STALE = 1.0  # the move, in standard deviations, after which the curvature is found again
_FAR = 3.0  # and that after which the stand-ins are chosen again
_MOST_SKEW = 0.4  # the distance from the mode to the mean, in standard deviations


class Approximation(NamedTuple):
    """The marker's coefficients, per standard deviation, and all the parameters at the mode."""

    mean: Float[np.ndarray, " costly"]
    sd: Float[np.ndarray, " costly"]
    mode: Vector


def approximate(model: MarkerModel, cheap_coef: np.ndarray, log_jumps: Jumps) -> Approximation | None:
    """Start from the Cox fit without the marker. None if the posterior is too far from normal."""
    values, regressors = np.fmin(model.value, model.limit)[model.assayed], model.regressors[model.assayed]
    slopes = np.linalg.solve(regressors.T @ regressors, regressors.T @ values)
    spread = np.log(np.std(values - regressors @ slopes))
    point = np.concatenate([cheap_coef, np.zeros(len(model.centre)), slopes, [spread]])

    with np.errstate(all="ignore"):
        try:
            return _Climb(model).to_top(point, log_jumps)
        except (TooWide, np.linalg.LinAlgError):
            return None


def _stand_ins(
    model: MarkerModel, expected: Float[np.ndarray, " people"], count: int
) -> Float[np.ndarray, " people"]:
    """Weights that sample the unmeasured non-cases by their expected events, and keep those events' totals.

    People with unusual covariates get more than their share, so that a rare level is not missed. The sample
    is systematic, in order of expected events, so it does not depend on the table's order.
    """
    weight = np.ones(len(expected))
    pool = np.flatnonzero(~model.assayed & (np.bincount(model.person, model.event) == 0))
    if len(pool) <= 2 * count:
        return weight
    pool = pool[np.argsort(expected[pool])]
    regressors, expected = model.regressors.take(pool, axis=0), expected[pool]
    size = np.einsum("pr,pr->p", regressors, regressors) * expected
    chance = np.minimum(count * size / size.sum(), 1)
    drawn = np.flatnonzero(np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0))
    ridge = np.full(regressors.shape[1], 1e-3 * expected.sum())
    # Raking the expected events, and not the weights, leaves those who expect few their say.
    events = expected[drawn]
    raked = rake(regressors[drawn], events / chance[drawn], expected @ regressors, ridge)
    weight[pool] = 0
    weight[pool[drawn]] = raked / events
    return weight


class _Climb:
    """Newton's method on the log posterior, whose prior on each coefficient is Student t(3, 0, 1)."""

    def __init__(self, model: MarkerModel) -> None:
        self.model = model
        self.everyone = self.stand_ins = Likelihood(model, np.ones(len(model.value)))
        self.costly, self.terms = model.costly, slice(model.costly.stop)
        self.deaths = np.bincount(model.sums.stop[model.event] - 1, minlength=model.sums.slots)

    def to_top(self, point: Vector, log_jumps: Jumps) -> Approximation | None:
        height, moved = self._height(point, log_jumps), np.inf
        for _ in range(_ITERATIONS):
            if moved > _FAR:
                count = max(_FEWEST_STAND_INS, _STAND_INS_PER_PARAMETER * len(point))
                self.stand_ins = Likelihood(self.model, _stand_ins(self.model, height.by_person, count))
            if moved > _STALE:
                curvature, anchor, moved = self._curvature(point, log_jumps), (point, log_jumps), 0.0
                values, vectors = np.linalg.eigh(curvature.information)
                covariance = vectors / np.maximum(np.abs(values), 1e-6) @ vectors.T
            surplus = self.deaths - height.by_slot
            gradient = height.gradient - curvature.hazard_slopes @ surplus
            step = covariance @ gradient
            length = np.sqrt(step @ gradient)
            if length < _SETTLED and np.sum(surplus**2 / self.deaths) < 1:
                if values[0] <= 0:
                    return None
                return self._summary(point + step, covariance, curvature, *anchor)
            rise = np.log(self.deaths / height.by_slot) - step @ curvature.hazard_slopes
            share = 1 / max(1.0, np.abs(step).max())
            for _ in range(_HALVINGS):
                trial = point + share * step, log_jumps + share * rise
                if (reached := self._height_or_none(*trial)) and height.value - 0.01 < reached.value < np.inf:
                    break
                share /= 2
            else:
                return None
            (point, log_jumps), height, moved = trial, reached, moved + length
        return None

    def _summary(
        self, mode: Vector, covariance: np.ndarray, curvature: Curvature, point: Vector, log_jumps: Jumps
    ) -> Approximation | None:
        """The mean lies to the side of the mode on which the posterior widens (Tierney and Kadane, 1986)."""
        sd = np.sqrt(np.diag(covariance))[self.costly]
        volume, skew = np.linalg.slogdet(curvature.information)[1], np.empty(len(sd))
        for term, step in enumerate(covariance[self.costly] / sd[:, None] / 4):
            beside = self._curvature(point + step, log_jumps - step @ curvature.hazard_slopes)
            sign, wider = np.linalg.slogdet(beside.information)
            skew[term] = 2 * (volume - wider) if sign > 0 else np.nan
        if not (np.abs(skew) < _MOST_SKEW).all():
            return None
        # The logarithm of a gamma variate, which a hazard ratio's resembles, widens so much with its skew.
        return Approximation(mode[self.costly] + skew * sd, sd * np.sqrt(1 + 2 * skew**2), mode)

    def _height(self, point: Vector, log_jumps: Jumps) -> Height:
        value, gradient, *expected = self.everyone.height(point, log_jumps)
        beta = point[self.terms]
        gradient[self.terms] -= 4 * beta / (3 + beta**2)
        return Height(value + self.deaths @ log_jumps - 2 * np.log1p(beta**2 / 3).sum(), gradient, *expected)

    def _height_or_none(self, point: Vector, log_jumps: Jumps) -> Height | None:
        try:
            return self._height(point, log_jumps)
        except TooWide:
            return None

    def _curvature(self, point: Vector, log_jumps: Jumps) -> Curvature:
        curvature, beta = self.stand_ins.curvature(point, log_jumps), point[self.terms]
        curvature.information[self.terms, self.terms] += np.diag(4 * (3 - beta**2) / (3 + beta**2) ** 2)
        return curvature
