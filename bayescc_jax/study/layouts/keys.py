"""Telling rows apart: one number for a row's values, and the columns that may name people or sets."""

import re
from collections.abc import Collection, Iterable, Iterator

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int, UInt64

from bayescc_jax.files.names import fold
from bayescc_jax.formula.columns import as_numbers, is_factor

Rows = Bool[np.ndarray, " rows"]
Key = UInt64[np.ndarray, " rows"]

BEYOND_CHANCE = 14.0
"""The log odds against chance at which a sign is believed: about a million to one."""

_NAMES_A_PERSON = re.compile(
    r"(study|unique|record)?id|(p|e|s|pt|pat|subj|usubj|rand|ind)(id|no|nr)|seqn|lopnr"
    r"|(person|subject|participant|patient|individual|member)(id|no|nr|number|code)?"
)
_MAY_NAME_ROWS = re.compile(r"id$|^id|set|pair|match|strat", re.IGNORECASE)
_EDGE_COLUMNS = 20
_GLANCE = 1000


def key_of(columns: Iterable[np.ndarray], rows: int) -> Key:
    """A hash that is equal in the rows that agree in all these columns. Gaps agree with gaps."""
    key = np.zeros(rows, np.uint64)
    for values in columns:
        if values.dtype != np.uint64:
            # Zero and NaN each have more than one bit pattern.
            values = np.where(np.isnan(values), np.inf, values + 0.0).view(np.uint64)
        key = pd.util.hash_array(key + values) + np.uint64(1)
    return key


def values_of(series: pd.Series) -> np.ndarray:
    """A cleaned column as numbers."""
    return series.cat.codes.to_numpy() if is_factor(series) else as_numbers(series)


def group_sizes(key: Key) -> Int[np.ndarray, " groups"]:
    return np.unique(key, return_counts=True)[1]


def equal_pairs(key: Key) -> int:
    sizes = group_sizes(key)
    return int(sizes @ (sizes - 1)) // 2


def names_a_person(header: str) -> bool:
    return _NAMES_A_PERSON.fullmatch(fold(header).replace(".", "")) is not None


def spare_columns(table: pd.DataFrame, used: Collection[str]) -> list[str]:
    """The unused columns worth a look. In a wide table: those at its two ends, and those named like ids."""
    spare = [header for header in table.columns if header not in used]
    named = [header for header in spare if names_a_person(header)]
    named += [header for header in spare if _MAY_NAME_ROWS.search(header)][:_EDGE_COLUMNS]
    return list(dict.fromkeys([*named, *spare[:_EDGE_COLUMNS], *spare[-_EDGE_COLUMNS:]]))


def labelling_columns(
    table: pd.DataFrame, used: Collection[str], most: int = 4
) -> Iterator[tuple[str, Int[np.ndarray, " rows"]]]:
    """The first unused columns of words or whole numbers that sort the rows into many small groups.

    Each comes with its groups' codes, which are -1 in its gaps.
    """
    step = 1 + len(table) // _GLANCE
    for header in spare_columns(table, used):
        series = table[header]
        glance = series.to_numpy()[::step] if series.dtype.kind in "iuf" else series.array[::step]
        if series.dtype.kind in "bcmM" or (series.dtype.kind == "f" and _has_fractions(glance)):
            continue
        try:
            # The longer the table, the less often a glance at it should meet one group twice.
            if len(pd.unique(glance)) < len(glance) * min(0.7, step / 50):
                continue
            codes, groups = pd.factorize(series)
        except (TypeError, NotImplementedError):  # cells that hold lists
            continue
        if len(groups) < (codes >= 0).sum():
            yield header, codes
        if not (most := most - 1):
            return


def _has_fractions(values: np.ndarray) -> bool:
    with np.errstate(invalid="ignore"):
        return bool((np.asarray(values, float) % 1 > 0).any())
