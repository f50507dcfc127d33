"""The robust estimate against the posterior, by Hausman's test.

If the model is right the posterior is the more precise, and the variance of the two estimates' difference is
the difference of their variances.
"""

import numpy as np
import pandas as pd

from bayescc_jax.results.checks.base import Check, by_concern, judged, listed
from bayescc_jax.results.views import Curve, View

TITLE, LEVEL = "Robustness", 0.05
SMALLEST_SHIFT = 0.5
"""In SDs of the robust estimate. A bias of this size leaves a 95% interval covering 92% of the time."""
_LEAST_SE = 0.3
"""In the same SDs. Two close variances, each with its own noise, say little about their difference."""


def check_robustness(posterior: pd.DataFrame, robust: pd.DataFrame) -> Check:
    """Compare two summaries of the same terms."""
    from scipy.special import ndtr

    difference, sd = robust["mean"] - posterior["mean"], robust["sd"]
    by_chance = np.maximum(sd**2 - posterior["sd"] ** 2, (_LEAST_SE * sd) ** 2)
    se = np.sqrt(by_chance + robust["mcse_mean"].fillna(sd) ** 2 + posterior["mcse_mean"].fillna(sd) ** 2)
    columns = {"posterior": posterior["mean"], "robust": robust["mean"], "shift": difference / sd}
    table = pd.DataFrame(columns | {"z": difference / se})
    table = judged(table, 2 * ndtr(-table["z"].abs().to_numpy()), LEVEL)
    table["flag"] &= table["shift"].abs() >= SMALLEST_SHIFT

    verdict = "The robust estimate differs by no more than chance, or by too little to matter."
    if flagged := by_concern(table[table["flag"]]):
        shifts = listed([f"{term} ({table['shift'][term]:+.1f} SD)" for term in flagged])
        verdict = f"The robust estimate differs by more than chance for {shifts}. Use robust=True."
    curves = [
        Curve(term, [float(place)], [float(table["shift"][term])], [float(1.96 * se[term] / sd[term])])
        for place, term in enumerate(by_concern(table))
    ]
    view = View("", "Robust estimate less the posterior mean (SDs)", curves)
    return Check(TITLE, verdict, table, {"shift": view})
