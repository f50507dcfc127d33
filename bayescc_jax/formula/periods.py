"""`period(2, 5)`: stretches of the time axis, in each of which a term has a coefficient of its own."""

import ast
import math
from collections.abc import Iterable, Sequence
from itertools import pairwise
from numbers import Real
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from bayescc_jax.errors import DataError
from bayescc_jax.formula.columns import Columns
from bayescc_jax.formula.limits import MAX_PERIODS, check_limit
from bayescc_jax.formula.parsing import Factor
from bayescc_jax.formula.variables import run_python


class Window(NamedTuple):
    """The times after `start`, up to and including `end`. Outside its window a term is zero."""

    start: float = -math.inf
    end: float = math.inf

    @property
    def label(self) -> str:
        if self.start == -math.inf:
            return f"up to {self.end:.10g}"
        return f"after {self.start:.10g}" if self.end == math.inf else f"{self.start:.10g} to {self.end:.10g}"

    def holds(self, times: np.ndarray) -> Bool[np.ndarray, " times"]:
        return (times > self.start) & (times <= self.end)


def read_windows(factor: Factor, columns: Columns) -> list[Window]:
    """The periods of `period(...)`, in order."""
    node = factor.node
    usage = f"{factor.text!r} must list ascending numbers on the time axis, as in x:period(2, 5)."
    if not isinstance(node, ast.Call) or node.keywords or factor.names:
        raise DataError(usage)
    given = [cut for each in node.args for cut in np.array(run_python(each, columns), object).ravel()]
    if not given or not all(isinstance(cut, Real) and math.isfinite(cut) for cut in given):
        raise DataError(usage)
    check_limit(len(given) + 1, MAX_PERIODS, f"periods in {factor.text!r}", "Use fewer cuts.")
    windows = [Window(*each) for each in pairwise([-math.inf, *map(float, given), math.inf])]
    if any(window.start >= window.end for window in windows):
        raise DataError(usage)
    return windows


def cuts_of(windows: Iterable[Window]) -> tuple[float, ...]:
    """Every time at which some window opens or closes, ascending."""
    return tuple(sorted({edge for window in windows for edge in window if math.isfinite(edge)}))


def active_terms(windows: Sequence[Window]) -> Bool[np.ndarray, "periods terms"]:
    """Whether each term applies in each of the periods that `cuts_of` divides."""
    ends = np.array([*cuts_of(windows), math.inf])
    return np.column_stack([window.holds(ends) for window in windows])
