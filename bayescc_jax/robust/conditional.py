"""The regression of one expensive column on the cheap ones, the outcome and the columns before it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.cohort.expression import Cheap, columns_in, nodes_of
from bayescc_jax.robust.bins import Donors, has_jump
from bayescc_jax.robust.multinomial import Covariates, Multinomial, Slopes
from bayescc_jax.robust.outcomes import Known, standardised
from bayescc_jax.robust.scales import INTERACTION, Kind, prior_of

Summaries = Float[np.ndarray, "summaries rows"]
Curves = list[tuple[Kind, Float[np.ndarray, " bins"]]]

_HIGHEST_LOG_RISK = 8.0


class WorkingHazard(NamedTuple):
    """A Cox model for each cause, on the cheap terms, the earlier columns and this one's own terms.

    Attributes:
        base: Each person's cumulative hazard with those terms and columns at zero.
        earlier: The coefficients of the earlier columns.
        log_risk: That of each bin.
    """

    base: Float[np.ndarray, "causes people"]
    earlier: Float[np.ndarray, "causes summaries"]
    log_risk: Float[np.ndarray, "causes bins"]


@dataclass(frozen=True)
class Predictors:
    """A column's covariates, some of which follow the values drawn for the columns before it.

    Attributes:
        fixed: Those that do not.
        joint: The earlier summaries whose columns share a term with this one.
    """

    fixed: Float[np.ndarray, "covariates people"]
    events: Float[np.ndarray, "causes people"]
    hazard: WorkingHazard
    joint: Int[np.ndarray, " shared"]

    def of(self, people: Int[np.ndarray, " rows"], earlier: Summaries, dtype: str) -> Covariates:
        hazard = self.hazard.base.take(people, axis=1) * np.exp(
            np.clip(self.hazard.earlier @ earlier, -10, 10)
        )
        joint = (self.events.take(people, axis=1) - hazard)[:, None] * earlier[self.joint]
        parts = [
            self.fixed.take(people, axis=1),
            hazard,
            earlier,
            earlier**2 - 1,
            joint.reshape(-1, len(people)),
        ]
        return np.concatenate(parts, dtype=dtype)


@dataclass(frozen=True)
class Conditional:
    """One link of the chain of regressions."""

    column: int
    donors: Donors
    predictors: Predictors
    regression: Multinomial

    @classmethod
    def fitted(
        cls,
        cohort: Cohort,
        known: Known,
        column: int,
        donors: Donors,
        earlier: Mapping[int, Summaries],
        rows: Int[np.ndarray, " measured"],
        pilot: Int[np.ndarray, " people"] | None,
    ) -> "Conditional":
        """Fit to some measured rows.

        Args:
            earlier: Everyone's summaries of each earlier column.
            pilot: Everyone's donor in a first imputation, from which to estimate the working hazard.
        """
        curves, causes = _curves(cohort, column, donors), len(known.events)
        before = np.vstack([np.zeros((0, cohort.people)), *earlier.values()])
        partners = set().union(*(read for read in map(columns_in, cohort.features) if column in read))
        joint = np.flatnonzero([other in partners for other, summaries in earlier.items() for _ in summaries])
        if pilot is None:
            flat = np.zeros((causes, len(donors.counts)))
            hazard = WorkingHazard(known.expected, np.zeros((causes, len(before))), flat)
        else:
            hazard = _working_hazard(cohort, known, curves, before, donors.bin[pilot])
            curves += _hazard_curves(hazard, curves)

        fixed, interactions = _fixed_covariates(known), _interactions(cohort, known, column, donors)
        kinds = [kind for kind, block in fixed.items() for _ in block]
        first_interaction = len(kinds)
        kinds += [Kind("interaction")] * len(interactions) + [
            Kind("hazard", cause) for cause in range(causes)
        ]
        kinds += [Kind("earlier")] * len(before) + [Kind("earlier squared")] * len(before)
        kinds += [Kind("joint")] * (causes * len(joint))
        centre, scale = prior_of([kind for kind, _ in curves], kinds)
        for place, (shape, _) in enumerate(interactions, first_interaction):
            for index, (kind, curve) in enumerate(curves):
                if kind.name == "score" if shape is None else np.array_equal(curve, shape):
                    scale[index, place] = INTERACTION

        matrix = np.vstack([*fixed.values(), *(covariate for _, covariate in interactions)], dtype="float32")
        predictors, own = Predictors(matrix, known.events, hazard, joint), donors.own[rows]
        table = np.array([curve for _, curve in curves])
        observed = table[:, donors.bin[own]]
        observed[: len(donors.summaries)] = donors.summaries[:, own]
        covariates = predictors.of(rows, before[:, rows], "float64")
        regression = Multinomial.fitted(Slopes(table, centre, scale), covariates, donors.bin[own], observed)
        return cls(column, donors, predictors, regression)


def _curves(cohort: Cohort, column: int, donors: Donors) -> Curves:
    """The ways in which a covariate may tilt the column's distribution. Scores come first."""
    scores = donors.by_bin(donors.summaries)
    curves = [(Kind("score"), score) for score in scores]
    if donors.is_discrete:
        return curves
    curves += [(Kind("square"), scores[0] ** 2 - 1), (Kind("cube"), scores[0] ** 3)]
    curves += [(Kind("spike"), spike) for spike in donors.spikes()]
    tried = {feature: donors.shape(feature, column) for feature in cohort.features if feature is not None}
    shapes = {feature: shape for feature, shape in tried.items() if shape is not None}
    kind = Kind("piece" if len(shapes) > 1 or any(map(has_jump, shapes)) else "term")
    return curves + [(kind, shape) for shape in shapes.values()]


def _effects(curves: Curves) -> Float[np.ndarray, "effects bins"]:
    """The curves through which the column enters the formula; its scores if it has no term of its own."""
    own = [curve for kind, curve in curves if kind.name in ("term", "piece")]
    return np.array(own or [curve for kind, curve in curves if kind.name == "score"])


def _hazard_curves(hazard: WorkingHazard, curves: Curves) -> Curves:
    """Under the Cox model, these are all the ways in which the outcome tilts the distribution."""
    found = []
    for cause, log_risk in enumerate(hazard.log_risk):
        relative = np.exp(np.minimum(log_risk, _HIGHEST_LOG_RISK))
        found += [(Kind("risk", cause), log_risk), (Kind("survival", cause), -relative)]
        found += [(Kind("score residual", cause), relative * effect) for effect in _effects(curves)]
    return found


def _fixed_covariates(known: Known) -> dict[Kind, Float[np.ndarray, "covariates people"]]:
    found = {
        Kind("cheap"): known.cheap,
        Kind("bent"): known.bent,
        Kind("crossed"): standardised(known.cheap * known.risk[0]),
        Kind("leaving"): known.leaving[:-1],
        Kind("leaving last"): known.leaving[-1:],
    }
    for cause, events in enumerate(known.events):
        modifiers = np.vstack([known.time, known.risk[cause]]) * (events > 0)
        modifiers[:, events > 0] = standardised(modifiers[:, events > 0])
        found |= {Kind("event", cause): events[None], Kind("event by", cause): modifiers}
    return found


def _interactions(
    cohort: Cohort, known: Known, column: int, donors: Donors
) -> list[tuple[np.ndarray | None, Float[np.ndarray, " people"]]]:
    """For each cheap factor that modifies the column's effect: the effect's shape, and a covariate.

    Without these, non-cases would be imputed as if nothing modified it. A period is such a factor.
    """
    found = []
    for feature, multiplier in zip(cohort.features, cohort.multipliers.T, strict=True):
        if feature is not None and column in columns_in(feature):
            inputs = sorted({node.column for node in nodes_of(feature) if isinstance(node, Cheap)})
            for modifier in standardised(np.vstack([multiplier, cohort.inputs[:, inputs].T])):
                if modifier.any():
                    shape = None if donors.is_discrete else donors.shape(feature, column)
                    found += [(shape, cohort.by_person(each * modifier)) for each in known.residuals]
    return found


def _working_hazard(
    cohort: Cohort,
    known: Known,
    curves: Curves,
    before: Summaries,
    bins: Int[np.ndarray, " people"],
) -> WorkingHazard:
    table = _effects(curves)
    table -= table[:, bins].mean(axis=1, keepdims=True)
    own = np.vstack([table[:, bins], before])
    design = np.vstack([own[:, cohort.person], known.adjusters])
    fits = [refitter.solve(design) for refitter in known.refitters]
    beta = np.array([fit.beta[: len(own)] for fit in fits])
    base = np.array([cohort.by_person(fit.expected) for fit in fits]) * np.exp(-beta @ own)
    return WorkingHazard(base, beta[:, len(table) :], beta[:, : len(table)] @ table)
