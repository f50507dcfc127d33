import html

import numpy as np
import pandas as pd
import pytest

import bayescc_jax as bcc
from bayescc_jax.results import comparison
from bayescc_jax.results.printing import format_hazard_ratios


def words(fit):
    return " ".join(repr(fit).split())


def test_a_printed_fit_shows_its_design_defaults_and_diagnostics(fit, study):
    measured, text = study["biomarker"].notna().sum(), words(fit)
    for expected in (
        f"4,000 rows, {study['event'].sum()} cases",
        f"{measured} measured in full",
        "Subcohort 400 rows",
        "Student t(3, 0, 1)",
        "taken to be expensive: biomarker",
        f"Converged: R-hat {fit.summary()['r_hat'].max():.3f}",
        f"longest stuck run {fit.diagnostics['longest_stuck_run']}",
    ):
        assert expected in text
    assert "NOT CONVERGED" not in text
    assert "MISFIT" not in text


def test_the_prentice_estimate_and_the_gain_stand_beside_ours(fit, study):
    weighted = bcc.weighted_cox("Surv(time, event) ~ biomarker + age + smoker", study).summary().iloc[0]
    gain = (weighted["se"] / fit.beta[..., 0].std(ddof=1)) ** 2
    assert "Prentice HR" in words(fit)
    assert "{hr:.2f} ({hr_lower:.2f}, {hr_upper:.2f}) ".format(**weighted) + f"{gain:.2f}" in words(fit)


def test_without_a_subcohort_there_is_no_weighted_estimate_and_warnings_are_repeated(full_fit):
    assert "Prentice" not in words(full_fit)
    assert "2 strata" in words(full_fit)
    assert " ".join(full_fit._record.warnings[0].split()) in words(full_fit)


def test_a_weighted_estimate_that_fails_costs_only_a_line(refit, monkeypatch, tmp_path):
    def fail(*arguments, **options):
        raise np.linalg.LinAlgError("singular")

    monkeypatch.setattr(comparison, "estimate", fail)
    fit = refit(draws=100)
    fit.save(tmp_path / "fit.nc")
    assert "No estimate to compare with. LinAlgError: singular" in words(fit)
    assert repr(bcc.load(tmp_path / "fit.nc")) == repr(fit)


@pytest.mark.parametrize("draws", [1, 20])
def test_an_unconverged_fit_says_so_above_its_table_and_after_loading(refit, draws, tmp_path):
    fit = refit(draws=draws)
    assert words(fit).index("NOT CONVERGED") < words(fit).index("log HR")
    assert "NOT CONVERGED" in fit._repr_html_()
    fit.save(tmp_path / "fit.nc")
    assert not bcc.load(tmp_path / "fit.nc").converged


def test_names_stay_text_in_html(shares_fit):
    for page in (shares_fit._repr_html_(), shares_fit.check_proportional_hazards()._repr_html_()):
        assert "<b>" not in page
        assert html.escape("alr($a_$ <b>)") in page


def test_a_narrow_interval_gets_the_decimals_that_it_needs():
    table = pd.DataFrame([[1.5, 1.2, 1.9], [1.00031, 1.00012, 1.0005], [2e9, 1e-4, np.inf]])
    assert format_hazard_ratios(table.set_axis(["hr", "hr_lower", "hr_upper"], axis=1)) == [
        "1.50 (1.20, 1.90)",
        "1.00031 (1.00012, 1.00050)",
        "2e+09 (0.0001, inf)",
    ]
