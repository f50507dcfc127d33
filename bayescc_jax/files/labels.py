"""Value labels: when the codes are numbers, when they are levels, and when they are missing."""

import re
import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayescc_jax.errors import DataWarning
from bayescc_jax.files.cells import as_number, tidy
from bayescc_jax.files.names import describe_rows, quote
from bayescc_jax.files.numbers import MISSING_CODES, warn_of_missing_codes
from bayescc_jax.files.source import ValueLabels, add_notes

_ABSENT = re.compile(r"missing( data| values?)?|not (measured|assayed|sampled|recorded|available)|n/?a")
# These are also used as levels in their own right, so they count as missing only under a code such as -9.
_UNANSWERED = re.compile(r"unknown|not known|refus(ed|al)|(don.?t|do not) know|no answer|not (asked|stated)")
_BEYOND_LIMIT = re.compile(
    r"detect|quantif|\b([lu]?lo[dq]|bdl)\b|(below|above|beyond|out of)\b.*(limit|range|threshold)"
    r"|^([<>]|too (low|high))",
    re.IGNORECASE,
)


def doubt_detection_limits(
    table: pd.DataFrame,
    found: Mapping[str, Mapping[Any, str]],
    read_codes: Callable[[list[str]], pd.DataFrame],
) -> None:
    """Record the gaps whose code is labelled as beyond an assay's range: they are not missing at random.

    `read_codes` gives some columns again, with the codes of their missing values left in.
    """
    limits = {
        name: {c: t for c, t in given.items() if _BEYOND_LIMIT.search(t)} for name, given in found.items()
    }
    names = [name for name in limits if limits[name] and table[name].hasnans]
    doubts = {}
    for name, codes in read_codes(names).items() if names else ():
        lost = codes.isin(list(limits[name])).to_numpy() & table[name].isna().to_numpy()
        if lost.any():
            said = quote(map(limits[name].get, codes[lost].unique()))
            doubts[name] = (
                f"{name!r} is a missing value labelled {said} in {describe_rows(table, lost)}. Imputing "
                "these as unknown biases the answer. Write the detection limit in those cells, and if it is "
                "a lower limit, give it in below_limit= too."
            )
    table.attrs["doubts"] = doubts


def attach_labels(table: pd.DataFrame, found: Mapping[str, Mapping[Any, str]]) -> pd.DataFrame:
    """Record the labels of numeric codes in a table that was just read. Its columns keep the codes."""
    attached = ValueLabels()
    for name, given in found.items():
        labels = {float(c): tidy(text) for c, text in given.items() if not isinstance(c, str) and tidy(text)}
        if labels and table[name].dtype.kind in "iuf":
            attached[name] = labels
    table.attrs["value_labels"] = attached
    return add_notes(table, [f"Value labels were read for {quote(attached, 8)}."] if attached else [])


def numeric_codes(table: pd.DataFrame, name: str) -> pd.Series | None:
    """The float64 codes behind a column with value labels, or None if it has none.

    `clean_column` turns a fully labelled column into a factor. A comparison with a number, such as
    `status == 2`, needs these codes instead.

    Examples:
        >>> numeric_codes(pd.DataFrame({"status": [1, 2]}), "status") is None
        True
    """
    labels = labels_of(table[name])
    return None if labels is None else _without_missing(table[name].astype("float64"), labels)


def labels_of(series: pd.Series) -> Mapping[float, str] | None:
    """The value labels of a table's column, if it has any."""
    return series.attrs.get("value_labels", {}).get(series.name)


def apply_labels(series: pd.Series, labels: Mapping[float, str]) -> pd.Series:
    """A factor in code order if every code has a label, unless the codes are 0 and 1; else the numbers."""
    numbers = _without_missing(series.astype("float64"), labels)
    warn_of_missing_codes(numbers)
    codes = np.unique(numbers.dropna()).tolist()
    names = {code: labels[code] for code in codes if code in labels}
    if set(codes) <= {0, 1} or all(as_number(name) == code for code, name in names.items()):
        return numbers
    if len(names) < len(codes):
        if len(names) > max(2, len(codes) / 2):
            unlabelled = numbers.notna() & ~numbers.isin(list(names))
            warnings.warn(
                f"{series.name!r} has codes with no label in {describe_rows(series, unlabelled)}, so it is "
                "read as a number. If it is a set of categories, label them all or wrap it in C().",
                DataWarning,
                stacklevel=2,
            )
        return numbers
    levels = [names[code] for code in codes]
    repeats = Counter(levels)
    levels = [
        level if repeats[level] == 1 else f"{level} ({code:.15g})"
        for code, level in zip(codes, levels, strict=True)
    ]
    positions = np.where(numbers.isna(), -1, np.searchsorted(codes, numbers))
    return pd.Series(pd.Categorical.from_codes(positions, levels), index=series.index, name=series.name)


def _without_missing(numbers: pd.Series, labels: Mapping[float, str]) -> pd.Series:
    """Blank the codes that the file labels as missing without declaring them so."""
    absent = [code for code, label in labels.items() if _means_missing(code, label.lower())]
    gaps = numbers.isin(absent)
    if gaps.any():
        found = quote(f"{code:g} = {labels[code]}" for code in numbers[gaps].unique())
        warnings.warn(
            f"{numbers.name!r} has {found} in {describe_rows(numbers, gaps)}, which is read as missing. "
            "To keep it as a value, change its label.",
            DataWarning,
            stacklevel=2,
        )
    return numbers.mask(gaps)


def _means_missing(code: float, label: str) -> bool:
    if _ABSENT.fullmatch(label):
        return code not in (0, 1)  # The two values of an indicator of being measured.
    return code in MISSING_CODES and _UNANSWERED.fullmatch(label) is not None
