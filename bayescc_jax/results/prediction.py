"""Survival, absolute risk and contrasts for new rows."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from bayescc_jax.errors import DataError, DataWarning
from bayescc_jax.results.record import Baseline, Record
from bayescc_jax.results.summary import INTERVAL, hazard_ratio_columns

_VALUES_AT_ONCE = 4_000_000


@dataclass(frozen=True)
class Prediction:
    """Checked rows and times at which to evaluate a fit's cumulative hazard.

    Attributes:
        design: The rows' terms, less the baseline's centre.
        start: Minus infinity where the whole time axis counts.
    """

    record: Record
    design: Float[np.ndarray, "rows terms"]
    stratum: Int[np.ndarray, " rows"]
    start: Float[np.ndarray, " rows"]
    times: Float[np.ndarray, " times"]

    @classmethod
    def of(cls, record: Record, new_rows: Any, times: Any, start: Any) -> "Prediction":
        design = record.encoding.design(new_rows) - record.baseline.centre
        starts = np.array([-np.inf]) if start is None else read_times(record, start, "start")
        if len(starts) not in (1, len(design)):
            raise DataError(
                f"start has {len(starts)} values for {len(design)} rows. Give one, or one for each row."
            )
        stratum, starts = record.encoding.strata(new_rows), np.broadcast_to(starts, len(design))
        return cls(record, design, stratum, starts, read_times(record, times, "times"))

    @property
    def beyond_follow_up(self) -> Bool[np.ndarray, "rows times"]:
        return self.times > self.record.baseline.follow_up[self.stratum, 1, None]

    def warned(self) -> "Prediction":
        """Warn the caller of a method of `Fit` about times at which nobody was observed."""
        first, last = self.record.baseline.follow_up[self.stratum].T
        where = " in the row's stratum" if len(self.record.baseline.follow_up) > 1 else ""
        if (beyond := self.beyond_follow_up).any():
            row, time = np.argwhere(beyond)[0]
            message = (
                f"Time {self.times[time]:g} is past the end of follow-up{where}, which is {last[row]:g}. The "
                "data hold no hazard after that, so the risk is understated. Ask for earlier times."
            )
            warnings.warn(message, DataWarning, stacklevel=3)
        if (early := np.isfinite(self.start) & (self.start < first)).any():
            message = (
                f"start={self.start[early][0]:g} is before follow-up begins{where}, at {first[early][0]:g}. "
                "The data hold no hazard before that, so the risk is understated. Start later."
            )
            warnings.warn(message, DataWarning, stacklevel=3)
        if (eventless := ~np.isin(self.stratum, self.record.baseline.stratum)).any():
            label = self.record.encoding.stratum_labels[self.stratum[eventless][0]]
            message = (
                f"The stratum {label} has no events, so its risk is zero with no measure of uncertainty. "
                "Merge it with another stratum."
            )
            warnings.warn(message, DataWarning, stacklevel=3)
        begins = np.maximum(self.start, first)
        if self.times.size and (too_soon := self.times.max() < begins).any():
            message = (
                f"Every time is before {begins[too_soon][0]:g}, where risk begins to accrue, so the risk is "
                "zero. Times are points on the fit's axis: ten years from age 60 is times=70, start=60."
            )
            warnings.warn(message, DataWarning, stacklevel=3)
        return self

    def survival(self) -> Float[np.ndarray, "chains draws rows times"]:
        import psutil

        shape = (*self.record.beta.shape[:2], len(self.design), len(self.times))
        if (size := 8 * np.prod(shape, dtype=float)) > psutil.virtual_memory().available:
            raise DataError(
                f"Draws of survival with shape {shape} would take {size / 1e9:,.0f} GB, more than is free. "
                "Use fit.risk, which keeps only their summaries, or fewer rows or times."
            )
        survival = np.empty(shape)
        for rows, hazard in self._hazards():
            survival[:, :, rows] = np.exp(-hazard).reshape(*shape[:2], *hazard.shape[1:])
        return survival

    def table(self, name: str, labels: Any, as_risk: bool = True) -> pd.DataFrame:
        """The posterior of the risk, or of the cumulative hazard, with a line for each row and time."""
        columns = np.empty((4, len(self.design), len(self.times)))
        for rows, hazard in self._hazards():
            draws = -np.expm1(-hazard) if as_risk else hazard
            sd = draws.std(axis=0, ddof=min(1, len(draws) - 1))
            columns[:, rows] = [draws.mean(axis=0), sd, *np.quantile(draws, INTERVAL, axis=0)]
        return pd.DataFrame(
            {
                name: pd.Index(labels).to_flat_index().repeat(len(self.times)),
                "time": np.tile(self.times, len(self.design)),
                **dict(zip(("mean", "sd", "lower", "upper"), columns.reshape(4, -1), strict=True)),
                "beyond_follow_up": self.beyond_follow_up.ravel(),
            }
        )

    def _hazards(self) -> Iterator[tuple[np.ndarray, Float[np.ndarray, "pooled chosen times"]]]:
        """Draws of the hazard in (start, time], for a few rows at once."""
        beta = self.record.beta.reshape(-1, self.design.shape[1])
        step = max(_VALUES_AT_ONCE // (len(beta) * len(self.times)), 1)
        for stratum in np.unique(self.stratum):
            curve = _Curve(self.record.baseline, stratum)
            members, at_times = np.flatnonzero(self.stratum == stratum), curve(self.times)
            for rows in np.split(members, range(step, len(members), step)):
                accrued = np.maximum(at_times[:, None] - curve(self.start[rows])[..., None], 0)
                # On the log scale, an overflowing relative risk times no hazard is still none.
                with np.errstate(divide="ignore", over="ignore"):
                    hazard = np.exp(np.log(accrued) + (beta @ self.design[rows].T)[..., None])
                yield rows, hazard


class _Curve:
    """Draws of one stratum's cumulative baseline hazard, as a function of time."""

    def __init__(self, baseline: Baseline, stratum: int) -> None:
        own = baseline.stratum == stratum
        bins, first, position = np.unique(baseline.bin[own], return_index=True, return_inverse=True)
        logs = baseline.log_increments.reshape(-1, baseline.log_increments.shape[-1])[:, bins]
        # An empty bin comes first, for times before any event.
        self._increments = np.pad(np.exp(logs, dtype=float), ((0, 0), (1, 0)))
        self._before = np.pad(self._increments[:, :-1].cumsum(axis=1), ((0, 0), (1, 0)))
        shares = np.append(0, baseline.share[own].cumsum())
        self._share = np.append(0, shares[1:] - shares[first][position])
        self._time, self._bin = baseline.time[own], np.append(0, position + 1)

    def __call__(self, times: Float[np.ndarray, " times"]) -> Float[np.ndarray, "pooled times"]:
        passed = np.searchsorted(self._time, times, side="right")
        bins = self._bin[passed]
        return self._before[:, bins] + self._increments[:, bins] * self._share[passed]


def baseline_prediction(record: Record, times: Any, centred: bool) -> Prediction:
    """A row for each stratum, whose terms are zero or at their means."""
    strata, centre = len(record.baseline.follow_up), record.baseline.centre
    design = np.tile(0 * centre if centred else -centre, (strata, 1))
    starts = np.full(strata, -np.inf)
    return Prediction(record, design, np.arange(strata), starts, read_times(record, times, "times"))


def contrast(record: Record, rows: Any, reference: Any) -> pd.DataFrame:
    """The hazard ratio of each row against its reference."""
    encoding = record.encoding
    design, base = encoding.design(rows), encoding.design(reference)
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
    step = max(_VALUES_AT_ONCE // record.beta[..., 0].size, 1)
    parts = [
        pd.DataFrame(hazard_ratio_columns(record.beta @ differences.T))
        for differences in np.split(design - base, range(step, len(design), step))
    ]
    return pd.concat(parts).set_axis(row_labels(rows, len(design)).rename("row"))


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
