"""What an analysis ends in, however it was made: plain arrays and words."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float, Int

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.errors import DataError
from bayescc_jax.inference.diagnostics import Diagnostics
from bayescc_jax.inference.mixing import Mixing
from bayescc_jax.runtime.progress import Progress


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


def follow_up(cohort: Cohort) -> Float[np.ndarray, "strata 2"]:
    """As `Baseline` holds it."""
    entry = np.zeros(len(cohort.time)) if cohort.entry is None else cohort.entry
    ends = np.tile([np.inf, -np.inf], (cohort.strata, 1))
    np.minimum.at(ends[:, 0], cohort.stratum, np.where(np.isneginf(entry), 0, entry))
    np.maximum.at(ends[:, 1], cohort.stratum, cohort.time)
    return ends


class Completions(Protocol):
    """The part of a posterior that is about the expensive columns. `Imputations` describes each member."""

    def spread(self, count: int, offset: float = 0.5) -> list[tuple[int, int]]: ...

    def completion(
        self, chain: int, draw: int, rng: np.random.Generator
    ) -> Float[np.ndarray, "people columns"]: ...

    def named(self) -> dict[str, Float[np.ndarray, "chains draws ..."]]: ...

    def __getattr__(self, name: str) -> Any:
        """What the check of the imputation model reads."""


class Evidence(NamedTuple):
    """The log of the posterior's normalising constant, and its Monte Carlo standard error."""

    log: float
    error: float


def refusing(reason: str) -> Callable[..., Any]:
    """Stands for something that a `Posterior` cannot do."""

    def refuse(*_: Any) -> Any:
        raise DataError(reason)

    return refuse


@dataclass(frozen=True)
class Posterior:
    """One cohort's draws, with all that is needed to judge them and to say how they were made.

    Attributes:
        beta: With competing events, the terms of each cause in turn.
        diagnostics: Those that do not apply are NaN, or zero if they count something.
        failures: Each diagnostic that failed, in words.
        remedy: What to do about them.
        sampler: How the draws were made, in words.
        settings: chains, draws, warmup, thin, seed, precision and device, as run.
        stats: For each draw, those that apply of log_density, log_prior, acceptance, moved and failures.
        warnings: About the run, such as a checkpoint that could not be written.
        extend: Gives a posterior with so many more draws in each chain, and leaves this one as it is.
        evidence: Works out the evidence, which takes a while.
    """

    beta: Float[np.ndarray, "chains draws terms"]
    baseline: Baseline
    imputations: Completions
    mixing: Mixing
    diagnostics: Diagnostics
    failures: tuple[str, ...]
    remedy: str
    sampler: str
    settings: dict[str, Any]
    stats: dict[str, Float[np.ndarray, "chains draws"]] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    extend: Callable[[int, Progress], "Posterior"] = field(
        default_factory=lambda: refusing("These draws cannot go on. Fit again with more draws.")
    )
    evidence: Callable[[], Evidence] = field(
        default_factory=lambda: refusing(
            "These draws are not from one joint model, so they have no evidence."
        )
    )
