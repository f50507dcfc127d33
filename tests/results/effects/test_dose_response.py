import numpy as np
import pytest

import bayescc_jax as bcc

OUTCOME = "Surv(entry, time, event) ~ "


def test_a_splines_curve_is_rs(quick, cohort):
    # R: the prediction of coxph(... ~ bs(marker, df = 4) + age, ties = "breslow"), less that at 1.
    fit = quick(OUTCOME + "bs(marker, df=4) + age", cohort)
    table = fit.dose_response("marker", [0.5, 2, 3], reference=1)
    # Four Monte Carlo errors are 0.06 SD, and the prior pulls a little too.
    assert (np.abs(table["mean"] - [-0.8527, 0.7356, 1.2155]) < 0.15 * table["sd"]).all()
    with pytest.warns(bcc.DataWarning, match="outside its spline's range"):
        fit.dose_response("marker", [50])


def test_by_default_it_spans_the_cohorts_range_about_its_median_and_not_the_samples(quick, cohort):
    study = bcc.sample_case_cohort(cohort, "marker", size=500)
    fit = quick(OUTCOME + "np.log(marker) + age", study, subcohort="subcohort")
    table, bars = fit.dose_response("marker"), fit._findings["histograms"].query("column == 'marker'")
    reference = table.attrs["reference"]
    assert table.loc[reference, "hr"] == 1
    # A share of a half, estimated from 500 people, errs by 0.022.
    assert (cohort["marker"] < reference).mean() == pytest.approx(0.5, abs=0.07)
    assert (study["marker"].dropna() < reference).mean() < 0.43
    assert cohort["marker"].between(table.index[0], table.index[-1]).mean() > 0.95
    truth = np.histogram(cohort["marker"], [*bars["lower"], bars["upper"].max()])[0] / len(cohort)
    np.testing.assert_allclose(bars["share"].cumsum(), truth.cumsum(), atol=0.07)
    assert all(study["marker"].between(bar.lower, bar.upper).sum() >= 10 for bar in bars.itertuples())


def test_interactions_periods_and_levels_agree_with_contrasts(quick, cohort):
    fit = quick(OUTCOME + "np.log(marker):period(5) + np.log(marker):sex + sex + age", cohort)
    table = fit.dose_response("marker", [2.0], 1, given={"sex": "M"})
    row = {"marker": 1, "sex": "M", "age": 60}
    np.testing.assert_allclose(table, fit.contrast(row | {"marker": 2}, row))
    assert table.index.tolist() == [(2, "up to 5"), (2, "after 5")]
    assert fit.dose_response("sex", reference="F").index.tolist() == ["F", "M"]
    with pytest.raises(bcc.DataError, match="not defined at marker = 0"):
        fit.dose_response("marker", [0, 1])
    with pytest.raises(bcc.DataError, match="No term reads a column 'site'"):
        fit.dose_response("site")
