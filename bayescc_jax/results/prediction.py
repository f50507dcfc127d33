"""Survival, absolute risk and contrasts for new rows."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from bayescc_jax.errors import DataError, DataWarning
from bayescc_jax.results.hazards import Draws, Exposure, StratumHazards
from bayescc_jax.results.record import Record
from bayescc_jax.results.summary import INTERVAL, hazard_ratio_columns
from bayescc_jax.runtime.resources import free_memory

_VALUES_AT_ONCE = 4_000_000

Quantity = Callable[[StratumHazards, Exposure], Draws]


@dataclass(frozen=True)
class Prediction:
    """Checked rows and times at which to evaluate a fit's hazards.

    Attributes:
        rows: They start at minus infinity where the whole time axis counts.
        cause: Whose risk is asked for.
    """

    record: Record
    rows: Exposure
    stratum: Int[np.ndarray, " rows"]
    times: Float[np.ndarray, " times"]
    cause: int = 0

    @classmethod
    def of(
        cls, record: Record, new_rows: Any, times: Any, start: Any, cause: str | None = None
    ) -> "Prediction":
        design = design_by_period(record, new_rows)
        starts = np.array([-np.inf]) if start is None else read_times(record, start, "start")
        if len(starts) not in (1, len(design)):
            raise DataError(
                f"start has {len(starts)} values for {len(design)} rows. Give one, or one for each row."
            )
        rows = Exposure(design, np.broadcast_to(starts, len(design)), np.full(len(design), np.inf))
        stratum = record.encoding.strata(new_rows)
        return cls(record, rows, stratum, read_times(record, times, "times"), record.cause_named(cause))

    @property
    def beyond_follow_up(self) -> Bool[np.ndarray, "rows times"]:
        return self.times > self.record.baseline.follow_up[self.stratum, 1, None]

    def warned(self) -> "Prediction":
        """Warn the caller of a method of `Fit` about times at which nobody was observed."""
        first, last = self.record.baseline.follow_up[self.stratum].T
        strata = len(self.record.encoding.stratum_labels)
        where = " in the row's stratum" if strata > 1 else ""
        if (beyond := self.beyond_follow_up).any():
            row, time = np.argwhere(beyond)[0]
            message = (
                f"Time {self.times[time]:g} is past the end of follow-up{where}, which is {last[row]:g}. The "
                "data hold no hazard after that, so the risk is understated. Ask for earlier times."
            )
            warnings.warn(message, DataWarning, stacklevel=3)
        if (early := np.isfinite(start := self.rows.start) & (start < first)).any():
            message = (
                f"start={start[early][0]:g} is before follow-up begins{where}, at {first[early][0]:g}. "
                "The data hold no hazard before that, so the risk is understated. Start later."
            )
            warnings.warn(message, DataWarning, stacklevel=3)
        if (eventless := ~np.isin(self.cause * strata + self.stratum, self.record.baseline.stratum)).any():
            label = self.record.encoding.stratum_labels[self.stratum[eventless][0]]
            message = (
                f"The stratum {label} has no events, so its risk is zero with no measure of uncertainty. "
                "Merge it with another stratum."
            )
            warnings.warn(message, DataWarning, stacklevel=3)
        begins = np.maximum(self.rows.start, first)
        if self.times.size and (too_soon := self.times.max() < begins).any():
            message = (
                f"Every time is before {begins[too_soon][0]:g}, where risk begins to accrue, so the risk is "
                "zero. Times are points on the fit's axis: ten years from age 60 is times=70, start=60."
            )
            warnings.warn(message, DataWarning, stacklevel=3)
        return self

    def survival(self) -> Float[np.ndarray, "chains draws rows times"]:
        return self._draws("survival", StratumHazards.survival)

    def incidence(self) -> Float[np.ndarray, "chains draws rows times"]:
        return self._draws("incidence", self._incidence)

    def table(self, name: str, labels: Any, as_risk: bool = True) -> pd.DataFrame:
        """The posterior of the risk, or of the cumulative hazard, with a line for each row and time."""
        columns = np.empty((4, len(self.stratum), len(self.times)))
        for rows, draws in self._in_blocks(self._incidence if as_risk else self._hazard):
            sd = draws.std(axis=0, ddof=min(1, len(draws) - 1))
            columns[:, rows] = [draws.mean(axis=0), sd, *np.quantile(draws, INTERVAL, axis=0)]
        table = pd.DataFrame(
            {
                name: pd.Index(labels).to_flat_index().repeat(len(self.times)),
                "time": np.tile(self.times, len(self.stratum)),
                **dict(zip(("mean", "sd", "lower", "upper"), columns.reshape(4, -1), strict=True)),
                "beyond_follow_up": self.beyond_follow_up.ravel(),
            }
        )
        return self.record.labelled(table)

    def _incidence(self, hazards: StratumHazards, rows: Exposure) -> Draws:
        return hazards.incidence(rows, self.cause)

    def _hazard(self, hazards: StratumHazards, rows: Exposure) -> Draws:
        return hazards.hazard(rows, self.cause)

    def _draws(self, name: str, quantity: Quantity) -> Float[np.ndarray, "chains draws rows times"]:
        shape = (*self.record.beta.shape[:2], len(self.stratum), len(self.times))
        if (size := 8 * np.prod(shape, dtype=float)) > free_memory():
            raise DataError(
                f"Draws of {name} with shape {shape} would take {size / 1e9:,.0f} GB, more than is free. "
                "Use fit.risk, which keeps only their summaries, or fewer rows or times."
            )
        found = np.empty(shape)
        for rows, draws in self._in_blocks(quantity):
            found[:, :, rows] = draws.reshape(*shape[:2], *draws.shape[1:])
        return found

    def _in_blocks(self, quantity: Quantity) -> Iterator[tuple[np.ndarray, Draws]]:
        """Draws for a few rows at once, to bound the memory."""
        for stratum in np.unique(self.stratum):
            hazards = StratumHazards(self.record, stratum, self.times)
            step = max(_VALUES_AT_ONCE // (self.record.beta[..., 0].size * len(hazards.steps)), 1)
            members = np.flatnonzero(self.stratum == stratum)
            for rows in np.split(members, range(step, len(members), step)):
                yield rows, quantity(hazards, self.rows[rows])


def design_by_period(record: Record, new_rows: Any) -> Float[np.ndarray, "rows periods terms"]:
    first = record.encoding.design(new_rows)
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # they were given for the first
        later = [record.encoding.design(new_rows, period=k) for k in range(1, len(record.periods))]
    return np.stack([first, *later], axis=1)


def baseline_prediction(record: Record, times: Any, centred: bool, cause: str | None) -> Prediction:
    """A row for each stratum, whose terms are zero or at their means."""
    strata = len(record.encoding.stratum_labels)
    design = np.tile(record.means * centred, (strata, 1, 1))
    rows = Exposure(design, np.full(strata, -np.inf), np.full(strata, np.inf))
    times = read_times(record, times, "times")
    return Prediction(record, rows, np.arange(strata), times, record.cause_named(cause))


def contrast(record: Record, rows: Any, reference: Any, cause: str | None) -> pd.DataFrame:
    """The hazard ratio of each row against its reference, in each period."""
    encoding = record.encoding
    design, base = design_by_period(record, rows), design_by_period(record, reference)
    if len(base) not in (1, len(design)):
        raise DataError(
            f"The reference has {len(base)} rows, for {len(design)} to compare. Give one, or one for each."
        )
    same_stratum = True
    with suppress(DataError):  # the strata need not be given
        same_stratum = bool((encoding.strata(rows) == encoding.strata(reference)).all())
    if not same_stratum:
        raise DataError(
            "A row and its reference are in different strata, whose hazards need not be proportional. Put "
            "them in the same stratum, or compare their risks with fit.risk."
        )
    labels = row_labels(rows, len(design)).rename("row")
    return hazard_ratios(record, design - base, labels, record.cause_named(cause))


def hazard_ratios(
    record: Record, differences: Float[np.ndarray, "rows periods terms"], labels: pd.Index, cause: int = 0
) -> pd.DataFrame:
    """The hazard ratios for these differences in the terms. With several periods, the index gains a level."""
    beta, flat = record.draws(cause), differences.reshape(-1, len(record.terms))
    step = max(_VALUES_AT_ONCE // beta[..., 0].size, 1)
    parts = [
        pd.DataFrame(hazard_ratio_columns(beta @ block.T))
        for block in np.split(flat, range(step, len(flat), step))
    ]
    if (periods := differences.shape[1]) > 1:
        levels = [labels.get_level_values(level).repeat(periods) for level in range(labels.nlevels)]
        labels = pd.MultiIndex.from_arrays(
            [*levels, pd.Index([each.label for each in record.periods] * len(labels), name="period")]
        )
    return record.labelled(pd.concat(parts).set_axis(labels))


def row_labels(new_rows: Any, count: int) -> pd.Index:
    """A DataFrame's own index, and otherwise 0, 1, ..."""
    is_labelled = isinstance(new_rows, pd.DataFrame) and len(new_rows) == count
    return new_rows.index.to_flat_index() if is_labelled else pd.RangeIndex(count)


def read_times(record: Record, times: Any, name: str) -> Float[np.ndarray, " times"]:
    """One time or several, as finite numbers on the fit's axis."""
    if times is None or np.ndim(times) > 1 or np.size(times) == 0:
        raise DataError(f"{name} must be one time or a flat list of them, such as [5, 10].")
    values = record.encoding.times(times)
    if not np.isfinite(values).all():
        raise DataError(f"{name} has a missing or infinite value. Give finite times.")
    return values
