"""People who have several rows: follow-up that was split, and rows that were repeated.

Coarse data give many identical rows, and many entries that equal an exit, by chance alone. So each sign is
weighed against what chance would give in this very table.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.study.layouts.keys import (
    BEYOND_CHANCE,
    Key,
    Rows,
    equal_pairs,
    group_sizes,
    key_of,
    names_a_person,
)

_NEARLY_ALL = 0.95
_MOST_ROWS = 30_000
"""Of a longer table only a part is read, chosen so that rows that may belong together stay together."""


class Extra(NamedTuple):
    """Rows that belong to the person of another row.

    Attributes:
        rows: Which they are.
        continues: Whether they take up that row's follow-up, rather than repeat it.
    """

    rows: Rows
    continues: bool


def extra_by_label(
    cohort: Cohort, header: str, codes: Int[np.ndarray, " rows"], cheap: Sequence[np.ndarray], spared: Rows
) -> Extra | None:
    """The later rows of each group in a column, if its groups behave as people do, unlike families or sets.

    Args:
        cohort: The rows, each taken for a person.
        header: The column's name. One such as "id" needs less evidence.
        codes: Its groups, or -1.
        cheap: The values of the fully known covariates.
        spared: Rows to leave out.
    """
    is_named = names_a_person(header)
    entry = np.full(len(codes), -np.inf) if cohort.entry is None else cohort.entry
    rows = np.flatnonzero((codes >= 0) & ~spared)
    rows = rows[np.bincount(codes[rows])[codes[rows]] > 1]

    def neighbours(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = rows[np.lexsort((cohort.time[rows], codes[rows]))]
        together = codes[rows[1:]] == codes[rows[:-1]]
        return rows[:-1][together], rows[1:][together]

    def extra(earlier: np.ndarray, later: np.ndarray) -> Extra | None:
        if not len(later):
            return None
        follows = entry[later] >= cohort.time[earlier]
        alike = np.all([values[earlier] == values[later] for values in cheap], axis=0) & ~follows
        first, second = cohort.measurements.values[earlier], cohort.measurements.values[later]
        compared = ~np.isnan(first + second)
        alike &= ~(compared & (first != second)).any(axis=1)
        same = alike & (cohort.time[earlier] == cohort.time[later])
        # Matched sets that are analysed as strata rightly share people.
        apart = cohort.stratum[earlier] != cohort.stratum[later]
        if is_named:
            # Covariates may change from visit to visit, but a person has one event, and it comes last.
            if (ends := cohort.event[earlier] | cohort.event[later]).sum() >= 10:
                ends_alike = (cohort.time[earlier] == cohort.time[later]) & (
                    cohort.event[earlier] == cohort.event[later]
                )
                if ends_alike[ends].mean() >= _NEARLY_ALL:
                    alike = same = ends_alike
                elif cohort.entry is None and not cohort.event[earlier].any():
                    follows = ~same
            is_person = (follows | alike).mean() >= _NEARLY_ALL
        elif follows.mean() >= _NEARLY_ALL:
            is_person = follows.sum() >= 20
        else:
            # Rows that share a date, or an assay in other units, agree in that but in little else.
            assayed = compared.any(axis=1)
            is_person = (
                alike.mean() >= _NEARLY_ALL
                and alike[assayed].sum() >= _NEARLY_ALL * assayed.sum()
                and _surprise(cheap, later) + _surprise(list(cohort.measurements.values.T), later[assayed])
                > 2 * BEYOND_CHANCE
                and (same.mean() >= _NEARLY_ALL or 0 < assayed.sum() < len(later))
            )
        found = later[follows | (alike & ~apart)]
        if not is_person or not len(found):
            return None
        return Extra(_mask(found, len(codes)), 2 * same.sum() < len(later))

    part = rows[codes[rows] % (1 + len(rows) // _MOST_ROWS) == 0]
    return extra(*neighbours(part)) and extra(*neighbours(rows))


def continuations(cohort: Cohort, cheap: Sequence[np.ndarray], spared: Rows) -> Extra | None:
    """Rows that begin just when a row like them ends without an event, far more exactly than by chance.

    Take the rows with some covariate's value that begin or end at some time. If they are different people,
    then whatever the two rates, as many begin as end no more often than tosses of a coin come out even.
    Where follow-up was split, they nearly always do. Covariates are also tried singly, as some may change.
    """
    if cohort.entry is None:
        return None
    begins = np.flatnonzero(~spared & (cohort.entry > cohort.entry.min()))
    if not len(begins):
        return None
    ends, traits = np.flatnonzero(~cohort.event), _traits(cohort, cheap)
    rows, exits = np.concatenate([begins, ends]), cohort.time[ends]
    is_start = np.arange(len(rows)) < len(begins)
    # Dates are often split so that a row begins on the day after the last one ended.
    for pause in (0, 1) if (exits == np.rint(exits)).all() else (0,):
        moment, times = pd.factorize(np.concatenate([cohort.entry[begins] - pause, exits]))
        sizes, starts = np.bincount(moment), np.bincount(moment[is_start], minlength=len(times))
        crossings = np.minimum(starts, sizes - starts)
        # Cuts that everyone shares stand out best alone. The end of the study is no junction, and its many
        # unanswered exits would drown a few splits.
        busiest = crossings >= max(20, crossings.max() / 2)
        for junctions in (busiest, (sizes > 1) & ((sizes < 10) | (crossings > 0))):
            chosen = np.flatnonzero(junctions[moment])
            moments = key_of([times], len(times))[moment[chosen]]
            if (found := _balanced(traits, rows[chosen], moments, is_start[chosen])) is not None:
                return Extra(_mask(found, len(spared)), continues=True)
    return None


def copies(cohort: Cohort, cheap: Sequence[np.ndarray], spared: Rows) -> Extra | None:
    """Rows that repeat another, far more often than by chance.

    Rows that agree in all else should agree in an assay, or in the time of an event, about as seldom as any
    two rows do. Nothing is assumed of how the other columns depend on each other.
    """
    values = cohort.measurements.values
    is_measured = ~np.isnan(values).all(axis=1)
    rows = np.flatnonzero(cohort.event | is_measured)
    case, is_measured, time = cohort.event[rows], is_measured[rows], cohort.time[rows]
    entry = [] if cohort.entry is None else [cohort.entry[rows]]
    traits = key_of([cohort.stratum[rows], *(each[rows] for each in cheap)], len(rows))
    assay, exit_ = key_of(values[rows].T, len(rows)), key_of([time], len(rows))
    but_assay, but_exit = (key_of([traits, case, *entry, each], len(rows)) for each in (exit_, assay))
    # With late entry, it may be either the exit or the length of follow-up that is free to vary.
    clocks = [
        exit_,
        *(key_of([np.round(time - each, 6)], len(rows)) for each in entry if np.isfinite(each).all()),
    ]

    if (
        _rare_values_repeat(assay[is_measured], but_assay[is_measured])
        or all(_rare_values_repeat(clock[case], but_exit[case]) for clock in clocks)
        or (
            _mostly_agree(assay[is_measured], but_assay[is_measured])
            and all(_mostly_agree(clock[is_measured], but_exit[is_measured]) for clock in clocks)
        )
    ):
        return Extra(_mask(rows[_seen_before(key_of([but_assay, assay], len(rows)))], len(values)), False)
    compared = is_measured & ~spared[rows]
    if _rare_values_repeat(assay[compared], traits[compared]):
        again = _seen_before(key_of([traits, assay], len(rows))[compared])
        return Extra(_mask(rows[compared][again], len(values)), continues=True)
    return None


def _balanced(traits: Sequence[Key], rows: np.ndarray, moments: Key, is_start: Rows) -> np.ndarray | None:
    """Those of these starts that answer an end, if starts and ends balance in rows that share a trait."""
    for trait in traits if is_start.any() else ():
        cells = moments + trait[rows]
        part = np.flatnonzero(cells <= np.uint64((2**64 - 1) // (1 + len(rows) // _MOST_ROWS)))
        if _evidence_of_balance(cells[part], is_start[part]) > BEYOND_CHANCE:
            return rows[is_start & np.isin(cells, cells[~is_start])]
    return None


def _traits(cohort: Cohort, cheap: Sequence[np.ndarray]) -> list[Key]:
    """Sets of values that a person's rows may share, the most telling first."""
    rows = len(cohort.time)
    together, assays = key_of(cheap, rows), key_of(cohort.measurements.values.T[:3], rows)
    singly = [key_of([values], rows) for values in cheap[:6] if len(cheap) > 1]
    return [key_of([together, assays], rows), together, assays, *singly, key_of([], rows)]


def _evidence_of_balance(cells: Key, is_start: Rows) -> float:
    """The log likelihood ratio of "starts and ends in a cell are mostly equal in number" to a fair coin."""
    _, cell, sizes = np.unique(cells, return_inverse=True, return_counts=True)
    # A few rows really do begin or end at a common cut, so a large cell is allowed to be a little uneven.
    slack = (0.2 * np.sqrt(sizes)).astype(int)
    ways = slack + (slack % 2 == sizes % 2)
    balanced = np.abs(2 * np.bincount(cell, is_start, len(sizes)) - sizes) <= slack
    half = (sizes + 1) // 2
    likeliest = np.cumprod(1 - 0.5 / np.arange(1, half.max(initial=0) + 1))[half - 1]
    balanced, chance = balanced[ways > 0], (ways * likeliest)[ways > 0]
    return max(
        float(np.log(np.where(balanced, share / chance, (1 - share) / (1 - chance))).sum())
        for share in (0.7, 0.98)
    )


def _agreement(witness: Key, others: Key) -> tuple[int, int, float]:
    """The pairs that agree in the others, those that agree in the witness too, and the chance of that."""
    pairs, agreeing = equal_pairs(others), equal_pairs(key_of([others, witness], len(others)))
    strangers = len(others) * (len(others) - 1) // 2 - pairs
    return pairs, agreeing, (equal_pairs(witness) - agreeing + 1) / (strangers + 1)


def _rare_values_repeat(witness: Key, others: Key) -> bool:
    """Common values are left out: an assay's floor or a visit's date may go with a centre."""
    _, value, sizes = np.unique(witness, return_inverse=True, return_counts=True)
    rare = sizes[value] <= max(6, 0.02 * len(witness))
    witness, others = witness[rare], others[rare]
    pairs, _, chance = _agreement(witness, others)
    repeats = len(others) - len(group_sizes(key_of([others, witness], len(others))))
    # Covariates that predict the witness well could make agreement three times as likely.
    return _excess(repeats, 3 * chance * pairs) > BEYOND_CHANCE


def _mostly_agree(witness: Key, others: Key) -> bool:
    """Whether pairs that agree in the others are over half way from chance to always agreeing."""
    pairs, agreeing, chance = _agreement(witness, others)
    if chance >= 1 or 2 * agreeing <= (1 + chance) * pairs:
        return False
    repeats = len(others) - len(group_sizes(others))
    return 2 * repeats * (agreeing / pairs - chance) ** 2 > BEYOND_CHANCE  # Hoeffding's bound


def _excess(count: int, expected: float) -> float:
    """Chernoff's bound on the log odds against so high a Poisson count."""
    return float(count * np.log(count / expected) - count + expected) if count > expected > 0 else 0.0


def _surprise(columns: Sequence[np.ndarray], rows: np.ndarray) -> float:
    """The log odds against each of these rows agreeing in these columns with a random one of them."""
    shares = group_sizes(key_of([values[rows] for values in columns], len(rows))) / max(len(rows), 1)
    return float(-len(rows) * np.log(shares @ shares)) if len(rows) else 0.0


def _seen_before(key: Key) -> Rows:
    return ~_mask(np.unique(key, return_index=True)[1], len(key))


def _mask(positions: np.ndarray, rows: int) -> Rows:
    return np.bincount(positions, minlength=rows) > 0
