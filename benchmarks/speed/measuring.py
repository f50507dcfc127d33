"""Clocks, and the summary of draws by which every sampler is judged."""

import statistics
import time
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from jaxtyping import Float

from benchmarks.speed.plan import Figures

Result = TypeVar("Result")

_USABLE_ESS, _TRUSTED_ESS = 5, 100


def timed(work: Callable[[], Result]) -> tuple[float, Result]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def median_seconds(work: Callable[[], object], repeats: int) -> float:
    """After one call that is not timed, which compiles."""
    work()
    return statistics.median(timed(work)[0] for _ in range(repeats))


def posterior_of(terms: Sequence[str], beta: Float[np.ndarray, "chains draws terms"]) -> Figures:
    """Each term's mean, standard deviation and bulk effective sample size."""
    from arviz_stats.base import array_stats

    ess = array_stats.ess(np.moveaxis(beta, -1, 0), method="bulk")
    return {
        term: {"mean": draws.mean(), "sd": draws.std(ddof=1), "ess": size}
        for term, draws, size in zip(terms, beta.reshape(-1, len(terms)).T, ess, strict=True)
    }


def least_ess(posterior: Figures) -> float:
    return float(np.min([term["ess"] for term in posterior.values()]))


def rate_of(posterior: Figures, seconds: float) -> Figures:
    """Effective draws a second. A chain too short to have mixed overstates them, and has no answer."""
    ess = least_ess(posterior)
    if ess < _USABLE_ESS:
        return {"rate": ess / seconds, "mark": "at most"}
    return {"rate": ess / seconds, "mark": "" if ess >= _TRUSTED_ESS else "rough", "posterior": posterior}


def disagreement(first: Figures, second: Figures) -> float:
    """The largest gap between two posteriors' means or SDs, as a share of what is allowed.

    That is 4 combined Monte Carlo standard errors, and 3% of the standard deviation.
    """
    shares = []
    for term, one in first.items():
        other = second[term]
        error = np.hypot(one["sd"] / np.sqrt(one["ess"]), other["sd"] / np.sqrt(other["ess"]))
        shares += [abs(one[name] - other[name]) / (4 * error + 0.03 * other["sd"]) for name in ("mean", "sd")]
    return float(np.max(shares))
