from dataclasses import replace

import numpy as np
import pytest

from bayescc_jax.inference.diagnostics import Diagnostics, longest_stuck_run
from bayescc_jax.inference.draws import Layout

GOOD = Diagnostics(4, 1000, 1.002, 2000, 2000, 0.8, 5, 0.03, np.nan, 0, 0, 1e-6, False)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"r_hat": 1.02}, "R-hat"),
        ({"r_hat": np.nan}, "R-hat"),
        ({"ess_bulk": 300}, "bulk ESS"),
        ({"ess_tail": 300}, "tail ESS"),
        ({"longest_stuck_run": 200}, "stuck"),
        ({"log_estimate_sd": 11, "log_estimate_ess": 5}, "noise has not mixed"),
        ({"divergences": 30}, "diverged"),
        ({"quadrature_error": 0.5}, "integrals"),
    ],
)
def test_each_check_can_fail_alone(change, message):
    assert GOOD.failures() == []
    (failure,) = replace(GOOD, **change).failures()
    assert message in failure


def test_a_stuck_run_does_not_cross_chains():
    assert longest_stuck_run(np.array([[1, 1, 0, 0], [0, 0, 0, 1]], bool)) == 3


def test_the_kept_hazard_is_bounded_and_its_bins_never_cross_strata():
    stratum = np.repeat(np.arange(26), 1000)
    layout = Layout.of(stratum, gamma_size=20_000, chains=4)
    bins, shares = layout.shares(np.ones(stratum.size))
    assert bins.max() < 2100
    assert layout.gamma_stride == 10
    np.testing.assert_array_equal(stratum[layout.bin_starts][bins], stratum)
    np.testing.assert_allclose(np.bincount(bins, shares), 1)
