"""Cases that enter an instant before their event, which is how Prentice's method is coded by hand."""

import numpy as np

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.study.layouts.keys import Rows


def slivers(cohort: Cohort, subcohort: Rows | None) -> Rows:
    """The cases whose follow-up is an instant: tiny beside the non-cases', or short and all of one length."""
    event = cohort.event
    if cohort.entry is None or event.all():
        return np.zeros(len(event), bool)
    length = cohort.time - cohort.entry
    typical = np.median(length[~event])
    if not np.isfinite(typical):
        return np.zeros(len(event), bool)
    longest = 0.02 * typical
    outside = length[event if subcohort is None else event & ~subcohort]
    if len(outside) and (usual := np.quantile(outside, 0.3, method="lower")) < 0.3 * typical:
        # Events that really come early also come a little later. A chosen instant stands alone.
        short = (outside <= 1.5 * usual).sum()
        if (outside <= 6 * usual).sum() - short < 0.2 * short:
            longest = max(longest, 1.5 * usual)
    return event & (length <= longest)


def are_contrived(sliver: Rows, cases: Rows, share: float) -> bool:
    """Whether at least this share of these cases, and more than a handful, are slivers."""
    return bool((sliver & cases).sum() >= max(8, share * cases.sum()))
