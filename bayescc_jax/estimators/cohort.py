"""A checked cohort, as arrays on the host in the order of the user's rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from bayescc_jax.estimators.expression import Expression, columns_in, evaluate
from bayescc_jax.imputation.base import Measurements


@dataclass(frozen=True)
class Cohort:
    """Follow-up, covariates and the Cox model's terms.

    A term's value is its multiplier, which is known for every row, times its feature, which is a
    function of the expensive columns. So `crp:age` has age for multiplier and crp for feature.

    Attributes:
        entry: None if every row is at risk from the start.
        time: Exit times. Ties are exact.
        event: Whether the exit is an event.
        stratum: Codes 0, 1, ... of the baseline hazard's strata.
        terms: The name of each coefficient.
        multipliers: All ones for a term with no cheap factor.
        features: None for a term with no expensive factor.
        inputs: Cheap columns read inside features, as in `I(crp / bmi)`.
        measurements: The expensive columns and what predicts them.
    """

    entry: Float[np.ndarray, " rows"] | None
    time: Float[np.ndarray, " rows"]
    event: Bool[np.ndarray, " rows"]
    stratum: Int[np.ndarray, " rows"]
    terms: tuple[str, ...]
    multipliers: Float[np.ndarray, "rows terms"]
    features: tuple[Expression | None, ...]
    inputs: Float[np.ndarray, "rows inputs"]
    measurements: Measurements

    @cached_property
    def design(self) -> Float[np.ndarray, "rows terms"]:
        """The design matrix, NaN where a term needs an unmeasured value."""
        return self.design_given(self.measurements.values)

    def design_given(self, values: Float[np.ndarray, "rows columns"]) -> Float[np.ndarray, "rows terms"]:
        """The design matrix for other values of the expensive columns."""
        return self._design(slice(None), values)

    def design_of(self, rows: Int[np.ndarray, " chosen"]) -> Float[np.ndarray, "chosen terms"]:
        """Some rows of the design matrix."""
        return self._design(rows, self.measurements.values[rows])

    def _design(self, rows: np.ndarray | slice, values: np.ndarray) -> np.ndarray:
        design, inputs = np.array(self.multipliers[rows], dtype=float, order="F"), list(self.inputs[rows].T)
        for term, feature in enumerate(self.features):
            if feature is not None:
                with np.errstate(all="ignore"):
                    design[:, term] *= evaluate(feature, list(values.T), inputs, np)
                design[np.isnan(values[:, sorted(columns_in(feature))]).any(axis=1), term] = np.nan
        return design
