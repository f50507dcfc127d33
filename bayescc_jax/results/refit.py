"""Quick Cox fits to a completed cohort, in which a weighted sample may stand for everyone."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.cox.sums import RiskSums
from bayescc_jax.weighted.cox import Weights, cox_at, fit_cox

_NEGLIGIBLE = 1e-4
"""The share of a column's spread below which the other columns are taken to determine it."""


class Addition(NamedTuple):
    """One-step estimates of the coefficients of columns that a model lacks."""

    estimate: Float[np.ndarray, " added"]
    covariance: Float[np.ndarray, "added added"]

    @property
    def chi_squared(self) -> float:
        """The score test that they are all zero."""
        return float(self.estimate @ np.linalg.solve(self.covariance, self.estimate))


@dataclass(frozen=True)
class Refit:
    """A Cox model fitted by weighted partial likelihood, with Breslow's ties and no prior.

    Attributes:
        cohort: Only its follow-up is read.
        weights: How many people each person stands for.
        basis: Columns that span the model's terms, and are uncorrelated in the sample.
    """

    cohort: Cohort
    weights: Float[np.ndarray, " people"]
    basis: Float[np.ndarray, "spells columns"]
    coef: Float[np.ndarray, " columns"]

    @classmethod
    def of(
        cls, cohort: Cohort, design: Float[np.ndarray, "spells terms"], weights: Float[np.ndarray, " people"]
    ) -> "Refit":
        by_spell = weights[cohort.person]
        basis = _independent(design, design[:, :0], by_spell > 0)
        count = basis.shape[1]
        if not count:
            return cls(cohort, weights, basis, np.zeros(0))
        plain = replace(cohort, terms=("a term",) * count, multipliers=basis, features=(None,) * count)
        return cls(
            cohort, weights, basis, fit_cox(plain, Weights.constant(by_spell, cohort.event), "breslow").coef
        )

    @property
    def by_spell(self) -> Float[np.ndarray, " spells"]:
        return self.weights[self.cohort.person]

    @property
    def eta(self) -> Float[np.ndarray, " spells"]:
        return self.basis @ self.coef

    def beyond(self, columns: Float[np.ndarray, "spells added"]) -> Float[np.ndarray, "spells new"]:
        """A basis for what these columns span and the model's terms do not."""
        return _independent(columns, self.basis, self.by_spell > 0)

    def adding(self, columns: Float[np.ndarray, "spells added"]) -> Addition:
        """The covariance is what the whole cohort would give, plus that from sampling it."""
        cohort, added = self.cohort, slice(len(self.coef), None)
        weights, coef = (
            Weights.constant(self.by_spell, cohort.event),
            np.pad(self.coef, (0, columns.shape[1])),
        )
        at = cox_at(cohort, np.hstack([self.basis, columns]), weights, "breslow", coef)
        inverse, is_case = at.inverse_information[:, added], cohort.is_case
        influence, at_events = at.score @ inverse, at.schoenfeld @ inverse
        unsampled = 1 - 1 / np.maximum(self.weights, 1)

        # A small sample often lacks the few non-cases at high risk, and so errs most when its own spread is
        # least. The cases show what it lacks: a person with cumulative hazard H survives with a squared
        # residual that averages H^2 exp(-H), which is also the mean of 2H - H^2 at their event, if any.
        # The non-cases' part of the variance is the mean of their own estimate and of the cases'.
        hazard = cohort.by_person(self.expected)
        spread = (self.weights * hazard**2)[~is_case]
        excess = spread @ np.maximum(self.weights[~is_case] - 1, 0) / max(spread.sum(), 1e-300)
        standing_in = excess * np.maximum(hazard * (2 - hazard), 0) / np.maximum(self.weights, 1)
        own = np.where(is_case, 1, 0.5) * unsampled
        sampling = (influence.T * own) @ influence + (at_events.T * standing_in / 2) @ at_events
        return Addition(influence.sum(axis=0), inverse[added] + sampling)

    @cached_property
    def expected(self) -> Float[np.ndarray, " spells"]:
        """Each spell's expected number of events, before weighting; zero outside the sample."""
        cohort, eta = self.cohort, np.where(self.by_spell > 0, self.eta, -np.inf)
        sums = RiskSums.from_times(cohort.time, cohort.event, cohort.entry, cohort.stratum)
        risk = np.exp(eta - eta.max())
        events = np.bincount(sums.stop[cohort.event] - 1, self.by_spell[cohort.event], sums.slots)
        return (
            risk
            * sums.over_times(events / np.maximum(sums.over_rows((self.by_spell * risk)[None]), 1e-300))[0]
        )


def _independent(columns: np.ndarray, given: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Combinations of columns that are orthonormal in these rows, and orthogonal to `given`."""
    centred = columns - columns[rows].mean(axis=0)
    centred /= np.maximum(centred[rows].std(axis=0), 1e-9 * np.abs(columns[rows]).max(axis=0) + 1e-300)
    centred -= given @ (given[rows].T @ centred[rows] / rows.sum())
    variances, directions = np.linalg.eigh(centred[rows].T @ centred[rows] / rows.sum())
    kept = variances > _NEGLIGIBLE**2
    return centred @ (directions[:, kept] / np.sqrt(variances[kept]))
