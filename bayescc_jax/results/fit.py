"""The object that `fit` returns. Its methods only check their arguments and delegate."""

import os
import warnings
from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from bayescc_jax.errors import ConvergenceWarning, DataError, whole_number
from bayescc_jax.inference.posterior import Posterior
from bayescc_jax.results import datasets, prediction, storage
from bayescc_jax.results.advice import Advice, advise
from bayescc_jax.results.checks.base import Check, inapplicable
from bayescc_jax.results.checks.prior import check_prior
from bayescc_jax.results.comparison import Comparison
from bayescc_jax.results.effects import joint
from bayescc_jax.results.effects.covariates import Covariates
from bayescc_jax.results.effects.dose_response import dose_response
from bayescc_jax.results.effects.subgroups import subgroups
from bayescc_jax.results.findings import Findings, Unavailable
from bayescc_jax.results.imputed import completed_table
from bayescc_jax.results.live import Live
from bayescc_jax.results.plots import effects
from bayescc_jax.results.plots.estimates import plot_forest
from bayescc_jax.results.plots.risk import plot_risk
from bayescc_jax.results.plots.style import positions_of
from bayescc_jax.results.prediction import Prediction
from bayescc_jax.results.printing import Page
from bayescc_jax.results.record import Record, record_of
from bayescc_jax.results.terms import slot_of
from bayescc_jax.runtime.progress import Progress
from bayescc_jax.study.study import Study

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes


class Fit:
    """A posterior, with its diagnostics, predictions and checks. Made by `fit` or `load`.

    Printing it shows the design as it was understood, every default, and the hazard ratios.

    Example:
        >>> import bayescc_jax as bcc
        >>> study = bcc.sample_case_cohort(bcc.simulate_cohort(), "biomarker", size=400)
        >>> fit = bcc.fit("Surv(time, event) ~ biomarker + age", study)
        >>> fit.terms
        ('biomarker', 'age')
        >>> people = {"biomarker": [0, 1], "age": [60, 60]}
        >>> fit.survival(people, times=[2, 5, 10]).shape
        (4, 1000, 2, 3)
        >>> fit.check_imputation().flagged
        False
    """

    def __init__(self, record: Record, findings: Findings) -> None:
        self._record, self._findings = record, findings

    @property
    def terms(self) -> tuple[str, ...]:
        """The name of each coefficient, in order."""
        return self._record.encoding.terms

    @property
    def beta(self) -> Float[np.ndarray, "chains draws terms"]:
        """Draws of the log hazard ratios, in the summary's order and the user's units. Read-only."""
        draws = self._record.draws()
        draws.flags.writeable = False
        return draws

    @property
    def converged(self) -> bool:
        """Whether every diagnostic passed."""
        return not self._record.failures

    @property
    def diagnostics(self) -> dict[str, Any]:
        """The worst R-hat and ESS, acceptance, the longest stuck run, the log estimate's SD, and more."""
        return asdict(self._record.diagnostics)

    @property
    def log_evidence(self) -> float:
        """The log marginal likelihood, to compare formulas on the same data.

        The first use takes longer than the fit did. A saved fit holds it only if it was used before saving.
        """
        return float(self._findings["evidence"].log)

    @property
    def log_evidence_error(self) -> float:
        """The Monte Carlo standard error of `log_evidence`."""
        return float(self._findings["evidence"].error)

    def summary(self, cause: str | None = None) -> pd.DataFrame:
        """A row for each term: of the event of interest, or of a `cause` that was named in `competing=`.

        `mean`, `sd` and the central 95% interval `lower` to `upper` are of the log hazard ratio. `hr` is
        the hazard ratio's posterior mean, with `hr_lower`, `hr_upper` and the probability `p_hr_le_1`.
        `mcse_mean`, `ess_bulk`, `ess_tail` and `r_hat` describe the draws.
        """
        return self._record.summary(self._record.cause_named(cause))

    def to_arviz(self) -> Any:
        """`beta`, the log prior and the sampler's statistics: a DataTree, or InferenceData before ArviZ 1.0.

        There is no `log_likelihood`, so `arviz.loo` does not apply: risk sets tie people together, and the
        partial likelihood has no factor for each. Compare formulas by `log_evidence`.
        """
        return datasets.to_arviz(self._record)

    def survival(
        self, new_rows: Any, times: Any, start: Any = None
    ) -> Float[np.ndarray, "chains draws rows times"]:
        """Draws of the probability of being free of the event, and of any competing one, at each time.

        Args:
            new_rows: A table with every covariate and stratum, in the units and spelling of the data.
            times: Points on the fit's time axis. One past the end of follow-up gets a `DataWarning`.
            start: Condition on being free of the event at this time: one for all rows, or one for each.

        Raises:
            DataError: If a row has a gap, or a level that the fit has not seen.
        """
        return Prediction.of(self._record, new_rows, times, start).warned().survival()

    def incidence(
        self, new_rows: Any, times: Any, start: Any = None, *, cause: str | None = None
    ) -> Float[np.ndarray, "chains draws rows times"]:
        """Draws of the cumulative incidence: the probability of the event by each time, before any other.

        The arguments are those of `survival`, and `cause` asks for a competing event's incidence. All the
        incidences and `survival` sum to one.
        """
        return Prediction.of(self._record, new_rows, times, start, cause).warned().incidence()

    def risk(self, new_rows: Any, times: Any, start: Any = None, *, cause: str | None = None) -> pd.DataFrame:
        """Absolute risk, as a table of `incidence` with the same arguments.

        Returns:
            A line for each `row` and `time`: `mean`, `sd`, the central 95% interval `lower` to `upper`,
            and whether the time is `beyond_follow_up`.
        """
        asked = Prediction.of(self._record, new_rows, times, start, cause).warned()
        return asked.table("row", prediction.row_labels(new_rows, len(asked.stratum)))

    def baseline_hazard(self, times: Any, *, centred: bool = False, cause: str | None = None) -> pd.DataFrame:
        """The cumulative baseline hazard for each `stratum` and `time`, with the columns of `risk`.

        Args:
            times: Points on the fit's time axis.
            centred: Give it for terms at their means where measured, and not at zero.
            cause: As for `summary`.
        """
        asked = prediction.baseline_prediction(self._record, times, centred, cause).warned()
        return asked.table("stratum", self._record.encoding.stratum_labels, as_risk=False)

    def contrast(self, rows: Any, reference: Any, *, cause: str | None = None) -> pd.DataFrame:
        """The hazard ratio of each row against a reference, with the first eight columns of `summary`.

        With `period()` in the formula there is a line for each row and period.

        Args:
            rows: A table with every covariate. A composition is given in raw shares.
            reference: One such row, or one for each of `rows`.
            cause: As for `summary`.
        """
        return prediction.contrast(self._record, rows, reference, cause)

    def test(self, term: Any, *, cause: str | None = None) -> pd.DataFrame:
        """A joint test that all the coefficients of a factor, spline or interaction are zero.

        `p` is a Wald test's, with the draws' mean and covariance for the estimate and its variance. It reads
        as an ordinary p-value, and is not the posterior probability of no effect.

        Args:
            term: As in the formula; or a column, for every term that reads it; or a list of these.
            cause: As for `summary`.

        Returns:
            `chi_squared`, `df` and `p`. The first line is the whole term's. Where they apply, others test a
            spline's non-linear part, the trend over quantile groups, and the change over periods.
        """
        return joint.joint_test(self._record, term, self._record.cause_named(cause))

    def quantile_table(self, term: str | None = None, *, cause: str | None = None) -> pd.DataFrame:
        """A line for each group of a `quantiles()` term, which need not be named if there is only one.

        Returns:
            The group's range, from `above` to `up_to`; its `median` and `share` of the cohort; its measured
            `cases`; `hr`, `hr_lower` and `hr_upper` against the lowest group; and `p_trend`.
        """
        return joint.quantile_table(self._record, term, self._record.cause_named(cause))

    def subgroups(self, exposure: str, by: str, at: Any = None) -> pd.DataFrame:
        """An exposure's hazard ratios in each subgroup, with the columns of `contrast` and `p_interaction`.

        Args:
            exposure: A term or a column.
            by: A column that it interacts with in the formula.
            at: The values of `by` to show. By default its levels or groups, or else its quartiles.
        """
        return subgroups(Covariates(self._findings), exposure, by, at)

    def dose_response(
        self,
        column: str,
        values: Any = None,
        reference: Any = None,
        *,
        given: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """The hazard ratio at each value of a column, with the columns of `contrast`.

        Args:
            column: As in the data, whatever the formula does to it.
            values: By default, its levels, or its range from the 1st to the 99th percentile.
            reference: By default, the cohort's median or commonest level.
            given: Values for the columns that it interacts with, with the same default.
        """
        return dose_response(Covariates(self._findings), column, values, reference, given)

    def concordance(self, without: Any = None) -> pd.DataFrame:
        """The cohort's C-index: `mean`, `sd`, and the 95% interval `lower` to `upper`.

        Args:
            without: A term, a column or a list of them. Two more lines then give the C-index of the model
                fitted again without them, and the `change` that they bring.
        """
        return self._findings.concordance(without).copy()

    def calibration(self, horizon: Any = None) -> pd.DataFrame:
        """`predicted` and `observed` risk in groups of the cohort, with the latter's `lower` and `upper`.

        Args:
            horizon: A time since entry. By default, a round one that a quarter of the cohort reached.
        """
        return self._findings.calibration(horizon).copy()

    def characteristics(self) -> pd.DataFrame:
        """The covariates of the cases, the subcohort and the cohort at entry, as text: a paper's Table 1."""
        return self._findings["characteristics"].copy()

    def imputation_parameters(self) -> "xr.Dataset":
        """Posterior draws of the imputation model's parameters, with labelled axes, in the user's units."""
        return self._findings["parameters"].copy(deep=True)

    def completed_cohorts(self, count: int, seed: int = 0) -> list[pd.DataFrame]:
        """Copies of the data with their gaps drawn from the joint posterior: multiple imputations.

        A composition's zeros hold the replacement that the fit used.

        Args:
            count: How many. Each uses its own draw of the parameters.
            seed: The same seed gives the same cohorts.
        """
        live = self._live("complete its cohort. Fit the model again")
        count, rng = whole_number("count", count, 1), np.random.default_rng(whole_number("seed", seed, 0))
        draws = live.imputations.spread(count, rng.random())
        return [completed_table(live.study, live.imputations.completion(*each, rng)) for each in draws]

    def check_imputation(self) -> Check:
        """Compare the imputation model's predictions with the measured subcohort."""
        return deepcopy(self._findings["imputation"])

    def check_auxiliary(self) -> Check:
        """Test whether an auxiliary predicts the outcome beyond the Cox terms. The model assumes not."""
        return deepcopy(self._findings["auxiliary"])

    def check_proportional_hazards(self) -> Check:
        """Test each term for a hazard ratio that changes with time."""
        return deepcopy(self._findings["proportional_hazards"])

    def check_censoring(self) -> Check:
        """Test whether leaving the study depends on an expensive column. The posterior assumes not."""
        return deepcopy(self._findings["censoring"])

    def check_linearity(self) -> Check:
        """Test whether each continuous column's dose-response is as the formula says."""
        return deepcopy(self._findings["linearity"])

    def check_robustness(self) -> Check:
        """Test whether the robust estimate differs from this by more than chance, and enough to matter."""
        return deepcopy(self._findings["robustness"])

    def check_prior(self) -> Check:
        """Measure how far each term's posterior depends on the prior, by power-scaling."""
        if "log_prior" not in self._record.stats:
            return inapplicable(
                "Prior sensitivity", "These draws cannot be reweighted. Refit with another prior."
            )
        return check_prior(self.terms, self.beta, self._record.stats["log_prior"])

    def plot_forest(self, ax: "Axes | None" = None, *, terms: Any = None) -> "Axes":
        """Hazard ratios and 95% intervals, beside the weighted estimate if a subcohort was named.

        Args:
            ax: Where to draw. By default, in a new figure.
            terms: Those to show, in order. By default, all. A factor stands for all its levels, and a
                composition's part for its log-ratio.
        """
        return plot_forest(self._record, self._comparison, positions_of(terms, self._record.encoding), ax)

    def plot_risk(
        self,
        new_rows: Any,
        times: Any = None,
        ax: "Axes | None" = None,
        *,
        start: Any = None,
        cause: str | None = None,
    ) -> "Axes":
        """A curve of absolute risk with a 95% band for each row, labelled by a DataFrame's index.

        The arguments are those of `risk`. By default the times cover follow-up.
        """
        return plot_risk(self._record, new_rows, times, start, cause, ax)

    def plot_dose_response(
        self,
        column: str,
        ax: "Axes | None" = None,
        *,
        values: Any = None,
        reference: Any = None,
        given: Mapping[str, Any] | None = None,
    ) -> "Axes":
        """The curve of `dose_response` with a 95% band, and the cohort's distribution beneath."""
        table, covariates = (
            self.dose_response(column, values, reference, given=given),
            Covariates(self._findings),
        )
        slot = slot_of(self._record.encoding, column)
        is_discrete = covariates.levels(slot) is not None
        return effects.plot_dose_response(self._record, table, covariates.histogram(slot), is_discrete, ax)

    def plot_subgroups(self, exposure: str, by: str, ax: "Axes | None" = None, *, at: Any = None) -> "Axes":
        """A forest plot of `subgroups`."""
        return effects.plot_subgroups(self._record, self.subgroups(exposure, by, at), ax)

    def plot_calibration(self, horizon: Any = None, ax: "Axes | None" = None) -> "Axes":
        """Observed against predicted risk, from `calibration`."""
        return effects.plot_calibration(self._record, self.calibration(horizon), ax)

    def save(self, path: str | os.PathLike, overwrite: bool = False, include_data: bool = False) -> None:
        """Write one netCDF file, which `load` and ArviZ open. The checks are run first, to be stored.

        Args:
            path: Such as `"fit.nc"`.
            overwrite: Whether to replace a file that exists.
            include_data: Also store each participant's follow-up and covariates.

        Raises:
            DataError: If the file exists or cannot be written.
        """
        storage.save(self._record, self._findings, path, overwrite, include_data)

    def extend(self, draws: int, *, progress: bool | None = None) -> "Fit":
        """A new fit whose chains go on for `draws` more, just as a longer run's would have."""
        live = self._live("go on. Call fit again with more draws")
        with Progress(progress) as bar:
            posterior = live.posterior.extend(whole_number("draws", draws, 1), bar)
        return finished_fit(
            posterior,
            live.study,
            live.choices,
            live.warnings,
            robust=self._record.robust,
            make_robust=live.make_robust,
        )

    def __repr__(self) -> str:
        return self._page().text()

    def _repr_html_(self) -> str:
        return self._page().html()

    @property
    def _comparison(self) -> Comparison | None:
        found = self._findings.attempt("comparison")
        return None if isinstance(found, Unavailable) else found

    def _page(self, checked: bool = True) -> Page:
        """The checks take seconds, for which someone who has pressed Ctrl-C should not have to wait."""
        if not checked or self._record.diagnostics.interrupted:
            skipped = "After an interruption, the model checks and any weighted estimate are left out."
            return Page.of(self._record, None, None, [("Unchecked", skipped)])
        remarks, advice = [], self._advice()
        if isinstance(comparison := self._findings.attempt("comparison"), Unavailable):
            remarks.append(("Weighted", f"No estimate to compare with. {comparison.reason}"))
        return Page.of(self._record, self._comparison, advice.robust, remarks + advice.remarks)

    def _advice(self) -> Advice:
        return advise(self._findings)

    def _live(self, purpose: str) -> Live:
        if self._findings.live is None:
            raise DataError(f"A loaded fit has neither its data nor its chains, so it cannot {purpose}.")
        return self._findings.live


def load(path: str | os.PathLike) -> Fit:
    """Read a saved fit. It prints, summarises, plots and predicts as the original did.

    Args:
        path: A file that `Fit.save` wrote, or a folder that `bayescc fit --out` did.

    Raises:
        DataError: If the file is missing, damaged, not a saved fit, or from a newer version.

    Example:
        >>> import tempfile
        >>> import bayescc_jax as bcc
        >>> study = bcc.sample_case_cohort(bcc.simulate_cohort(), "biomarker", size=400)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     bcc.fit("Surv(time, event) ~ biomarker + age", study).save(f"{folder}/fit.nc")
        ...     bcc.load(f"{folder}/fit.nc").terms
        ('biomarker', 'age')
    """
    return Fit(*storage.load(path))


def finished_fit(
    posterior: Posterior,
    study: Study,
    choices: dict[str, str],
    doubts: tuple[str, ...] = (),
    *,
    robust: bool = False,
    make_robust: Callable[[], Posterior] | None = None,
) -> Fit:
    """Wrap a posterior for the caller of a public function, warning if it failed its checks.

    Args:
        posterior: The draws.
        study: What they were fitted to.
        choices: The "imputation" model and the "prior", in words.
        doubts: The warnings already given about the data and the model, to be printed with the fit.
        robust: Whether the draws are the robust estimate's.
        make_robust: Gives the robust estimate of the same study, for when a check fails.
    """
    record = record_of(posterior, study, choices, doubts, robust)
    if record.failures:
        warnings.warn(record.alarm, ConvergenceWarning, stacklevel=3)
    return Fit(record, Findings(record, Live(posterior, study, choices, doubts, make_robust)))
