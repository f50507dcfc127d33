import base64
import re
from dataclasses import replace
from html import escape
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest

import bayescc_jax as bcc
from bayescc_jax.results import report, report_figures, report_tables
from bayescc_jax.results.report import html_report
from bayescc_jax.results.report_methods import methods_paragraph

MARKER, LEVEL, AUXILIARY = "<script>&amp;", "<img src=x> $\\frac$", "</p><b>diet"
TAGS = "html meta link title style h1 h2 h3 p code div table thead tbody tr th td img details summary"


class Document(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.addresses, self.texts = set(), [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href", "srcset")]

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture(scope="module")
def fit(refit, study):
    """The expensive column keeps its name, since another would need a new compilation."""
    table = study.assign(smoker=study["smoker"].map({0: "0 never", 1: LEVEL}))
    table = table.rename(columns={"age": MARKER, "diet": AUXILIARY})
    return refit(
        table, f"Surv(time, event) ~ biomarker + `{MARKER}` + smoker", auxiliary=[AUXILIARY], seed=31
    )


@pytest.fixture(scope="module")
def html(fit):
    return html_report(fit, "<i>cohort</i>.csv")


def test_names_and_levels_stay_text(html, fit):
    document = Document(html)
    assert document.tags <= set(TAGS.split())
    assert {*fit.terms, AUXILIARY, "<i>cohort</i>.csv"} <= set(document.texts)
    assert any(LEVEL in term for term in fit.terms)


def test_the_names_of_expensive_columns_stay_text(shares_fit, monkeypatch):
    monkeypatch.setattr(report_figures, "_blank", lambda *size: 1 / 0)
    document = Document(html_report(shares_fit, "shares.csv"))
    assert document.tags <= set(TAGS.split())
    assert "alr($a_$ <b>)" in document.texts


def test_every_plot_is_drawn_and_nothing_is_loaded_from_elsewhere(html):
    addresses = Document(html).addresses
    assert all(address.startswith("data:") for address in addresses)
    assert not re.search(r"url\(|@import|https?:|could not be", html)
    assert sum(base64.b64decode(each.partition(",")[2]).startswith(b"\x89PNG") for each in addresses) == 11


def test_the_report_holds_the_fits_own_figures(html, fit, study):
    row, text = fit.summary().iloc[0], " ".join(Document(html).texts)
    for fact in (
        f"{row.hr:.2f} ({row.hr_lower:.2f}, {row.hr_upper:.2f})",
        f"had 4,000 members, of whom {study['event'].sum()} had the event",
        f"complete for {study['biomarker'].count()} members",
        f"largest R-hat was {fit.summary()['r_hat'].max():.3f}",
        "seed 31",
        f"bayescc-jax {bcc.__version__}",
        fit.check_proportional_hazards().verdict,
    ):
        assert fact in text
    assert "NOT CONVERGE" not in text


def test_a_plot_or_check_that_fails_leaves_a_note_and_the_rest(fit, monkeypatch):
    monkeypatch.setattr(report_figures, "_blank", lambda *size: 1 / 0)
    monkeypatch.setattr(bcc.Fit, "check_auxiliary", lambda fit: {}["<b>"])
    text = " ".join(Document(html_report(fit, "cohort.csv")).texts)
    assert text.count("ZeroDivisionError") == 10
    assert "This check could not be made. KeyError: '<b>'" in text
    assert methods_paragraph(fit._record) in text


def test_the_methods_of_an_unconverged_fit_say_so_and_with_no_gaps_claim_no_imputation(fit):
    counts = fit._record.counts | {"measured": 4000}
    text = methods_paragraph(replace(fit._record, failures=("a chain was stuck",), counts=counts))
    assert "DID NOT CONVERGE: a chain was stuck" in text
    assert "imputation" not in text


def test_it_begins_with_the_cohort_and_takes_up_what_the_formula_has(quick, cohort, monkeypatch):
    monkeypatch.setattr(report_tables, "figure", lambda description, draw: f"<p>{escape(description)}</p>")
    monkeypatch.setattr(report, "figure", lambda *arguments: "")
    table = cohort[:1000].rename(columns={"marker": MARKER}).replace({"M": LEVEL})
    formula = f"Surv(entry, time, event) ~ cr(`{MARKER}`, df=3) + quantiles(age, 3) + stage * sex"
    html = html_report(quick(formula, table, competing="died", draws=200), "cohort.csv")
    document = Document(html)
    assert document.tags <= set(TAGS.split())
    assert html.index("Characteristics") < html.index("Design")
    headings = {"Joint tests", "Quantile groups of age", f"Dose-response of {MARKER}", "stage, by sex"}
    assert headings | {"The competing cause died", f"stage, sex = {LEVEL}"} <= set(document.texts)
    assert "could not be" not in html
    assert "not the paper's posterior" in " ".join(document.texts[:40])


def test_a_script_that_the_font_lacks_is_left_to_the_browser():
    figure = report_figures._blank(2, 1)
    figure.suptitle("喫煙 <b>\x01")
    kind, _, content = report_figures._embedded(figure).address.partition(",")
    assert kind == "data:image/svg+xml;base64"
    assert "喫煙 <b>" in "".join(ElementTree.fromstring(base64.b64decode(content)).itertext())
