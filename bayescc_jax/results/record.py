"""Everything about a fit that outlives its data, as plain values."""

from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
from jaxtyping import Float

from bayescc_jax.formula.encoding import Encoding
from bayescc_jax.inference.diagnostics import Diagnostics
from bayescc_jax.inference.mixing import Mixing
from bayescc_jax.inference.posterior import Baseline, Posterior
from bayescc_jax.study.study import Study


@dataclass(frozen=True)
class Record:
    """A fit's results.

    Attributes:
        stats: For each draw: log_density, log_prior, acceptance, moved and failures.
        counts: As in `Study`.
        choices: The imputation model, prior and sampler, in words.
        settings: chains, draws, warmup, thin, seed, precision and device, as run.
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


def record_of(
    posterior: Posterior, study: Study, choices: dict[str, str], warnings: tuple[str, ...]
) -> Record:
    """Gather a fit's record. `choices` names the imputation model and the prior."""
    return Record(
        formula=study.formula,
        encoding=study.encoding,
        expensive=study.expensive,
        auxiliary=study.auxiliary,
        beta=posterior.beta,
        stats=posterior.stats,
        baseline=posterior.baseline,
        mixing=posterior.mixing,
        diagnostics=posterior.diagnostics,
        counts=study.counts,
        notes=study.notes,
        warnings=(*warnings, *posterior.warnings),
        choices=choices | {"sampler": posterior.sampler},
        settings=posterior.settings,
        failures=posterior.failures,
        remedy=posterior.remedy,
        version=_version(),
    )


@cache
def _version() -> str:
    return version("bayescc-jax")
