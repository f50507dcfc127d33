import numpy as np
import pytest

import bayescc_jax as bcc

OUTCOME = "Surv(entry, time, event) ~ "


@pytest.mark.parametrize("terms", ["np.log(marker) * sex", "sex + np.log(marker):sex"])
def test_hazard_ratios_within_subgroups_are_rs_in_either_coding(quick, cohort, terms):
    # R: coxph(Surv(entry, time, event) ~ sex + log(marker):sex + factor(stage) + age, ties = "breslow").
    table = quick(f"{OUTCOME}{terms} + C(stage) + age", cohort).subgroups("marker", by="sex")
    assert table.index.tolist() == [("np.log(marker)", "sex = F"), ("np.log(marker)", "sex = M")]
    # Four Monte Carlo errors of a mean are 0.007, and the prior draws these in by up to 0.01.
    np.testing.assert_allclose(table["mean"], [0.8086, 1.3740], atol=0.017)
    np.testing.assert_allclose(table["sd"], [0.1057, 0.1093], rtol=0.05)
    assert 1e-5 < table["p_interaction"].iloc[0] < 1e-3


@pytest.mark.parametrize(
    ("modifier", "ages", "labels"),
    [
        ("age", [54.8, 60.2, 65.4], None),
        ("I(age > 65)", [60, 70], ["I(age > 65): reference", "I(age > 65)"]),
        ("quantiles(age, 3)", [40, 60, 80], ["quantiles(age, 3): reference", "quantiles(age, 3)[Q2]"]),
    ],
)
def test_a_factors_levels_within_groups_of_a_number_are_its_contrasts(quick, cohort, modifier, ages, labels):
    fit = quick(f"{OUTCOME}C(stage) * {modifier}", cohort)
    table = fit.subgroups("stage", by="age", at=None if labels else ages).loc["C(stage)[T.2]"]
    rows = {"age": ages, "stage": [2] * len(ages)}
    np.testing.assert_allclose(
        table, fit.contrast(rows, rows | {"stage": [0] * len(ages)}).assign(p=table.iloc[0, -1])
    )
    assert labels is None or table.index.tolist()[:2] == labels


def test_what_has_no_hazard_ratio_in_a_subgroup_is_refused(quick, cohort):
    fit = quick(OUTCOME + "marker:sex + age + I(age / (1 + stage))", cohort)
    refusals = {
        ("sex", "age"): "no interaction",
        ("sex", "marker"): "no reference",
        ("age", "stage"): "not a product",
    }
    for (exposure, by), message in refusals.items():
        with pytest.raises(bcc.DataError, match=message):
            fit.subgroups(exposure, by)
