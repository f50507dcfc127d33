import shutil
import subprocess
from dataclasses import replace
from io import StringIO

import numpy as np
import pandas as pd
import pytest
from survival import datasets, r

import bayescc_jax as bcc
from bayescc_jax.weighted import METHODS
from benchmarks.weighted_coverage import DESIGNS, replicate

CCH = ["Prentice", "SelfPrentice", "LinYing", "I.Borgan", "II.Borgan"]
CASE_COHORT = [method.name for method in METHODS if method.needs_subcohort]
TERMS = "unfavourable + stage2 + stage3 + stage4 + age"


@pytest.fixture(scope="module")
def wilms():
    raw = pd.DataFrame(datasets.load_nwtco())
    table = pd.DataFrame(
        {"id": raw["seqno"], "time": raw["edrel"], "event": raw["rel"], "instit": raw["instit"]}
    )
    table = table.assign(subcohort=raw["in.subcohort"].astype(int), age=raw["age"] / 12)
    table = table.assign(**{f"stage{level}": (raw["stage"] == level).astype(int) for level in (2, 3, 4)})
    table["entry"] = (table["id"] * 37 % 400) % table["time"]
    return table.assign(unfavourable=(raw["histol"] - 1.0).where(table.eval("subcohort + event > 0")))


def ours(wilms, response, method):
    strata = ["instit"] if "Borgan" in method else []
    return bcc.weighted_cox(f"{response} ~ {TERMS}", wilms, method=method, sampling_strata=strata)


@pytest.mark.parametrize("response", ["Surv(time, event)", "Surv(entry, time, event)"])
@pytest.mark.parametrize("method", [*CCH, "Chen-Lo"])
def test_wilms_matches_the_port_of_cch(wilms, response, method):
    options = {"cohort_size": len(wilms), "method": method}
    if "Borgan" in method:
        options |= {"stratum": "instit", "cohort_size": wilms["instit"].value_counts().sort_index().to_dict()}
    if method == "Chen-Lo":
        options |= {"method": "LinYing", "robust": True}
    peer = r.cch(f"{response} ~ {TERMS}", wilms.dropna().to_dict("list"), "subcohort", "id", **options)
    fit = ours(wilms, response, method)
    np.testing.assert_allclose(fit.coef, peer.coefficients, rtol=0, atol=1e-6)
    np.testing.assert_allclose(fit.summary()["se"], np.sqrt(np.diag(peer.var)), rtol=0, atol=1e-6)


@pytest.mark.skipif(shutil.which("Rscript") is None, reason="R is not installed")
def test_wilms_matches_cch_in_r(wilms, tmp_path):
    wilms.to_csv(tmp_path / "wilms.csv", index=False)
    script = f"""
        library(survival); cohort <- read.csv("wilms.csv")
        for (method in c({", ".join(map(repr, CCH))})) {{
            borgan <- grepl("Borgan", method)
            fit <- cch(Surv(time, event) ~ {TERMS}, na.omit(cohort), ~subcohort, ~id, if (borgan) ~instit,
                       if (borgan) table(cohort$instit) else nrow(cohort), method)
            cat(sprintf("%.12f", c(coef(fit), sqrt(diag(fit$var)))), "\\n")
        }}"""
    (tmp_path / "cch.R").write_text(script)
    output = subprocess.run(["Rscript", "cch.R"], cwd=tmp_path, capture_output=True, text=True, check=True)
    for method, expected in zip(CCH, np.loadtxt(StringIO(output.stdout)), strict=True):
        summary = ours(wilms, "Surv(time, event)", method).summary()
        np.testing.assert_allclose(np.r_[summary["coef"], summary["se"]], expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_barlow_is_the_robust_fit_to_split_follow_up(wilms, ties):
    sample = wilms.dropna()
    before = sample.query("subcohort == 1").eval("time = time - event / 2")
    before = before.assign(event=0, weight=len(wilms) / len(before))
    split = pd.concat([before, sample.query("event == 1").eval("entry = time - 0.5").assign(weight=1.0)])
    formula = f"Surv(entry, time, event) ~ {TERMS} + strata(instit)"
    peer = r.coxph(formula, split.to_dict("list"), weights="weight", cluster="id", ties=ties)
    fit = bcc.weighted_cox(formula, wilms, method="barlow", ties=ties)
    np.testing.assert_allclose(fit.coef, peer.coefficients, atol=1e-7)
    np.testing.assert_allclose(fit.covariance, peer.var, atol=1e-7)


def test_kalbfleisch_lawless_weights_non_cases_by_the_sampling_fraction(wilms):
    sample = wilms.dropna()
    weight = np.where(sample["event"], 1, 1 / wilms["subcohort"].mean())
    peer = r.coxph(f"Surv(time, event) ~ {TERMS}", sample.to_dict("list"), weights=weight.tolist())
    fit = ours(wilms, "Surv(time, event)", "kalbfleisch-lawless")
    np.testing.assert_allclose(fit.coef, peer.coefficients, atol=1e-7)


@pytest.mark.parametrize("method", CASE_COHORT)
def test_a_subcohort_of_everyone_gives_the_cox_fit(method):
    cohort = bcc.simulate_cohort(400, rate=0.01, late_entry=True, centres=2).assign(subcohort=1)
    fit, full = (bcc.weighted_cox(cohort.attrs["formula"], cohort, method=name) for name in (method, "full"))
    np.testing.assert_allclose(fit.coef, full.coef, atol=1e-8)


@pytest.mark.parametrize("method", ["self-prentice", "lin-ying", "kalbfleisch-lawless"])
@pytest.mark.filterwarnings("ignore:.*rows repeat the follow-up")
def test_weights_restore_a_cohort_whose_unmeasured_rows_have_measured_twins(method):
    once = bcc.simulate_cohort(300, rate=0.02).assign(subcohort=1)
    cases, others = once.query("event == 1"), once.query("event == 0")
    twins = pd.concat([cases, cases, others])
    whole = pd.concat([once, twins], ignore_index=True)
    study = pd.concat([once, twins.assign(biomarker=np.nan)], ignore_index=True)
    formula = "Surv(time, event) ~ biomarker + age"
    fit = bcc.weighted_cox(formula, study, method=method, ties="breslow")
    full = bcc.weighted_cox(formula, whole, method="full-cohort", ties="breslow")
    np.testing.assert_allclose(fit.coef, full.coef, atol=1e-8)
    assert f"the measured cases are weighted up: {2 * len(cases)}." in str(fit)
    assert f"the others are weighted up: {len(others)}." in str(fit)


@pytest.mark.parametrize("design", DESIGNS[1:], ids=lambda design: design.title)
def test_intervals_cover_and_standard_errors_match_the_spread(design):
    replicates = 40
    unmatched_in_r = {"prentice", "kalbfleisch-lawless", "calibrated", "nested-case-control"}
    table = replicate(replace(design, methods=tuple(unmatched_in_r & set(design.methods))), replicates)
    # Each bound is four Monte Carlo standard errors.
    assert (table["coverage"] > 0.95 - 4 * np.sqrt(0.95 * 0.05 / replicates)).all()
    assert (np.abs(np.log(table["se"] / table["sd"])) < 4 / np.sqrt(2 * replicates)).all()
    assert (np.abs(table["bias"]) < 4 * table["sd"] / np.sqrt(replicates)).all()
