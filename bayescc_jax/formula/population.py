"""Whom a table's rows stand for, so that a formula learns its constants from people and not from rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int


@dataclass(frozen=True)
class People:
    """Who each row of a table belongs to. People are numbered in their order of appearance.

    Attributes:
        of_row: Each row's person.
        first: Each person's earliest row.
        last: Each person's latest row.
    """

    of_row: Int[np.ndarray, " rows"]
    first: Int[np.ndarray, " people"]
    last: Int[np.ndarray, " people"]

    @classmethod
    def one_a_row(cls, rows: int) -> "People":
        each = np.arange(rows)
        return cls(each, each, each)

    def __len__(self) -> int:
        return len(self.first)

    @property
    def have_one_row(self) -> bool:
        return len(self.first) == len(self.of_row)


class Representation(NamedTuple):
    """How many of the cohort's people each of the table's stands for, and where that comes from in words."""

    weights: Float[np.ndarray, " people"]
    source: str


Represent = Callable[[Bool[np.ndarray, " people"]], Representation]
"""From who is measured to their weights, which are zero for the others."""


def distinct_rows(
    person: Int[np.ndarray, " rows"], values: Sequence[np.ndarray | pd.Series]
) -> tuple[Int[np.ndarray, " distinct"], Int[np.ndarray, " rows"]]:
    """One row for each combination of values that a person has, and which of them each row repeats.

    Cutting follow-up repeats rows, so whatever is learnt from these does not depend on the cuts. A
    covariate that never changes counts once for each person.

    Examples:
        >>> distinct_rows(np.array([0, 0, 0, 1]), [np.array([5, 5, 6, 5])])
        (array([0, 2, 3]), array([0, 0, 1, 2]))
    """
    group = pd.factorize(person)[0]
    for each in values:
        codes, found = pd.factorize(each, use_na_sentinel=False)
        group = pd.factorize(group * len(found) + codes)[0]
    return np.unique(group, return_index=True)[1], group
