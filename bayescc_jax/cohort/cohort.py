"""A checked cohort, as arrays on the host."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from bayescc_jax.cohort.expression import Expression, columns_in, evaluate
from bayescc_jax.cohort.measurements import Measurements


@dataclass(frozen=True)
class Cohort:
    """People, their spells of follow-up, and the Cox model's terms.

    A *spell* is a stretch (entry, time] of one person's follow-up in which nothing changes. The arrays here
    have a row for each spell, and `measurements` has one for each person.

    A term's value is its multiplier, which is known for every spell, times its feature, which is a
    function of the expensive columns. So `crp:age` has age for multiplier and crp for feature.

    Attributes:
        entry: Minus infinity for a spell that is at risk from the start; None if all are.
        time: Exit times. Ties are exact.
        event: Whether the exit is the event of interest.
        stratum: Codes 0, 1, ... of the baseline hazard's strata.
        terms: The name of each coefficient.
        multipliers: All ones for a term with no cheap factor.
        features: None for a term with no expensive factor.
        inputs: Cheap columns read inside features, as in `I(crp / bmi)`.
        measurements: The expensive columns and what predicts them.
        person: Whose each spell is, as a row of `measurements`. Everyone has at least one spell.
        competing: For each competing cause, by name, whether each spell ends in it.
    """

    entry: Float[np.ndarray, " spells"] | None
    time: Float[np.ndarray, " spells"]
    event: Bool[np.ndarray, " spells"]
    stratum: Int[np.ndarray, " spells"]
    terms: tuple[str, ...]
    multipliers: Float[np.ndarray, "spells terms"]
    features: tuple[Expression | None, ...]
    inputs: Float[np.ndarray, "spells inputs"]
    measurements: Measurements
    person: Int[np.ndarray, " spells"]
    competing: tuple[tuple[str, Bool[np.ndarray, " spells"]], ...] = ()

    @property
    def people(self) -> int:
        return len(self.measurements.values)

    @property
    def strata(self) -> int:
        return int(self.stratum.max()) + 1

    @cached_property
    def is_case(self) -> Bool[np.ndarray, " people"]:
        return self.by_person(self.event) > 0

    def by_person(self, values: Float[np.ndarray, " spells"]) -> Float[np.ndarray, " people"]:
        """The sum over each person's spells."""
        return np.bincount(self.person, values, self.people)

    def spells_of(self, people: Int[np.ndarray, " chosen"]) -> tuple[np.ndarray, np.ndarray]:
        """The spells of some people, who may repeat, and each spell's place among those people."""
        order, bounds = self._spells_by_person
        counts = np.diff(bounds)[people]
        owner = np.repeat(np.arange(len(people)), counts)
        return order[np.arange(len(owner)) + (bounds[people + 1] - np.cumsum(counts))[owner]], owner

    @cached_property
    def _spells_by_person(self) -> tuple[np.ndarray, np.ndarray]:
        order = np.argsort(self.person, kind="stable")
        return order, np.searchsorted(self.person[order], np.arange(self.people + 1))

    @cached_property
    def design(self) -> Float[np.ndarray, "spells terms"]:
        """The design matrix, NaN where a term needs a value that is not known exactly."""
        return self.design_given(self.measurements.values)

    def design_given(self, values: Float[np.ndarray, "people columns"]) -> Float[np.ndarray, "spells terms"]:
        """The design matrix for other values of the expensive columns."""
        return self.design_at(slice(None), values[self.person])

    def design_of(self, spells: Int[np.ndarray, " chosen"]) -> Float[np.ndarray, "chosen terms"]:
        """Some rows of the design matrix."""
        return self.design_at(spells, self.measurements.values[self.person[spells]])

    def design_at(
        self, spells: Int[np.ndarray, " chosen"] | slice, values: Float[np.ndarray, "chosen columns"]
    ) -> Float[np.ndarray, "chosen terms"]:
        """The terms of some spells, which may repeat, each at its own values of the expensive columns."""
        design = np.array(self.multipliers[spells], dtype=float, order="F")
        inputs = list(self.inputs[spells].T)
        for term, feature in enumerate(self.features):
            if feature is not None:
                with np.errstate(all="ignore"):
                    design[:, term] *= evaluate(feature, list(values.T), inputs, np)
                design[np.isnan(values[:, sorted(columns_in(feature))]).any(axis=1), term] = np.nan
        return design

    def over_causes(self) -> "Cohort":
        """The cause-specific Cox models as one model, in which any cause is an event.

        Each competing cause gets a copy of the spells, with strata and terms of its own. The copies follow
        the event of interest in order: cause k has the strata from `k * strata` and the terms from
        `k * len(terms)`. A person's copies share one set of expensive values.
        """
        if not self.competing:
            return self
        names, events = zip(*self.competing, strict=True)
        causes = 1 + len(names)
        return replace(
            self,
            entry=None if self.entry is None else np.tile(self.entry, causes),
            time=np.tile(self.time, causes),
            event=np.concatenate([self.event, *events]),
            stratum=(self.strata * np.arange(causes)[:, None] + self.stratum).ravel(),
            terms=(*self.terms, *(f"{term} ({name})" for name in names for term in self.terms)),
            multipliers=np.asfortranarray(np.kron(np.eye(causes), self.multipliers)),
            features=self.features * causes,
            inputs=np.tile(self.inputs, (causes, 1)),
            person=np.tile(self.person, causes),
            competing=(),
        )
