"""Arranging each person's spells so that their likelihood has as few terms as it can.

Given the baseline hazard, a person's likelihood is exp(sum_k d_k eta_k(z) - H_k exp(eta_k(z))), inside one
expectation over their unmeasured values z. Each k is a *strand*: the spells whose linear predictors differ
only in cheap terms. Those differences do not depend on z, so they fold into the strand's hazard H_k. A
person has one strand unless the effect of z changes, as it does between periods or between causes.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from bayescc_jax.cohort.cohort import Cohort


class Strands(NamedTuple):
    """Everyone's strands.

    Attributes:
        leading: The spell that stands for each strand: that of its event, or else its earliest. It is -1
            where a person has fewer strands than others.
        of_spell: The number of each spell's strand among those of its person.
    """

    leading: Int[np.ndarray, "strands people"]
    of_spell: Int[np.ndarray, " spells"]

    @classmethod
    def of(cls, cohort: Cohort) -> "Strands":
        spells = len(cohort.time)
        if spells == cohort.people:
            return cls(np.argsort(cohort.person)[None], np.zeros(spells, int))
        expensive = [feature is not None for feature in cohort.features]
        keys = np.column_stack([cohort.inputs, cohort.multipliers[:, expensive], cohort.person])
        order = np.lexsort([cohort.time, ~cohort.event, *keys.T])
        is_leading = np.append(True, np.diff(keys[order], axis=0).any(axis=1))
        leaders, number = order[is_leading], np.cumsum(is_leading) - 1
        owners = cohort.person[leaders]
        rank = np.arange(len(leaders)) - np.searchsorted(owners, owners)
        leading, of_spell = np.full((rank.max() + 1, cohort.people), -1), np.empty(spells, int)
        leading[rank, owners], of_spell[order] = leaders, rank[number]
        return cls(leading, of_spell)


def joined(cohort: Cohort) -> Cohort:
    """The same model, with one spell in place of each unbroken run of spells in which no term changes."""
    if cohort.entry is None or len(cohort.time) == cohort.people:
        return cohort
    order = np.lexsort([cohort.time, cohort.stratum, cohort.person])
    keys = np.column_stack([cohort.person, cohort.stratum, cohort.multipliers, cohort.inputs])[order]
    continues = ~np.diff(keys, axis=0).any(axis=1) & (cohort.entry[order[1:]] == cohort.time[order[:-1]])
    first, last = order[np.append(True, ~continues)], order[np.append(~continues, True)]
    by_spell = {
        name: getattr(cohort, name)[last] for name in ("time", "event", "stratum", "inputs", "person")
    }
    return replace(
        cohort,
        entry=cohort.entry[first],
        multipliers=np.asfortranarray(cohort.multipliers[last]),
        competing=tuple((name, ends[last]) for name, ends in cohort.competing),
        **by_spell,
    )
