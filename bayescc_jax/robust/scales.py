"""Which terms the regression of an expensive column has, and how hard each is shrunk.

A term is a *curve* over the column's bins times a *covariate* of the person. The scales were chosen to give
the least error on 27 real questions while keeping bias small in simulations; docs/robust.md has the reasons.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

SCALES = {
    # The normal score, or for a categorical column each level's indicator: a shift in location.
    "score": {
        "cheap": 1.0,
        "bent": 0.05,
        "crossed": 0.07,
        "earlier": 1.0,
        "earlier squared": 0.05,
        "event": 2.0,
        "hazard": 5.0,
        "leaving": 0.8,
        "leaving last": 0.2,
        "joint": 0.5,
    },
    # Its square and cube: changes in spread and skew.
    "square": {"cheap": 0.02, "bent": 0.06, "earlier": 0.03, "event": 0.015, "hazard": 0.7, "leaving": 0.25},
    "cube": {"event": 0.23},
    # A bin of zeros, or of values below a limit.
    "spike": {"cheap": 0.3, "earlier": 0.3, "event": 0.4, "hazard": 0.3, "leaving": 0.1},
    # The formula's own function of the column, when it is one smooth curve; and otherwise each piece.
    "term": {"cheap": 0.02, "earlier": 0.02, "event": 0.06},
    "piece": {"cheap": 0.02, "earlier": 0.02, "event": 0.5},
    # The fitted log relative risk. Its effect may fade with time, or in people already at high risk.
    "risk": {"event": 1.0, "event by": 0.2},
    # Less the relative risk, which times the hazard is the log chance of surviving.
    "survival": {"hazard": 0.25},
    # What a non-case adds to the Cox score. Left almost free, it makes the imputed values add as much as
    # the measured ones do, which is what makes a weighted estimate consistent.
    "score residual": {"hazard": 7.0},
}
"""For each kind of curve, the prior scale of its product with each kind of covariate. Others are left out."""

INTERACTION = 0.5
"""The scale for a cheap factor that modifies the column's effect in the formula."""


class Kind(NamedTuple):
    """Of a curve or covariate. One that belongs to a cause is not paired with another cause's."""

    name: str
    cause: int | None = None


def prior_of(
    curves: Sequence[Kind], covariates: Sequence[Kind]
) -> tuple[Float[np.ndarray, "curves covariates"], Float[np.ndarray, "curves covariates"]]:
    """The centre and scale of each term. The survival term is centred on what the Cox model implies."""
    scale = np.array(
        [
            [
                SCALES[curve.name].get(covariate.name, 0.0) * (curve.cause in (None, covariate.cause))
                for covariate in covariates
            ]
            for curve in curves
        ]
    )
    return 1.0 * (scale > 0) * [[curve.name == "survival"] for curve in curves], scale
