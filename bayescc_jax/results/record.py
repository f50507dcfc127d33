"""Everything about a fit that outlives its data, as plain values."""

from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from itertools import pairwise
from typing import Any, Protocol

import numpy as np
import pandas as pd
from jaxtyping import Float

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.errors import DataError
from bayescc_jax.files.names import quote
from bayescc_jax.formula.encoding import Encoding
from bayescc_jax.formula.periods import Window, active_terms
from bayescc_jax.inference.diagnostics import Diagnostics
from bayescc_jax.inference.mixing import Mixing
from bayescc_jax.inference.posterior import Baseline, Posterior
from bayescc_jax.results.summary import summary_columns
from bayescc_jax.study.study import Study

ROBUST_LABEL = "the robust estimate, not the paper's posterior"


@dataclass(frozen=True)
class Record:
    """A fit's results.

    Causes are numbered from 0, which is the event of interest. `beta` and `mixing` hold the terms of each
    cause in turn, and `baseline` the strata of each.

    Attributes:
        stats: For each draw, those that apply of log_density, log_prior, acceptance, moved and failures.
        means: Each term's mean where it is known, in each period of follow-up.
        counts: As in `Study`.
        choices: The imputation model, prior and sampler, in words.
        settings: chains, draws, warmup, thin, seed, precision and device, as run.
        failures: Each diagnostic that failed, in words.
        remedy: What to do about them.
        version: Of the package that made the fit.
        robust: Whether the draws are the robust estimate's, and so not the paper's posterior.
    """

    formula: str
    encoding: Encoding
    expensive: tuple[str, ...]
    auxiliary: tuple[str, ...]
    beta: Float[np.ndarray, "chains draws coefficients"]
    stats: dict[str, Float[np.ndarray, "chains draws"]]
    baseline: Baseline
    means: Float[np.ndarray, "periods terms"]
    mixing: Mixing
    diagnostics: Diagnostics
    counts: dict[str, int]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    choices: dict[str, str]
    settings: dict[str, Any]
    failures: tuple[str, ...]
    remedy: str
    version: str
    robust: bool = False

    @property
    def alarm(self) -> str:
        """What to tell the user of a fit that failed its diagnostics."""
        return f"Do not trust this fit: {'; '.join(self.failures)}. {self.remedy}"

    @property
    def terms(self) -> tuple[str, ...]:
        return self.encoding.terms

    @property
    def has_gaps(self) -> bool:
        """Whether any value was imputed."""
        return self.counts["measured"] < self.counts["rows"] or bool(self.counts.get("below_limit"))

    @property
    def competing(self) -> tuple[str, ...]:
        """The names of causes 1, 2, ..."""
        return self.encoding.causes

    @property
    def periods(self) -> list[Window]:
        """The periods of follow-up. Without `period()` there is one, of all time."""
        return [Window(*ends) for ends in pairwise([-np.inf, *self.encoding.periods, np.inf])]

    def by_period(
        self, design: Float[np.ndarray, "rows terms"], unless_constant: bool = False
    ) -> Float[np.ndarray, "rows periods terms"]:
        """Terms that ignore time, with each set to zero in the periods where it does not apply.

        With `unless_constant`, one period stands for all if they are alike.
        """
        masked = design[:, None] * active_terms(self.encoding.windows)
        return masked[:, :1] if unless_constant and (masked == masked[:, :1]).all() else masked

    @property
    def estimate(self) -> str:
        """What the draws are, for a legend."""
        return "Robust estimate (not the paper's posterior)" if self.robust else "Posterior mean"

    def cause_named(self, name: str | None) -> int:
        """The number of a competing cause, or 0 for None."""
        if name is None:
            return 0
        if not self.competing:
            raise DataError("This fit has no competing cause. Leave out cause=, or fit with competing=.")
        if name not in self.competing:
            raise DataError(
                f"There is no cause {name!r}. Choose among {quote(self.competing)}, or leave out cause= "
                "for the event of interest."
            )
        return 1 + self.competing.index(name)

    def coefficients_of(self, cause: int) -> slice:
        return slice(cause * len(self.terms), (cause + 1) * len(self.terms))

    def draws(self, cause: int = 0) -> Float[np.ndarray, "chains draws terms"]:
        """One cause's log hazard ratios."""
        return self.beta[..., self.coefficients_of(cause)]

    def summary(self, cause: int = 0) -> pd.DataFrame:
        mixing = Mixing(*(each[self.coefficients_of(cause)] for each in self.mixing))
        index = pd.Index(self.terms, name="term")
        return self.labelled(pd.DataFrame(summary_columns(self.draws(cause), mixing), index))

    def labelled(self, table: pd.DataFrame) -> pd.DataFrame:
        """The table, whose `attrs` now say so if it is of the robust estimate."""
        if self.robust:
            table.attrs["estimate"] = ROBUST_LABEL
        return table


class Fitted(Protocol):
    """A `Fit`, as the functions that draw one see it."""

    _record: Record


def record_of(
    posterior: Posterior, study: Study, choices: dict[str, str], warnings: tuple[str, ...], robust: bool
) -> Record:
    """Gather a fit's record. `choices` names the imputation model and the prior."""
    return Record(
        formula=study.formula,
        encoding=study.encoding,
        expensive=study.expensive,
        auxiliary=study.auxiliary,
        beta=posterior.beta,
        stats=posterior.stats,
        baseline=posterior.baseline,
        means=_means(study.cohort, study.encoding.periods),
        mixing=posterior.mixing,
        diagnostics=posterior.diagnostics,
        counts=study.counts,
        notes=study.notes,
        warnings=(*warnings, *posterior.warnings),
        choices=choices | {"sampler": posterior.sampler},
        settings=posterior.settings,
        failures=posterior.failures,
        remedy=posterior.remedy,
        version=_version(),
        robust=robust,
    )


def _means(cohort: Cohort, cuts: tuple[float, ...]) -> Float[np.ndarray, "periods terms"]:
    period, means = np.searchsorted(cuts, cohort.time), np.empty((len(cuts) + 1, len(cohort.terms)))
    for term, values in enumerate(cohort.design.T):
        known = ~np.isnan(values)
        counts = np.bincount(period[known], minlength=len(means))
        means[:, term] = np.bincount(period[known], values[known], len(means)) / np.maximum(counts, 1)
    return means


@cache
def _version() -> str:
    return version("bayescc-jax")
