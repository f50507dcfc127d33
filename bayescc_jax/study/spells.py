"""A cohort with a spell for each of the user's rows, cut finer for periods or joined for each person."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Int

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.formula.limits import MAX_CELLS, check_limit
from bayescc_jax.formula.periods import Window, active_terms, cuts_of
from bayescc_jax.formula.population import People


def cut_at_periods(cohort: Cohort, windows: Sequence[Window]) -> tuple[Cohort, Int[np.ndarray, " spells"]]:
    """Cut each spell wherever a term's window opens or closes, and zero the terms outside their windows.

    Returns:
        The cohort, and the spell that each new one was cut from.
    """
    cuts, source = np.array(cuts_of(windows)), np.arange(len(cohort.time))
    if not len(cuts):
        return cohort, source
    entry = np.full(len(source), -np.inf) if cohort.entry is None else cohort.entry
    first, last = np.searchsorted(cuts, entry, side="right"), np.searchsorted(cuts, cohort.time)
    pieces = last - first + 1
    check_limit(int(pieces.sum()) * len(windows), MAX_CELLS, "spells times terms", "Use fewer periods.")
    source = np.repeat(source, pieces)
    period = last[source] - (np.cumsum(pieces)[source] - 1 - np.arange(len(source)))
    edges, is_last = np.array([-np.inf, *cuts, np.inf]), period == last[source]
    return replace(
        cohort,
        entry=np.maximum(entry[source], edges[period]),
        time=np.minimum(cohort.time[source], edges[period + 1]),
        event=cohort.event[source] & is_last,
        stratum=cohort.stratum[source],
        multipliers=np.asfortranarray(cohort.multipliers[source] * active_terms(windows)[period]),
        inputs=cohort.inputs[source],
        person=cohort.person[source],
        competing=tuple((name, ends[source] & is_last) for name, ends in cohort.competing),
    ), source


def join_by_person(cohort: Cohort, people: People) -> Cohort:
    """One spell for each person, from first entry to last exit, with the covariates of their first row."""
    if people.have_one_row:
        return cohort
    first, last = people.first, people.last
    return replace(
        cohort,
        entry=None if cohort.entry is None else cohort.entry[first],
        time=cohort.time[last],
        event=cohort.event[last],
        stratum=cohort.stratum[first],
        multipliers=cohort.multipliers[first],
        inputs=cohort.inputs[first],
        person=np.arange(len(people)),
        competing=tuple((name, ends[last]) for name, ends in cohort.competing),
    )
