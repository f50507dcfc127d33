"""Inverse-probability weights for a nested case-control sample (Samuelsen, 1997).

The matching is broken: every measured person counts in all their risk sets, by the inverse of their chance
of ever being sampled. A measured non-case is taken to be a control. Where controls were drawn for competing
outcomes too, the cases of every outcome are sampled for certain, and all the controls serve each outcome.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import Float

from bayescc_jax.cox.sums import RiskSums
from bayescc_jax.errors import DataError
from bayescc_jax.weighted.cox import Ties, fit_cox
from bayescc_jax.weighted.estimate import Estimate, SamplingStep
from bayescc_jax.weighted.sample import Sample

_MOST_CONTROLS = 12


class ControlSampling:
    """Controls drawn at each event time, without replacement, from the case's matched risk set."""

    def __init__(self, sample: Sample, draws: np.ndarray) -> None:
        """`draws` marks the spells at whose end controls were drawn."""
        self.cohort = cohort = sample.cohort
        self.sums = sums = RiskSums.from_times(
            cohort.time, draws, cohort.entry, sample.stratum[cohort.person]
        )
        self.cases = np.bincount(sums.stop[draws] - 1, minlength=sums.slots)
        self.others = sums.over_rows(np.ones((1, len(cohort.time))))[0] - 1
        self.is_case = cohort.by_person(draws) > 0
        self.eligible = ~self.is_case & (cohort.by_person(sums.start < sums.stop) > 0)

    def probability(self, controls: float) -> Float[np.ndarray, " people"]:
        """Each non-case's chance of being drawn at least once."""
        with np.errstate(divide="ignore"):
            passed_over = self.cases * np.log1p(-controls / np.maximum(self.others, controls))
        return -np.expm1(self._while_at_risk(passed_over)) * self.eligible

    def controls_for(self, drawn: int, among: np.ndarray | slice = slice(None)) -> float:
        """The number of controls per case at which so many non-cases are expected in the sample."""
        from scipy.optimize import brentq

        return brentq(
            lambda controls: self.probability(controls)[among].sum() - drawn, 1e-12, self.others.max() + 1
        )

    def variance(
        self, controls: float, weighted: Float[np.ndarray, "people terms"]
    ) -> Float[np.ndarray, "terms terms"]:
        """The sampling variance of a sum of weighted values, which are zero but for the controls.

        Two people compete for each draw at which both are at risk. Their covariance is taken to first
        order in those draws, which turns Samuelsen's sum over pairs into one over event times. With few
        cases to a matched group, this errs on the high side.
        """
        probability = self.probability(controls)
        odds = weighted.T * (1 - probability) / np.where(probability > 0, probability, 1)
        # At one draw, P(both are passed over) / P(one is passed over)^2 - 1 is minus this.
        spare = self.others - controls
        rivalry = self.cases * (spare >= 1) * controls / np.maximum((self.others - 1) * spare, 1)
        totals = self.sums.over_rows(odds[:, self.cohort.person])
        pairs = (totals * rivalry) @ totals.T - (odds * self._while_at_risk(rivalry)) @ odds.T
        variance = (weighted.T * (1 - probability)) @ weighted - pairs
        scale = np.sqrt((weighted**2).sum(axis=0)) + np.finfo(float).tiny ** 0.25
        values, vectors = np.linalg.eigh(variance / np.outer(scale, scale))
        return (vectors * np.maximum(values, 0)) @ vectors.T * np.outer(scale, scale)

    def _while_at_risk(self, values: Float[np.ndarray, " slots"]) -> Float[np.ndarray, " people"]:
        return self.cohort.by_person(self.sums.over_times(values[None])[0])


def nested_case_control(sample: Sample, ties: Ties) -> Estimate:
    """The weighted fit, with the number of controls per case estimated unless it is given."""
    cohort = sample.cohort
    if sample.measured.all():
        raise DataError(
            "Every row is measured. Nested case-control weights need the follow-up of the whole cohort: "
            "add the unsampled rows, with their expensive values missing. If this is the whole cohort, "
            "use method='full-cohort'."
        )
    outcomes, notes = _sampled_outcomes(sample)
    sampling = ControlSampling(sample, np.any(outcomes, axis=0))
    drawn = sampling.eligible & sample.measured
    if not drawn.any():
        raise DataError("No control is measured: every measured row is a case, or is in no case's risk set.")

    controls = sampling.controls_for(drawn.sum()) if sample.controls is None else sample.controls
    probability = sampling.probability(controls)
    ended = (cohort.by_person(outcome) > 0 for outcome in outcomes)
    cases = [sample.draw(who, sample.count(who), "case") for who in ended]
    weight = sum(each.weight for each in cases) + drawn / np.where(drawn, probability, 1)
    fit = fit_cox(cohort, sample.weights(weight), ties)
    steps = [each.step(fit.influence) for each in cases]
    steps.append(SamplingStep(partial(sampling.variance, controls), drawn, fit.influence * drawn[:, None]))

    source = "estimated from the number measured" if sample.controls is None else "as given"
    notes.insert(0, f"Controls per case: {controls:.3g}, {source}.")
    doubts = []
    if sample.controls is None and controls > _MOST_CONTROLS:
        doubts.append(
            f"So many non-cases are measured that each case would have had {controls:.0f} controls, far more "
            "than designs have. If the cases of another outcome are among them, name it in competing=. If a "
            "subcohort is, use a case-cohort method. Otherwise confirm the number in controls=."
        )
    if abs(drawn.sum() - probability.sum()) > 1 + 4 * np.sqrt(probability @ (1 - probability)):
        doubts.append(
            f"With controls={controls:g}, about {probability.sum():,.0f} non-cases would be measured, "
            f"but {drawn.sum():,} are. Check the matching, or leave controls out to have it estimated."
        )
    risk = RiskSums.from_times(cohort.time, cohort.event, cohort.entry, cohort.stratum)
    at_risk = cohort.by_person(risk.start < risk.stop) > 0
    if unreachable := int((~sampling.is_case & ~sampling.eligible & at_risk).sum()):
        notes.append(
            f"Non-cases in no matched risk set, which no weight represents: {unreachable:,}. If they are "
            "many, put the matching columns in strata() too."
        )
    result = Estimate.of(fit, sample.design(weight, *steps, robust=False), ties)
    return replace(result, notes=tuple(notes), doubts=tuple(doubts))


def _sampled_outcomes(sample: Sample) -> tuple[list[np.ndarray], list[str]]:
    """The outcomes whose cases were measured and given controls, and a note on each competing one.

    A competing cause may be named only for the sake of absolute risks. Its cases were then measured only
    if they happened to be drawn as controls, and far fewer are measured than if they had been sought out.
    """
    cohort = sample.cohort
    outcomes, notes = [cohort.event], []
    rates = {
        name: sample.measured[cohort.person[ends]].mean() for name, ends in cohort.competing if ends.any()
    }
    for name, ends in sorted(cohort.competing, key=lambda cause: -rates.get(cause[0], 0)):
        who = cohort.by_person(ends) > 0
        without = ControlSampling(sample, np.any(outcomes, axis=0))
        drawn = without.eligible & sample.measured & ~who
        chance = (
            without.probability(without.controls_for(drawn.sum(), among=~who))[who]
            if drawn.any()
            else 0 * who
        )
        measured = int(sample.measured[who].sum())
        by_chance = chance.sum() + 1 + 4 * np.sqrt(chance @ (1 - chance))
        if measured and (measured > by_chance or measured == who.sum()):
            outcomes.append(ends)
            notes.append(
                f"Controls are shared with {name!r}, of whose {who.sum():,} cases {measured:,} are measured."
            )
        else:
            notes.append(
                f"Only {measured:,} of the {who.sum():,} cases of {name!r} are measured, no more than would "
                "be drawn as controls, so that outcome is taken to have no controls of its own."
            )
    return outcomes, notes
