"""Everything about a fit that outlives its data, as plain values."""

from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from bayescc_jax.formula.encoding import Encoding
from bayescc_jax.inference.diagnostics import Diagnostics
from bayescc_jax.inference.mixing import Mixing
from bayescc_jax.inference.run import Run
from bayescc_jax.inference.samplers import Nuts
from bayescc_jax.inference.settings import PseudoMarginal


@dataclass(frozen=True)
class Baseline:
    """Posterior draws of the baseline hazard, for a row whose terms equal `centre`.

    The jump at event time k is `share[k] * exp(log_increments[..., bin[k]])`. Each event time is its
    own bin unless there are thousands.

    Attributes:
        time: The distinct event times, sorted by stratum and then by time.
        follow_up: Each stratum's first entry (zero without late entry) and last exit.
    """

    time: Float[np.ndarray, " slots"]
    stratum: Int[np.ndarray, " slots"]
    bin: Int[np.ndarray, " slots"]
    share: Float[np.ndarray, " slots"]
    log_increments: Float[np.ndarray, "chains draws bins"]
    centre: Float[np.ndarray, " terms"]
    follow_up: Float[np.ndarray, "strata 2"]


@dataclass(frozen=True)
class Record:
    """A fit's results.

    Attributes:
        stats: For each draw: log_density, log_prior, acceptance, moved and failures.
        counts: As in `Study`.
        choices: The imputation model, prior and sampler, in words.
        settings: chains, draws, warmup, thin, seed and precision, as run.
        failures: Each diagnostic that failed, in words.
        remedy: What to do about them.
        version: Of the package that made the fit.
    """

    formula: str
    encoding: Encoding
    expensive: tuple[str, ...]
    auxiliary: tuple[str, ...]
    beta: Float[np.ndarray, "chains draws terms"]
    stats: dict[str, Float[np.ndarray, "chains draws"]]
    baseline: Baseline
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

    @property
    def alarm(self) -> str:
        """What to tell the user of a fit that failed its diagnostics."""
        return f"Do not trust this fit: {'; '.join(self.failures)}. {self.remedy}"


def record_of(model: Any, run: Run) -> Record:
    """Gather the record of a finished run on one `Model`."""
    study, draws, snapshot = model._study, {name: each[0] for name, each in run.draws.items()}, run.snapshot
    assert snapshot is not None
    return Record(
        formula=study.formula,
        encoding=study.encoding,
        expensive=study.expensive,
        auxiliary=study.auxiliary,
        beta=draws["beta"],
        stats={name: draws[name] for name in ("log_density", "log_prior", "acceptance", "moved", "failures")},
        baseline=_baseline(run),
        mixing=Mixing(*(each[0] for each in run.mixing)),
        diagnostics=run.diagnostics[0],
        counts=study.counts,
        notes=study.notes,
        warnings=model._warnings,
        choices=model._choices | {"sampler": describe_sampler(run)},
        settings={
            "chains": draws["beta"].shape[0],
            "draws": draws["beta"].shape[1],
            "warmup": snapshot.warmup,
            "thin": snapshot.chains.thin,
            "seed": run.settings.seed,
            "precision": "float32" if run.settings.float32 else "float64",
        },
        failures=tuple(run.diagnostics[0].failures()),
        remedy=remedy(run),
        version=_version(),
    )


def describe_sampler(run: Run) -> str:
    sampler, snapshot = run.settings.sampler, run.snapshot
    assert snapshot is not None
    if isinstance(sampler, PseudoMarginal):
        number = 3 if sampler.rho_gamma else 2 if sampler.rho else 1
        tuning = f"B={sampler.B}, rho={sampler.rho:g}, rho_gamma={sampler.rho_gamma:g}"
        return f"Algorithm {number} on the imputed estimator ({tuning})"
    kernel = "NUTS" if isinstance(snapshot.chains.transition, Nuts) else "Crank-Nicolson pseudo-marginal"
    return f"{kernel} on the integrated estimator" + (" (default)" if sampler == "auto" else "")


def remedy(run: Run) -> str:
    if run.interrupted:
        return "Call fit.extend(draws) to go on, or repeat the call if it had a checkpoint."
    if isinstance(run.settings.sampler, PseudoMarginal):
        return "Use sampler='auto', which has the same posterior; or raise rho, rho_gamma, B and thin."
    if any(each.divergences for each in run.diagnostics):
        return "Use a tighter prior or a simpler imputation model, or raise warmup."
    return (
        "Raise draws, or call fit.extend(draws). If that does not help, try sampler='nuts', a tighter prior "
        "or fewer terms."
    )


def _baseline(run: Run) -> Baseline:
    problem = run.problems[0]
    cohort, (time, stratum) = problem.cohort, problem.slots
    follow_up = np.tile([0.0 if cohort.entry is None else np.inf, -np.inf], (cohort.stratum.max() + 1, 1))
    if cohort.entry is not None:
        np.minimum.at(follow_up[:, 0], cohort.stratum, cohort.entry)
    np.maximum.at(follow_up[:, 1], cohort.stratum, cohort.time)
    bins, shares = run.layout.shares(run.target.jumps[0, : time.size])
    return Baseline(time, stratum, bins, shares, run.draws["log_increments"][0], problem.centre, follow_up)


@cache
def _version() -> str:
    return version("bayescc-jax")
