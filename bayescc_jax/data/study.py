"""From a formula and a table to a checked cohort."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayescc_jax.errors import DataError
from bayescc_jax.estimators.cohort import Cohort
from bayescc_jax.estimators.expression import Apply, Expensive, Expression
from bayescc_jax.imputation.base import Column, Measurements


@dataclass(frozen=True)
class Study:
    """A cohort, and how it was read from the user's table."""

    formula: str
    cohort: Cohort
    encoding: Any
    table: pd.DataFrame
    expensive: tuple[str, ...]
    auxiliary: tuple[str, ...]
    auxiliary_design: np.ndarray
    auxiliary_terms: tuple[str, ...]
    subcohort: np.ndarray | None
    sampling_stratum: np.ndarray | None
    stratum_labels: tuple[str, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    counts: dict[str, int]


def prepare(
    formula: str,
    data: Any,
    *,
    expensive: Sequence[str] | None = None,
    auxiliary: Sequence[str] = (),
    subcohort: str | None = None,
    sampling_strata: Sequence[str] = (),
    drop_incomplete: bool = False,
    whole_cohort: bool = True,
) -> Study:
    """Read numeric columns, their interactions and strata."""
    table = pd.DataFrame(data)
    left, right = formula.replace(" ", "").split("~")
    *entry, time, event = left[5:-1].split(",")
    strata = [name for found in re.findall(r"strata\((.*?)\)", right) for name in found.split(",")]
    terms = [term for term in right.split("+") if not term.startswith("strata(")]
    names = list(dict.fromkeys(name for term in terms for name in term.split(":")))
    if unknown := set(names) - set(table):
        raise DataError(f"No such columns: {unknown}.")
    costly = [name for name in names if table[name].isna().any()] if expensive is None else list(expensive)

    def matrix(columns: Sequence[str]) -> np.ndarray:
        return table[list(columns)].to_numpy(float)

    def codes(columns: Sequence[str]) -> np.ndarray:
        return table.groupby(list(columns)).ngroup().to_numpy() if columns else np.zeros(len(table), int)

    def feature(term: str) -> Expression | None:
        found = tuple(Expensive(costly.index(name)) for name in term.split(":") if name in costly)
        return None if not found else found[0] if len(found) == 1 else Apply("multiply", found)

    stratum, values = codes(strata), matrix(costly)
    cheap = [*(name for name in names if name not in costly), *auxiliary, *entry]
    levels = [np.unique(column[~np.isnan(column)]) for column in values.T]
    measurements = Measurements(
        tuple(
            Column(n, tuple(v.tolist()) if len(v) == 2 else None) for n, v in zip(costly, levels, strict=True)
        ),
        values,
        np.column_stack([matrix(cheap), np.eye(stratum.max() + 1)[stratum, 1:]]),
        (*cheap, *(f"stratum[{k + 1}]" for k in range(stratum.max()))),
        {n: table[n].to_numpy() for n in table if n not in (time, event) and table[n].notna().all()},
    )
    cohort = Cohort(
        matrix(entry)[:, 0] if entry else None,
        table[time].to_numpy(float),
        table[event].to_numpy(bool),
        stratum,
        tuple(terms),
        np.column_stack([matrix([n for n in t.split(":") if n not in costly]).prod(axis=1) for t in terms]),
        tuple(map(feature, terms)),
        matrix([]),
        measurements,
    )
    return Study(
        formula,
        cohort,
        None,
        table,
        tuple(costly),
        tuple(auxiliary),
        matrix(auxiliary),
        tuple(auxiliary),
        table[subcohort].to_numpy(bool) if subcohort else None,
        codes(sampling_strata) if sampling_strata else None,
        tuple(map(str, range(stratum.max() + 1))),
        (),
        (),
        {"rows": len(table), "cases": int(cohort.event.sum()), "measured": int(measurements.complete.sum())},
    )
