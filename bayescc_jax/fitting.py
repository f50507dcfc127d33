"""One call from a formula and a table to a posterior."""

import os
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Literal

from bayescc_jax.identity import differs_from_version_1, identity_of
from bayescc_jax.inference import run
from bayescc_jax.inference.checkpoint import Checkpoint
from bayescc_jax.inference.conclusion import conclude
from bayescc_jax.inference.memory import check_fits
from bayescc_jax.inference.posterior import Posterior
from bayescc_jax.inference.settings import SamplerArgument, Settings
from bayescc_jax.inference.state import Job
from bayescc_jax.model import Model
from bayescc_jax.results.fit import Fit, finished_fit
from bayescc_jax.robust_model import RobustModel, is_robust
from bayescc_jax.runtime.devices import idle_gpu
from bayescc_jax.runtime.grid import Grid
from bayescc_jax.runtime.progress import Progress
from bayescc_jax.study.prior_choice import check_proper


def fit(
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
    robust: bool = False,
    sampler: SamplerArgument = "auto",
    chains: int = 4,
    draws: int = 1000,
    warmup: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
    precision: Literal["float64", "float32"] = "float64",
    devices: Sequence[Any] | None = None,
) -> Fit:
    """Fit a Bayesian Cox model to a whole cohort in which some covariates were not always measured.

    Ctrl-C during sampling returns the draws so far, as an unconverged fit that can be extended.

    Args:
        formula: Such as `"Surv(entry, time, event) ~ crp + C(genotype) + strata(centre)"`, where
            entry is optional. A formula is code: never take one from someone you do not trust.
        data: A table or a file, with one row for each member of the whole cohort. Unmeasured values
            are missing. It is not changed.
        expensive: The columns to impute. By default, the covariates that have gaps.
        auxiliary: Columns that help to impute, and are not in the Cox model.
        subcohort: The column that marks the subcohort, for design checks and a weighted estimate.
        sampling_strata: Columns within whose levels rows were sampled. They join the imputation model.
        drop_incomplete: Drop, and report, the rows with gaps in columns that are not expensive.
        id: The column that says whose each row is, when people have several (entry, time] rows.
        competing: What marks a competing event: a column, a comparison, or a list of them for several
            causes. Each cause gets a Cox model of its own. A row that has the event too is a case.
        below_limit: For an expensive column, its assay's limit: a value at or below it is only known to be
            that low. In place of the number, a column that marks such rows, whose value is their limit.
        sheet: Which sheet of a workbook to read, if it cannot be told from the formula.
        encoding: A text file's character encoding, such as `"cp1251"`, if it is detected wrongly.
        imputation: None for regressions chosen by column type, `"bootstrap"`, a `Regression`, a
            `Bootstrap`, or a numpyro model.
        prior: None for a Student t(3, 0, 1) per standard deviation, `"flat"`, a numpyro distribution in
            your own units, `NormalShrinkage`, `Horseshoe`, or a mapping from terms to any of these.
        robust: Give the robust estimate, which imputes given the outcome and so leans less on the model. It
            is not the paper's posterior. It takes no `imputation`, `sampler` or `checkpoint`, and `warmup`,
            `precision` and `devices` do not affect it.
        sampler: `"auto"`, `"nuts"`, or a `PseudoMarginal` for the paper's algorithms.
        chains: How many to run.
        draws: How many to keep from each. `"auto"` thins as far as the posterior needs.
        warmup: Iterations for each chain before the first draw. By default, as many as are needed.
        seed: The same seed gives the same draws.
        progress: Whether to show a bar. By default, in terminals and notebooks only.
        checkpoint: A file in which to keep progress. Repeating the call resumes from it.
        precision: `"float32"` rounds the work on each row, for GPUs that are slow in float64.
        devices: JAX devices to shard the chains over. By default, all of them.

    Raises:
        DataError: If the data, formula, model or settings cannot be fitted.

    Warns:
        ConvergenceWarning: If the draws fail a diagnostic. The fit then has `converged == False`.
        DataWarning: If the data may not mean what was intended.

    Example:
        >>> import bayescc_jax as bcc
        >>> study = bcc.sample_case_cohort(bcc.simulate_cohort(), "biomarker", size=400)
        >>> fit = bcc.fit("Surv(time, event) ~ biomarker + age", study)
        >>> fit.converged, fit.beta.shape
        (True, (4, 1000, 2))
    """
    settings, grid = Settings.checked(sampler, chains, draws, warmup, seed, precision), Grid.over(devices)
    arguments: dict[str, Any] = {
        "expensive": expensive,
        "auxiliary": auxiliary,
        "subcohort": subcohort,
        "sampling_strata": sampling_strata,
        "drop_incomplete": drop_incomplete,
        "id": id,
        "competing": competing,
        "below_limit": below_limit,
        "sheet": sheet,
        "encoding": encoding,
        "imputation": imputation,
        "prior": prior,
    }
    if is_robust(robust, {"sampler": sampler != "auto", "checkpoint": checkpoint is not None}):
        plain = RobustModel.of(formula, data, **arguments)
        check_fits([plain.study.cohort], settings)
        with grid.entered(), Progress(progress, unit="cohorts") as bar:
            posterior = plain.posterior(settings.seed, settings.chains, settings.draws, bar)
        return finished_fit(posterior, plain.study, plain.choices, plain.study.warnings, robust=True)
    with grid.entered():
        model = Model(formula, data, **arguments)
        check_proper(model._prior, model._study.cohort)
        job = Job([model._problem], settings, grid)
        check_fits([model._cohort], settings, grid.home)
        file = None if checkpoint is None else _opened(checkpoint, model, arguments, settings)
        doubts = (*model._warnings, *device_doubts(devices))
        with Progress(progress) as bar:
            posterior = _sampled(job, file, bar)
    make_robust = partial(model._robust.posterior, settings.seed)
    return finished_fit(posterior, model._study, model._choices, doubts, make_robust=make_robust)


def device_doubts(devices: Sequence[Any] | None) -> tuple[str, ...]:
    """Warn the caller of a public function of an idle GPU, unless they chose the devices themselves."""
    if devices is not None or (doubt := idle_gpu()) is None:
        return ()
    warnings.warn(doubt, stacklevel=3)
    return (doubt,)


def _opened(
    path: str | os.PathLike, model: Model, arguments: dict[str, Any], settings: Settings
) -> Checkpoint:
    study, prior = model._study, (model._choices["prior"], model._prior)
    older = partial(differs_from_version_1, study.cohort, prior, arguments, settings)
    return Checkpoint(path, identity_of(study, arguments, settings), older)


def _sampled(job: Job, file: Checkpoint | None, progress: Progress) -> Posterior:
    if file is None:
        return conclude(job, *run.complete(job, progress))
    job, stage = file.resume(job, progress)
    stage, found = run.complete(job, progress, stage, file.save_if_due)
    file.save(job, stage)
    return conclude(job, stage, found, file.warnings)
