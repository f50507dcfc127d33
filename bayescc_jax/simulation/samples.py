"""The sampling designs that can be drawn from any cohort."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from bayescc_jax.errors import DataError
from bayescc_jax.simulation.arguments import (
    CASE_COHORT_STREAM,
    NESTED_STREAM,
    generator,
    require_count,
    require_probability,
)


def sample_case_cohort(
    cohort: pd.DataFrame,
    expensive: str | Sequence[str],
    *,
    fraction: float | Mapping[Any, float] | None = None,
    size: int | Mapping[Any, int] | None = None,
    bernoulli: bool = False,
    strata: str | Sequence[str] = (),
    case_fraction: float = 1.0,
    event: str | Sequence[str] = "event",
    id: str | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Draw a subcohort, and blank the expensive columns outside it and the cases.

    Args:
        cohort: One row per member, unless there is an `id`. It is not changed.
        expensive: The columns to blank.
        fraction: The subcohort's share of the cohort, or a mapping from each stratum to its share.
            A tenth, if neither this nor `size` is given.
        size: The subcohort's size, shared among strata in proportion, or a mapping by stratum.
        bernoulli: Toss a coin for each person, so that the subcohort's size is random.
        strata: Columns within whose levels to sample. With several, a mapping's keys are tuples.
        case_fraction: The chance that a case outside the subcohort is measured.
        event: The 0/1 column that marks cases, or several for outcomes that share the subcohort.
        id: The column that says whose each row is, if people have several. That of a simulated cohort is
            used without being named.
        seed: Fixes the draw.

    Returns:
        A copy of every row, with a 0/1 `subcohort` column.

    Examples:
        >>> from bayescc_jax import simulate_cohort
        >>> study = sample_case_cohort(simulate_cohort(1000), "biomarker", size=100)
        >>> int(study["subcohort"].sum()), len(study)
        (100, 1000)
    """
    require_probability("case_fraction", case_fraction)
    if fraction is not None and size is not None:
        raise DataError("Give the subcohort's fraction or its size, not both.")
    person = _people(cohort, id)
    case = np.bincount(person, _cases(cohort, event)) > 0
    groups = {level: np.unique(person[rows]) for level, rows in _groups(cohort, strata).items()}
    if sum(map(len, groups.values())) > len(case):
        raise DataError(
            f"The strata {strata!r} change between a person's rows. People are sampled, not rows: make a "
            "column that holds the value at their first visit."
        )
    counts = np.array([len(rows) for rows in groups.values()])
    if size is None:
        expected = counts * _by_group("fraction", 0.1 if fraction is None else fraction, groups)
    else:
        expected = _by_group("size", size, groups)
        if (expected % 1 != 0).any():
            raise DataError(f"size counts people, so it cannot be {size!r}. For a share, use fraction.")
        if not isinstance(size, Mapping):
            expected = expected * counts / len(case)
    if not ((expected >= 0) & (expected <= counts)).all() or not expected.any():
        raise DataError(
            f"The subcohort would take {expected.round(1).tolist()} people from {counts.tolist()}. "
            "Give a fraction above 0 and at most 1, or a size that the cohort can supply."
        )

    rng = generator(seed, CASE_COHORT_STREAM)
    subcohort = np.zeros(len(case), bool)
    for rows, mean, fixed in zip(groups.values(), expected, _apportion(expected), strict=True):
        taken = rng.binomial(len(rows), mean / len(rows)) if bernoulli else fixed
        subcohort[rng.choice(rows, taken, replace=False)] = True
    measured = subcohort | (case & (rng.random(len(case)) < case_fraction))
    return _blank(cohort, expensive, measured[person]).assign(subcohort=subcohort[person].astype(int))


def sample_nested_case_control(
    cohort: pd.DataFrame,
    expensive: str | Sequence[str],
    *,
    controls: int = 2,
    match: str | Sequence[str] = (),
    time: str = "time",
    event: str | Sequence[str] = "event",
    entry: str | None = None,
    id: str | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Draw controls from each case's risk set, and blank the expensive columns for everyone else.

    A person may be a control for several cases, and may later be a case. A risk set with too few
    members gives them all.

    Args:
        cohort: One row per member, unless there is an `id`. It is not changed.
        expensive: The columns to blank.
        controls: How many to draw for each case.
        match: Columns on which a control must equal its case, at the time of the event.
        time: The column of exit times.
        event: The 0/1 column that marks cases, or several for outcomes that share their controls.
        entry: The column of entry times. By default it is `entry`, if the cohort has one.
        id: The column that says whose each row is, if people have several. That of a simulated cohort is
            used without being named.
        seed: Fixes the draw.

    Returns:
        A copy of every row, with a 0/1 column `sampled` that marks the cases and their controls.

    Examples:
        >>> from bayescc_jax import simulate_cohort
        >>> study = sample_nested_case_control(simulate_cohort(1000), "biomarker", match="smoker")
        >>> bool((study["biomarker"].notna() == study["sampled"]).all())
        True
    """
    require_count("controls", controls)
    if entry is None and "entry" in cohort:
        entry = "entry"
    case = _cases(cohort, event)
    exits = _times(cohort, time)
    entries = np.full(len(cohort), -np.inf) if entry is None else _times(cohort, entry)

    rng = generator(seed, NESTED_STREAM)
    person, sampled = _people(cohort, id), case.copy()
    for rows in _groups(cohort, match).values():
        start, stop = entries[rows], exits[rows]
        for row in rows[case[rows]]:
            eligible = rows[(start < exits[row]) & (exits[row] <= stop) & (person[rows] != person[row])]
            sampled[rng.choice(eligible, min(controls, len(eligible)), replace=False)] = True
    sampled = (np.bincount(person, sampled) > 0)[person]
    return _blank(cohort, expensive, sampled).assign(sampled=sampled.astype(int))


def _columns(cohort: pd.DataFrame, names: str | Sequence[str], *, complete: bool = True) -> list[str]:
    names = [names] if isinstance(names, str) else list(names)
    for name in names:
        if name not in cohort:
            raise DataError(f"The cohort has no column {name!r}. Its columns are {list(cohort.columns)}.")
        if complete and (gaps := cohort[name].isna().to_numpy()).any():
            raise DataError(
                f"{name!r} is missing in rows {cohort.index[gaps][:5].tolist()}. "
                "It drives the sampling, so fill it in or remove those rows."
            )
    return names


def _people(cohort: pd.DataFrame, id: str | None) -> Int[np.ndarray, " rows"]:
    """Each row's person, numbered in order of appearance."""
    if id is None and (simulated := cohort.attrs.get("options", {}).get("id")) in cohort:
        id = simulated
    return np.arange(len(cohort)) if id is None else pd.factorize(cohort[_columns(cohort, id)[0]])[0]


def _cases(cohort: pd.DataFrame, event: str | Sequence[str]) -> Bool[np.ndarray, " rows"]:
    if len(cohort) == 0:
        raise DataError("The cohort has no rows to sample.")
    case = np.zeros(len(cohort), bool)
    for name in _columns(cohort, event):
        values = cohort[name].to_numpy()
        if (other := ~((values == 0) | (values == 1))).any():
            raise DataError(
                f"{name!r} is neither 0 nor 1 in rows {cohort.index[other][:5].tolist()}. "
                "Code the cases 1 and everyone else 0."
            )
        case |= values == 1
    return case


def _times(cohort: pd.DataFrame, name: str) -> Float[np.ndarray, " rows"]:
    _columns(cohort, name)
    if not pd.api.types.is_numeric_dtype(cohort[name]):
        raise DataError(f"{name!r} holds {cohort[name].dtype}. Convert it to numbers, such as days or age.")
    return cohort[name].to_numpy(float)


def _groups(cohort: pd.DataFrame, by: str | Sequence[str]) -> dict[Hashable, Int[np.ndarray, " members"]]:
    """The positions of the rows at each level of the columns."""
    names = _columns(cohort, by)
    if not names:
        return {None: np.arange(len(cohort))}
    positions = cohort.groupby(names if len(names) > 1 else names[0], observed=True).indices
    return {level: rows for level, rows in positions.items() if len(rows)}


def _by_group(name: str, value: float | Mapping[Any, float], groups: Mapping) -> Float[np.ndarray, " groups"]:
    if not isinstance(value, Mapping):
        return np.full(len(groups), value, float)
    if None in groups:
        raise DataError(f"{name} is given by stratum, so name the strata's column in strata=.")
    if absent := [level for level in groups if level not in value]:
        raise DataError(f"{name} has no entry for the strata {absent[:5]}. Give one for each.")
    return np.array([value[level] for level in groups], float)


def _apportion(expected: Float[np.ndarray, " groups"]) -> Int[np.ndarray, " groups"]:
    """Round by largest remainders, which keeps the total."""
    counts = np.floor(expected).astype(int)
    counts[np.argsort(counts - expected, kind="stable")[: round(expected.sum()) - counts.sum()]] += 1
    return counts


def _blank(cohort: pd.DataFrame, expensive: str | Sequence[str], measured: np.ndarray) -> pd.DataFrame:
    study = cohort.copy()
    for name in _columns(cohort, expensive, complete=False):
        column = study[name].astype(float) if study[name].dtype == bool else study[name]
        study[name] = column.where(measured)
    return study
