import numpy as np
import pytest

import bayescc_jax as bcc
from bayescc_jax.results.checks.prior import check_prior


@pytest.mark.parametrize(("precision", "flag"), [(0.01, False), (0.5, True)])
def test_power_scaling_matches_the_conjugate_normal_model(precision, flag):
    def posterior(power):
        variance = 1 / (1 + power * precision)
        return 2 * variance, np.sqrt(variance)

    (mean, sd), (weaker, stronger) = posterior(1), (posterior(2**-0.25), posterior(2**0.25))
    beta = np.random.default_rng(0).normal(mean, sd, (4, 10_000, 1))
    line = check_prior(("x",), beta, -precision * beta[..., 0] ** 2 / 2).table.loc["x"]
    assert line["shift"] == pytest.approx((stronger[0] - weaker[0]) / sd / 0.5, rel=0.05)
    assert line["sd_change"] == pytest.approx((stronger[1] / weaker[1]) ** 2 - 1, rel=0.15)
    assert line["flag"] == flag


def test_a_flat_prior_moves_nothing_and_the_default_little(full_fit, fit):
    assert not full_fit.check_prior().table["shift"].any()
    assert not fit.check_prior().flagged


def test_too_few_draws_are_refused():
    with pytest.raises(bcc.DataError, match="Sample for longer"):
        check_prior(("x",), np.arange(20.0).reshape(1, 20, 1), np.zeros((1, 20)))
