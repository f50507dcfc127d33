"""Inverse-probability weights for a nested case-control sample (Samuelsen, 1997).

The matching is broken: every measured row counts in all its risk sets, by the inverse of its chance of
ever being sampled. A measured non-case is taken to be a control.
"""

import numpy as np
from jaxtyping import Float

from bayescc_jax.cox.sums import RiskSums
from bayescc_jax.errors import DataError
from bayescc_jax.weighted.cox import Ties, Weights, fit_cox
from bayescc_jax.weighted.sample import Estimate, Sample


class ControlSampling:
    """Controls drawn at each event time, without replacement, from the case's matched risk set."""

    def __init__(self, sample: Sample) -> None:
        cohort = sample.cohort
        self.sums = sums = RiskSums.from_times(cohort.time, cohort.event, cohort.entry, sample.stratum)
        self.cases = np.bincount(sums.stop[cohort.event] - 1, minlength=sums.slots)
        self.others = self.sums.over_rows(np.ones((1, len(cohort.time))))[0] - 1
        self.eligible = ~cohort.event & (sums.start < sums.stop)

    def probability(self, controls: float) -> Float[np.ndarray, " rows"]:
        """Each non-case's chance of being drawn at least once."""
        with np.errstate(divide="ignore"):
            passed_over = self.cases * np.log1p(-controls / np.maximum(self.others, controls))
        return -np.expm1(self.sums.over_times(passed_over[None])[0]) * self.eligible

    def controls_for(self, drawn: int) -> float:
        """The number of controls per case at which so many non-cases are expected in the sample."""
        from scipy.optimize import brentq

        return brentq(lambda controls: self.probability(controls).sum() - drawn, 1e-12, self.others.max() + 1)

    def variance(
        self, controls: float, weighted: Float[np.ndarray, "rows terms"]
    ) -> Float[np.ndarray, "terms terms"]:
        """The sampling variance of a sum of weighted values, which are zero but for the controls.

        Two rows compete for each draw at which both are at risk. Their covariance is taken to first
        order in those draws, which turns Samuelsen's sum over pairs into one over event times. With few
        cases to a matched group, this errs on the high side.
        """
        probability = self.probability(controls)
        odds = weighted.T * (1 - probability) / np.where(probability > 0, probability, 1)
        # At one draw, P(both are passed over) / P(one is passed over)^2 - 1 is minus this.
        spare = self.others - controls
        rivalry = self.cases * (spare >= 1) * controls / np.maximum((self.others - 1) * spare, 1)
        totals = self.sums.over_rows(odds)
        pairs = (totals * rivalry) @ totals.T - (odds * self.sums.over_times(rivalry[None])) @ odds.T
        variance = (weighted.T * (1 - probability)) @ weighted - pairs
        scale = np.sqrt((weighted**2).sum(axis=0)) + np.finfo(float).tiny ** 0.25
        values, vectors = np.linalg.eigh(variance / np.outer(scale, scale))
        return (vectors * np.maximum(values, 0)) @ vectors.T * np.outer(scale, scale)


def nested_case_control(sample: Sample, ties: Ties) -> Estimate:
    """The weighted fit, with the number of controls per case estimated unless it is given."""
    cohort, sampling = sample.cohort, ControlSampling(sample)
    drawn = sampling.eligible & sample.measured
    if sample.measured.all():
        raise DataError(
            "Every row is measured. Nested case-control weights need the follow-up of the whole cohort: "
            "add the unsampled rows, with their expensive values missing. If this is the whole cohort, "
            "use method='full-cohort'."
        )
    if not drawn.any():
        raise DataError("No control is measured: every measured row is a case, or is in no case's risk set.")

    controls = sampling.controls_for(drawn.sum()) if sample.controls is None else sample.controls
    probability = sampling.probability(controls)
    weight = sample.cases.weight + drawn / np.where(drawn, probability, 1)
    fit = fit_cox(cohort, Weights.constant(weight, cohort.event), ties)
    variance = sampling.variance(controls, fit.score * drawn[:, None]) + sample.cases.variance(fit.score)

    source = "estimated from the number measured" if sample.controls is None else "as given"
    notes, doubts = [f"Controls per case: {controls:.3g}, {source}."], []
    if abs(drawn.sum() - probability.sum()) > 1 + 4 * np.sqrt(probability @ (1 - probability)):
        doubts.append(
            f"With controls={controls:g}, about {probability.sum():,.0f} non-cases would be measured, "
            f"but {drawn.sum():,} are. Check the matching, or leave controls out to have it estimated."
        )
    risk = RiskSums.from_times(cohort.time, cohort.event, cohort.entry, cohort.stratum)
    if unreachable := int((~cohort.event & ~sampling.eligible & (risk.start < risk.stop)).sum()):
        notes.append(
            f"Non-cases in no matched risk set, which no weight represents: {unreachable:,}. If they are "
            "many, put the matching columns in strata() too."
        )
    covariance = fit.inverse_information + fit.sandwich(variance)
    return Estimate(fit.coef, covariance, ties, fit.problem, tuple(notes), tuple(doubts))
