import numpy as np
import pytest
from scipy import stats

from bayescc_jax.imputation.gaussian_noise import UNIT_EXPONENTIAL, chi_square, exponential, heavier_tails

pytestmark = pytest.mark.usefixtures("x64")

NOISE = np.linspace(-9, 9, 1801)
WEIGHTS = stats.norm.pdf(NOISE) * 0.01


def test_exponential_is_minus_log_phi_in_both_tails():
    np.testing.assert_allclose(exponential(NOISE), -stats.norm.logcdf(NOISE), rtol=1e-12)
    assert exponential(np.asarray(UNIT_EXPONENTIAL)) == pytest.approx(1, rel=1e-12)


@pytest.mark.parametrize("df", [1.0, 2.0, 5.0, 40.0, 1e5])
def test_weighted_chi_squares_have_the_exact_moments_and_bounded_weights(df):
    values, log_ratio = map(np.asarray, chi_square(NOISE, np.asarray(df)))
    weights = WEIGHTS * np.exp(log_ratio)
    np.testing.assert_allclose(
        [weights.sum(), weights @ values, weights @ (values - df) ** 2], [1, df, 2 * df], rtol=1e-6
    )
    assert WEIGHTS @ np.exp(2 * log_ratio) < 1.5


def test_stretched_noise_with_its_ratio_is_standard_normal():
    stretched, log_ratio = np.array([np.hstack(heavier_tails(np.array([each]))) for each in NOISE[::10]]).T
    weights = 10 * WEIGHTS[::10] * np.exp(log_ratio)
    np.testing.assert_allclose([weights.sum(), weights @ stretched**2], 1, rtol=1e-8)
