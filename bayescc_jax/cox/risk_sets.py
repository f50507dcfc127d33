"""Who is at risk at each event time."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Int

from bayescc_jax.cox.timeline import Timeline
from bayescc_jax.errors import DataError
from bayescc_jax.runtime.leaf import Leaf


class RiskSets(eqx.Module):
    """The risk sets of a cohort, as a pytree. Build it with `RiskSets.from_times`.

    Distinct event times are numbered by stratum and then by time. A row is at risk at those from
    `start` up to, but not including, `stop`.
    """

    start: Int[Leaf, " rows"]
    stop: Int[Leaf, " rows"]
    event: Bool[Leaf, " rows"]
    deaths: Int[Leaf, " slots"]
    stratum: Int[Leaf, " rows"] | None
    timeline: Timeline

    @classmethod
    def from_times(
        cls,
        time: ArrayLike,
        event: ArrayLike,
        entry: ArrayLike | None = None,
        strata: ArrayLike | None = None,
    ) -> "RiskSets":
        """Sort a cohort once. A row is at risk on (entry, time], within its stratum.

        Concrete times are checked, and compared in their own precision whatever JAX's setting.
        Traced times are trusted.

        Args:
            time: When each row leaves.
            event: True or 1 if it leaves by an event.
            entry: When it enters. Without this, every row is at risk from the start.
            strata: A label for each row. Each stratum has its own baseline hazard.

        Example:
            >>> RiskSets.from_times([2.0, 1.0, 2.0, 3.0], [1, 1, 1, 0]).deaths.tolist()
            [1, 2]
        """
        given = (time, event, entry, strata)
        traced = any(isinstance(each, jax.core.Tracer) for each in given)
        if traced and strata is not None and not isinstance(strata, jax.Array):  # JAX has no text.
            given = (time, event, entry, np.unique(np.asarray(strata), return_inverse=True)[1])
        xp: Any = jnp if traced else np
        exits, events, entries, labels = (None if each is None else xp.asarray(each) for each in given)
        if not traced:
            _check(exits, events, entries, labels)
        return _build(xp, exits, events, entries, labels)


def _build(xp: Any, time: Any, event: Any, entry: Any, strata: Any) -> RiskSets:
    rows, event = len(time), event.astype(bool)
    stratum = xp.zeros(rows, "int32") if strata is None else xp.searchsorted(xp.sort(strata), strata)
    nested = entry is None and strata is None

    # Exits and entries on one line, events first among ties: each then counts the slots up to it.
    moment, group, is_event = time, stratum, event
    if not nested:
        moment = xp.concatenate([time, xp.full(rows, -xp.inf) if entry is None else entry])
        group = xp.concatenate([stratum, stratum])
        is_event = xp.concatenate([event, xp.zeros(rows, bool)])
    order = xp.lexsort((~is_event, moment, group))
    moment, group, is_event = moment[order], group[order], is_event[order]
    is_new = xp.concatenate([xp.ones(1, bool), (moment[1:] != moment[:-1]) | (group[1:] != group[:-1])])
    slots_so_far = xp.cumsum(is_event & is_new)[xp.argsort(order)].astype("int32")

    stop = slots_so_far[:rows]
    start = xp.zeros_like(stop) if nested else slots_so_far[rows:]
    deaths: Leaf
    if xp is np:
        slots = max(int(stop.max()), 1)
        deaths = np.bincount(stop[event] - 1, minlength=slots).astype("int32")
    else:
        slots = rows
        deaths = jnp.zeros(slots, "int32").at[stop - 1].add(event.astype("int32"))
    codes = None if strata is None else stratum.astype("int32")
    return RiskSets(start, stop, event, deaths, codes, Timeline(slots, nested))


def _check(time: Any, event: Any, entry: Any, strata: Any) -> None:
    if time.ndim != 1 or time.size == 0:
        raise DataError(f"'time' must hold one value for each row, but has shape {time.shape}.")
    for name, values in (("time", time), ("event", event), ("entry", entry), ("strata", strata)):
        if values is not None and values.shape != time.shape:
            raise DataError(f"'{name}' has shape {values.shape}, but 'time' has {time.shape}.")
        if values is not None:
            _refuse(values != values, f"'{name}' is missing", "Fill it in, or leave those rows out.")
    _refuse((event != 0) & (event != 1), "'event' is neither 0 nor 1", "Pass, say, status == 2.")
    if entry is not None:
        backwards = (entry > time) | ((entry == time) & (event == 1))
        _refuse(backwards, "'entry' is not before 'time'", "A row is at risk on (entry, time].")


def _refuse(bad: np.ndarray, problem: str, remedy: str) -> None:
    if bad.any():
        raise DataError(f"{problem} in {bad.sum()} rows, first {np.flatnonzero(bad)[:5].tolist()}. {remedy}")
