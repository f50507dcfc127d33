"""How people were sampled for measurement, and so how many of the cohort each measured one stands for."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from bayescc_jax.cox.sums import RiskSums
from bayescc_jax.errors import DataError
from bayescc_jax.formula.arguments import as_factor, read_subcohort
from bayescc_jax.formula.columns import Columns, Report, label_of
from bayescc_jax.formula.compiler import Compiler
from bayescc_jax.formula.parsing import Factor
from bayescc_jax.formula.population import People, Representation
from bayescc_jax.study.people import Roster

CohortSize: TypeAlias = float | Mapping[Any, float] | pd.Series | None
_MOST_BANDS = 5
_FEWEST_IN_A_BAND = 25
_NEARLY_ALL = 0.9


@dataclass(frozen=True)
class Sampling:
    """The design of a study, with one value for each person in the table.

    Attributes:
        ending: How follow-up ended: 0 if censored, 1 for a case, and from 2 by competing cause.
        entry: The first entry, if there is one.
        time: The last exit.
        subcohort: Its members, if it was named.
        stratum: Codes 0, 1, ... of the sampling strata.
        sizes: The cohort's size in each, if the user gave it.
        weights: The user's own sampling weights, if any.
    """

    ending: Int[np.ndarray, " people"]
    entry: Float[np.ndarray, " people"] | None
    time: Float[np.ndarray, " people"]
    subcohort: Bool[np.ndarray, " people"] | None
    stratum: Int[np.ndarray, " people"]
    sizes: list[float] | None
    weights: Float[np.ndarray, " people"] | None

    def represent(self, measured: Bool[np.ndarray, " people"]) -> Representation:
        """Weights under which the people with some measurement are like the whole cohort."""
        if self.weights is not None:
            return Representation(self.weights * measured, "estimated with the given weights")
        if self.sizes is None and self.subcohort is not None and self._lacks_unsampled():
            return Representation(1.0 * (measured & self.subcohort), "estimated from the subcohort")
        if measured.all() and (self.sizes is None or sum(self.sizes) <= len(measured)):
            return Representation(1.0 * measured, "from all of its people")
        return Representation(self._design_weights(measured), "estimated with design weights")

    def _lacks_unsampled(self) -> bool:
        """Whether the table seems to hold only the subcohort and the cases of one cause or of several."""
        outside = self.ending[~np.asarray(self.subcohort)]
        return bool(len(outside) and outside.all() and ((outside == 1).all() or not self.ending.all()))

    def _design_weights(self, measured: Bool[np.ndarray, " people"]) -> Float[np.ndarray, " people"]:
        """Those who are measured stand for all who share their sampling stratum and their ending."""
        ending, drawn = self.ending, measured
        if self.subcohort is not None:
            # A cause whose cases were not sought out is sampled as the censored are.
            sought = np.bincount(ending, measured & ~self.subcohort) > 0
            ending = np.where(sought[ending] | (ending == 1), ending, 0)
            # Others measured outside the subcohort were chosen somehow, perhaps for another outcome.
            unsampled = (ending == 0) & ~self.subcohort
            if self.sizes is not None or measured[unsampled].sum() < _NEARLY_ALL * unsampled.sum():
                drawn = measured & ~unsampled
        kinds = self.ending.max() + _MOST_BANDS
        kind = np.where(ending > 0, ending - 1 + _MOST_BANDS, self._bands(drawn & (ending == 0)))
        cell, cells = self.stratum * kinds + kind, (self.stratum.max() + 1) * kinds
        size = np.bincount(cell, minlength=cells).astype(float)
        if self.sizes is not None:
            size[::kinds] += np.maximum(self.sizes - np.bincount(self.stratum), 0)
        return drawn * (size / np.bincount(cell, drawn, cells).clip(1))[cell]

    def _bands(self, controls: Bool[np.ndarray, " people"]) -> Int[np.ndarray, " people"] | int:
        """Groups with a like chance of being a control, if they may have been drawn from the risk sets.

        That chance grows with the cumulative hazard over a person's follow-up.
        """
        bands = min(controls.sum() // (_FEWEST_IN_A_BAND * (self.stratum.max() + 1)), _MOST_BANDS)
        if self.subcohort is not None or self.sizes is not None or bands < 2:
            return 0
        case = self.ending == 1
        sums = RiskSums.from_times(self.time, case, self.entry, self.stratum)
        jumps = np.bincount(sums.stop[case] - 1) / sums.over_rows(np.ones((1, len(case))))
        hazard = sums.over_times(jumps)[0].round(12)
        # Narrow at the low end, where the chance changes by the largest factor.
        edges = np.quantile(hazard[controls], (np.arange(1, bands) / bands) ** 1.5, method="nearest")
        return np.searchsorted(np.unique(edges[edges < hazard[controls].max()]), hazard)


def has_subcohort(text: str, columns: Columns) -> bool:
    """Whether the table has such a column, and it marks a subcohort."""
    with suppress(DataError):
        read_subcohort(text, Columns(columns.table, Report()))
        return True
    return False


def read_members(
    text: str, roster: Roster, people: People, event: Bool[np.ndarray, " rows"], is_weighted: bool
) -> Bool[np.ndarray, " people"]:
    """Whether each person is in the subcohort."""
    flag = read_subcohort(text, roster.columns)
    if is_weighted and not flag[event].any():
        # Barlow's layout gives every event a last short row, which it marks as outside the subcohort.
        flag = np.where(event, flag[people.first][people.of_row], flag)
    roster.check_constant(flag, f"The subcohort {text!r}")
    return flag[people.first]


def read_weights(text: str, columns: Columns) -> Float[np.ndarray, " rows"]:
    """The user's sampling weights. A blank is zero."""
    if not isinstance(text, str):
        raise DataError("weights= takes the name of a column of sampling weights.")
    compiler = Compiler(columns)
    weights = np.nan_to_num(compiler.compute(compiler.number(as_factor(text, columns).node)), posinf=-1)
    if (weights < 0).any():
        raise DataError(
            f"The weight {text!r} is negative or infinite in {columns.rows(weights < 0)}. It must be the "
            "number of the cohort's people that a row stands for."
        )
    if not weights.any():
        raise DataError(f"The weight {text!r} is zero or blank in every row. Was the wrong column named?")
    return weights


def stratum_levels(
    factors: Sequence[Factor], stratum: np.ndarray, labels: Sequence[str], columns: Columns
) -> list[Any]:
    """Each sampling stratum as the user would write it, in the order of its code. A row is a person."""
    if not factors:
        return []
    if any(factor.names != (factor.text,) for factor in factors):
        return list(labels)
    rows = np.unique(stratum, return_index=True)[1]
    # Cleaning reads words such as "yes" as numbers, but it also puts value labels in place of codes.
    headers = [columns.header(factor.text) for factor in factors]
    first = [
        (columns if name in columns.value_labels else columns.table)[name].iloc[rows] for name in headers
    ]
    levels = [
        tuple(int(part) if isinstance(part, float) and part.is_integer() else part for part in level)
        for level in zip(*first, strict=True)
    ]
    return levels if len(factors) > 1 else [level for (level,) in levels]


def read_sizes(cohort_size: CohortSize, levels: list[Any]) -> list[float] | None:
    """The cohort's size in each of `stratum_levels`."""
    if cohort_size is None:
        return None
    if isinstance(cohort_size, Mapping | pd.Series):
        if not levels:
            raise DataError(
                "cohort_size is given by stratum, so name the strata's column in sampling_strata=."
            )
        # Keys may be the levels' text, as when they come from JSON.
        spelt = {label_of(level): level for level in levels}
        given = {
            key if key in levels else spelt.get(label_of(key), key): size for key, size in cohort_size.items()
        }
        unmatched = [level for level in levels if level not in given]
        unmatched += [level for level, size in given.items() if level not in levels and size != 0]
        if unmatched:
            raise DataError(
                f"cohort_size and the table disagree about the sampling strata {unmatched[:5]}. "
                f"Give one size for each of {levels[:10]}."
            )
        sizes = [given[level] for level in levels]
    elif len(levels) > 1:
        raise DataError(f"cohort_size must map each sampling stratum to its size: {levels[:10]}.")
    else:
        sizes = [cohort_size]
    if not all(isinstance(size, Real) for size in sizes):
        raise DataError(f"cohort_size must be a number of people, not {cohort_size!r}.")
    return [float(size) for size in sizes]
