"""Sampled rows that have come without the rest of their cohort."""

import re
from collections.abc import Collection
from contextlib import suppress

import numpy as np
import pandas as pd

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.errors import DataError
from bayescc_jax.formula.arguments import read_subcohort
from bayescc_jax.formula.columns import Columns, Report
from bayescc_jax.study.layouts.keys import BEYOND_CHANCE, Rows, labelling_columns

_SUBCOHORT_HEADER = re.compile(r"sub[\W_]?co", re.IGNORECASE)


def all_were_assayed(cohort: Cohort) -> bool:
    """Whether the gaps look like failed assays: not many, and about as common in cases as in the others."""
    event, assayed = cohort.event, cohort.measurements.assayed
    if event.all() or not assayed.size:
        return True
    # The column with the most gaps is the one that sampling would have left empty.
    others, cases = assayed[~event].mean(axis=0), assayed[event].mean(axis=0)
    share, column = others.min(), others.argmin()
    noise = np.sqrt(share * (1 - share) * (1 / event.sum() + 1 / (~event).sum()))
    return bool(share >= 0.6 and -0.25 < cases[column] - share <= 0.05 + 3 * noise)


def matched_sets(table: pd.DataFrame, used: Collection[str], event: Rows) -> str | None:
    """A column that sorts all the rows into small groups, nearly every one of which has a case."""
    for header, codes in labelling_columns(table, used):
        if (codes >= 0).all():
            expected = ((1 - event.mean()) ** np.bincount(codes)).sum()
            if expected > BEYOND_CHANCE and (np.bincount(codes, event) == 0).sum() <= 0.15 * (
                expected - BEYOND_CHANCE
            ):
                return header
    return None


def unnamed_subcohort(table: pd.DataFrame) -> tuple[str, Rows] | None:
    """The first column that is called a subcohort and reads as one, and its members."""
    for header in filter(_SUBCOHORT_HEADER.search, table.columns):
        with suppress(DataError):
            if not (members := read_subcohort(header, Columns(table, Report()))).all():
                return header, members
    return None
