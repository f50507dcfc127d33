"""Completed cohorts, drawn column by column given the cheap covariates and the outcome."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.robust.bins import Donors
from bayescc_jax.robust.conditional import Conditional
from bayescc_jax.robust.floor import Floor
from bayescc_jax.robust.outcomes import Known

Chosen = dict[int, Int[np.ndarray, " people"]]
"""For each column, everyone's donor."""

_CANDIDATES = 24
_ENOUGH_ROWS = 100
_CHUNK = 4096


class Noise(NamedTuple):
    """All that is random in one imputation.

    Attributes:
        normals: For the parameters of each regression, and then of each floor.
        uniforms: For each column, one for each row of the imputer.
        picks: One for each person with candidates.
    """

    normals: Sequence[np.ndarray]
    uniforms: Float[np.ndarray, "columns rows"]
    picks: Float[np.ndarray, " irregular"]

    def mirrored(self) -> "Noise":
        """The antithetic noise, whose error is nearly the opposite of this one's."""
        return Noise([-each for each in self.normals], 1 - self.uniforms, 1 - self.picks)


class Imputer:
    """A chain of regressions, from the column measured most often to the one measured least.

    A person is *irregular* if a column is missing and a later one is known. Several candidates are drawn
    for them, and one is kept in proportion to the probability that it gives to what is known. So the
    imputer has a *row* for each other person with a gap, and then several for each irregular one.
    """

    def __init__(self, cohort: Cohort, sampling_stratum: Int[np.ndarray, " people"] | None) -> None:
        self.cohort, measurements = cohort, cohort.measurements
        self._known = Known.of(cohort, sampling_stratum)
        donors = [Donors.of(cohort, column) for column in range(len(measurements.columns))]
        order = sorted(range(len(donors)), key=lambda c: (-len(donors[c].values), not donors[c].is_discrete))
        self._donors = {column: donors[column] for column in order}

        is_gap = np.array([donors[column].own < 0 for column in order])
        follows_gap = (np.cumsum(is_gap, axis=0) - is_gap > 0) & measurements.assayed.T[order]
        is_irregular = follows_gap.any(axis=0)
        self._regular = np.flatnonzero(is_gap.any(axis=0) & ~is_irregular)
        self._irregular = np.flatnonzero(is_irregular)
        self._people = np.concatenate([self._regular, np.repeat(self._irregular, _CANDIDATES)])
        self._needed = [np.flatnonzero(each[self._people]) for each in is_gap | follows_gap]

        # A first chain gives a completed cohort, from which the second learns how hazard depends on values.
        self.floors: dict[int, Floor] = {}
        self._link(None)
        pilot = self._choose(self.noise(np.random.default_rng(0), [np.zeros(size) for size in self.sizes]))
        self._link(pilot)
        for column in (c for c in order if donors[c].floor is not None):
            rows = np.flatnonzero(measurements.assayed[:, column])
            self.floors[column] = Floor.fitted(cohort, column, rows, self._for_floor(column, rows, pilot))

    @property
    def sizes(self) -> list[int]:
        """How many parameters each regression and then each floor has."""
        return [len(link.regression.mode) for link in self.links] + [
            len(f.mode) for f in self.floors.values()
        ]

    @property
    def work(self) -> int:
        """How many values one imputation draws or weighs."""
        return sum(map(len, self._needed))

    def noise(self, rng: np.random.Generator, normals: Sequence[np.ndarray] | None = None) -> Noise:
        if normals is None:
            normals = [rng.standard_normal(size) for size in self.sizes]
        rows = len(self._people) + self.cohort.people * bool(self.floors)
        return Noise(normals, rng.random((len(self.links), rows)), rng.random(len(self._irregular)))

    def complete(self, noise: Noise) -> Float[np.ndarray, "people columns"]:
        """The expensive columns, with every gap filled."""
        measurements = self.cohort.measurements
        chosen, values = self._choose(noise), measurements.values.copy(order="F")
        for column, donors in self._donors.items():
            np.copyto(values[:, column], donors.values[chosen[column]], where=np.isnan(values[:, column]))
        if measurements.limits is not None:
            np.fmin(values, measurements.limits, out=values)
        for place, (column, floor) in enumerate(self.floors.items()):
            is_low = chosen[column] < self._donors[column].starts[1]
            rows = np.flatnonzero(is_low & np.isnan(measurements.values[:, column]))
            values[rows, column] = floor.draw(
                noise.normals[len(self.links) + place],
                self._for_floor(column, rows, chosen),
                values[rows, column],
                noise.uniforms[place, len(self._people) + rows],
            )
        return values

    def _link(self, pilot: Chosen | None) -> None:
        """Fit each column's regression. Gaps in the columns before it are taken from the pilot."""
        self.links: list[Conditional] = []
        earlier: dict[int, np.ndarray] = {}
        is_whole = np.ones(self.cohort.people, bool)
        for column, donors in self._donors.items():
            is_known = donors.own >= 0
            is_whole &= is_known
            rows = np.flatnonzero(is_whole if pilot is None and is_whole.sum() >= _ENOUGH_ROWS else is_known)
            own = None if pilot is None else pilot[column]
            self.links.append(
                Conditional.fitted(self.cohort, self._known, column, donors, earlier, rows, own)
            )
            earlier[column] = (
                donors.summaries[:, donors.own] * is_known if own is None else donors.summaries[:, own]
            )
        self._first: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def _choose(self, noise: Noise) -> Chosen:
        log_weight, picked = np.zeros(len(self._people)), []
        earlier = np.zeros((sum(len(each.summaries) for each in self._donors.values()), len(self._people)))
        filled = 0
        for place, link in enumerate(self.links):
            donors, own = link.donors, link.donors.own[self._people]
            for start in range(0, len(self._needed[place]), _CHUNK):
                rows = self._needed[place][start : start + _CHUNK]
                people = self._people[rows]
                if place == 0 and start in self._first:
                    masses, covariates = self._first[start]
                else:
                    covariates = link.predictors.of(people, earlier[:filled].take(rows, axis=1), "float32")
                    masses = link.regression.masses(covariates)
                    if place == 0:  # With no column before it, it is the same in every imputation.
                        self._first[start] = masses, covariates
                masses = link.regression.perturbed(masses, covariates, noise.normals[place])
                own[rows], gain = _pick(donors, people, masses, noise.uniforms[place, rows])
                log_weight[rows] += gain
            earlier[filled : filled + len(donors.summaries)] = donors.summaries.take(own, axis=1)
            filled += len(donors.summaries)
            picked.append(own)

        regular = len(self._regular)
        weighed = log_weight[regular:].reshape(-1, _CANDIDATES)
        totals = np.exp(weighed - weighed.max(axis=1, keepdims=True)).cumsum(axis=1)
        best = (totals[:, :-1] < noise.picks[:, None] * totals[:, -1:]).sum(axis=1)
        kept = regular + _CANDIDATES * np.arange(len(best)) + best
        chosen = {column: donors.own.copy() for column, donors in self._donors.items()}
        for everyone, own in zip(chosen.values(), picked, strict=True):
            everyone[self._regular], everyone[self._irregular] = own[:regular], own[kept]
        return chosen

    def _for_floor(self, column: int, people: Int[np.ndarray, " rows"], chosen: Chosen) -> np.ndarray:
        known = self._known
        others = [donors.summaries[:, chosen[c][people]] for c, donors in self._donors.items() if c != column]
        outcome = [known.events[:, people], known.expected[:, people]]
        return np.vstack([np.ones(len(people)), known.cheap[:, people], *outcome, *others])


def _pick(
    donors: Donors, people: np.ndarray, masses: Float[np.ndarray, "bins rows"], uniforms: np.ndarray
) -> tuple[Int[np.ndarray, " rows"], Float[np.ndarray, " rows"]]:
    """Each row's donor, and the log probability of what was known of it. The masses are overwritten."""
    own, across = donors.own[people], np.arange(len(people))
    is_known = own >= 0
    known_mass = masses[donors.bin[own], across] if is_known.any() else 0.0
    for index in range(1, len(masses)):  # Several times faster than cumsum along this axis.
        masses[index] += masses[index - 1]
    allowed = masses[-1] if donors.floor is None else masses[donors.ceiling[people], across]
    target = uniforms.astype(masses.dtype) * allowed
    bins = (masses[:-1] < target).view("uint8").sum(axis=0, dtype="uint16").astype(np.intp)
    # Where the uniform falls within the bin picks the donor, so that values rise with uniforms.
    low = np.where(bins > 0, masses[bins - 1, across], 0)
    share = (target - low) / np.maximum(masses[bins, across] - low, 1e-35)
    counts = donors.counts[bins]
    drawn = donors.starts[bins] + np.minimum((share * counts).astype(np.intp), counts - 1)
    return np.where(is_known, own, drawn), np.log(np.where(is_known, known_mass, allowed) / masses[-1])
