"""A benchmark's cohort, and the plain arrays that the peers take from it.

Its formula is a sum of numeric columns, products of them, and at most one `strata(column)`.
"""

import re
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from benchmarks.speed.plan import Figures, Job


class Slots(NamedTuple):
    """Event times within strata. A row is at risk from slot `first` up to, but not at, slot `last`."""

    first: Int[np.ndarray, " rows"]
    last: Int[np.ndarray, " rows"]
    deaths: Float[np.ndarray, " slots"]


class NormalFit(NamedTuple):
    """Least squares on the measured rows. Under the Jeffreys prior Sigma is inverse Wishart(scatter, df).

    Attributes:
        root: A Cholesky factor of the coefficients' covariance for unit residual variance.
    """

    coefficients: Float[np.ndarray, "predictors columns"]
    root: Float[np.ndarray, "predictors predictors"]
    scatter: Float[np.ndarray, "columns columns"]
    df: int

    @classmethod
    def of(cls, predictors: np.ndarray, values: np.ndarray) -> "NormalFit":
        inverse = np.linalg.inv(predictors.T @ predictors)
        coefficients = inverse @ predictors.T @ values
        residuals = values - predictors @ coefficients
        return cls(
            coefficients, np.linalg.cholesky(inverse), residuals.T @ residuals, len(values) - len(inverse)
        )


@dataclass(frozen=True)
class Cohort:
    """A table with the call that fits it. Rows are wholly measured or wholly not.

    Attributes:
        prior: None for the package's default, "flat", or "t3" for a Student t(3, 0, 1) in the table's units.
    """

    frame: pd.DataFrame
    formula: str
    expensive: list[str]
    auxiliary: list[str] = field(default_factory=list)
    imputation: str | None = None
    prior: str | None = None

    @classmethod
    def of(cls, job: Job) -> "Cohort":
        call = job.call
        names = ("formula", "expensive", "auxiliary", "imputation", "prior")
        return cls(pd.read_csv(job.file), *(call[name] for name in names))

    @property
    def call(self) -> Figures:
        return {name: value for name, value in vars(self).items() if name not in ("frame", "slots")}

    def arguments(self) -> dict[str, Any]:
        """For `fit` and `Model`."""
        arguments = self.call | {"data": self.frame}
        if self.prior == "t3":
            from numpyro.distributions import StudentT

            arguments["prior"] = StudentT(3, 0, 1)
        return arguments

    @property
    def terms(self) -> list[str]:
        return [term for term in self.formula.partition(" ~ ")[2].split(" + ") if "(" not in term]

    @property
    def entry(self) -> str | None:
        return "entry" if self.formula.startswith("Surv(entry,") else None

    @property
    def strata(self) -> str | None:
        return match[1] if (match := re.search(r"strata\((\w+)\)", self.formula)) else None

    @property
    def measured(self) -> Bool[np.ndarray, " rows"]:
        return self.frame[self.expensive].notna().all(axis=1).to_numpy()

    @property
    def binary(self) -> list[str]:
        """The expensive columns that are 0 or 1."""
        return [name for name in self.expensive if self.frame[name].dropna().isin([0, 1]).all()]

    @property
    def continuous(self) -> list[str]:
        return [name for name in self.expensive if name not in self.binary]

    @property
    def cheap(self) -> list[str]:
        return [term for term in self.terms if ":" not in term and term not in self.expensive]

    def design(self, terms: list[str]) -> Float[np.ndarray, "rows terms"]:
        """NaN where a term is not measured."""
        return np.column_stack([self.frame[term.split(":")].prod(axis=1, skipna=False) for term in terms])

    def predictors(self) -> Float[np.ndarray, "rows predictors"]:
        """The default imputation model's: an intercept, then centred columns, scaled unless binary."""
        table = self.frame[self.cheap + self.auxiliary + ([self.entry] if self.entry else [])]
        if self.strata:
            table = table.join(pd.get_dummies(self.frame[self.strata], prefix="stratum", drop_first=True))
        table = table.astype(float)
        standard = (table - table.mean()) / table.std().where(table.nunique() > 2, 1)
        return np.column_stack([np.ones(len(table)), standard])

    @cached_property
    def slots(self) -> Slots:
        time, event = self.frame["time"].to_numpy(), self.frame["event"].to_numpy() == 1
        entry = self.frame[self.entry].to_numpy() if self.entry else np.full(len(time), -np.inf)
        stratum = self.frame[self.strata].to_numpy() if self.strata else np.zeros(len(time))
        first, last = np.zeros((2, len(time)), int)
        deaths: list[int] = []
        for level in np.unique(stratum):
            rows = stratum == level
            times, counts = np.unique(time[rows & event], return_counts=True)
            first[rows] = len(deaths) + np.searchsorted(times, entry[rows], side="right")
            last[rows] = len(deaths) + np.searchsorted(times, time[rows], side="right")
            deaths.extend(counts)
        return Slots(first, last, np.array(deaths, float))

    def completed(self) -> pd.DataFrame:
        """A fully measured table of the same shape, its gaps drawn from a normal regression."""
        predictors, measured = self.predictors(), self.measured
        values = self.frame[self.expensive].to_numpy(copy=True)
        fit = NormalFit.of(predictors[measured], values[measured])
        residuals = np.random.default_rng(0).multivariate_normal(
            np.zeros(len(fit.scatter)), fit.scatter / fit.df, (~measured).sum()
        )
        values[~measured] = predictors[~measured] @ fit.coefficients + residuals
        return self.frame.assign(**dict(zip(self.expensive, values.T, strict=True)))
