"""A simulated cohort, and the misleading layouts in which people hold such data."""

import warnings

import numpy as np
import pandas as pd

from bayescc_jax.errors import DataError
from bayescc_jax.study.study import prepare


def cohort(rng, rows=3000, rate=0.014, effect=0.9, scale="study", digits=(4, 3, 3)):
    """Follow-up on some time scale. `digits` round the times, the expensive `x` and the cheap `w`."""
    w = rng.normal(size=rows)
    x = 0.5 * w + np.sqrt(0.75) * rng.normal(size=rows)
    onset, end = (
        rng.exponential(size=(2, rows)) / [rate * np.exp(effect * x + 0.3 * w)],
        rng.uniform(5, 12, rows),
    )
    start = {
        "study": np.zeros(rows),
        "age": rng.uniform(40, 70, rows),
        "calendar": rng.uniform(1990, 1994, rows),
    }
    start, length = start[scale].round(digits[0]), np.minimum(onset[0], end).round(digits[0])
    return pd.DataFrame(
        {
            "id": np.arange(rows) + 1,
            "start": start,
            "time": (start + np.maximum(length, 10.0 ** -digits[0])).round(digits[0]),
            "event": (onset[0] < end).astype(int),
            "x": x.round(digits[1]),
            "w": w.round(digits[2]),
        }
    )


def case_cohort(table, rng, fraction=0.1, expensive="x"):
    table = table.assign(subcohort=(rng.random(len(table)) < fraction).astype(int))
    table.loc[(table.subcohort == 0) & (table.event == 0), expensive] = np.nan
    return table


def matched_sets(table, rng, controls=1, cases=None, entry="start"):
    """The positions of each case and its controls, and their set."""
    time, start = table.time.to_numpy(), np.asarray(table.get(entry, -np.inf))
    sets = []
    for number, case in enumerate(np.flatnonzero(table.event if cases is None else cases)):
        others = np.flatnonzero((time >= time[case]) & (start < time[case]))
        others = others[others != case]
        sets += [
            (row, number) for row in (case, *rng.choice(others, min(controls, len(others)), replace=False))
        ]
    return np.array(sets).T


def nested(table, rng, controls=1, expensive="x", **options):
    table = table.copy()
    table.loc[
        ~np.isin(np.arange(len(table)), matched_sets(table, rng, controls, **options)[0]), expensive
    ] = np.nan
    return table


def failed(table, rng, share=0.05, expensive="x"):
    table = table.copy()
    table.loc[rng.random(len(table)) < share, expensive] = np.nan
    return table


def split(table, cuts):
    """Each cut is a time, or one time for each person."""
    for cut in cuts:
        at = np.broadcast_to(cut, table.id.max())[table.id - 1]
        inside = (table.start < at) & (at < table.time)
        before = table[inside].assign(time=at[inside], event=0)
        table = pd.concat([before, table.assign(start=np.where(inside, at, table.start))], ignore_index=True)
    return table.sort_values(["id", "start"], ignore_index=True)


def by_hand(table, instant=1e-4):
    """Prentice's method, coded by moving the entry of the cases outside the subcohort."""
    outside = (table.event == 1) & (table.subcohort == 0)
    return table.assign(start=table.start.mask(outside, np.maximum(table.time - instant, table.start)))


def barlow(table, instant=1e-5):
    inside = ((table.event == 1) & (table.subcohort == 1)).to_numpy()
    return split(by_hand(table, instant), [np.where(inside, table.time - instant, -np.inf)])


def two_outcomes(rng, controls=1, ends_follow_up=True, **options):
    """One nested sample for `event` and for `other`, on which `x` also bears."""
    table = cohort(rng, rows=5000, rate=0.003, effect=0.3, **options)
    onset = table.start + 1e-4 + rng.exponential(size=len(table)) / (0.006 * np.exp(table.x))
    table["other"] = (onset < table.time).astype(int)
    if ends_follow_up:
        table = table.assign(time=np.minimum(onset, table.time), event=table.event * (1 - table.other))
    return nested(table, rng, controls, cases=table.event | table.other)


def shuffled(table, rng):
    return table.iloc[rng.permutation(len(table))].reset_index(drop=True)


def said(table, formula="Surv(start, time, event) ~ x + w", method=None, **options):
    """The warnings or the refusal that a table gets, as one text."""
    if "subcohort" in table and method != "nested-case-control":
        options.setdefault("subcohort", "subcohort")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            study = prepare(formula, table, method=method, whole_cohort=method is None, **options)
        except DataError as error:
            return f"Refused: {error}"
    return "\n".join(study.warnings)
