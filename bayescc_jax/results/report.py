"""A fit as one HTML file that loads nothing from elsewhere."""

import platform
from collections.abc import Callable, Iterable
from html import escape
from importlib.metadata import version

import numpy as np
import pandas as pd

from bayescc_jax.inference.diagnostics import HIGHEST_R_HAT
from bayescc_jax.results import report_figures as figures
from bayescc_jax.results import report_tables
from bayescc_jax.results.checks.base import Check
from bayescc_jax.results.fit import Fit
from bayescc_jax.results.printing import Page
from bayescc_jax.results.report_html import (
    HEAD,
    facts_table,
    figure,
    heading,
    number_table,
    paragraph,
    reason,
    text_table,
)
from bayescc_jax.results.report_methods import methods_paragraph

Reword = Callable[[str], str]

_LIBRARIES = ("bayescc-jax", "jax", "jaxlib", "blackjax", "numpyro", "formulaic", "numpy", "scipy", "pandas")
_MOST_TESTS_UNFOLDED = 12


def html_report(fit: Fit, source: str, reword: Reword = str) -> str:
    """The cohort, results, diagnostics, checks and methods. A part that fails leaves only a note.

    Args:
        fit: From `fit` or `load`.
        source: What was fitted, such as a file's name.
        reword: Applied to remedies, which are written for Python.
    """
    record, advice = fit._record, fit._advice()
    page = Page.of(record, fit._comparison, advice.robust, [])
    checks = {
        "Imputation model": _attempt(fit.check_imputation),
        "Censoring": _attempt(fit.check_censoring),
        "Linearity": _attempt(fit.check_linearity),
        "Auxiliaries": _attempt(fit.check_auxiliary),
        "Proportional hazards": _attempt(fit.check_proportional_hazards),
        "Robustness": _attempt(fit.check_robustness),
        "Prior sensitivity": _attempt(fit.check_prior),
    }
    flagged = [name.lower() for name, check in checks.items() if isinstance(check, Check) and check.flagged]
    flags = [advice.recommendation, flagged and f"See the model checks on: {', '.join(flagged)}."]
    notes = [("Warning", text) for text in record.warnings] + [("Note", text) for text in record.notes]
    parts = [
        HEAD,
        heading(page.title, 1),
        f"<p><code>{escape(record.formula)}</code></p>",
        paragraph(f"NOT CONVERGED. {reword(record.alarm)}", "alarm") if record.failures else "",
        paragraph(reword(" ".join(str(each) for each in flags if each)), "flag") if flagged else "",
        *report_tables.characteristics(fit),
        heading("Design"),
        facts_table([("Source", source), *((label, reword(text)) for label, text in page.design + notes)]),
        heading("Results"),
        *_results(fit, page),
        *report_tables.by_formula(fit),
        *report_tables.performance(fit),
        heading("Diagnostics"),
        *_diagnostics(fit),
        heading("Model checks"),
        *(part for title, check in checks.items() for part in _check(title, check, reword)),
        heading("Methods"),
        paragraph(methods_paragraph(record)),
        heading("Software"),
        _software(fit),
        "</html>\n",
    ]
    return "\n".join(filter(None, parts))


def _results(fit: Fit, page: Page) -> Iterable[str]:
    yield text_table(page.table.drop(columns=["ESS", "R-hat"], errors="ignore"))
    mean = "the robust estimate's mean" if fit._record.robust else "a posterior mean"
    legend = f"Each hazard ratio (HR) is {mean}, with its central 95% credible interval."
    if any(name.startswith("Robust") for name in page.table):
        legend += " The robust estimate is not the paper's posterior: it imputes given the outcome."
    if (comparison := fit._comparison) is not None:
        legend += f" The gain is the {comparison.name} estimate's variance over ours."
    yield paragraph(legend, "aside")
    yield figure("Hazard ratios with 95% intervals", lambda: figures.forest(fit))
    yield figure("The posterior density of each hazard ratio", lambda: figures.densities(fit))
    if len(fit.terms) > figures.MOST_ROWS:
        yield paragraph(f"The plots show the first {figures.MOST_ROWS} terms.", "aside")


def _diagnostics(fit: Fit) -> Iterable[str]:
    found, summary = fit._record.diagnostics, fit.summary()
    measures = [
        ("Acceptance", "{:.1%}", found.acceptance),
        ("Longest stuck run", "{:,} draws", found.longest_stuck_run),
        ("SD of the log estimate", "{:.2f}", found.log_estimate_sd),
    ]
    yield facts_table(
        [
            ("Verdict", "; ".join(fit._record.failures) or "Every diagnostic passed"),
            *((label, form.format(value)) for label, form, value in measures if np.isfinite(value)),
            ("Divergences", f"{found.divergences:,}"),
            ("Non-finite proposals", f"{found.nonfinite_proposals:,}"),
        ]
    )
    columns = {
        "R-hat": summary["r_hat"].map("{:.3f}".format),
        "bulk ESS": summary["ess_bulk"].map("{:,.0f}".format),
        "tail ESS": summary["ess_tail"].map("{:,.0f}".format),
        "Monte Carlo error of the log HR": summary["mcse_mean"].map("{:.2g}".format),
    }
    yield text_table(pd.DataFrame(columns))
    legend = (
        f"R-hat should be below {HIGHEST_R_HAT}. ESS is the effective sample size. Chains should overlap."
    )
    if len(fit.terms) > figures.MOST_TRACES:
        legend += f" Traces are of the {figures.MOST_TRACES} terms with the least bulk ESS."
    yield paragraph(legend, "aside")
    yield figure("Each chain's draws of the log hazard ratios", lambda: figures.traces(fit))


def _check(title: str, check: Check | str, reword: Reword) -> Iterable[str]:
    yield heading(title, 3)
    if isinstance(check, str):
        yield paragraph(f"This check could not be made. {reword(check)}", "aside")
        return
    yield paragraph(reword(check.verdict), "flag" if check.flagged else "")
    if check.views:
        yield figure(f"{title}: summaries that stay near zero if all is well", lambda: figures.check(check))
    if len(table := check.table):
        shown = number_table(table)
        is_long = len(table) > _MOST_TESTS_UNFOLDED
        yield f"<details><summary>All {len(table):,} tests</summary>{shown}</details>" if is_long else shown


def _software(fit: Fit) -> str:
    libraries = [f"Python {platform.python_version()}", *(f"{name} {version(name)}" for name in _LIBRARIES)]
    facts = [("Fitted by", f"bayescc-jax {fit._record.version}"), ("Seed", str(fit._record.settings["seed"]))]
    label = "Reported by" if fit._findings.live is None else "Versions"
    return facts_table([*facts, (label, ", ".join(libraries))])


def _attempt(make: Callable[[], Check]) -> Check | str:
    try:
        return make()
    except Exception as error:
        return reason(error)
