"""The cohort's covariates in summary. Nothing here is the value of one person, so all of it may be saved."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from bayescc_jax.formula.columns import label_of
from bayescc_jax.formula.quantiles import weighted_quantiles
from bayescc_jax.formula.variables import Variable
from bayescc_jax.results import people
from bayescc_jax.study.study import Study

_FEWEST = 10
"""People in a bar of a histogram, or in a group that is described."""
_MOST_LEVELS, _BARS = 8, 30
_QUARTILES = np.array([0.25, 0.5, 0.75])


class _Covariate(NamedTuple):
    """A column's values in each person's first spell. Those below a limit are put at it."""

    variable: Variable
    values: Float[np.ndarray, " people"]
    is_below_limit: np.ndarray

    @property
    def levels(self) -> np.ndarray | None:
        distinct = np.unique(self.values[~np.isnan(self.values)])
        is_discrete = self.variable.labels or (
            len(distinct) <= _MOST_LEVELS and not self.is_below_limit.any()
        )
        return distinct if is_discrete else None


def level_label(variable: Variable, level: float) -> str:
    return variable.labels[int(level)] if variable.labels else label_of(level)


def histograms(study: Study) -> pd.DataFrame:
    """The cohort's `share` between `lower` and `upper`, for each `column`. A level has `lower == upper`."""
    bars = []
    for covariate, values, weights in _weighted(study):
        name, shares = covariate.variable.name, weights / weights.sum()
        if (levels := covariate.levels) is not None:
            common = [k for k in levels if covariate.variable.labels or (values == k).sum() >= _FEWEST]
            bars += [(name, level, level, shares[values == level].sum()) for level in common]
            continue
        low, high = _extent(values, weights)
        width = _round_step((high - low) / _BARS)
        edges = width * np.arange(np.floor(low / width), np.floor(high / width) + 2)
        edges = edges[_merged(np.histogram(values, edges)[0])]
        if len(edges) > 1:
            found = np.histogram(values, edges, weights=shares)[0]
            bars += [(name, *each) for each in zip(edges[:-1], edges[1:], found, strict=True)]
    types = {"column": str, "lower": float, "upper": float, "share": float}
    return pd.DataFrame(bars, columns=list(types)).astype(types)


def percentiles(study: Study) -> pd.DataFrame:
    """Each column's quartiles and the ends of the bulk of its range, rounded; or its commonest level."""
    rows = {}
    for covariate, values, weights in _weighted(study):
        if (levels := covariate.levels) is not None:
            commonest = max(levels, key=lambda level: weights[values == level].sum())
            rows[covariate.variable.name] = [np.nan, np.nan, commonest, np.nan, np.nan]
        else:
            (low, high), middle = _extent(values, weights), weighted_quantiles(values, weights, _QUARTILES)
            decimals = 2 - int(np.floor(np.log10(np.ptp(middle) or (high - low) or 1)))
            # Rounded inwards, so that the formula is defined at both ends.
            ends = np.array([np.ceil(low * 10.0**decimals), np.floor(high * 10.0**decimals)]) / 10.0**decimals
            rows[covariate.variable.name] = [ends[0], *middle.round(decimals).clip(*ends), ends[1]]
    index = pd.Index(list(rows), name="column", dtype=str)
    return pd.DataFrame(list(rows.values()), index, ["low", "q1", "typical", "q3", "high"], dtype=float)


def characteristics(study: Study) -> pd.DataFrame:
    """The cases, the subcohort and the cohort at entry, as text."""
    cohort, assayed = study.cohort, study.cohort.measurements.assayed
    groups = {"Cases": cohort.is_case}
    if study.subcohort is not None:
        groups["Subcohort"] = study.subcohort
    elif not assayed.all():
        groups["Measured non-cases"] = ~cohort.is_case & (people.design_weights(study) > 0)
    groups["Cohort"] = np.ones(cohort.people, bool)
    followed = _Covariate(
        Variable("Follow-up", "number"), study.sampling.time - people.first_entry(study), ~groups["Cohort"]
    )
    columns = {}
    for heading, members in groups.items():
        cells = {"People": f"{members.sum():,}"}
        if members.sum() >= _FEWEST:
            cells["Follow-up, median (quartiles)"] = _quartiles(followed, members)
        for covariate in _covariates(study):
            # The measured are no fair sample of the whole cohort.
            if heading != "Cohort" or not np.isnan(covariate.values).any():
                cells |= _described(covariate, members)
        columns[heading] = cells
    order = list(
        dict.fromkeys(row for cells in sorted(columns.values(), key=len, reverse=True) for row in cells)
    )
    table = {heading: [cells.get(row, "") for row in order] for heading, cells in columns.items()}
    return pd.DataFrame(table, pd.Index(order, name="characteristic", dtype=str), dtype=str)


def _described(covariate: _Covariate, members: np.ndarray) -> dict[str, str]:
    name, known = covariate.variable.name, members & ~np.isnan(covariate.values)
    if known.sum() < _FEWEST:
        return {}

    def count(chosen: np.ndarray, among: np.ndarray = known) -> str:
        return f"{(chosen & among).sum():,} ({chosen[among].mean():.1%})"

    cells = {f"{name}, measured": count(known, members)} if np.isnan(covariate.values).any() else {}
    if covariate.is_below_limit.any():
        cells[f"{name}, below its limit"] = count(covariate.is_below_limit)
    if (levels := covariate.levels) is None:
        return cells | {f"{name}, median (quartiles)": _quartiles(covariate, known)}
    for level in levels[len(levels) == 2 :]:
        cells[f"{name} = {level_label(covariate.variable, level)}"] = count(covariate.values == level)
    return cells


def _quartiles(covariate: _Covariate, members: np.ndarray) -> str:
    def text(value: float, share: float) -> str:
        if covariate.variable.kind == "date":
            return str(np.datetime64(round(value), "D"))
        bound = "\N{LESS-THAN OR EQUAL TO}" * bool(share < covariate.is_below_limit[members].mean())
        return bound + (f"{value:,.0f}" if abs(value) >= 100 else f"{value:#.3g}")

    lower, median, upper = map(text, np.quantile(covariate.values[members], _QUARTILES), _QUARTILES)
    return f"{median} ({lower}, {upper})"


def _covariates(study: Study) -> Iterator[_Covariate]:
    first, measurements = people.first_spells(study.cohort), study.cohort.measurements
    variables = {each.name: each for each in study.encoding.variables}
    for name, values in people.covariates(study).items():
        if name in study.expensive:
            index = study.expensive.index(name)
            yield _Covariate(
                variables[name], measurements.at_limits[:, index], measurements.is_below_limit[:, index]
            )
        else:
            yield _Covariate(variables[name], values[first], np.zeros(len(first), bool))


def _weighted(study: Study) -> Iterator[tuple[_Covariate, np.ndarray, np.ndarray]]:
    """Each covariate, with the values and weights of those who stand for the cohort."""
    for covariate in _covariates(study):
        weights = people.design_weights(study, covariate.variable.name)
        if (weights > 0).sum() >= _FEWEST:
            yield covariate, covariate.values[weights > 0], weights[weights > 0]


def _extent(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The 1st and 99th percentiles, moved in if need be so that several people lie beyond each."""
    ordered, beyond = np.sort(values), _FEWEST // 2 - 1
    low, high = weighted_quantiles(values, weights, np.array([0.01, 0.99])).clip(
        ordered[beyond], ordered[~beyond]
    )
    return float(low), float(high)


def _round_step(least: float) -> float:
    steps = np.array([1, 2, 5, 10]) * 10.0 ** np.floor(np.log10(least or 1))
    return float(steps[steps >= least][0])


def _merged(counts: np.ndarray) -> list[int]:
    """The edges to keep, so that every bar holds enough people."""
    kept, held = [0], 0
    for edge, count in enumerate(counts, 1):
        if (held := held + count) >= _FEWEST:
            kept, held = [*kept, edge], 0
    return [*kept[:-1], len(counts)] if len(kept) > 1 else kept
