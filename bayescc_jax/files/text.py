"""A column of text, held as its distinct cells so that each is read once."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from bayescc_jax.errors import DataError
from bayescc_jax.files.cells import tidy
from bayescc_jax.files.names import describe_rows, quote


@dataclass(frozen=True)
class TextColumn:
    """Row `i` holds `cells[codes[i]]`, or nothing where the code is -1. Cells are tidy and distinct."""

    name: str
    index: pd.Index
    cells: list[str]
    codes: Int[np.ndarray, " rows"]

    @classmethod
    def from_series(cls, series: pd.Series) -> Self:
        """Any values as text, in order of appearance or in the order of a Categorical's levels."""
        name = str(series.name)
        try:
            codes, values = pd.factorize(series, sort=isinstance(series.dtype, pd.CategoricalDtype))
            cells = [_as_text(value) for value in values.tolist()]
        except (TypeError, NotImplementedError) as error:
            raise DataError(
                f"{name!r} holds lists or other objects. Each cell must be one number, date or word."
            ) from error
        positions: dict[str, int] = {}
        merged = np.array([*(positions.setdefault(cell, len(positions)) for cell in cells), -1])
        return cls(name, series.index, list(positions), merged[codes])

    def without(self, dropped: Sequence[bool]) -> Self:
        """The column with these cells missing."""
        kept = ~np.array(dropped, dtype=bool)
        codes = np.append(np.where(kept, kept.cumsum() - 1, -1), -1)[self.codes]
        return type(self)(self.name, self.index, self.select(kept), codes)

    def select(self, chosen: Bool[np.ndarray, " cells"]) -> list[str]:
        """The chosen cells."""
        return [self.cells[position] for position in np.flatnonzero(chosen)]

    def share(self, chosen: Bool[np.ndarray, " cells"]) -> float:
        """The share of the rows with a value that hold one of the chosen cells."""
        return float(chosen[self.codes[self.codes >= 0]].mean())

    def locate(self, chosen: Bool[np.ndarray, " cells"], most: int = 3) -> str:
        """The chosen cells and their rows, for a message."""
        rows = describe_rows(self.index, np.append(chosen, False)[self.codes])
        return f"{quote(self.select(chosen), most)} in {rows}"

    def expand(self, values: np.ndarray) -> pd.Series:
        """One float or date for each cell -> one for each row."""
        gap = np.array(["NaT" if values.dtype.kind == "M" else "nan"], dtype=values.dtype)
        return pd.Series(np.append(values, gap)[self.codes], index=self.index, name=self.name)


def _as_text(value: object) -> str:
    if isinstance(value, bytes):
        return tidy(value.decode(errors="backslashreplace"))
    if pd.api.types.is_list_like(value):
        raise TypeError(type(value))
    if isinstance(value, float | np.floating):
        return repr(float(value)).removesuffix(".0")
    return tidy(str(value))
