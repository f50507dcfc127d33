"""The regression of one expensive column on the cheap ones, the outcome and the columns before it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.cohort.expression import Cheap, columns_in
from bayescc_jax.robust.bins import Donors, nodes
from bayescc_jax.robust.multinomial import Covariates, Multinomial, Slopes
from bayescc_jax.robust.outcomes import Known, standardised

Summaries = Float[np.ndarray, "summaries rows"]

SCALES: dict[tuple[str, str], float] = {
    ("score", "cheap"): 1.0,
    ("score", "bent"): 0.05,
    ("score", "earlier"): 1.0,
    ("score", "earlier squared"): 0.05,
    ("score", "case"): 2.0,
    ("score", "competing"): 0.5,
    ("score", "hazard"): 1.0,
    ("score", "case by"): 0.05,
    ("score", "censored by"): 0.05,
    ("score", "joint"): 0.5,
    ("square", "cheap"): 0.05,
    ("square", "earlier"): 0.05,
    ("square", "case"): 0.1,
    ("square", "competing"): 0.05,
    ("cube", "case"): 0.05,
    ("spike", "cheap"): 0.3,
    ("spike", "earlier"): 0.3,
    ("spike", "case"): 0.5,
    ("spike", "competing"): 0.3,
    ("spike", "hazard"): 0.3,
    ("term", "case"): 0.3,
    ("term", "competing"): 0.1,
}
"""The prior scale of each kind of curve times each kind of covariate. Pairs not here are left out."""
WORKING = {"score": 2.0, "square": 0.1, "cube": 0.05, "spike": 0.5, "term": 0.3}
OPT = {"survival": 0.3, "centre": 1.0, "recentre": 0.0}
_INTERACTION = 0.5


class WorkingHazard(NamedTuple):
    """A Cox model for each cause, on the cheap terms, the earlier columns and curves in this one.

    Attributes:
        base: Each person's cumulative hazard with those curves and columns at zero.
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
        hazard = self.hazard.base[:, people] * np.exp(np.clip(self.hazard.earlier @ earlier, -10, 10))
        joint = (self.events[:, people] - hazard)[:, None] * earlier[self.joint]
        parts = [self.fixed[:, people], hazard, earlier, earlier**2 - 1, joint.reshape(-1, len(people))]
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
        curves = _curves(cohort, column, donors)
        before = np.vstack([np.zeros((0, cohort.people)), *earlier.values()])
        owners = [other for other, summaries in earlier.items() for _ in summaries]
        partners = {
            c for feature in cohort.features if column in columns_in(feature) for c in columns_in(feature)
        }
        joint = np.flatnonzero([owner in partners for owner in owners])
        causes = len(known.events)
        if pilot is None:
            hazard = WorkingHazard(
                known.expected, np.zeros((causes, len(before))), np.zeros((causes, len(donors.counts)))
            )
        else:
            hazard = _working_hazard(cohort, known, curves, before, donors.bin[pilot])

        fixed = _fixed_covariates(known)
        interactions = _interactions(cohort, known, column, donors)
        matrix = np.vstack([*fixed.values(), *(covariate for _, covariate in interactions)], dtype="float32")
        kinds = [kind for kind, block in fixed.items() for _ in block] + ["interaction"] * len(interactions)
        first_interaction, first_hazard = len(kinds) - len(interactions), len(kinds)
        kinds += ["hazard"] * causes + ["earlier"] * len(before) + ["earlier squared"] * len(before)
        kinds += ["joint"] * (causes * len(joint))

        survival = list(-np.exp(np.minimum(hazard.log_risk, 8)))
        table = np.array([*(curve for _, curve in curves), *survival, hazard.log_risk[0]])
        scale = np.zeros((len(table), len(kinds)))
        scale[: len(curves)] = [[SCALES.get((own, kind), 0) for kind in kinds] for own, _ in curves]
        centre = np.zeros_like(scale)
        for place, (shape, _) in enumerate(interactions, first_interaction):
            for index, (own, curve) in enumerate(curves):
                if own == "score" if shape is None or donors.is_discrete else np.array_equal(curve, shape):
                    scale[index, place] = _INTERACTION
        # Under a Cox model the chance of surviving tilts the distribution by exactly this term.
        own_cause = len(curves) + np.arange(causes), first_hazard + np.arange(causes)
        centre[own_cause], scale[own_cause] = OPT["centre"], OPT["survival"] * (pilot is not None)
        centre[-1, kinds.index("case")] = OPT["recentre"]

        predictors, own = Predictors(matrix, known.events, hazard, joint), donors.own[rows]
        observed = table[:, donors.bin[own]]
        observed[: len(donors.summaries)] = donors.summaries[:, own]
        covariates = predictors.of(rows, before[:, rows], "float64")
        regression = Multinomial.fitted(Slopes(table, centre, scale), covariates, donors.bin[own], observed)
        return cls(column, donors, predictors, regression)


def _curves(cohort: Cohort, column: int, donors: Donors) -> list[tuple[str, Float[np.ndarray, " bins"]]]:
    """The ways in which a covariate may tilt the column's distribution, each with its kind. Scores lead."""
    scores = donors.by_bin(donors.summaries)
    curves = [("score", score) for score in scores]
    if donors.is_discrete:
        return curves
    curves += [
        ("square", scores[0] ** 2 - 1),
        ("cube", scores[0] ** 3 - 3 * scores[0] * OPT.get("hermite", 0)),
    ]
    curves += [("spike", spike) for spike in donors.spikes()]
    shapes = (donors.shape(feature, column) for feature in dict.fromkeys(cohort.features) if feature)
    return curves + [("term", shape) for shape in shapes if shape is not None]


def _fixed_covariates(known: Known) -> dict[str, Float[np.ndarray, "covariates people"]]:
    case, is_censored = known.events[0] > 0, ~known.events.any(axis=0)

    def within(group: np.ndarray, rows: np.ndarray) -> np.ndarray:
        found = np.zeros(rows.shape)
        if group.any():
            found[:, group] = standardised(rows[:, group])
        return found

    early = np.maximum(0.3 - known.time[0], 0)
    return {
        "cheap": known.cheap,
        "bent": known.bent,
        "risk": known.risk[None],
        "case": known.events[:1],
        "competing": known.events[1:],
        "case by": within(case, np.vstack([known.time, known.risk])),
        "case by cheap": within(case, known.cheap),
        "censored by": within(is_censored, known.time),
        "early": within(is_censored, np.array([early, early * known.risk])),
    }


def _interactions(
    cohort: Cohort, known: Known, column: int, donors: Donors
) -> list[tuple[np.ndarray | None, Float[np.ndarray, " people"]]]:
    """For each cheap factor that modifies the column's effect: the effect's shape, and a covariate.

    Without these, non-cases would be imputed as if nothing modified it. A period is such a factor.
    """
    found = []
    for feature, multiplier in zip(cohort.features, cohort.multipliers.T, strict=True):
        if feature is not None and column in columns_in(feature):
            inputs = sorted({node.column for node in nodes(feature) if isinstance(node, Cheap)})
            for modifier in standardised(np.vstack([multiplier, cohort.inputs[:, inputs].T])):
                if modifier.any():
                    shape = donors.shape(feature, column)
                    found += [(shape, cohort.by_person(each * modifier)) for each in known.residuals]
    return found


def _working_hazard(
    cohort: Cohort,
    known: Known,
    curves: Sequence[tuple[str, np.ndarray]],
    before: Summaries,
    bins: Int[np.ndarray, " people"],
) -> WorkingHazard:
    table = np.array([curve for _, curve in curves])
    table -= table[:, bins].mean(axis=1, keepdims=True)
    own = np.vstack([table[:, bins], before])
    design = np.vstack([own[:, cohort.person], known.adjusters])
    precision = np.ones(len(design))
    precision[: len(curves)] = [WORKING[kind] ** -2 for kind, _ in curves]
    fits = [refitter.solve(design, lambda _: precision) for refitter in known.refitters]
    beta = np.array([fit.beta[: len(own)] for fit in fits])
    base = np.array([cohort.by_person(fit.expected) for fit in fits]) * np.exp(-beta @ own)
    return WorkingHazard(base, beta[:, len(curves) :], beta[:, : len(curves)] @ table)
