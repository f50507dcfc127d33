import jax
import numpy as np
import pytest
from numpy.polynomial import Chebyshev
from numpy.polynomial.chebyshev import chebpts1

from bayescc_jax.inference.setup import QUADRATURE_TOLERANCE
from bayescc_jax.integrals.chebyshev import interpolate

pytestmark = pytest.mark.usefixtures("x64")


def runge(x):
    """Its series decays slowly, so every order of a long table counts."""
    return 1 / (1 + 9 * (x - 0.3) ** 2)


@pytest.mark.parametrize("order", [16, 32, 64, 128])
def test_a_table_and_its_slope_match_numpys_polynomial(order):
    points, expected = np.linspace(-1, 1, 201), Chebyshev.interpolate(runge, order - 1)
    found, slope = jax.jvp(lambda x: interpolate(runge(chebpts1(order)), x), (points,), (np.ones(201),))
    # Horner's rule rounds in proportion to the sizes of its coefficients.
    rounding = 4 * np.finfo(float).eps * np.abs(np.polynomial.chebyshev.cheb2poly(expected.coef[:32])).sum()
    np.testing.assert_allclose(found, expected(points), atol=rounding, rtol=0)
    np.testing.assert_allclose(slope, expected.deriv()(points), atol=order * rounding, rtol=0)


@pytest.mark.parametrize("order", [16, 32, 64, 128])
def test_float32_rows_read_a_table_well_within_what_a_fit_tolerates(order):
    points = np.linspace(-1, 1, 201, dtype="float32")
    found = interpolate(runge(chebpts1(order)), points)
    assert found.dtype == "float32"
    expected = Chebyshev.interpolate(runge, order - 1)(points.astype(float))
    np.testing.assert_allclose(found, expected, atol=QUADRATURE_TOLERANCE / 20)
