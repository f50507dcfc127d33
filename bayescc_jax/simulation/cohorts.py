"""Cohorts with a known truth."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from bayescc_jax.errors import DataError
from bayescc_jax.formula.periods import Window
from bayescc_jax.simulation.arguments import (
    COHORT_STREAM,
    DEATH_STREAM,
    VISIT_STREAM,
    generator,
    require_count,
    require_probability,
)
from bayescc_jax.simulation.fatty_acids import simulate_fatty_acid_study
from bayescc_jax.simulation.samples import sample_case_cohort, sample_nested_case_control

__all__ = ["sample_case_cohort", "sample_nested_case_control", "simulate_cohort", "simulate_fatty_acid_study"]

Effects = Mapping[str, float | Sequence[float]]
_COVARIATES = ("biomarker", "age", "smoker", "diet")
_EFFECTS = {"biomarker": 0.4, "age": 0.04, "smoker": 0.5}
_MEAN_AGE = 60.0
_SMOKERS = 0.25


def simulate_cohort(
    size: int = 4000,
    *,
    effects: Effects | None = None,
    rate: float = 0.0015,
    shape: float = 1.5,
    follow_up: float = 10.0,
    dropout: float = 0.2,
    late_entry: bool = False,
    centres: int = 1,
    visits: int = 1,
    periods: Sequence[float] = (),
    competing: Effects | None = None,
    competing_rate: float = 0.005,
    seed: int = 0,
) -> pd.DataFrame:
    """Draw a fully measured cohort from a Cox model with a Weibull baseline.

    `biomarker`, the expensive covariate, is standard normal. It has correlation 0.3 with `age` and
    0.5 with `diet`, the auxiliary. `smoker` is 0 or 1.

    Args:
        size: The number of people.
        effects: Log hazard ratios per unit of `biomarker`, `age`, `smoker` or `diet`. Those left out
            are zero. The default is `{"biomarker": 0.4, "age": 0.04, "smoker": 0.5}`. With `periods`,
            an effect may be a list with one for each period.
        rate: The cumulative hazard is `rate * t ** shape` at age 60 with the other covariates zero.
        shape: The Weibull shape.
        follow_up: The longest time for which a person is followed.
        dropout: The chance that a person is censored early, at a uniform time in their follow-up.
        late_entry: Add an `entry` column, uniform between zero and `follow_up`.
        centres: If above one, add a `centre` column 1, 2, ... whose baseline hazards run in equal
            ratios from half to twice the stated one.
        visits: If above one, people are examined this many times, evenly through `follow_up`, and have
            an (`entry`, `time`] row for each visit that they reach, under their `id`. At each later visit
            `smoker` is drawn afresh with probability one half.
        periods: The ascending times at which effects may change.
        competing: Add a competing death, `died`, with these log hazard ratios, given as for `effects`.
        competing_rate: What `rate` is to the event, for that death.
        seed: Fixes the draw.

    Returns:
        The cohort, with follow-up in `time` and `event`. `attrs["truth"]` maps each term to its log
        hazard ratio, and `attrs["formula"]` is the model that generated it. `attrs["options"]` holds the
        `id` and `competing` to fit it with, and `attrs["competing_truth"]` the truth for death.

    Examples:
        >>> cohort = simulate_cohort(1000, late_entry=True, seed=1)
        >>> cohort.attrs["formula"]
        'Surv(entry, time, event) ~ biomarker + age + smoker'
        >>> cohort.attrs["truth"]
        {'biomarker': 0.4, 'age': 0.04, 'smoker': 0.5}
    """
    require_count("size", size)
    require_count("centres", centres)
    require_count("visits", visits)
    require_probability("dropout", dropout)
    positive = {"rate": rate, "shape": shape, "follow_up": follow_up, "competing_rate": competing_rate}
    for name, value in positive.items():
        if not 0 < value < np.inf:
            raise DataError(f"{name} must be a positive number, not {value!r}.")
    cuts = np.atleast_1d(np.asarray(periods, float))
    if not (np.diff([0, *cuts, np.inf]) > 0).all():
        raise DataError(f"periods must be positive times in ascending order, not {periods!r}.")
    on_event = _read_effects("effects", _EFFECTS if effects is None else effects, len(cuts))
    on_death = {} if competing is None else _read_effects("competing", competing, len(cuts))

    rng = generator(seed, COHORT_STREAM)
    age, diet, residual = rng.standard_normal((3, size))
    covariates = {
        "biomarker": 0.3 * age + 0.5 * diet + np.sqrt(1 - 0.3**2 - 0.5**2) * residual,
        "age": _MEAN_AGE + 8 * age,
        "smoker": rng.binomial(1, _SMOKERS, size),
        "diet": diet,
    }
    centre = rng.integers(centres, size=size)
    by_centre = np.geomspace(0.5, 2, centres)[centre] if centres > 1 else 1
    examined = rng.uniform(0, follow_up, size) * late_entry + follow_up / visits * np.arange(visits)[:, None]
    smoking = _smoking(covariates["smoker"], visits, generator(seed, VISIT_STREAM))

    def onset(effects: dict[str, np.ndarray], rate: float, rng: np.random.Generator) -> np.ndarray:
        """When each person's cumulative hazard, which changes at visits and cuts, reaches its draw."""
        time, left = np.full(size, np.inf), rng.exponential(size=size)
        edges = np.sort([*examined, *np.maximum(cuts[:, None], examined[0]), time], axis=0)
        for start, end in pairwise(edges):
            now = covariates | {"smoker": smoking[(examined <= start).sum(axis=0) - 1, np.arange(size)]}
            period = np.searchsorted(cuts, start, side="right")
            effect = {name: each[period % len(each)] for name, each in effects.items()}
            eta = sum(each * now[name] for name, each in effect.items()) - effect.get("age", 0) * _MEAN_AGE
            level = rate * np.exp(eta) * by_centre
            reached = (start**shape + left / level) ** (1 / shape)
            time = np.where(reached <= end, np.minimum(time, reached), time)
            left = np.maximum(left - level * (end**shape - start**shape), 0)
        return time

    failure = onset(on_event, rate, rng)
    censoring = examined[0] + follow_up * np.where(rng.random(size) < dropout, 1 - rng.random(size), 1)
    death = onset(on_death, competing_rate, generator(seed, DEATH_STREAM)) if on_death else np.inf
    time = np.minimum(np.minimum(failure, censoring), death)

    endings = {"event": failure == time} | ({"died": death == time} if on_death else {})
    fixed = covariates | ({"centre": centre + 1} if centres > 1 else {})
    cohort = _as_rows(examined, time, endings, fixed, smoking)
    if visits == 1:
        cohort = cohort.drop(columns=["id"] if late_entry else ["id", "entry"])
    cohort.attrs.update(_describe(cohort, on_event, on_death, cuts))
    return cohort


def _read_effects(argument: str, effects: Effects, cuts: int) -> dict[str, np.ndarray]:
    """For each covariate, its one effect or one for each period."""
    read = {name: np.atleast_1d(np.asarray(effect, float)) for name, effect in effects.items()}
    if not read or set(read) - set(_COVARIATES) or not all(np.isfinite(each).all() for each in read.values()):
        raise DataError(
            f"{argument} must give a number for one or more of {list(_COVARIATES)}, not {effects}."
        )
    for name, each in read.items():
        if each.shape not in ((1,), (cuts + 1,)):
            raise DataError(
                f"{argument} has {each.size} numbers for {name!r}, but periods= makes {cuts + 1}. Give one "
                "number, or one for each period."
            )
    return read


def _smoking(
    at_entry: np.ndarray, visits: int, rng: np.random.Generator
) -> Float[np.ndarray, "visits people"]:
    history = [at_entry]
    for _ in range(visits - 1):
        afresh = rng.binomial(1, _SMOKERS, len(at_entry))
        history.append(np.where(rng.random(len(at_entry)) < 0.5, afresh, history[-1]))
    return np.array(history)


def _as_rows(
    examined: Float[np.ndarray, "visits people"],
    time: Float[np.ndarray, " people"],
    endings: dict[str, np.ndarray],
    fixed: dict[str, np.ndarray],
    smoking: Float[np.ndarray, "visits people"],
) -> pd.DataFrame:
    """A row for the first visit and for each later one that a person reaches."""
    reached = examined < time
    reached[0] = True
    person, visit = np.nonzero(reached.T)
    is_last = np.diff(person, append=len(time)) > 0
    entry = examined[visit, person]
    return pd.DataFrame(
        {"id": person + 1, "entry": entry, "time": np.where(is_last, time[person], np.roll(entry, -1))}
        | {name: (ends[person] & is_last).astype(int) for name, ends in endings.items()}
        | {name: values[person] for name, values in fixed.items()}
        | {"smoker": smoking[visit, person]}
    )


def _describe(
    cohort: pd.DataFrame, on_event: dict[str, np.ndarray], on_death: dict[str, np.ndarray], cuts: np.ndarray
) -> dict[str, Any]:
    """One formula that holds both causes' models, and the truth under the names of its coefficients."""
    period = f"period({', '.join(f'{cut:.10g}' for cut in cuts)})"
    labels = [Window(*each).label for each in pairwise([-np.inf, *cuts, np.inf])]
    terms: list[str] = []
    truths: tuple[dict[str, float], ...] = ({}, {})
    for name in on_event | on_death:
        effects = [each.get(name, np.zeros(1)) for each in (on_event, on_death)]
        changes = max(map(len, effects)) > 1
        terms.append(f"{name}:{period}" if changes else name)
        names = [f"{terms[-1]}[{label}]" for label in labels] if changes else [name]
        for truth, effect in zip(truths, effects, strict=True):
            truth.update(zip(names, np.broadcast_to(effect, len(names)).tolist(), strict=True))
    outcome = "Surv(entry, time, event)" if "entry" in cohort else "Surv(time, event)"
    terms += ["strata(centre)"] * ("centre" in cohort)
    options = {option: name for option, name in (("id", "id"), ("competing", "died")) if name in cohort}
    attrs = {"truth": truths[0], "formula": f"{outcome} ~ {' + '.join(terms)}", "options": options}
    return attrs | ({"competing_truth": truths[1]} if on_death else {})
