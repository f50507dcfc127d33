"""Cohorts with a known truth, and the sampling designs that can be drawn from any cohort."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from bayescc_jax.errors import DataError
from bayescc_jax.simulation.fatty_acids import simulate_fatty_acid_study

__all__ = ["sample_case_cohort", "sample_nested_case_control", "simulate_cohort", "simulate_fatty_acid_study"]

_EFFECTS = {"biomarker": 0.4, "age": 0.04, "smoker": 0.5}
_MEAN_AGE = 60.0
# Each function has its own stream, so that one seed can serve a cohort and its sample.
_COHORT_STREAM, _CASE_COHORT_STREAM, _NESTED_STREAM = range(3)


def simulate_cohort(
    size: int = 4000,
    *,
    effects: Mapping[str, float] | None = None,
    rate: float = 0.0015,
    shape: float = 1.5,
    follow_up: float = 10.0,
    dropout: float = 0.2,
    late_entry: bool = False,
    centres: int = 1,
    seed: int = 0,
) -> pd.DataFrame:
    """Draw a fully measured cohort from a Cox model with a Weibull baseline.

    `biomarker`, the expensive covariate, is standard normal. It has correlation 0.3 with `age` and
    0.5 with `diet`, the auxiliary. `smoker` is 0 or 1.

    Args:
        size: The number of rows.
        effects: Log hazard ratios per unit of `biomarker`, `age`, `smoker` or `diet`. Those left out
            are zero. The default is `{"biomarker": 0.4, "age": 0.04, "smoker": 0.5}`.
        rate: The cumulative hazard is `rate * t ** shape` at age 60 with the other covariates zero.
        shape: The Weibull shape.
        follow_up: The longest time for which a row is followed.
        dropout: The chance that a row is censored early, at a uniform time in its follow-up.
        late_entry: Add an `entry` column, uniform between zero and `follow_up`.
        centres: If above one, add a `centre` column 1, 2, ... whose baseline hazards run in equal
            ratios from half to twice the stated one.
        seed: Fixes the draw.

    Returns:
        The cohort, with follow-up in `time` and `event`. `attrs["truth"]` maps each term to its log
        hazard ratio, and `attrs["formula"]` is the model that generated it.

    Examples:
        >>> cohort = simulate_cohort(1000, late_entry=True, seed=1)
        >>> cohort.attrs["formula"]
        'Surv(entry, time, event) ~ biomarker + age + smoker'
        >>> cohort.attrs["truth"]
        {'biomarker': 0.4, 'age': 0.04, 'smoker': 0.5}
    """
    truth = {name: float(effect) for name, effect in (_EFFECTS if effects is None else effects).items()}
    _require_count("size", size)
    _require_count("centres", centres)
    _require_probability("dropout", dropout)
    for name, value in {"rate": rate, "shape": shape, "follow_up": follow_up}.items():
        if not 0 < value < np.inf:
            raise DataError(f"{name} must be a positive number, not {value!r}.")

    rng = _generator(seed, _COHORT_STREAM)
    age, diet, residual = rng.standard_normal((3, size))
    covariates = {
        "biomarker": 0.3 * age + 0.5 * diet + np.sqrt(1 - 0.3**2 - 0.5**2) * residual,
        "age": _MEAN_AGE + 8 * age,
        "smoker": rng.binomial(1, 0.25, size),
        "diet": diet,
    }
    if not truth or set(truth) - set(covariates) or not np.isfinite(list(truth.values())).all():
        raise DataError(f"effects must give a number for one or more of {list(covariates)}, not {truth}.")

    eta = sum(effect * covariates[name] for name, effect in truth.items()) - truth.get("age", 0) * _MEAN_AGE
    centre = rng.integers(centres, size=size)
    level = rate * np.exp(eta) * (np.geomspace(0.5, 2, centres)[centre] if centres > 1 else 1)
    entry = rng.uniform(0, follow_up, size) * late_entry
    failure = (entry**shape + rng.exponential(size=size) / level) ** (1 / shape)
    censoring = entry + follow_up * np.where(rng.random(size) < dropout, 1 - rng.random(size), 1)

    follow = {"time": np.minimum(failure, censoring), "event": (failure <= censoring).astype(int)}
    if late_entry:
        follow = {"entry": entry} | follow
    cohort = pd.DataFrame(follow | covariates | ({"centre": centre + 1} if centres > 1 else {}))
    terms = [*truth, "strata(centre)"] if centres > 1 else list(truth)
    cohort.attrs.update(truth=truth, formula=f"Surv({', '.join(follow)}) ~ {' + '.join(terms)}")
    return cohort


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
    seed: int = 0,
) -> pd.DataFrame:
    """Draw a subcohort, and blank the expensive columns outside it and the cases.

    Args:
        cohort: One row per member. It is not changed.
        expensive: The columns to blank.
        fraction: The subcohort's share of the cohort, or a mapping from each stratum to its share.
            A tenth, if neither this nor `size` is given.
        size: The subcohort's size, shared among strata in proportion, or a mapping by stratum.
        bernoulli: Toss a coin for each row, so that the subcohort's size is random.
        strata: Columns within whose levels to sample. With several, a mapping's keys are tuples.
        case_fraction: The chance that a case outside the subcohort is measured.
        event: The 0/1 column that marks cases, or several for outcomes that share the subcohort.
        seed: Fixes the draw.

    Returns:
        A copy of every row, with a 0/1 `subcohort` column.

    Examples:
        >>> study = sample_case_cohort(simulate_cohort(1000), "biomarker", size=100)
        >>> int(study["subcohort"].sum()), len(study)
        (100, 1000)
    """
    _require_probability("case_fraction", case_fraction)
    if fraction is not None and size is not None:
        raise DataError("Give the subcohort's fraction or its size, not both.")
    case = _cases(cohort, event)
    groups = _groups(cohort, strata)
    counts = np.array([len(rows) for rows in groups.values()])
    if size is None:
        expected = counts * _by_group("fraction", 0.1 if fraction is None else fraction, groups)
    else:
        expected = _by_group("size", size, groups)
        if (expected % 1 != 0).any():
            raise DataError(f"size counts rows, so it cannot be {size!r}. For a share, use fraction.")
        if not isinstance(size, Mapping):
            expected = expected * counts / len(cohort)
    if not ((expected >= 0) & (expected <= counts)).all() or not expected.any():
        raise DataError(
            f"The subcohort would take {expected.round(1).tolist()} rows from {counts.tolist()}. "
            "Give a fraction above 0 and at most 1, or a size that the cohort can supply."
        )

    rng = _generator(seed, _CASE_COHORT_STREAM)
    subcohort = np.zeros(len(cohort), bool)
    for rows, mean, fixed in zip(groups.values(), expected, _apportion(expected), strict=True):
        taken = rng.binomial(len(rows), mean / len(rows)) if bernoulli else fixed
        subcohort[rng.choice(rows, taken, replace=False)] = True
    measured = subcohort | (case & (rng.random(len(cohort)) < case_fraction))
    return _blank(cohort, expensive, measured).assign(subcohort=subcohort.astype(int))


def sample_nested_case_control(
    cohort: pd.DataFrame,
    expensive: str | Sequence[str],
    *,
    controls: int = 2,
    match: str | Sequence[str] = (),
    time: str = "time",
    event: str = "event",
    entry: str | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Draw controls from each case's risk set, and blank the expensive columns for everyone else.

    A row may be a control for several cases, and may later be a case. A risk set with too few
    members gives them all.

    Args:
        cohort: One row per member. It is not changed.
        expensive: The columns to blank.
        controls: How many to draw for each case.
        match: Columns on which a control must equal its case.
        time: The column of exit times.
        event: The 0/1 column that marks cases.
        entry: The column of entry times. By default it is `entry`, if the cohort has one.
        seed: Fixes the draw.

    Returns:
        A copy of every row, with a 0/1 column `sampled` that marks the cases and their controls.

    Examples:
        >>> study = sample_nested_case_control(simulate_cohort(1000), "biomarker", match="smoker")
        >>> bool((study["biomarker"].notna() == study["sampled"]).all())
        True
    """
    _require_count("controls", controls)
    if entry is None and "entry" in cohort:
        entry = "entry"
    case = _cases(cohort, event)
    exits = _times(cohort, time)
    entries = np.full(len(cohort), -np.inf) if entry is None else _times(cohort, entry)

    rng = _generator(seed, _NESTED_STREAM)
    sampled = case.copy()
    for rows in _groups(cohort, match).values():
        start, stop = entries[rows], exits[rows]
        for row in rows[case[rows]]:
            eligible = rows[(start < exits[row]) & (exits[row] <= stop) & (rows != row)]
            sampled[rng.choice(eligible, min(controls, len(eligible)), replace=False)] = True
    return _blank(cohort, expensive, sampled).assign(sampled=sampled.astype(int))


def _generator(seed: int, stream: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(stream,)))


def _require_count(name: str, value: int) -> None:
    if not isinstance(value, int | np.integer) or value < 1:
        raise DataError(f"{name} must be a positive whole number, not {value!r}.")


def _require_probability(name: str, value: float) -> None:
    if not 0 <= value <= 1:
        raise DataError(f"{name} must lie between 0 and 1, not {value!r}.")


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
