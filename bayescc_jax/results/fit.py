"""The object that `fit` returns."""

import warnings
from numbers import Integral
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from bayescc_jax.errors import ConvergenceWarning, DataError
from bayescc_jax.inference.progress import Progress
from bayescc_jax.inference.run import Run
from bayescc_jax.results.record import Record, record_of
from bayescc_jax.results.summary import summary_columns


class Live(NamedTuple):
    """The `Model` and the chains behind a fit made in this process. A loaded fit has none."""

    model: Any
    run: Run


class Fit:
    """A posterior, with its diagnostics. Made by `fit` or `load`."""

    def __init__(self, record: Record, live: Live | None = None) -> None:
        self._record, self._live = record, live

    @property
    def beta(self) -> Float[np.ndarray, "chains draws terms"]:
        """Draws of the log hazard ratios, in the summary's order and the user's units."""
        return self._record.beta

    @property
    def converged(self) -> bool:
        """Whether every diagnostic passed."""
        return not self._record.diagnostics.failures()

    def summary(self) -> pd.DataFrame:
        """A row for each term."""
        index = pd.Index(self._record.encoding.terms, name="term")
        return pd.DataFrame(summary_columns(self.beta, self._record.mixing), index=index)

    def extend(self, draws: int, *, progress: bool | None = None) -> "Fit":
        """A new fit whose chains go on for `draws` more, just as a longer run's would have."""
        if self._live is None:
            raise DataError(
                "A loaded fit has neither its data nor its chains. Call fit again with more draws."
            )
        if not isinstance(draws, Integral) or draws < 1:
            raise DataError(f"draws must be a whole number of at least 1, not {draws!r}.")
        run = self._live.run.extended(int(draws))
        with jax.enable_x64(True), Progress(progress) as bar:
            run.sample(bar)
            run.diagnose()
        return finished_fit(self._live.model, run)


def finished_fit(model: Any, run: Run) -> Fit:
    """Wrap a run for the caller of a public function, warning if it failed its checks."""
    record = record_of(model, run)
    if failures := record.diagnostics.failures():
        message = f"Do not trust this fit: {'; '.join(failures)}. {record.remedy}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return Fit(record, Live(model, run))
