import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

import bayescc_jax as bcc

PARTS = ["$a_$ <b>", "n/6"]


@pytest.fixture
def ax():
    yield Figure().subplots()
    assert not plt.get_fignums()


def test_the_forest_marks_each_estimate_and_interval(fit, study, ax):
    weighted = bcc.weighted_cox("Surv(time, event) ~ biomarker + age + smoker", study).summary()
    assert fit.plot_forest(ax) is ax
    assert [label.get_text() for label in ax.get_yticklabels()] == list(fit.terms)
    for table, points, bars in zip((fit.summary(), weighted), ax.lines, ax.collections, strict=False):
        np.testing.assert_allclose(points.get_xdata(), table["hr"])
        np.testing.assert_allclose(np.array(bars.get_segments())[..., 0], table[["hr_lower", "hr_upper"]])


def test_risk_curves_run_from_their_own_start_to_the_end_of_follow_up(fit, people, ax):
    fit.plot_risk(people, ax=ax, start=[0, 4])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["low", "high"]
    for line, start, risk in zip(ax.lines, [0, 4], fit.risk(people, 10, [0, 4])["mean"], strict=True):
        np.testing.assert_allclose(line.get_xydata()[[0, -1]], [[start, 0], [10, risk]])


def test_a_strip_is_darkest_near_the_median_and_marks_the_interval(fit, ax):
    bcc.plots.density_strips(fit, {"Assays": ["biomarker"]}, ax)
    (strip, marks), line = ax.collections, fit.summary().loc["biomarker"]
    darkest = strip.get_coordinates()[0, strip.get_array().argmax(), 0]
    assert np.log(darkest) == pytest.approx(line["mean"], abs=line["sd"] / 2)
    np.testing.assert_allclose(np.array(marks.get_segments())[:, 0, 0], line[["hr_lower", "hr_upper"]])


def test_traces_have_a_panel_for_each_term_and_a_line_for_each_chain(fit):
    axes = bcc.plots.traces(fit)
    plt.close("all")
    assert [each.get_title() for each in axes] == list(fit.terms)
    np.testing.assert_array_equal([line.get_ydata() for line in axes[1].lines], fit.beta[..., 1])


def test_the_heat_map_has_raw_correlations_below_and_log_ratios_above(shares_study, ax):
    shares = shares_study.query("subcohort == 1")[PARTS]
    ratios = np.log(shares.div(100 - shares.sum(axis=1), axis=0))
    matrix = (
        bcc.plots.correlation_heat_map(shares_study, PARTS, subcohort="subcohort", ax=ax)
        .images[0]
        .get_array()
    )
    np.testing.assert_allclose(
        [matrix[1, 0], matrix[0, 1]], [shares.corr().iloc[0, 1], ratios.corr().iloc[0, 1]]
    )


def test_the_composition_table_describes_the_subcohort_beside_the_fit(shares_fit, shares_study):
    groups = {"second": PARTS[1:], "first": PARTS[:1]}
    table = bcc.plots.composition_table(shares_fit, shares_study, groups, subcohort="subcohort")
    shares = shares_study.query("subcohort == 1")[PARTS]
    share, ratio = shares["n/6"], np.log(shares["n/6"] / (100 - shares.sum(axis=1)))
    estimates = shares_fit.summary().loc["alr(n/6)", ["hr", "hr_lower", "hr_upper", "p_hr_le_1"]]
    assert list(table.index) == [("second", "n/6"), ("first", PARTS[0])]
    np.testing.assert_allclose(
        table.iloc[0], [share.mean(), share.std(), ratio.mean(), ratio.std(), *estimates]
    )


@pytest.mark.parametrize(
    "draw",
    [
        lambda fit, data, ax: fit.plot_forest(ax),
        lambda fit, data, ax: fit.plot_risk({PARTS[0]: [8, 12], "n/6": 25, "age": 60}, [5, 10], ax),
        lambda fit, data, ax: fit.check_imputation().plot(ax),
        lambda fit, data, ax: fit.check_proportional_hazards().plot(ax, view=fit.terms[0]),
        lambda fit, data, ax: fit.check_prior().plot(ax),
        lambda fit, data, ax: bcc.plots.density_strips(fit, {"$x_$": PARTS}, ax),
        lambda fit, data, ax: bcc.plots.traces(fit, PARTS[0], ax),
        lambda fit, data, ax: bcc.plots.correlation_heat_map(data, PARTS, ax=ax),
    ],
)
def test_a_name_with_dollar_signs_is_drawn_as_it_is_spelt(draw, shares_fit, shares_study, ax):
    draw(shares_fit, shares_study, ax)
    ax.figure.draw_without_rendering()  # "$a_$" is not valid mathematics, so parsing it would raise
    assert any(PARTS[0] in text.get_text() for text in ax.figure.findobj(Text))


def test_a_check_with_nothing_to_test_still_plots(shares_fit, ax):
    assert shares_fit.check_auxiliary().plot(ax).texts[0].get_text() == "Nothing to plot"


def test_a_factor_stands_for_its_levels(full_fit, ax):
    full_fit.plot_forest(ax, terms=["habit", "biomarker"])
    assert [label.get_text() for label in ax.get_yticklabels()] == ["habit[T.smoker]", "biomarker"]


def test_unknown_names_are_refused(fit, study, ax):
    with pytest.raises(bcc.DataError, match="no term 'crp'"):
        fit.plot_forest(ax, terms=["crp"])
    with pytest.raises(bcc.DataError, match="no view 'crp'"):
        fit.check_imputation().plot(ax, view="crp")
    with pytest.raises(bcc.DataError, match="no composition"):
        bcc.plots.composition_table(fit, study)


def test_the_plots_and_the_loader_import_no_slow_library_until_used():
    code = "import sys, bayescc_jax; print({'matplotlib', 'xarray', 'arviz'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
