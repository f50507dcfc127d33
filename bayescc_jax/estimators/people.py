"""The people whose values must be imputed, sorted into blocks and laid out as arrays."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.cohort.strands import Strands
from bayescc_jax.cox.timeline import Timeline
from bayescc_jax.estimators.exposure import Exposure, FurtherSpells
from bayescc_jax.imputation.base import ImputationModel
from bayescc_jax.runtime.padding import Padding, pad


@dataclass(frozen=True)
class Selection:
    """Some people, each of whom becomes a row of a block.

    Attributes:
        axis: The block's name, by which it is padded.
        count: How many people each stands for.
        has_cases: Whether the block must allow for cases.
    """

    axis: str
    people: Int[np.ndarray, " rows"]
    count: Float[np.ndarray, " rows"]
    has_cases: bool


@dataclass(frozen=True)
class LaidOut:
    """A selection as padded arrays. Padding repeats someone, and counts for nothing.

    Attributes:
        spells: The leading spell of each strand.
    """

    spells: Int[np.ndarray, "*strands rows"]
    count: Float[np.ndarray, " rows"]
    event: Bool[np.ndarray, "*strands rows"]
    exposure: Exposure


@dataclass(frozen=True)
class IncompletePeople:
    """Those with gaps that matter: they are at risk at some event, or inform the imputation model."""

    cohort: Cohort
    model: ImputationModel
    risk: Any
    timeline: Timeline
    padding: Padding

    def everyone(self) -> list[Selection]:
        """One block, with a row for each person."""
        return [self._sorted("incomplete rows", self._is_incomplete, has_cases=True, merge=False)]

    def by_kind(self, merge: bool) -> list[Selection]:
        """The non-cases of whom nothing is known, who are quickest to integrate, and then the others."""
        is_plain = ~self.cohort.is_case & ~self.cohort.measurements.assayed.any(axis=1)
        return [
            self._sorted("non-cases", self._is_incomplete & is_plain, False, merge),
            self._sorted("other incomplete rows", self._is_incomplete & ~is_plain, True, merge),
        ]

    def laid_out(self, selection: Selection) -> LaidOut | None:
        """None for a block with no rows at all."""
        axis, people, count = selection.axis, selection.people, selection.count
        if not (length := self.padding(axis, people.size)):
            return None
        filler = people[0] if people.size else np.argmin(self.cohort.measurements.complete)
        leading, count = self.strands.leading[:, pad(people, length, int(filler))], pad(count, length)
        is_real, spells = (leading >= 0) & (count > 0), np.where(leading >= 0, leading, leading[0])
        if len(spells) == 1:
            is_real, spells = is_real[0], spells[0]
        exposure = Exposure(np.where(is_real, self._cells(spells), 0), self._further(selection, length))
        return LaidOut(spells, count, is_real & self.cohort.event[spells], exposure)

    @cached_property
    def strands(self) -> Strands:
        return Strands.of(self.cohort)

    @cached_property
    def _is_incomplete(self) -> Bool[np.ndarray, " people"]:
        measurements, is_at_risk = self.cohort.measurements, self.cohort.by_person(self._is_at_risk) > 0
        return ~measurements.complete & (is_at_risk | measurements.assayed.any(axis=1))

    @property
    def _is_at_risk(self) -> Bool[np.ndarray, " spells"]:
        return self.risk.start < self.risk.stop

    @cached_property
    def _is_further(self) -> Bool[np.ndarray, " spells"]:
        leading = self.strands.leading[self.strands.of_spell, self.cohort.person]
        return (leading != np.arange(len(leading))) & self._is_at_risk

    def _cells(self, spells: np.ndarray) -> np.ndarray:
        return self.timeline.cells(self.risk.start[spells], self.risk.stop[spells])

    def _further(self, selection: Selection, rows: int) -> FurtherSpells | None:
        cohort, row = self.cohort, np.full(self.cohort.people, -1)
        row[selection.people] = np.arange(selection.people.size)
        spells = np.flatnonzero(self._is_further & (row[cohort.person] >= 0))
        if not (length := self.padding(f"further spells of {selection.axis}", spells.size)):
            return None
        strand, person = self.strands.of_spell[spells], cohort.person[spells]
        difference = cohort.multipliers[spells] - cohort.multipliers[self.strands.leading[strand, person]]
        place = (strand * rows + row[person]).astype("int32")
        return FurtherSpells(pad(self._cells(spells), length), pad(place, length), pad(difference.T, length))

    @cached_property
    def _keys(self) -> tuple[list[np.ndarray], list[np.ndarray], Float[np.ndarray, " people"]]:
        """All that sets a person's likelihood, by spell and by person, and a hash of it."""
        cohort, risk, measurements = self.cohort, self.risk, self.cohort.measurements
        follow_up = np.column_stack([risk.start, risk.stop, cohort.event]).astype(float)
        by_spell = [follow_up, cohort.multipliers, cohort.inputs]
        known = [each for each in (measurements.values, measurements.limits) if each is not None]
        by_person = [np.nan_to_num(each, nan=np.pi) for each in known]
        by_person.append(np.asarray(self.model.row_keys(measurements), float))
        rng = np.random.default_rng(0)
        of_spell, of_person = (
            np.sum([np.einsum("ij,j->i", key, rng.uniform(1, 2, key.shape[1])) for key in keys], axis=0)
            for keys in (by_spell, by_person)
        )
        return by_spell, by_person, cohort.by_person(of_spell) + of_person

    def _sorted(self, axis: str, chosen: np.ndarray, has_cases: bool, merge: bool) -> Selection:
        """The chosen people in order of their hash, with equal people as one if `merge`.

        That order brings equal people together, makes the result independent of the table's order, and
        spreads neighbours over the table's cells, which speeds up `deposit`.
        """
        people = np.flatnonzero(chosen)
        by_spell, by_person, hashed = self._keys
        people, count = people[np.argsort(hashed[people])], np.ones(people.size)
        if merge and people.size:
            later = 1 + np.flatnonzero(np.diff(hashed[people]) == 0)
            one, other = people[later], people[later - 1]
            has_further = self.cohort.by_person(self._is_further) > 0
            same = [~has_further[one] & ~has_further[other]]
            same += [(key[one] == key[other]).all(axis=1) for key in by_person]
            for a, b in zip(self.strands.leading[:, one], self.strands.leading[:, other], strict=True):
                same += [(a < 0) == (b < 0), *((key[a] == key[b]).all(axis=1) for key in by_spell)]
            first = np.delete(np.arange(people.size), later[np.all(same, axis=0)])
            people, count = people[first], np.diff(first, append=people.size).astype(float)
        return Selection(axis, people, count, has_cases)
