"""The former names of `cox.sums`, until their last reader has moved."""

from typing import Any

from bayescc_jax.cox.sums import RiskSums


class FollowUp:
    @staticmethod
    def from_times(entry: Any, time: Any, event: Any, stratum: Any) -> Any:
        sums: Any = RiskSums.from_times(time, event, entry, stratum)
        sums.times = sums.slots
        return sums


def RangeSums(follow_up: RiskSums) -> RiskSums:
    return follow_up
