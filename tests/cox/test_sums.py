import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from bayescc_jax.cox.sums import RiskSums


@given(st.integers(0, 10_000), st.integers(1, 60), st.booleans())
def test_range_sums_equal_sums_over_risk_sets(seed, rows, late):
    rng = np.random.default_rng(seed)
    time, stratum = rng.integers(0, 25, rows), rng.integers(0, 3, rows)
    entry = time - rng.integers(1, 20, rows) if late else None
    event = rng.random(rows) < 0.6
    event[0] = True
    times = sorted(set(zip(stratum[event], time[event], strict=True)))
    at_risk = np.array([(stratum == s) & (time >= t) & (entry < t if late else True) for s, t in times])

    sums = RiskSums.from_times(time, event, entry, stratum)
    by_row, by_time = rng.random((2, rows)), rng.random((2, len(times)))
    np.testing.assert_allclose(sums.over_rows(by_row), by_row @ at_risk.T, rtol=1e-12)
    np.testing.assert_allclose(sums.over_times(by_time), by_time @ at_risk, rtol=1e-12)


def test_a_huge_value_does_not_swamp_the_times_outside_its_range():
    sums = RiskSums(np.array([0, 2]), np.array([6, 4]), 6)
    np.testing.assert_array_equal(sums.over_rows(np.array([[1, 1e200]]))[0], [1, 1, 1e200, 1e200, 1, 1])
