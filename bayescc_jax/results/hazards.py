"""Draws of the cumulative hazard and cumulative incidence of rows that share a stratum."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from bayescc_jax.inference.posterior import Baseline
from bayescc_jax.results.record import Record

Draws = Float[np.ndarray, "pooled rows times"]

_MOST_STEPS = 256
"""Incidence is summed over at most this many stretches of time, besides those between the times asked for."""
_LARGEST_LOG_HAZARD = 600


class BaselineCurve:
    """Draws of one stratum's cumulative baseline hazard, as a function of time.

    Attributes:
        time: Where it jumps.
    """

    def __init__(self, baseline: Baseline, stratum: int) -> None:
        own = baseline.stratum == stratum
        bins, first, position = np.unique(baseline.bin[own], return_index=True, return_inverse=True)
        logs = baseline.log_increments.reshape(-1, baseline.log_increments.shape[-1])[:, bins]
        # An empty bin comes first, for times before any event.
        self._increments = np.pad(np.exp(logs, dtype=float), ((0, 0), (1, 0)))
        self._before = np.pad(self._increments[:, :-1].cumsum(axis=1), ((0, 0), (1, 0)))
        shares = np.append(0, baseline.share[own].cumsum())
        self._share = np.append(0, shares[1:] - shares[first][position])
        self.time, self._bin = baseline.time[own], np.append(0, position + 1)

    def __call__(self, times: Float[np.ndarray, " times"]) -> Float[np.ndarray, "pooled times"]:
        passed = np.searchsorted(self.time, times, side="right")
        bins = self._bin[passed]
        return self._before[:, bins] + self._increments[:, bins] * self._share[passed]


@dataclass(frozen=True)
class Exposure:
    """Rows, and the stretch (start, end] of the time axis over which each is exposed to the hazards."""

    design: Float[np.ndarray, "rows periods terms"]
    start: Float[np.ndarray, " rows"]
    end: Float[np.ndarray, " rows"]

    def __getitem__(self, rows: np.ndarray) -> "Exposure":
        return Exposure(self.design[rows], self.start[rows], self.end[rows])


class StratumHazards:
    """The hazards of every cause in one stratum, up to some times.

    Attributes:
        steps: The times at which incidence is worked out, which include those asked for.
    """

    def __init__(self, record: Record, stratum: int, times: Float[np.ndarray, " times"]) -> None:
        strata, self._record, self._times = len(record.encoding.stratum_labels), record, times
        self._causes = range(1 + len(record.competing))
        self._curves = [BaselineCurve(record.baseline, cause * strata + stratum) for cause in self._causes]
        self._beta = record.beta.reshape(-1, record.beta.shape[-1])
        self.steps = times
        if record.competing:
            jumps = np.unique(np.concatenate([curve.time for curve in self._curves]))
            jumps = jumps[:: 1 + len(jumps) // _MOST_STEPS]
            self.steps = np.union1d(jumps[jumps < times.max(initial=-np.inf)], times)

    def hazard(self, rows: Exposure, cause: int) -> Draws:
        return self._accrued(rows, cause, self._times)

    def survival(self, rows: Exposure) -> Draws:
        """The chance of no event of any cause."""
        return np.exp(-sum(self.hazard(rows, cause) for cause in self._causes))

    def incidence(self, rows: Exposure, cause: int) -> Draws:
        """The chance of an event of this cause, before any other.

        Of those who fail in a step, each cause takes its share of the step's hazard. That is exact for a step
        with one event time, and errs by less than the product of the causes' hazards in a longer one.
        """
        if not self._record.competing:
            return -np.expm1(-self.hazard(rows, cause))
        by_cause = [self._accrued(rows, each, self.steps) for each in self._causes]
        total: Draws = np.sum(by_cause, axis=0)
        own, every, failing = (
            np.diff(each, axis=-1, prepend=0) for each in (by_cause[cause], total, -np.expm1(-total))
        )
        share = np.divide(own, every, out=np.zeros_like(own), where=every > 0).clip(0, 1)
        return np.cumsum(share * failing, axis=-1)[..., self.steps.searchsorted(self._times)]

    def _accrued(self, rows: Exposure, cause: int, times: Float[np.ndarray, " times"]) -> Draws:
        record, curve = self._record, self._curves[cause]
        beta, offset = self._beta[:, record.coefficients_of(cause)], self._beta @ record.baseline.centre
        at_times, total = curve(times)[:, None], np.zeros(())
        for period, (begins, ends) in enumerate(record.periods):
            first, last = curve(np.maximum(rows.start, begins)), curve(np.minimum(rows.end, ends))
            accrued = np.maximum(np.minimum(at_times, last[..., None]) - first[..., None], 0)
            eta = beta @ rows.design[:, period].T - offset[:, None]
            total = total + accrued * np.exp(np.minimum(eta, _LARGEST_LOG_HAZARD))[..., None]
        return total
