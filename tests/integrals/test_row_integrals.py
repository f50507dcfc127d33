import jax
import numpy as np
import pytest
from scipy.special import logsumexp

from bayescc_jax.inference.setup import QUADRATURE_TOLERANCE
from bayescc_jax.integrals.row_integrals import normal_log_survival

pytestmark = pytest.mark.usefixtures("x64")

X = np.concatenate([[0], np.geomspace(1e-6, 30, 299)])


def by_trapezoid(x, variance):
    z = np.linspace(-12, 12, 4801)
    return logsumexp(-(z**2) / 2 - x[:, None] * np.exp(np.sqrt(variance) * z), axis=1) - logsumexp(
        -(z**2) / 2
    )


@pytest.mark.parametrize(("variance", "order"), [(0.0, 16), (0.3, 16), (1.0, 32), (4.0, 64), (4.0, 128)])
def test_the_table_and_its_gradient_match_a_fine_trapezoid(variance, order):
    total = jax.jit(jax.value_and_grad(lambda x, v: normal_log_survival(x, v, order).sum(), argnums=(0, 1)))
    value, (in_x, in_variance) = total(X, np.asarray(variance))
    assert value == pytest.approx(by_trapezoid(X, variance).sum(), abs=1e-3)
    numerical = (by_trapezoid(X * 1.001, variance) - by_trapezoid(X * 0.999, variance)) / 0.002
    np.testing.assert_allclose(in_x * X, numerical, atol=1e-3)
    if variance:
        change = (by_trapezoid(X, variance + 1e-4) - by_trapezoid(X, variance - 1e-4)).sum() / 2e-4
        assert in_variance == pytest.approx(change, rel=1e-3)


def test_rows_with_their_own_variances_match_a_fine_trapezoid():
    variance = np.resize([0.1, 0.6], X.size)
    expected = np.where(variance < 0.5, by_trapezoid(X, 0.1), by_trapezoid(X, 0.6))
    np.testing.assert_allclose(normal_log_survival(X, variance, 32), expected, atol=1e-6)


def test_the_table_over_variances_and_its_gradient_are_well_within_what_a_fit_tolerates():
    x, variance = np.geomspace(1e-6, 2, 300), np.resize([0.0, 0.1, 0.25, 0.6], 300)
    total = jax.jit(jax.value_and_grad(lambda x, v: normal_log_survival(x, v, 16).sum(), argnums=(0, 1)))
    value, (in_x, in_variance) = total(x, variance)
    exact, allowed = by_trapezoid(x, variance[:, None]), QUADRATURE_TOLERANCE / 20
    assert value == pytest.approx(exact.sum(), abs=allowed)
    for slope, dx, dv in [(in_x * x, 1e-6 * x, 0), (in_variance, 0, 1e-6)]:
        change = by_trapezoid(x + dx, variance[:, None] + dv) - exact
        np.testing.assert_allclose(slope, change / 1e-6, atol=allowed)


# Far quadrature nodes of a log-normal covariate give such hazards.
HUGE = np.geomspace(1e-4, 1e60, 300)


@pytest.mark.parametrize("variance", [0.01, 1.0, 9.0, np.resize([0.01, 1.0, 4.0], 300)])
def test_even_a_coarse_table_never_makes_a_huge_hazard_likely(variance):
    variance = np.asarray(variance)
    found, exact = normal_log_survival(HUGE, variance, 16), by_trapezoid(HUGE, variance[..., None])
    assert (found < exact / 2)[HUGE > 1e3].all()


@pytest.mark.parametrize(("variance", "order"), [(0.3, 16), (1.0, 32), (4.0, 64)])
def test_huge_hazards_leave_the_other_rows_accurate(variance, order):
    found, small = normal_log_survival(HUGE, np.asarray(variance), order), HUGE < 1
    exact = by_trapezoid(HUGE[small], variance)
    np.testing.assert_allclose(found[small], exact, atol=QUADRATURE_TOLERANCE / 20)


def test_components_with_far_apart_variances_are_each_accurate_at_the_first_order():
    # As from quadrature nodes in one of two interacting columns.
    variance = np.array([[0.0], [0.3], [8.0]]) + np.resize([0.0, 0.1, 0.2], 300)
    x = np.geomspace(1e-6, 2, 300) * np.array([[1], [1], [1e3]])
    likely = jax.jit(jax.value_and_grad(lambda x: normal_log_survival(x, variance, 16)[:2].sum()))
    value, slope = likely(x)
    exact, moved = (by_trapezoid(x[:2].ravel() * s, variance[:2].reshape(-1, 1)) for s in (1, 1 + 1e-6))
    assert value == pytest.approx(exact.sum(), abs=QUADRATURE_TOLERANCE / 20)
    np.testing.assert_allclose(
        (slope * x)[:2].ravel(), (moved - exact) / 1e-6, atol=QUADRATURE_TOLERANCE / 20
    )
