"""A cohort, an imputation model and a prior, laid out for either estimator."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.cox.risk_sets import RiskSets
from bayescc_jax.cox.timeline import Timeline
from bayescc_jax.estimators.base import Estimator
from bayescc_jax.estimators.imputed import ImputedEstimator
from bayescc_jax.estimators.integrated import Block, IntegratedEstimator
from bayescc_jax.estimators.measured import MeasuredRows
from bayescc_jax.estimators.people import IncompletePeople, LaidOut, Selection
from bayescc_jax.imputation.base import ImputationModel
from bayescc_jax.integrals.routes.base import Route, rounded
from bayescc_jax.integrals.routes.choice import choose_route
from bayescc_jax.priors.blocks import Prior
from bayescc_jax.runtime.padding import Padding, pad

_RUNS = 8
_MOST_STRATA_WITH_OWN_RUN = 32
_FEWEST_EVENTS_IN_RUN = 10


@dataclass(frozen=True)
class Problem:
    """Everything that defines the posterior. Its arrays are NumPy's, on the host.

    Attributes:
        cohort: With any competing causes as strata and terms of their own.
        model: None if nothing is missing.
        centre: Subtracted from each term, so that exp(eta) stays in range.
    """

    cohort: Cohort
    model: ImputationModel | None
    prior: Prior
    centre: np.ndarray
    padding: Padding

    @cached_property
    def risk(self) -> Any:
        cohort = self.cohort
        return RiskSets.from_times(
            cohort.time, cohort.event, cohort.entry, cohort.stratum if cohort.stratum.any() else None
        )

    @cached_property
    def slots(self) -> tuple[np.ndarray, np.ndarray]:
        """Each slot's time and stratum."""
        cases = np.flatnonzero(self.cohort.event)
        first = cases[np.unique(self.risk.stop[cases], return_index=True)[1]]
        return self.cohort.time[first], self.cohort.stratum[first]

    @cached_property
    def incomplete(self) -> IncompletePeople | None:
        if self.model is None:
            return None
        return IncompletePeople(self.cohort, self.model, self.risk, self._timeline, self.padding)

    def integrated(
        self, order: int, sampled: bool = False, selections: list[Selection] | None = None
    ) -> IntegratedEstimator:
        """The integrated estimator, before any tuning.

        Args:
            order: The accuracy of the row integrals.
            sampled: Average draws within each row in place of integrating.
            selections: Who is in each block. By default, everyone with a gap.
        """
        blocks, parts = [], []
        if self.incomplete is not None:
            for selection in selections or self.incomplete.by_kind(merge=not sampled):
                if (part := self.incomplete.laid_out(selection)) is not None:
                    event, weight = part.event if selection.has_cases else None, part.count + 0 * part.event
                    blocks.append(Block(part.exposure, part.count, event, weight, np.zeros_like(weight)))
                    parts.append(part)
        route = self._route(parts, sampled)
        size = self.prior.size + (route.position_size if route else 0)
        # A coefficient per standard deviation is known to about one over the root of the events.
        scales = np.where(np.arange(size) < self.prior.size, self.cohort.event.sum() ** -0.5, 1.0)
        return IntegratedEstimator(
            prior=self.prior,
            route=route,
            measured=self._measured,
            location=0.01 * scales,  # Off zero, where a prior may have a kink.
            factor=np.diag(scales),
            log_constant=np.zeros(()),
            blocks=tuple(blocks),
            event_slot=self._event_slot,
            totals=None,
            remainder=None,
            order=order,
        )

    def imputed(self, cohorts: int, location: np.ndarray, factor: np.ndarray) -> ImputedEstimator:
        """The imputed estimator with B = `cohorts`, whitened as given."""
        part = self.incomplete and self.incomplete.laid_out(*self.incomplete.everyone())
        return ImputedEstimator(
            prior=self.prior,
            route=self._route([part] if part else []),
            measured=self._measured,
            location=location,
            factor=factor,
            log_constant=np.zeros(()),
            exposure=part.exposure if part else None,
            is_real=part.count > 0 if part else np.zeros(0, bool),
            event=part.event if part else np.zeros(0, bool),
            event_slot=self._event_slot,
            cohorts=cohorts,
        )

    @cached_property
    def crude_expected_events(self) -> Float[np.ndarray, " people"]:
        """Everyone's cumulative hazard by Nelson and Aalen's estimate, which ignores the covariates."""
        risk = self.risk
        hazard = np.append(0, np.cumsum(risk.deaths / np.maximum(self._at_risk(slice(None)), 1)))
        return self.cohort.by_person(hazard[risk.stop] - hazard[risk.start])

    def vacant_slots(self, selections: list[Selection]) -> Bool[np.ndarray, " slots"]:
        """The event times at which none of these people is at risk, nor anyone measured in full."""
        is_present = self.cohort.measurements.complete
        is_present[np.concatenate([each.people for each in selections])] = True
        return pad(self._at_risk(is_present[self.cohort.person]) == 0, self._timeline.slots)

    def runs(self) -> np.ndarray:
        """Split the events, in order, into runs of similar size that seldom cross strata."""
        stratum = np.repeat(self.slots[1], self.risk.deaths)
        starts = set(np.linspace(0, stratum.size, _RUNS, endpoint=False).astype(int).tolist())
        if stratum.max() < _MOST_STRATA_WITH_OWN_RUN:
            edges = np.flatnonzero(np.diff(stratum, prepend=-1))
            starts = {s for s in starts if np.abs(edges - s).min() >= _FEWEST_EVENTS_IN_RUN} | set(
                edges.tolist()
            )
        kept = [0]
        for start in sorted(starts):
            if kept[-1] + _FEWEST_EVENTS_IN_RUN <= start <= stratum.size - _FEWEST_EVENTS_IN_RUN:
                kept.append(start)
        return np.searchsorted(kept, np.arange(stratum.size), side="right") - 1

    @cached_property
    def _timeline(self) -> Timeline:
        return Timeline(self.padding("slots", self.risk.deaths.size), nested=not self.risk.start.any())

    @cached_property
    def _event_slot(self) -> np.ndarray:
        slot = np.repeat(np.arange(self.risk.deaths.size, dtype="int32"), self.risk.deaths)
        return pad(slot, self.padding("events", slot.size), self._timeline.slots)

    @cached_property
    def _measured(self) -> MeasuredRows:
        is_complete = self.cohort.measurements.complete[self.cohort.person]
        rows = np.flatnonzero(is_complete & (self.risk.start < self.risk.stop))
        design = self.cohort.design_of(rows) - self.centre
        length = self.padding("measured", rows.size)
        return MeasuredRows(
            pad(np.ascontiguousarray(design.T), length),
            pad(self._timeline.cells(self.risk.start[rows], self.risk.stop[rows]), length),
            design[self.cohort.event[rows]].sum(axis=0),
            pad(self.risk.deaths.astype(float), self._timeline.slots),
            self._timeline,
        )

    def _at_risk(self, spells: np.ndarray | slice) -> np.ndarray:
        """How many of these spells are at risk in each slot."""
        size = self.risk.deaths.size + 1
        entering, leaving = (
            np.bincount(each[spells], minlength=size) for each in (self.risk.start, self.risk.stop)
        )
        return np.cumsum(entering - leaving)[:-1]

    def _route(self, parts: list[LaidOut], sampled: bool = False) -> Route | None:
        if self.model is None or not parts:
            return None
        return choose_route(self.model, self.cohort, self.centre, [part.spells for part in parts], sampled)


def in_float32(estimator: Estimator) -> Estimator:
    """Round the arrays that grow with the rows. Sums over them, and all else, stay in float64."""
    estimator = eqx.tree_at(lambda each: each.measured.design, estimator, replace_fn=rounded)
    by_row = {name: rounded(getattr(estimator, name)) for name in estimator._by_row}
    return replace(estimator, route=estimator.route and estimator.route.in_float32(), **by_row)
