"""What the peers are given for nothing, so that a short budget measures their mixing and not their tuning."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from benchmarks.speed.plan import Figures


class HeadStart(NamedTuple):
    """Our posterior's mean, and a Cholesky factor of its covariance."""

    terms: list[str]
    mean: Float[np.ndarray, " terms"]
    root: Float[np.ndarray, "terms terms"]

    @classmethod
    def of(cls, fit: Figures) -> "HeadStart":
        mean = np.array([term["mean"] for term in fit["posterior"].values()])
        return cls(list(fit["posterior"]), mean, np.linalg.cholesky(fit["covariance"]))
