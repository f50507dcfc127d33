"""A cohort, an imputation model and a prior, laid out for either estimator."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import equinox as eqx
import jax
import numpy as np

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.cox.risk_sets import RiskSets
from bayescc_jax.cox.timeline import Timeline
from bayescc_jax.estimators.base import Estimator
from bayescc_jax.estimators.imputed import ImputedEstimator
from bayescc_jax.estimators.integrated import Block, IntegratedEstimator
from bayescc_jax.estimators.measured import MeasuredRows
from bayescc_jax.imputation.base import ImputationModel
from bayescc_jax.integrals.routes.base import Route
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

    def integrated(self, order: int, sampled: bool = False) -> IntegratedEstimator:
        """The integrated estimator, before any tuning.

        Args:
            order: The accuracy of the row integrals.
            sampled: Average draws within each row in place of integrating.
        """
        is_plain = ~self.cohort.event & np.isnan(self.cohort.measurements.values).all(axis=1)
        blocks, selections = [], []
        for axis, chosen in (("non-cases", is_plain), ("other incomplete rows", ~is_plain)):
            rows, count = self._arrange(axis, self._incomplete & chosen, merge=not sampled)
            if rows.size:
                event = None if axis == "non-cases" else self.cohort.event[rows]
                blocks.append(Block(self._cells(rows, count), count, event, count, np.zeros_like(count)))
                selections.append(rows)
        route = self._route(selections, sampled)
        size = self.prior.size + (route.position_size if route else 0)
        # A coefficient per standard deviation is known to about one over the root of the events.
        scales = np.where(np.arange(size) < self.prior.size, self.cohort.event.sum() ** -0.5, 1.0)
        # Off zero, where a prior may have a kink.
        location = 0.01 * scales
        return IntegratedEstimator(
            self.prior,
            route,
            self._measured,
            location,
            np.diag(scales),
            tuple(blocks),
            self._event_slot,
            None,
            order,
        )

    def imputed(self, cohorts: int, location: np.ndarray, factor: np.ndarray) -> ImputedEstimator:
        """The imputed estimator with B = `cohorts`, whitened as given."""
        rows, count = self._arrange("incomplete rows", self._incomplete, merge=False)
        route, is_real = self._route([rows] if rows.size else []), count > 0
        return ImputedEstimator(
            self.prior,
            route,
            self._measured,
            location,
            factor,
            self._cells(rows, count),
            is_real,
            is_real & self.cohort.event[rows],
            self._event_slot,
            cohorts,
        )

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
        return Timeline(self.padding("slots", self.risk.deaths.size), self.risk.timeline.nested)

    @cached_property
    def _event_slot(self) -> np.ndarray:
        slot = np.repeat(np.arange(self.risk.deaths.size, dtype="int32"), self.risk.deaths)
        return pad(slot, self.padding("events", slot.size), self._timeline.slots)

    @cached_property
    def _incomplete(self) -> np.ndarray:
        """Rows with gaps that matter: they are at risk at some event, or inform the imputation model."""
        gaps = np.isnan(self.cohort.measurements.values)
        return gaps.any(axis=1) & ((self.risk.start < self.risk.stop) | ~gaps.all(axis=1))

    @cached_property
    def _measured(self) -> MeasuredRows:
        rows = np.flatnonzero(self.cohort.measurements.complete & (self.risk.start < self.risk.stop))
        design = self.cohort.design_of(rows) - self.centre
        length = self.padding("measured", rows.size)
        return MeasuredRows(
            pad(np.ascontiguousarray(design.T), length),
            pad(self._timeline.cells(self.risk.start[rows], self.risk.stop[rows]), length),
            design[self.cohort.event[rows]].sum(axis=0),
            pad(self.risk.deaths.astype(float), self._timeline.slots),
            self._timeline,
        )

    def _route(self, selections: list[np.ndarray], sampled: bool = False) -> Route | None:
        if self.model is None or not selections:
            return None
        return choose_route(self.model, self.cohort, self.centre, selections, sampled)

    def _cells(self, rows: np.ndarray, count: np.ndarray) -> np.ndarray:
        return np.where(count > 0, self._timeline.cells(self.risk.start[rows], self.risk.stop[rows]), 0)

    @cached_property
    def _row_keys(self) -> tuple[list[np.ndarray], np.ndarray]:
        """All that sets an incomplete row's likelihood, and a hash of it."""
        cohort, risk = self.cohort, self.risk
        assert self.model is not None
        keys = [
            np.column_stack([risk.start, risk.stop, cohort.event]).astype(float),
            cohort.multipliers,
            cohort.inputs,
            np.nan_to_num(cohort.measurements.values, nan=np.pi),
            np.asarray(self.model.row_keys(cohort.measurements), float),
        ]
        rng = np.random.default_rng(0)
        return keys, np.sum(
            [np.einsum("ij,j->i", key, rng.uniform(1, 2, key.shape[1])) for key in keys], axis=0
        )

    def _arrange(self, axis: str, chosen: np.ndarray, merge: bool) -> tuple[np.ndarray, np.ndarray]:
        """Row numbers and their counts, padded with repeats that count for nothing.

        Sorting by hash brings equal rows together, makes the result independent of the table's order,
        and spreads neighbours over the table's cells, which speeds up `deposit`.
        """
        rows, count = np.flatnonzero(chosen), np.ones(chosen.sum())
        if rows.size:
            keys, hashed = self._row_keys
            rows = rows[np.argsort(hashed[rows])]
            if merge:
                later = 1 + np.flatnonzero(np.diff(hashed[rows]) == 0)
                equal = np.all(
                    [(key[rows[later]] == key[rows[later - 1]]).all(axis=1) for key in keys], axis=0
                )
                first = np.delete(np.arange(rows.size), later[equal])
                rows, count = rows[first], np.diff(first, append=rows.size).astype(float)
        # A cohort with no gaps has no model to evaluate padding with, whatever the others in its batch have.
        length = 0 if self.model is None else self.padding(axis, rows.size)
        filler = rows[0] if rows.size else np.argmax(np.isnan(self.cohort.measurements.values).any(axis=1))
        return pad(rows, length, int(filler)), pad(count, length)


def in_float32(estimator: Estimator) -> Estimator:
    """Round the arrays that grow with the rows. Sums over them, and all else, stay in float64."""

    def rounded(tree: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf.astype("float32") if eqx.is_inexact_array(leaf) else leaf, tree)

    route = estimator.route
    if route is not None:
        by_row = {
            name: rounded(getattr(route, name))
            for name in ("regressors", "terms", "rows")
            if hasattr(route, name)
        }
        route = replace(route, **by_row)
    estimator = eqx.tree_at(lambda each: each.measured.design, estimator, replace_fn=rounded)
    if isinstance(estimator, IntegratedEstimator):
        estimator = replace(estimator, blocks=rounded(estimator.blocks))
    return replace(estimator, route=route)
