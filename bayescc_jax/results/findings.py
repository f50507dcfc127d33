"""The results that need a fit's data. Each is worked out on first use, and stored when the fit is saved."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from bayescc_jax.errors import DataError
from bayescc_jax.inference.posterior import Posterior
from bayescc_jax.results.checks.base import Check
from bayescc_jax.results.checks.imputation import check_imputation
from bayescc_jax.results.checks.scores import check_outcome_model
from bayescc_jax.results.comparison import compare
from bayescc_jax.results.imputed import parameter_dataset
from bayescc_jax.study.study import Study

if TYPE_CHECKING:
    import xarray as xr

_COMPLETED_COHORTS = 20


@dataclass(frozen=True)
class Live:
    """What a fit made in this process was made from, as `finished_fit` takes it. A loaded fit has none."""

    posterior: Posterior
    study: Study
    choices: dict[str, str]
    warnings: tuple[str, ...]

    @property
    def imputations(self) -> Any:
        return self.posterior.imputations

    @cached_property
    def outcome_checks(self) -> tuple[Check, Check]:
        study, imputations, rng = self.study, self.imputations, np.random.default_rng(0)
        draws = imputations.spread(1 if study.cohort.measurements.complete.all() else _COMPLETED_COHORTS)
        designs = (study.cohort.design_given(imputations.completion(*each, rng)) for each in draws)
        beta = self.posterior.beta.mean(axis=(0, 1))
        return check_outcome_model(study.cohort, designs, beta, study.auxiliary_design, study.auxiliary_terms)


@dataclass(frozen=True)
class Unavailable:
    """Stands for a finding that could not be made, so that printing and saving go on without it."""

    reason: str


def _data(live: Live) -> "xr.Dataset":
    """The participants' values that the model read."""
    import xarray as xr

    study, cohort = live.study, live.study.cohort
    by_row = {"entry": cohort.entry, "time": cohort.time, "event": cohort.event, "subcohort": study.subcohort}
    return xr.Dataset(
        {
            **{name: ("row", values) for name, values in by_row.items() if values is not None},
            "stratum": ("row", cohort.stratum),
            "design": (("row", "term"), cohort.design),
            "expensive": (("row", "column"), cohort.measurements.values),
            "predictors": (("row", "predictor"), cohort.measurements.predictors),
        },
        {
            "term": list(cohort.terms),
            "column": np.array(study.expensive, str),
            "predictor": np.array(cohort.measurements.predictor_names, str),
        },
    )


_MAKERS: dict[str, Callable[[Live], Any]] = {
    "comparison": lambda live: compare(live.study),
    "imputation": lambda live: check_imputation(live.imputations, live.study.subcohort),
    "proportional_hazards": lambda live: live.outcome_checks[0],
    "auxiliary": lambda live: live.outcome_checks[1],
    "parameters": lambda live: parameter_dataset(live.imputations),
    "data": _data,
}


class Findings:
    """A cache of findings by name. That of a loaded fit starts full."""

    def __init__(self, live: Live | None, stored: dict[str, Any] | None = None) -> None:
        self.live, self._found = live, dict(stored or {})

    def attempt(self, name: str) -> Any:
        """The finding, or `Unavailable`. Whatever goes wrong here must not cost the user their fit."""
        try:
            return self[name]
        except DataError as error:
            return Unavailable(str(error))
        except Exception as error:
            return Unavailable(f"{type(error).__name__}: {error}")

    def __getitem__(self, name: str) -> Any:
        if name not in self._found:
            if self.live is None:
                raise DataError(f"This fit was saved without its {name}. Fit the model again.")
            self._found[name] = _MAKERS[name](self.live)
        if isinstance(found := self._found[name], Unavailable):
            raise DataError(found.reason)
        return found
