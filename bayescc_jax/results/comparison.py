"""The classical weighted estimate that stands beside the posterior."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayescc_jax.errors import DataError
from bayescc_jax.study.study import Study
from bayescc_jax.weighted.estimate import wald_columns
from bayescc_jax.weighted.methods import estimate


@dataclass(frozen=True, eq=False)
class Comparison:
    """A weighted estimator's name, and its summary by term."""

    name: str
    table: pd.DataFrame

    def gain(self, summary: pd.DataFrame) -> np.ndarray:
        """The weighted estimate's variance over the posterior's."""
        with np.errstate(divide="ignore"):
            return (self.table["se"].to_numpy() / summary["sd"].to_numpy()) ** 2


def compare(study: Study) -> Comparison | None:
    """Prentice's estimate, or its stratified form if the subcohort is; None without a subcohort.

    A flag that is the same for all the cases does not say which were drawn, which Lin-Ying never asks.
    """
    if study.subcohort is None:
        return None
    is_stratified = len(study.sampling_labels) > 1
    method, name = ("borgan-i", "Borgan I") if is_stratified else ("prentice", "Prentice")
    flags = study.subcohort[study.cohort.is_case]
    if not flags.any() or (flags.all() and not study.subcohort.all()):
        method, name = ("borgan-ii", "Borgan II") if is_stratified else ("lin-ying", "Lin-Ying")
    weighted = estimate(
        study.cohort,
        study.subcohort,
        method,
        sampling_stratum=study.sampling_stratum,
        labels=study.sampling_labels or None,
    )
    if weighted.problem:
        raise DataError(weighted.problem)
    terms = pd.Index(study.cohort.terms, name="term")
    return Comparison(name, pd.DataFrame(wald_columns(weighted.coef, weighted.se), terms))
