"""What is known of each person's expensive values, and what may be used to predict the rest."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float


@dataclass(frozen=True)
class Column:
    """An expensive column.

    Attributes:
        name: As in the user's table.
        levels: The values that a binary or categorical column takes, ascending; None if continuous.
            A numeric column keeps its numbers, and text is coded 0, 1, ...
        labels: The levels as the user wrote them.
    """

    name: str
    levels: tuple[float, ...] | None = None
    labels: tuple[str, ...] | None = None


@dataclass(frozen=True)
class Measurements:
    """All that an imputation model may see of a cohort, with a row for each person. The outcome is not in it.

    What is known of a value is an interval: a point, the half line up to an assay's limit, or nothing.

    Attributes:
        columns: The expensive columns.
        values: Their values, NaN unless measured exactly.
        predictors: Cheap main effects, auxiliaries, entry time and indicators of strata, in the
            user's units, from each person's first spell. With an intercept, which is left out, they have
            full rank in the cohort.
        predictor_names: One for each predictor.
        covariates: The table's fully observed columns by name, with text coded 0, 1, ...
        limits: Where a value is only known to be at or below a limit, that limit, and otherwise NaN.
            None if there is no such value.
    """

    columns: tuple[Column, ...]
    values: Float[np.ndarray, "people columns"]
    predictors: Float[np.ndarray, "people predictors"]
    predictor_names: tuple[str, ...]
    covariates: Mapping[str, np.ndarray]
    limits: Float[np.ndarray, "people columns"] | None = None

    def spelling(self, name: str, person: int) -> str:
        """Someone's value of one of the `covariates`, as the user wrote it if that is known."""
        spelling = getattr(self.covariates, "spelling", None)
        return spelling(name, person) if spelling else f"{self.covariates[name][person]:g}"

    @property
    def complete(self) -> Bool[np.ndarray, " people"]:
        """Whether every value of each person is known exactly, so that nothing need be imputed."""
        return ~np.isnan(self.values).any(axis=1)

    @property
    def is_below_limit(self) -> Bool[np.ndarray, "people columns"]:
        return np.zeros(self.values.shape, bool) if self.limits is None else ~np.isnan(self.limits)

    @property
    def at_limits(self) -> Float[np.ndarray, "people columns"]:
        """The values, with each one that is below a limit put at that limit."""
        return self.values if self.limits is None else np.fmax(self.values, self.limits)

    @property
    def assayed(self) -> Bool[np.ndarray, "people columns"]:
        """Whether anything is known of each value: the value itself, or that it is below a limit."""
        return ~np.isnan(self.values) | self.is_below_limit
