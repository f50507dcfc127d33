"""The speed benchmark's arithmetic. Nothing here is timed."""

import pytest

from benchmarks.speed.measuring import in_turns
from benchmarks.speed.results import AT_LEAST, Figure, Unmeasured


def test_taking_turns_keeps_a_ratio_when_the_machine_slows_half_way():
    slowness = iter([100] * 2 + [1] * 4 + [3] * 6)  # The first round compiles.
    seconds = in_turns({"ours": lambda: next(slowness), "theirs": lambda: 10 * next(slowness)}, rounds=5)
    assert seconds == {"ours": 3, "theirs": 30}


def test_dividing_by_a_lower_bound_gives_an_upper_bound():
    assert format(Figure(6, "run") / Figure(2, "run", frozenset({AT_LEAST})), " x") == "at most 3.00 x"


def test_figures_from_two_runs_make_no_ratio():
    with pytest.raises(Unmeasured, match="different runs"):
        Figure(6, "first") / Figure(2, "second")
