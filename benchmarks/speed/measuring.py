"""Clocks, and the summary of draws by which every sampler is judged."""

import statistics
import time
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import numpy as np
from jaxtyping import Float

from benchmarks.speed.plan import Figures

Result = TypeVar("Result")
Clock = Callable[[], float]
"""Does some work, and gives the seconds that it took."""

_USABLE_ESS, _TRUSTED_ESS = 5, 100


def timed(work: Callable[[], Result]) -> tuple[float, Result]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def in_turns(clocks: Mapping[str, Clock], rounds: int) -> dict[str, float]:
    """Each clock's median, after a round that compiles. Taking turns shares out the machine's drift."""
    readings = [{name: clock() for name, clock in clocks.items()} for _ in range(1 + rounds)][1:]
    return {name: statistics.median(each[name] for each in readings) for name in clocks}


def clock_of(work: Callable[[], object], units: int = 1) -> Clock:
    """For work that does `units` of what is measured."""
    return lambda: timed(work)[0] / units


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
