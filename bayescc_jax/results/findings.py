"""The results that need a fit's data. Each is worked out on first use, and stored when the fit is saved."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayescc_jax.errors import DataError
from bayescc_jax.results import distributions
from bayescc_jax.results.checks import robustness
from bayescc_jax.results.checks.base import Check, inapplicable
from bayescc_jax.results.checks.censoring import check_censoring
from bayescc_jax.results.checks.imputation import check_imputation
from bayescc_jax.results.checks.linearity import check_linearity
from bayescc_jax.results.checks.scores import check_outcome_model
from bayescc_jax.results.comparison import compare
from bayescc_jax.results.imputed import parameter_dataset
from bayescc_jax.results.live import Live
from bayescc_jax.results.performance.calibration import calibration_table
from bayescc_jax.results.performance.concordance import concordance_table
from bayescc_jax.results.prediction import read_times
from bayescc_jax.results.record import Record
from bayescc_jax.results.terms import coefficients_named

_COMPLETED_COHORTS = 20


@dataclass(frozen=True)
class Unavailable:
    """Stands for a finding that could not be made, so that printing and saving go on without it."""

    reason: str


class Findings:
    """A cache of findings by name. That of a loaded fit starts full, and cannot grow.

    Attributes:
        found: Those made so far.
    """

    def __init__(self, record: Record, live: Live | None, stored: dict[str, Any] | None = None) -> None:
        self.record, self.live, self.found = record, live, dict(stored or {})

    def __getitem__(self, name: str) -> Any:
        return self.get(name, _MAKERS[name])

    def get(self, name: str, make: Callable[["Findings", Live], Any]) -> Any:
        """Make a finding, unless there is one of this name."""
        if name not in self.found:
            if self.live is None:
                raise DataError(
                    f"This fit was saved without its {_IN_WORDS.get(name, name)}. Fit the model again"
                    + ("." if name in SAVED else ", and ask for that before saving.")
                )
            try:
                self.found[name] = make(self, self.live)
            except DataError as error:  # It may have taken long to fail, and would fail again.
                self.found[name] = Unavailable(str(error))
        if isinstance(found := self.found[name], Unavailable):
            raise DataError(found.reason)
        return found

    def attempt(self, name: str) -> Any:
        """The finding, or `Unavailable`. Whatever goes wrong here must not cost the user their fit."""
        try:
            return self[name]
        except DataError as error:
            return Unavailable(str(error))
        except Exception as error:
            return Unavailable(f"{type(error).__name__}: {error}")

    def concordance(self, without: Any) -> pd.DataFrame:
        if without is None:
            return self["concordance"]
        left_out = coefficients_named(self.record.encoding, without, whole_columns=True)
        label = without if isinstance(without, str) else ", ".join(map(str, without))
        return self.get(
            f"concordance without {label}", lambda _, live: concordance_table(live, left_out, label)
        )

    def calibration(self, horizon: Any) -> pd.DataFrame:
        if horizon is None:
            return self["calibration"]
        if np.ndim(horizon):
            raise DataError("The horizon is one time since entry, such as 5.")
        time = float(read_times(self.record, horizon, "horizon")[0])
        if isinstance(usual := self.found.get("calibration"), pd.DataFrame) and usual["horizon"][0] == time:
            return usual
        return self.get(
            f"calibration at {time:.12g}", lambda _, live: calibration_table(self.record, live, time)
        )

    @cached_property
    def outcome_checks(self) -> tuple[Check, Check]:
        """Those of proportional hazards and of the auxiliaries, which share their completed cohorts."""
        assert self.live is not None
        beta, completions = self.record.beta.mean(axis=(0, 1)), self.live.completions(_COMPLETED_COHORTS)
        return check_outcome_model(self.live.study, completions, beta, self.record.robust)


def _imputation(findings: Findings, live: Live) -> Check:
    if findings.record.robust:
        return inapplicable("Imputation model", "The robust estimate does not rest on this assumption.")
    return check_imputation(live.posterior, live.study, live.choices["imputation"])


def _robust(findings: Findings, live: Live) -> pd.DataFrame | None:
    """The robust estimate's summary; None where it would be this fit again."""
    if findings.record.robust or live.study.cohort.measurements.complete.all():
        return None
    if findings.record.diagnostics.interrupted:
        raise DataError("The fit was interrupted, so no robust estimate was made. Finish it first.")
    if live.make_robust is None:
        raise DataError("These draws came without a robust estimate. Call fit with robust=True.")
    posterior = live.make_robust()
    if posterior.failures:
        raise DataError(
            f"The robust estimate failed its diagnostics: {'; '.join(posterior.failures)}. {posterior.remedy}"
        )
    return replace(findings.record, beta=posterior.beta, mixing=posterior.mixing).summary()


def _robustness(findings: Findings, live: Live) -> Check:
    if findings.record.robust:
        return inapplicable(
            robustness.TITLE,
            "This is the robust estimate. To compare the two, check a fit without robust=True.",
        )
    if (robust := findings["robust"]) is None:
        return inapplicable(robustness.TITLE, "Nothing is missing, so the robust estimate is this one.")
    return robustness.check_robustness(findings.record.summary(), robust)


_MAKERS: dict[str, Callable[[Findings, Live], Any]] = {
    "comparison": lambda _, live: compare(live.study),
    "imputation": _imputation,
    "censoring": lambda findings, live: check_censoring(live.study, findings.record.robust),
    "linearity": lambda findings, live: check_linearity(live.study, live.completed, findings.record.robust),
    "proportional_hazards": lambda findings, _: findings.outcome_checks[0],
    "auxiliary": lambda findings, _: findings.outcome_checks[1],
    "robust": _robust,
    "robustness": _robustness,
    "characteristics": lambda _, live: distributions.characteristics(live.study),
    "histograms": lambda _, live: distributions.histograms(live.study),
    "percentiles": lambda _, live: distributions.percentiles(live.study),
    "concordance": lambda _, live: concordance_table(live, [], ""),
    "calibration": lambda findings, live: calibration_table(findings.record, live, None),
    "evidence": lambda _, live: live.posterior.evidence(),
    "parameters": lambda _, live: parameter_dataset(live.imputations),
    "data": lambda _, live: live.data(),
}
SAVED = tuple(name for name in _MAKERS if name not in ("evidence", "parameters", "data"))
"""The findings that every saved fit holds as plain values. The evidence costs more than the fit did."""
_IN_WORDS = {
    **{name: f"check of {name}" for name in ("censoring", "linearity", "robustness")},
    "robust": "robust estimate",
    "evidence": "log_evidence",
    **dict.fromkeys(("histograms", "percentiles"), "covariates' distributions"),
}
