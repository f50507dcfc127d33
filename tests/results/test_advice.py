import re

import numpy as np
import pandas as pd
import pytest

import bayescc_jax as bcc
from bayescc_jax.results import report_figures
from bayescc_jax.results.advice import CHECKS, advise
from bayescc_jax.results.checks.base import Check, inapplicable
from bayescc_jax.results.checks.scores import period_cuts
from bayescc_jax.results.findings import Findings
from bayescc_jax.results.printing import format_hazard_ratios
from bayescc_jax.results.report import html_report
from tests.studies import FORMULA, small_study


def words(fit):
    return " ".join(repr(fit).split())


def long_tailed(table):
    """Skewed, and with a dose-response that levels off along the tail."""
    return -np.exp(-1.2 * table["biomarker"])


@pytest.fixture(scope="module")
def skewed_study(study):
    return study.assign(biomarker=long_tailed)


@pytest.fixture(scope="module")
def skewed_fit(refit, skewed_study):
    return refit(skewed_study)


def test_a_sound_fit_gets_no_advice_and_pays_for_no_robust_estimate(refit):
    fit = refit()
    assert not re.search("ADVICE|CHECK|MISFIT|Robust|Unchecked", repr(fit))
    assert "robust" not in fit._findings.found
    assert not fit.check_robustness().flagged


def test_a_failed_check_puts_the_robust_estimate_beside_ours_everywhere(
    skewed_fit, skewed_study, refit, tmp_path, monkeypatch
):
    robust = refit(skewed_study, robust=True)
    skewed_fit.save(tmp_path / "fit.nc")
    loaded = bcc.load(tmp_path / "fit.nc")
    monkeypatch.setattr(report_figures, "_blank", lambda *size: 1 / 0)
    for text in (words(skewed_fit), words(loaded), loaded._repr_html_(), html_report(loaded, "study.csv")):
        assert text.count("Report the robust estimate (robust=True)") == 1
        assert format_hazard_ratios(robust.summary())[0] in text
    assert loaded.check_robustness().table["robust"].equals(robust.summary()["mean"])


@pytest.mark.parametrize(
    ("column", "choice"), [("age", "the posterior"), ("biomarker", "the robust estimate")]
)
def test_a_difference_within_chance_counts_only_if_an_expensive_column_is_at_fault(
    skewed_fit, column, choice
):
    passed = inapplicable("Any", "")
    failed = Check("Linearity", "", pd.DataFrame({"flag": [True]}, [column]), {})
    shifted = Check("Robustness", "", pd.DataFrame({"shift": [0.7], "flag": [False]}, ["biomarker"]), {})
    stored = dict.fromkeys(CHECKS, passed) | {
        "linearity": failed,
        "robustness": shifted,
        "robust": pd.DataFrame(),
    }
    assert advise(Findings(skewed_fit._record, None, stored)).recommendation.startswith(f"Report {choice}")


def test_the_robust_remedy_comes_nearer_the_full_cohort_and_is_labelled(
    skewed_fit, skewed_study, refit, tmp_path
):
    cohort = bcc.simulate_cohort().assign(biomarker=long_tailed)
    right = bcc.weighted_cox(skewed_fit._record.formula, cohort, method="full-cohort").coef.iloc[0]
    refit(skewed_study, robust=True).save(tmp_path / "fit.nc")
    robust = bcc.load(tmp_path / "fit.nc")
    errors = [abs(each.summary()["mean"].iloc[0] - right) for each in (robust, skewed_fit)]
    assert errors[0] < errors[1] / 2
    for text in (
        repr(robust),
        robust.summary().attrs["estimate"],
        robust.to_arviz()["posterior"].attrs["estimate"],
    ):
        assert "not the paper's posterior" in text
    assert not re.search("ADVICE|MISFIT", repr(robust))
    assert robust.check_imputation().table.empty
    assert robust.check_robustness().table.empty


@pytest.mark.filterwarnings("ignore::bayescc_jax.ConvergenceWarning")
def test_each_imputation_model_that_is_recommended_ends_the_misfit():
    study = small_study().assign(z=lambda table: np.exp(table["z"]))
    verdict = bcc.fit(FORMULA, study, draws=50).check_imputation().verdict
    for remedy, model in {
        "'flexible'": "flexible",
        "Regression(log=['z'])": bcc.Regression(log=["z"]),
    }.items():
        assert f"imputation={remedy}" in verdict
        assert not bcc.fit(FORMULA, study, imputation=model, draws=50).check_imputation().flagged


def test_the_periods_that_are_recommended_end_the_trend_with_time(quick):
    table = bcc.simulate_cohort(effects={"biomarker": [1.0, 0.0], "age": 0.04}, periods=[5], rate=0.003)
    check = quick("Surv(time, event) ~ biomarker + age", table).check_proportional_hazards()
    remedy = re.search(r"Write (.*) in place of biomarker", check.verdict)[1]
    fit = quick(f"Surv(time, event) ~ {remedy} + age", table)
    ratios = fit.summary()
    assert ratios["lower"].iloc[0] > ratios["upper"].iloc[2]
    assert fit.check_proportional_hazards().table["z"].abs().max() < check.table["z"].abs().max() / 2


@pytest.mark.parametrize(
    ("times", "cuts"),
    [
        (np.linspace(0, 15, 200), [5, 10]),
        (np.linspace(50, 88, 60), [70]),
        (np.linspace(0, 0.09, 200), [0.03, 0.06]),
        (np.repeat([1.0, 2], [20, 180]), [1]),
    ],
)
def test_recommended_cuts_are_round_and_leave_cases_in_every_period(times, cuts):
    assert period_cuts(times) == cuts
