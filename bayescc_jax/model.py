"""A study's posterior as an object, from which to take estimators."""

import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import jax
import numpy as np

from bayescc_jax.cohort.measurements import Measurements
from bayescc_jax.cohort.strands import joined
from bayescc_jax.errors import DataError, DataWarning, whole_number
from bayescc_jax.estimators.base import Estimator
from bayescc_jax.estimators.problem import Problem
from bayescc_jax.imputation.base import Imputation, ImputationModel
from bayescc_jax.imputation.bootstrap import Bootstrap
from bayescc_jax.imputation.drawing import imputed_values
from bayescc_jax.imputation.regression import Regression
from bayescc_jax.imputation.usage import Usage
from bayescc_jax.inference import targets
from bayescc_jax.inference.normalising import Constant, missing_constant, normalised
from bayescc_jax.robust_model import RobustModel
from bayescc_jax.runtime import tracing
from bayescc_jax.runtime.grid import Grid, unstack
from bayescc_jax.runtime.padding import Padding, round_up
from bayescc_jax.study.prior_choice import choose_prior
from bayescc_jax.study.study import prepare

if TYPE_CHECKING:
    from bayescc_jax.results.fit import Fit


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
        study = prepare(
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
            generated=self._imputation.can_generate,
        )
        measurements = self._imputation.interpret(study.cohort.measurements)
        cohort = replace(study.cohort, measurements=measurements)
        self._study = study = replace(study, cohort=cohort)
        self._cohort, self._usage = joined(cohort).over_causes(), Usage.of(cohort)
        model = self._imputation_model(round_up)
        typical = replace(cohort, measurements=_typical(measurements, model))
        self._centre = np.tile(np.nanmean(joined(typical).design, axis=0), 1 + len(cohort.competing))
        with jax.enable_x64(True):
            self._prior, prior_text = choose_prior(prior, replace(study, cohort=typical))
        self._problem = Problem(self._cohort, model, self._prior, self._centre, round_up)

        described, doubts = "none: nothing is missing", []
        if model is not None:
            columns = range(len(measurements.columns))
            usage = self._usage.on([model.scale(column) for column in columns])
            usage.check([model.support(column) for column in columns], model.respects_cuts)
            described = self._imputation.describe(usage.measurements) + " (default)" * (imputation is None)
            unselected = ~self._cohort.is_case if study.subcohort is None else study.subcohort
            doubts = self._imputation.doubts(measurements, unselected)
        self._choices = {"imputation": described, "prior": prior_text}
        self._warnings = (*study.warnings, *doubts)
        for doubt in doubts:
            warnings.warn(doubt, DataWarning, stacklevel=2)

    @property
    def terms(self) -> tuple[str, ...]:
        """The name of each coefficient, in order. Those of any competing causes come last."""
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
        if kind == "integrated" and cohorts > 1:
            message = f"B={B} has no effect on the integrated estimator. For the paper's, ask for 'imputed'."
            warnings.warn(message, DataWarning, stacklevel=2)
        target, constant = self._target
        found = (
            target.estimator if kind == "integrated" else targets.imputed([self._problem], target, cohorts)
        )
        return unstack(normalised(found, constant))

    def fit_from(self, x: Any, seed: int = 0) -> "Fit":
        """A fit from the draws of your own sampler, with all of a fit's summaries, risks and checks.

        The draws are diagnosed like any others, and compared with the default sampler's.

        Args:
            x: Draws of the joint vector, or of the position alone, of one of this model's estimators, as
                (chains, draws, size), or (draws, size) for one chain. Leave out warm-up.
            seed: For drawing whatever `x` leaves out, given the rest.

        Warns:
            ConvergenceWarning: If the draws fail a diagnostic, or disagree with the default sampler's.
        """
        from bayescc_jax.composing import fit_from

        return fit_from(self, x, seed)

    def __repr__(self) -> str:
        counts = self._study.counts
        lines = [
            f"{counts['rows']:,} rows, {counts['cases']:,} cases, {counts['measured']:,} measured in full"
        ]
        return "\n".join(
            [self._study.formula, *lines, *(f"{name}: {text}" for name, text in self._choices.items())]
        )

    @property
    def _robust(self) -> RobustModel:
        return RobustModel(self._study, self._prior, self._choices["prior"])

    @cached_property
    def _target(self) -> tuple[targets.Target, Constant]:
        def find() -> tuple[targets.Target, Constant]:
            grid, problems = Grid(), [self._problem]
            with grid.entered():
                return jax.device_get(targets.build(grid, problems)), missing_constant(grid, problems)

        # The caller may be tracing, under which no mode can be found. That state is local to a thread.
        with ThreadPoolExecutor(1) as elsewhere:
            return elsewhere.submit(find).result()

    def _padded(self, padding: Padding) -> Problem:
        return Problem(self._cohort, self._imputation_model(padding), self._prior, self._centre, padding)

    def _imputation_model(self, padding: Padding) -> ImputationModel | None:
        measurements = self._cohort.measurements
        if measurements.complete.all():
            return None
        if measurements.is_below_limit.any() and not self._imputation.takes_limits:
            raise DataError(
                "This imputation model cannot use values that are only known to be below a limit. With "
                "below_limit=, use the default model or imputation='flexible'."
            )
        with jax.enable_x64(True):
            return self._imputation.conditioned(measurements, self._usage, padding)


def _choose_imputation(imputation: Any) -> Imputation:
    if imputation is None:
        return Regression()
    if isinstance(imputation, str) and imputation == "bootstrap":
        return Bootstrap()
    if isinstance(imputation, str) and imputation == "flexible":
        from bayescc_jax.imputation.flexible import Flexible

        return Flexible()
    if isinstance(imputation, Imputation):
        return imputation
    if callable(imputation) and not isinstance(imputation, type):
        from bayescc_jax.imputation.generative import Generative

        return Generative(imputation)
    raise DataError(
        f"imputation is {imputation!r}. Give None for regressions chosen by column type, 'flexible', "
        "'bootstrap', Regression(...), Bootstrap(...), or a numpyro model."
    )


def _typical(measurements: Measurements, model: ImputationModel | None) -> Measurements:
    """Values from which to learn each term's centre and scale: those known, with any below a limit at it.

    A column that is known in nobody has the values that the imputation model would typically give it.
    """
    values = measurements.at_limits
    if model is not None and (is_unknown := np.isnan(values).all(axis=0)).any():
        noise = np.random.default_rng(0).standard_normal((model.row_noise_size, len(values)))
        with jax.enable_x64(True), tracing.lock:
            parameters = jax.device_put(model).parameters(jax.numpy.zeros(model.parameter_size))[0]
        imputed, _ = imputed_values(model, parameters, measurements, np.arange(len(values)), noise)
        values = np.where(is_unknown, imputed.T, values)
    return replace(measurements, values=values, limits=None)
