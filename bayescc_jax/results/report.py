"""A fit as one HTML file that loads nothing from elsewhere. Every piece of text is escaped here."""

import platform
from collections.abc import Callable, Iterable
from html import escape
from importlib.metadata import version

import pandas as pd

from bayescc_jax.errors import DataError
from bayescc_jax.inference.diagnostics import HIGHEST_R_HAT
from bayescc_jax.results import report_figures as figures
from bayescc_jax.results.checks.base import Check
from bayescc_jax.results.fit import Fit
from bayescc_jax.results.printing import Page
from bayescc_jax.results.report_methods import methods_paragraph

Reword = Callable[[str], str]

_LIBRARIES = ("bayescc-jax", "jax", "jaxlib", "blackjax", "numpyro", "formulaic", "numpy", "scipy", "pandas")
_MOST_TESTS_UNFOLDED = 12

_HEAD = """<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<link rel="icon" href="data:,">
<title>Bayesian Cox regression</title>
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 62em;
       margin: 2em auto; padding: 0 1em }
h2 { margin-top: 1.8em; border-bottom: 1px solid #ccc; break-after: avoid }
p, code { overflow-wrap: anywhere }
img { display: block; max-width: 100%; height: auto; margin: 1em 0 }
table { border-collapse: collapse; margin: .6em 0; font-variant-numeric: tabular-nums }
th, td { padding: .2em 1.2em .2em 0; text-align: left; vertical-align: top }
summary { cursor: pointer }
.numbers { overflow-x: auto }
.numbers td, .numbers thead th { text-align: right }
.numbers td { white-space: nowrap }
.numbers thead { border-bottom: 1px solid #888 }
.numbers tbody tr:nth-child(even) { background: #f4f4f4 }
.facts th { white-space: nowrap }
.alarm, .flag { padding: .5em .8em; border-left: 4px solid #c62828; background: #fdecea }
.flag { border-color: #e69f00; background: #fff6e0 }
.aside { color: #595959 }
</style>"""


def html_report(fit: Fit, source: str, reword: Reword = str) -> str:
    """Design, results, diagnostics, checks and methods. A plot or check that fails leaves only a note.

    Args:
        fit: From `fit` or `load`.
        source: What was fitted, such as a file's name.
        reword: Applied to remedies, which are written for Python.
    """
    record = fit._record
    page = Page.of(record, fit._comparison, None, [])
    checks = {
        "Imputation model": _attempt(fit.check_imputation),
        "Auxiliaries": _attempt(fit.check_auxiliary),
        "Proportional hazards": _attempt(fit.check_proportional_hazards),
        "Prior sensitivity": _attempt(fit.check_prior),
    }
    flagged = [name.lower() for name, check in checks.items() if isinstance(check, Check) and check.flagged]
    notes = [("Warning", text) for text in record.warnings] + [("Note", text) for text in record.notes]
    parts = [
        _HEAD,
        "<h1>Bayesian Cox regression</h1>",
        f"<p><code>{escape(record.formula)}</code></p>",
        _paragraph(f"NOT CONVERGED. {reword(record.alarm)}", "alarm") if record.failures else "",
        _paragraph(f"See the model checks on: {', '.join(flagged)}.", "flag") if flagged else "",
        "<h2>Design</h2>",
        _facts([("Source", source), *page.design, *((label, reword(text)) for label, text in notes)]),
        "<h2>Results</h2>",
        *_results(fit, page),
        "<h2>Diagnostics</h2>",
        *_diagnostics(fit),
        "<h2>Model checks</h2>",
        *(part for title, check in checks.items() for part in _check(title, check, reword)),
        "<h2>Methods</h2>",
        _paragraph(methods_paragraph(record)),
        "<h2>Software</h2>",
        _software(fit),
        "</html>\n",
    ]
    return "\n".join(filter(None, parts))


def _results(fit: Fit, page: Page) -> Iterable[str]:
    yield _numbers(page.table.drop(columns=["ESS", "R-hat"], errors="ignore"))
    legend = "Each hazard ratio (HR) is a posterior mean, with its central 95% credible interval."
    if (comparison := fit._comparison) is not None:
        legend += f" The gain is the {comparison.name} estimate's variance over the posterior's."
    yield _paragraph(legend, "aside")
    yield _figure("Hazard ratios with 95% intervals", lambda: figures.forest(fit))
    yield _figure("The posterior density of each hazard ratio", lambda: figures.densities(fit))
    if len(fit.terms) > figures.MOST_ROWS:
        yield _paragraph(f"The plots show the first {figures.MOST_ROWS} terms.", "aside")


def _diagnostics(fit: Fit) -> Iterable[str]:
    found, summary = fit._record.diagnostics, fit.summary()
    yield _facts(
        [
            ("Verdict", "; ".join(fit._record.failures) or "Every diagnostic passed"),
            ("Acceptance", f"{found.acceptance:.1%}"),
            ("Longest stuck run", f"{found.longest_stuck_run:,} draws"),
            ("SD of the log estimate", f"{found.log_estimate_sd:.2f}"),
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
    yield _numbers(pd.DataFrame(columns))
    legend = (
        f"R-hat should be below {HIGHEST_R_HAT}. ESS is the effective sample size. Chains should overlap."
    )
    if len(fit.terms) > figures.MOST_TRACES:
        legend += f" Traces are of the {figures.MOST_TRACES} terms with the least bulk ESS."
    yield _paragraph(legend, "aside")
    yield _figure("Each chain's draws of the log hazard ratios", lambda: figures.traces(fit))


def _check(title: str, check: Check | str, reword: Reword) -> Iterable[str]:
    yield f"<h3>{title}</h3>"
    if isinstance(check, str):
        yield _paragraph(f"This check could not be made. {reword(check)}", "aside")
        return
    yield _paragraph(reword(check.verdict), "flag" if check.flagged else "")
    if check.views:
        yield _figure(f"{title}: summaries that stay near zero if all is well", lambda: figures.check(check))
    if len(table := check.table):
        shown = _numbers(table.map(_cell), named=table.index.name is not None)
        is_long = len(table) > _MOST_TESTS_UNFOLDED
        yield f"<details><summary>All {len(table):,} tests</summary>{shown}</details>" if is_long else shown


def _software(fit: Fit) -> str:
    libraries = [f"Python {platform.python_version()}", *(f"{name} {version(name)}" for name in _LIBRARIES)]
    facts = [("Fitted by", f"bayescc-jax {fit._record.version}"), ("Seed", str(fit._record.settings["seed"]))]
    label = "Reported by" if fit._findings.live is None else "Versions"
    return _facts([*facts, (label, ", ".join(libraries))])


def _attempt(make: Callable[[], Check]) -> Check | str:
    try:
        return make()
    except Exception as error:
        return _reason(error)


def _figure(description: str, draw: Callable[[], figures.Image]) -> str:
    try:
        image = draw()
    except Exception as error:
        return _paragraph(f"A plot could not be drawn ({description}). {_reason(error)}", "aside")
    return f'<img alt="{escape(description)}" width="{image.width}" src="{image.address}">'


def _reason(error: Exception) -> str:
    return str(error) if isinstance(error, DataError) else f"{type(error).__name__}: {error}"


def _paragraph(text: str, style: str = "") -> str:
    return f'<p class="{style}">{escape(text)}</p>' if style else f"<p>{escape(text)}</p>"


def _facts(facts: Iterable[tuple[str, str]]) -> str:
    rows = "\n".join(f"<tr><th>{escape(label)}</th><td>{escape(text)}</td></tr>" for label, text in facts)
    return f'<table class="facts">{rows}</table>'


def _numbers(table: pd.DataFrame, named: bool = True) -> str:
    """A table whose cells are already text. Unlike pandas, this never shortens or reformats one."""

    def row(name: str, cells: Iterable[str], tag: str) -> str:
        first = f"<th>{escape(name)}</th>" if named else ""
        return f"<tr>{first}{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"

    body = "\n".join(row(str(name), cells, "td") for name, *cells in table.itertuples(name=None))
    head = row("", table.columns, "th")
    return f'<div class="numbers"><table><thead>{head}</thead><tbody>{body}</tbody></table></div>'


def _cell(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.3g}" if isinstance(value, float) else str(value)
