"""Values at which to set a fit's covariates: the user's, or else those usual in the cohort."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from bayescc_jax.errors import DataError
from bayescc_jax.formula.columns import Columns, Report
from bayescc_jax.formula.encoding import Encoding
from bayescc_jax.formula.trees import compute, variables_in
from bayescc_jax.results.findings import Findings
from bayescc_jax.results.terms import slot_of


@dataclass(frozen=True)
class Covariates:
    """A fit's variables, by their slots in its encoding."""

    findings: Findings

    @property
    def encoding(self) -> Encoding:
        return self.findings.record.encoding

    def read(self, slot: int, given: Any) -> Float[np.ndarray, " values"]:
        """One value or several, spelt as in the data, and checked as new rows are."""
        variable = self.encoding.variables[slot]
        if np.ndim(given) > 1 or np.size(given) == 0:
            raise DataError(f"Give {variable.name!r} one value, or a flat list of them.")
        columns = Columns(pd.DataFrame({variable.name: list(given) if np.ndim(given) else [given]}), Report())
        values = variable.read(columns)
        columns.report.warnings.clear()  # Doubts about a distribution mean nothing in values chosen by hand.
        for guard in self.encoding.guards:
            if variables_in(guard.expression) == {slot}:
                guard.check(compute(guard.expression, {slot: values}, len(values)), columns)
        columns.report.raise_warnings()
        return values

    def percentiles(self, slot: int) -> pd.Series:
        name, table = self.encoding.variables[slot].name, self.findings["percentiles"]
        if name not in table.index:
            raise DataError(f"The cohort's values of {name!r} are not known. Compare rows with fit.contrast.")
        return table.loc[name]

    def histogram(self, slot: int) -> pd.DataFrame:
        table = self.findings["histograms"]
        return table[table["column"] == self.encoding.variables[slot].name]

    def levels(self, slot: int) -> Float[np.ndarray, " levels"] | None:
        """None for a continuous column."""
        if labels := self.encoding.variables[slot].labels:
            return np.arange(float(len(labels)))
        return self.histogram(slot)["lower"].to_numpy() if np.isnan(self.percentiles(slot)["low"]) else None

    def span(self, slot: int, points: int) -> Float[np.ndarray, " values"]:
        """A column's levels; or so many even points over the bulk of its range."""
        if (levels := self.levels(slot)) is not None:
            return levels
        usual = self.percentiles(slot)
        return np.linspace(usual["low"], usual["high"], points)

    def held(self, slots: Iterable[int], given: Mapping[str, Any] | None) -> dict[int, float]:
        """One value for each of these variables: as given, or else its median or commonest level."""
        if not isinstance(given, Mapping | None):
            raise DataError("given= maps columns to values, as in given={'sex': 'F'}.")
        chosen = {slot_of(self.encoding, name): value for name, value in (given or {}).items()}
        return {
            slot: float(
                self.read(slot, [chosen[slot]])[0] if slot in chosen else self.percentiles(slot)["typical"]
            )
            for slot in slots
        }
