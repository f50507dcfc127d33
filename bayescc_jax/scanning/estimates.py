"""One marker's estimates, by the cheapest route that gives what `fit` would."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.cohort.expression import Expression, columns_in, degree_in, evaluate
from bayescc_jax.cohort.strands import joined
from bayescc_jax.cox.sums import RiskSums
from bayescc_jax.errors import ConvergenceWarning, DataError, DataWarning
from bayescc_jax.fitting import fit
from bayescc_jax.identity import identity_of
from bayescc_jax.imputation.regression import Regression
from bayescc_jax.imputation.scales import Scale, rescaled
from bayescc_jax.imputation.usage import Usage
from bayescc_jax.inference.settings import Settings
from bayescc_jax.model import _choose_imputation
from bayescc_jax.robust.pooling import robust_estimate
from bayescc_jax.robust.refit import Refitter
from bayescc_jax.robust_model import is_robust
from bayescc_jax.runtime.padding import round_up
from bayescc_jax.scanning.likelihood import MarkerModel
from bayescc_jax.scanning.misfit import is_misfit
from bayescc_jax.scanning.mode import approximate
from bayescc_jax.scanning.panel import MARKER, Panel
from bayescc_jax.study.prior_choice import choose_prior, term_scales
from bayescc_jax.study.study import Study
from bayescc_jax.weighted.estimate import normal_reach

Row = dict[str, Any]
"""A line of the summary. It holds plain values only, so that a checkpoint can keep it."""


class _Shared(NamedTuple):
    """What no marker changes: the risk sets, and the Cox fit without the marker's terms."""

    sums: RiskSums
    cheap: Float[np.ndarray, "spells cheap"]
    coef: Float[np.ndarray, " cheap"]
    log_jumps: Float[np.ndarray, " slots"]


@dataclass(frozen=True)
class Scanner:
    """A panel, and the arguments of `fit` that do not say how to read it."""

    panel: Panel
    robust: bool
    imputation: Any
    prior: Any
    chains: int
    draws: int
    seed: int

    def __post_init__(self) -> None:
        """Refuse now the settings that would fail for every marker."""
        if is_robust(self.robust, {}) and self.imputation is not None:
            raise DataError("robust=True imputes in its own way, so leave out imputation=, or robust=.")
        _choose_imputation(self.imputation)
        with jax.enable_x64(True):
            choose_prior(self.prior, self.panel.study)

    def rows(self, name: str) -> list[Row]:
        """A line for each term that holds the marker. Raises `DataError` if the marker cannot be fitted."""
        study = self.panel.study_of(name)
        rows = None
        if self.prior is None and self.robust:
            rows = self._robust(study)
        elif self.prior is None and not self.robust and isinstance(self.imputation, Regression | None):
            rows = self._from_mode(study)
        measured = int(study.cohort.measurements.assayed[:, study.expensive.index(MARKER)].sum())
        common = {"measured": measured, "warning": " ".join(study.warnings), "reason": ""}
        return [common | row for row in rows or self._sampled(name, study)]

    def identity(self) -> dict[str, str]:
        """Digests of all that the estimates depend on, but for the markers themselves."""
        study, arguments = self.panel.without_marker()
        arguments |= {"imputation": self.imputation, "prior": self.prior, "robust": self.robust}
        settings = Settings.checked("auto", self.chains, self.draws, None, self.seed, "float64")
        return identity_of(study, arguments, settings)

    def failed(self, reason: str) -> list[Row]:
        study = self.panel.study
        shown = {"converged": False, "misfit": False, "route": "", "warning": "", "reason": reason}
        return [{"term": study.cohort.terms[term]} | shown for term in marker_terms(study)]

    def _from_mode(self, study: Study) -> list[Row] | None:
        cohort, measurements = study.cohort, study.cohort.measurements
        if len(measurements.columns) > 1 or measurements.columns[0].levels or cohort.inputs.size:
            return None
        # Binding the engine's own model refuses what a fit would refuse, and chooses the scale as it would.
        assayed = rescaled(measurements, [Scale()], np.flatnonzero(measurements.assayed))
        usage = replace(Usage.of(cohort), measurements=assayed)
        regression = (self.imputation or Regression()).conditioned(assayed, usage, round_up)
        usage = Usage.of(cohort).on([regression.scale(0)])
        if not measurements.complete.all():
            usage.check([regression.support(0)], True)
        terms, scales = marker_terms(study), term_scales(study)
        model = self._model(cohort, usage, scales, regression.cuts[0] if regression.cuts else np.empty(0))
        if (found := approximate(model, self._shared.coef, self._shared.log_jumps)) is None:
            return None
        misfit = is_misfit(model, found.mode, study.subcohort)
        mean, sd = (each[: len(terms)] / scales[terms] for each in (found.mean, found.sd))
        return _normal_rows(study, mean, sd, converged=True, misfit=misfit, route="mode")

    def _model(self, cohort: Cohort, usage: Usage, scales: np.ndarray, cuts: np.ndarray) -> MarkerModel:
        measurements, shared = usage.measurements, self._shared
        own = [usage.features[term] for term in cohort.terms if term in usage.features]
        features, stacked = own * (1 + len(cohort.competing)), _stacked(cohort)
        costly = np.flatnonzero([each is not None for each in stacked.features])
        multipliers = stacked.multipliers[:, costly] / np.resize(scales, len(stacked.terms))[costly]
        # Rows are told apart by one mixture of their columns, which is far quicker than comparing them whole.
        mixture = (multipliers * np.random.default_rng(0).uniform(1, 2, len(costly))).sum(axis=1)
        _, first, pattern = np.unique(mixture, return_index=True, return_inverse=True)

        assayed = measurements.at_limits[measurements.assayed]
        location, spread = assayed.mean(), assayed.std()
        at = partial(_features_at, features, location, spread)
        value = (measurements.values[:, 0] - location) / spread
        limit = np.full(len(value), np.inf)
        if measurements.limits is not None:
            limit = np.fmin(limit, (measurements.limits[:, 0] - location) / spread)
        predictors = measurements.predictors - measurements.predictors.mean(axis=0)
        return MarkerModel(
            sums=shared.sums,
            event=stacked.event,
            person=stacked.person,
            cheap=shared.cheap,
            pattern=pattern,
            multipliers=multipliers[first],
            features=at,
            centre=multipliers.mean(axis=0) * at(np.zeros(1))[0],
            value=value,
            limit=limit,
            regressors=np.column_stack([np.ones(len(value)), predictors / predictors.std(axis=0)]),
            cuts=np.union1d((cuts - location) / spread, limit[np.isfinite(limit)]),
            is_linear=usage.is_stepwise(0) or all(degree_in(each, frozenset({0})) <= 1 for each in own),
        )

    @cached_property
    def _shared(self) -> _Shared:
        study = self.panel.study
        stacked = _stacked(study.cohort)
        is_cheap = np.array([each is None for each in stacked.features])
        cheap = stacked.multipliers[:, is_cheap] / np.resize(term_scales(study), len(is_cheap))[is_cheap]
        cheap = np.ascontiguousarray(cheap - cheap.mean(axis=0))
        refitter = Refitter(stacked, stacked.event)
        solution = refitter.solve(cheap.T)
        return _Shared(refitter.sums, cheap, solution.beta, solution.log_jumps)

    def _robust(self, study: Study) -> list[Row]:
        pooled = robust_estimate(study.cohort, study.sampling_stratum, seed=self.seed)
        terms = marker_terms(study)
        sd = np.sqrt(np.diag(pooled.covariance))[terms]
        reason = "Some of its regressions or Cox fits did not reach a maximum." if pooled.unsettled else ""
        rows = _normal_rows(
            study, pooled.coef[terms], sd, converged=not reason, misfit=False, route="robust", reason=reason
        )
        errors = np.sqrt(pooled.monte_carlo_variance[terms]).tolist()
        return [row | {"mcse": error} for row, error in zip(rows, errors, strict=True)]

    def _sampled(self, name: str, study: Study) -> list[Row]:
        """The whole fit, for a model that has no quicker route or a posterior that is far from normal."""
        settings = {
            key: getattr(self, key) for key in ("robust", "imputation", "prior", "chains", "draws", "seed")
        }
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = fit(**self.panel.arguments(name), **settings, progress=False)
        reason, doubt = (
            " ".join(
                text
                for each in caught
                if each.category is kind and (text := str(each.message)) not in self.panel.warnings
            )
            for kind in (ConvergenceWarning, DataWarning)
        )
        try:
            misfit = not self.robust and result.check_imputation().flagged
        except DataError:  # Too few people are measured to tell.
            misfit = False
        shown = {
            "converged": bool(result.converged),
            "misfit": misfit,
            "route": "fit",
            "reason": reason,
            "warning": doubt,
        }
        table = result.summary().iloc[marker_terms(study)]
        return [
            {"term": term} | {key: float(value) for key, value in row.items()} | shown
            for term, row in table.iterrows()
        ]


def marker_terms(study: Study) -> list[int]:
    """The positions of the terms that hold the marker."""
    column = study.expensive.index(MARKER)
    return [term for term, feature in enumerate(study.cohort.features) if column in columns_in(feature)]


def _stacked(cohort: Cohort) -> Cohort:
    return joined(cohort).over_causes()


def _features_at(
    features: list[Expression], location: float, spread: float, values: np.ndarray
) -> np.ndarray:
    return np.stack([evaluate(each, [location + spread * values], [], np) for each in features], axis=-1)


def _normal_rows(study: Study, mean: np.ndarray, sd: np.ndarray, **shown: Any) -> list[Row]:
    """The columns of a fit's summary, for a normal posterior."""
    from scipy.special import ndtr

    lower, upper = mean - normal_reach(0.95) * sd, mean + normal_reach(0.95) * sd
    with np.errstate(over="ignore"):
        ratios = np.exp([mean + sd**2 / 2, lower, upper])
    names = ("mean", "sd", "lower", "upper", "hr", "hr_lower", "hr_upper", "p_hr_le_1")
    values = np.column_stack([mean, sd, lower, upper, *ratios, ndtr(-mean / sd)]).tolist()
    return [
        {"term": study.cohort.terms[term]} | dict(zip(names, row, strict=True)) | shown
        for term, row in zip(marker_terms(study), values, strict=True)
    ]
