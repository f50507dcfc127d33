"""A study's posterior as an object, from which to take estimators."""

import math
import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Literal

import jax
import numpy as np

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.errors import DataError, DataWarning, whole_number
from bayescc_jax.estimators.base import Estimator
from bayescc_jax.estimators.problem import Problem
from bayescc_jax.files.names import fold
from bayescc_jax.imputation.base import Imputation
from bayescc_jax.imputation.bootstrap import Bootstrap
from bayescc_jax.imputation.features import check_terms_can_be_imputed, nonlinear_columns, with_log_scales
from bayescc_jax.imputation.regression import Regression
from bayescc_jax.inference import setup
from bayescc_jax.runtime.grid import Grid, unstack
from bayescc_jax.runtime.padding import Padding, round_up
from bayescc_jax.study.prior_choice import choose_prior
from bayescc_jax.study.study import prepare

_MANY_COMBINATIONS = 100


class Model:
    """A Cox model, an imputation model and a prior, checked against a cohort.

    Use it to build a sampler of your own. The arguments are those of `fit` that define the posterior.

    Example:
        >>> import bayescc_jax as bcc
        >>> study = bcc.sample_case_cohort(bcc.simulate_cohort(), "biomarker", size=400)
        >>> bcc.Model("Surv(time, event) ~ biomarker + age", study).terms
        ('biomarker', 'age')
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        expensive: Sequence[str] | None = None,
        auxiliary: Sequence[str] = (),
        subcohort: str | None = None,
        sampling_strata: Sequence[str] = (),
        drop_incomplete: bool = False,
        id: str | None = None,
        competing: str | Sequence[str] | None = None,
        below_limit: Mapping[str, float | str] | None = None,
        sheet: str | int | None = None,
        encoding: str | None = None,
        imputation: Any = None,
        prior: Any = None,
    ) -> None:
        self._imputation = _choose_imputation(imputation)
        self._study = study = prepare(
            formula,
            data,
            expensive=expensive,
            auxiliary=auxiliary,
            subcohort=subcohort,
            sampling_strata=sampling_strata,
            drop_incomplete=drop_incomplete,
            id=id,
            competing=competing,
            below_limit=below_limit,
            sheet=sheet,
            encoding=encoding,
        )
        self._cohort = study.cohort
        self._has_gaps = not study.cohort.measurements.complete.all()
        if self._has_gaps and isinstance(self._imputation, Regression):
            self._cohort = with_log_scales(study.cohort, _as_spelt(self._imputation.log, study.expensive))
        self._centre, scale = _centre_and_scale(study.cohort)
        with jax.enable_x64(True):
            self._prior, prior_text = choose_prior(prior, study, scale)
        self._problem = self._padded(round_up)
        if self._problem.model is not None:
            check_terms_can_be_imputed(self._cohort, self._problem.model)

        described = (
            self._imputation.describe(self._cohort.measurements)
            if self._has_gaps
            else "none: nothing is missing"
        )
        self._choices = {
            "imputation": described + (" (default)" if imputation is None and self._has_gaps else ""),
            "prior": prior_text,
        }
        doubts = (*self._bootstrap_doubts(), *self._cost_doubts())
        self._warnings = (*study.warnings, *doubts)
        for doubt in doubts:
            warnings.warn(doubt, DataWarning, stacklevel=2)

    @property
    def terms(self) -> tuple[str, ...]:
        """The name of each coefficient, in order."""
        return self._cohort.terms

    def estimator(self, kind: Literal["integrated", "imputed"] = "integrated", B: int = 1) -> Estimator:
        """A log density of (position, noise) for `correlated_pseudo_marginal`.

        The first call finds the posterior's mode, to whiten the position.

        Args:
            kind: "integrated" is the one that `fit` uses; "imputed" is the paper's.
            B: For "imputed", the number of completed cohorts to average over.
        """
        if kind not in ("integrated", "imputed"):
            raise DataError(f"The estimator must be 'integrated' or 'imputed', not {kind!r}.")
        cohorts = whole_number("B", B, 1)
        if kind == "integrated":
            return unstack(self._integrated)
        return unstack(setup.imputed_target([self._problem], self._integrated, cohorts))

    def __repr__(self) -> str:
        counts = self._study.counts
        lines = [
            f"{counts['rows']:,} rows, {counts['cases']:,} cases, {counts['measured']:,} measured in full"
        ]
        return "\n".join(
            [self._study.formula, *lines, *(f"{name}: {text}" for name, text in self._choices.items())]
        )

    @cached_property
    def _integrated(self) -> Any:
        with jax.enable_x64(True):
            return jax.device_get(setup.integrated_target(Grid(), [self._problem]).estimator)

    def _padded(self, padding: Padding) -> Problem:
        bound = None
        if self._has_gaps:
            with jax.enable_x64(True):
                bound = self._imputation.bind(
                    self._cohort.measurements, nonlinear_columns(self._cohort), padding
                )
        return Problem(self._cohort, bound, self._prior, self._centre, padding)

    def _cost_doubts(self) -> tuple[str, ...]:
        counts = [len(column.levels) for column in self._cohort.measurements.columns if column.levels]
        is_summed = self._has_gaps and not isinstance(self._imputation, Bootstrap)
        if not is_summed or len(counts) < 2 or math.prod(counts) <= _MANY_COMBINATIONS:
            return ()
        return (
            f"The {len(counts)} categorical expensive columns have {math.prod(counts):,} combinations of "
            "levels, so this fit may take many minutes or hours. It takes seconds with fewer of them, with "
            "counts such as allele doses entered as numbers, or with imputation='bootstrap'.",
        )

    def _bootstrap_doubts(self) -> tuple[str, ...]:
        if not (self._has_gaps and isinstance(self._imputation, Bootstrap)):
            return ()
        # Cases are selected on risk, which alone would correlate independent risk factors.
        subcohort, measurements = self._study.subcohort, self._cohort.measurements
        found = self._imputation.contradictions(
            measurements, measurements.complete & (~self._cohort.event if subcohort is None else subcohort)
        )
        if not found:
            return ()
        return (
            "The bootstrap assumes that the expensive columns are independent of the cheap ones, but the "
            f"measured rows correlate {', '.join(found[:3])}. The hazard ratios may be biased. Use the "
            "default imputation model, or Bootstrap(within=...).",
        )


def _choose_imputation(imputation: Any) -> Imputation:
    if imputation is None:
        return Regression()
    if isinstance(imputation, str) and imputation == "bootstrap":
        return Bootstrap()
    if isinstance(imputation, Imputation):
        return imputation
    if callable(imputation) and not isinstance(imputation, type):
        from bayescc_jax.imputation.generative import Generative

        return Generative(imputation)
    raise DataError(
        f"imputation is {imputation!r}. Give None for regressions chosen by column type, 'bootstrap', "
        "Regression(...), Bootstrap(...), or a numpyro model."
    )


def _as_spelt(names: Sequence[str], headers: Sequence[str]) -> tuple[str, ...]:
    """Each name as the table spells it, where the two differ only in case or spaces."""
    spelling = {fold(header): header for header in headers}
    return tuple(name if name in headers else spelling.get(fold(str(name)), name) for name in names)


def _centre_and_scale(cohort: Cohort) -> tuple[np.ndarray, np.ndarray]:
    """Each term's mean and standard deviation where it is known; a 0/1 term has scale one."""
    known = [column[~np.isnan(column)] for column in cohort.design.T]
    scale = [1.0 if ((each == 0) | (each == 1)).all() else each.std(ddof=1) for each in known]
    return np.array([each.mean() for each in known]), np.array(scale)
