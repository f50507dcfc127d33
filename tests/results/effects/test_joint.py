"""R's figures are Wald statistics from coxph(..., ties = "breslow") on `cohort`."""

import numpy as np
import pytest
from scipy.stats import kstest

import bayescc_jax as bcc
from bayescc_jax.results.effects.joint import wald

OUTCOME = "Surv(entry, time, event) ~ "


def near(statistic):
    """A variance from 4,000 draws errs by 2.2%. This is four times that, and likewise for the mean."""
    return pytest.approx(statistic, abs=0.09 * statistic + 8 * np.sqrt(statistic / 4000))


def test_factors_and_interactions_get_rs_statistics_however_they_are_named(quick, cohort):
    fit = quick(OUTCOME + "np.log(marker) * sex + C(stage) + age", cohort)
    assert fit.test("C(stage)").iloc[0].tolist()[:2] == [near(4.877), 2]
    assert fit.test("C(stage)")["p"].item() == fit.test("stage")["p"].item()
    assert fit.test("sex:np.log(marker)")["chi_squared"].item() == near(14.399)
    assert fit.test("marker")["df"].item() == fit.test(["sex", "age"])["df"].item() == 2
    with pytest.raises(bcc.DataError, match="no term 'stag'"):
        fit.test("stag")


def test_a_splines_non_linear_part_is_that_of_rs_truncated_powers(quick, cohort):
    # R: bs(marker, df = 4); then marker + I(marker^2) + I(marker^3) + I(pmax(marker - median(marker), 0)^3).
    table = quick(OUTCOME + "bs(marker, df=4) + age", cohort).test("marker")
    assert table["chi_squared"].tolist() == [near(186.65), near(47.857)]
    assert table["df"].tolist() == [4, 3]


@pytest.mark.parametrize(
    "term", ["cr(np.log(marker), df=3)", "poly(np.log(marker), 3)", "np.log(marker) + I(np.log(marker)**2)"]
)
def test_linearity_is_judged_in_the_splines_own_argument(quick, cohort, term):
    # The hazard was simulated as linear in the marker's logarithm, and so is far from linear in the marker.
    assert quick(OUTCOME + term, cohort).test("marker").loc["marker: non-linear part", "p"] > 0.001
    raw = quick(OUTCOME + term.replace("np.log(marker)", "marker"), cohort)
    assert raw.test(raw.terms)["p"].iloc[1] < 0.001


def test_the_change_over_periods_is_the_same_test_in_either_coding(quick, cohort):
    apart = quick(OUTCOME + "np.log(marker):period(5) + age", cohort).test("np.log(marker):period(5)")
    beside = quick(OUTCOME + "np.log(marker) + np.log(marker):period(5) + age", cohort)
    assert apart["df"].tolist() == [2, 1]
    assert apart["chi_squared"].iloc[1] == near(beside.test("np.log(marker):period(5)")["chi_squared"].item())


def test_the_quantile_table_is_rs(quick, cohort):
    # R: q = cut(marker, quantile(marker, 0:4 / 4), include.lowest = TRUE); q + age, and as.numeric(q) + age.
    fit = quick(OUTCOME + "quantiles(marker, 4) + age", cohort, prior="flat")
    table = fit.quantile_table()
    assert table["cases"].tolist() == [48, 83, 131, 217]
    np.testing.assert_allclose(table["up_to"][:3], cohort["marker"].quantile([0.25, 0.5, 0.75]))
    # A 2.5% quantile of 4,000 draws errs by 0.04 SD, which is 0.008 here.
    np.testing.assert_allclose(table["hr_lower"], [1, 1.217, 2.205, 4.167], rtol=0.04)
    np.testing.assert_allclose(table["hr_upper"], [1, 2.484, 4.299, 7.890], rtol=0.04)
    tests = fit.test("quantiles(marker, 4)")
    assert tests["chi_squared"].tolist() == [near(161.23), near(158.91)]
    assert table["p_trend"].iloc[0] == pytest.approx(tests["p"].iloc[1])


def test_p_is_uniform_for_correlated_estimates_of_zero_on_any_scales():
    rng = np.random.default_rng(0)
    root = rng.standard_normal((3, 3)) * [1e-4, 1, 1e3]
    draws = rng.standard_normal((1, 4000, 3)) @ root
    found = [wald(draws + each, np.eye(3)[[0, 1, 2, 2]]) for each in rng.standard_normal((300, 3)) @ root]
    assert found[0].df == 3
    assert kstest([each.p for each in found], "uniform").pvalue > 0.001
