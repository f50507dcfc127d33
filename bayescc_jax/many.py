"""Many cohorts of one design at once, for simulation studies."""

import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeVar

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from bayescc_jax.errors import ConvergenceWarning, DataError
from bayescc_jax.estimators.problem import Problem
from bayescc_jax.fitting import device_doubts
from bayescc_jax.inference import run, targets
from bayescc_jax.inference.memory import check_fits, cohorts_per_batch
from bayescc_jax.inference.mixing import Mixing
from bayescc_jax.inference.samplers import choose_sampler
from bayescc_jax.inference.settings import SamplerArgument, Settings
from bayescc_jax.inference.state import Job
from bayescc_jax.model import Model
from bayescc_jax.results.summary import summary_columns
from bayescc_jax.robust_model import RobustModel, is_robust
from bayescc_jax.runtime.grid import Grid
from bayescc_jax.runtime.padding import round_up
from bayescc_jax.runtime.progress import Progress
from bayescc_jax.study.prior_choice import check_proper

_STRAGGLERS_THINNING = 4

AnyModel = TypeVar("AnyModel", Model, RobustModel)


class _Batch(NamedTuple):
    """The results of some cohorts, each with a leading axis of those in `numbers`."""

    numbers: list[int]
    beta: Float[np.ndarray, "cohorts chains draws terms"]
    mixing: Mixing
    failures: Sequence[tuple[str, ...]]


@dataclass(frozen=True, repr=False, eq=False)
class Fits:
    """The posteriors from `fit_many`, in the order of the cohorts given.

    Attributes:
        terms: The name of each coefficient. With competing events, those of the event of interest.
        beta: Draws of the log hazard ratios.
        converged: Whether each cohort passed every diagnostic. Those that did not are kept.
    """

    terms: tuple[str, ...]
    beta: Float[np.ndarray, "cohorts chains draws terms"]
    converged: Bool[np.ndarray, " cohorts"]
    _mixing: Mixing

    def summary(self) -> pd.DataFrame:
        """The columns of `Fit.summary`, and `converged`, indexed by cohort and term."""
        columns = {name: values.ravel() for name, values in summary_columns(self.beta, self._mixing).items()}
        index = pd.MultiIndex.from_product([range(len(self.beta)), self.terms], names=["cohort", "term"])
        return pd.DataFrame(columns | {"converged": np.repeat(self.converged, len(self.terms))}, index=index)

    def __repr__(self) -> str:
        return f"Fits to {len(self.beta)} cohorts, of which {self.converged.sum()} converged"


def fit_many(
    formula: str,
    cohorts: Iterable[Any],
    *,
    robust: bool = False,
    sampler: SamplerArgument = "auto",
    chains: int = 4,
    draws: int = 1000,
    warmup: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    precision: Literal["float64", "float32"] = "float64",
    devices: Sequence[Any] | None = None,
    **model: Any,
) -> Fits:
    """Fit one model to many cohorts with one compilation.

    Cohorts are padded to one shape. Mode finding, warm-up and sampling run under `vmap`, in batches
    that fit in memory, sharded over the devices.

    Args:
        formula: As for `fit`.
        cohorts: Tables that give the same terms. Their sizes may differ.
        robust: As for `fit`, like the arguments that follow. The cohorts are then fitted in turn.
        sampler: Not with `robust`.
        chains: For each cohort.
        draws: For each chain.
        warmup: By default, as many iterations as are needed.
        seed: Each cohort's chains get their own random numbers from it.
        progress: Whether to show a bar.
        precision: Of the work on each row.
        devices: JAX devices to shard the cohorts over.
        **model: The other arguments of `Model`, such as `auxiliary`, `id`, `competing` and `prior`.

    Example:
        >>> import bayescc_jax as bcc
        >>> full = bcc.simulate_cohort(seed=1)
        >>> samples = [bcc.sample_case_cohort(full, "biomarker", fraction=0.1, seed=k) for k in range(3)]
        >>> bcc.fit_many("Surv(time, event) ~ biomarker + age", samples).beta.shape
        (3, 4, 1000, 2)
    """
    settings, grid = Settings.checked(sampler, chains, draws, warmup, seed, precision), Grid.over(devices)
    if isinstance(cohorts, str | pd.DataFrame | dict):
        raise DataError("fit_many takes a list of tables. For one table, call fit.")
    with grid.entered(), Progress(progress, unit="cohorts") as bar:
        if is_robust(robust, {"sampler": sampler != "auto"}):
            plain = _each(lambda table: RobustModel.of(formula, table, **model), cohorts)
            studies, batches = [each.study for each in plain], _robust_batches(plain, settings, bar)
        else:
            models = _each(lambda table: _proper(Model(formula, table, **model)), cohorts)
            studies, batches = [each._study for each in models], _sampled_batches(models, settings, grid, bar)
            device_doubts(devices)
        check_same_terms([study.cohort.terms for study in studies])
        check_fits([study.cohort.over_causes() for study in studies], settings, None if robust else grid.home)

        terms, count = studies[0].cohort.terms, len(studies)
        beta, converged = (
            np.empty((count, settings.chains, settings.draws, len(terms))),
            np.empty(count, bool),
        )
        mixing = np.empty((len(Mixing._fields), count, len(terms)))
        bar.stage("Fitting", count)
        for batch in batches:
            beta[batch.numbers] = batch.beta[..., : len(terms)]
            mixing[:, batch.numbers] = np.array(batch.mixing)[..., : len(terms)]
            converged[batch.numbers] = [not each for each in batch.failures]
    if not converged.all():
        warnings.warn(
            f"{(~converged).sum()} of {count} fits failed a diagnostic (first: cohorts "
            f"{np.flatnonzero(~converged)[:5].tolist()}). Raise draws, or call fit on one of them to see "
            "why.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return Fits(terms, beta, converged, Mixing(*mixing))


def check_same_terms(terms: Sequence[tuple[str, ...]]) -> None:
    for number, own in enumerate(terms):
        if own != terms[0]:
            raise DataError(
                f"Cohort {number} has the terms {list(own)}, but cohort 0 has {list(terms[0])}. Merge rare "
                "levels so that all cohorts share their terms, or fit that one alone."
            )


def _each(make: Callable[[Any], AnyModel], cohorts: Iterable[Any]) -> list[AnyModel]:
    """A model of each table, with the cohort's number in any refusal."""
    models = []
    for number, table in enumerate(cohorts):
        try:
            models.append(make(table))
        except DataError as error:
            raise DataError(f"Cohort {number}: {error}") from error
    if not models:
        raise DataError("fit_many was given no cohorts.")
    return models


def _proper(model: Model) -> Model:
    check_proper(model._prior, model._study.cohort)
    return model


def _robust_batches(models: list[RobustModel], settings: Settings, progress: Progress) -> Iterator[_Batch]:
    for number, model in enumerate(models):
        # The first cohort has the draws that `fit` would give it.
        seed = (
            int(np.random.default_rng([settings.seed, number]).integers(2**62)) if number else settings.seed
        )
        try:
            found = model.posterior(seed, settings.chains, settings.draws)
        except DataError as error:
            raise DataError(f"Cohort {number}: {error}") from error
        yield _Batch(
            [number], found.beta[None], Mixing(*(each[None] for each in found.mixing)), [found.failures]
        )
        progress(1)


def _sampled_batches(
    models: list[Model], settings: Settings, grid: Grid, progress: Progress
) -> Iterator[_Batch]:
    """A cohort that fails in a good batch comes again, in a batch with more thinning."""
    problems = padded_alike(models, settings.sampler)
    for group, size in _groups(problems, settings, grid):
        for least_thin in (1, _STRAGGLERS_THINNING):
            stragglers: set[int] = set()
            for numbers in _cut(group, size):
                chosen = [problems[number] for number in numbers]
                job = Job(chosen, settings, grid, numbers, keep_all=False, least_thin=least_thin)
                stage, found = run.complete(job, Progress(False))
                if stage.interrupted:
                    raise KeyboardInterrupt
                yield _Batch(numbers, found.draws["beta"], found.mixing, found.failures)
                stragglers |= run.stragglers(job, stage, found) if least_thin == 1 else set()
                progress(len(set(numbers) - stragglers))
            group = sorted(stragglers)


def padded_alike(models: Sequence[Model], sampler: SamplerArgument) -> list[Problem]:
    """Lay every cohort out once to learn each axis's longest length, then again at those lengths."""
    longest: dict[str, int] = defaultdict(int)

    def measure(axis: str, length: int) -> int:
        longest[axis] = max(longest[axis], length)
        return length

    for model in models:
        choose_sampler(sampler, model._prior).drafts(model._padded(measure))
    return [
        model._padded(lambda axis, length: round_up(axis, max(longest[axis], length))) for model in models
    ]


def alike(problems: Sequence[Problem]) -> list[list[int]]:
    """The numbers of the cohorts, in groups that share a structure and so can share a `vmap`."""
    groups: dict[Any, list[int]] = defaultdict(list)
    for number, problem in enumerate(problems):
        leaves, structure = jax.tree.flatten(targets.draft(problem))
        groups[structure, tuple(map(np.shape, leaves))].append(number)
    return list(groups.values())


def _groups(problems: list[Problem], settings: Settings, grid: Grid) -> Iterable[tuple[list[int], int]]:
    """The cohorts that are alike, and the size of their batches."""
    devices = max(len(grid.devices), 1)
    for numbers in alike(problems):
        most = devices * cohorts_per_batch(targets.draft(problems[numbers[0]]), settings, grid.home)
        yield numbers, devices * math.ceil(len(numbers) / math.ceil(len(numbers) / most) / devices)


def _cut(numbers: list[int], size: int) -> Iterable[list[int]]:
    """A short last batch repeats its cohorts, rather than compile another shape."""
    return (np.resize(numbers[start : start + size], size).tolist() for start in range(0, len(numbers), size))
