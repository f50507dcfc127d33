"""A fit as text and as HTML. Both are laid out from one `Page`, so they say the same."""

import html
import textwrap
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayescc_jax.results.comparison import Comparison
from bayescc_jax.results.record import ROBUST_LABEL, Record

_WIDTH, _MARGIN = 110, 13

Facts = list[tuple[str, str]]


@dataclass(frozen=True)
class Page:
    """What a printed fit says.

    Attributes:
        alarm: Why the fit cannot be trusted; None if it converged.
        design: Labelled lines for above the table.
        table: Of text, by term.
        remarks: Labelled lines for below it.
    """

    title: str
    formula: str
    alarm: str | None
    design: Facts
    table: pd.DataFrame
    remarks: Facts

    @classmethod
    def of(
        cls, record: Record, comparison: Comparison | None, robust: pd.DataFrame | None, findings: Facts
    ) -> "Page":
        """`comparison` and the summary `robust` stand beside the fit's own estimates."""
        remarks = [("Diagnostics", _diagnostics(record))]
        if comparison is not None:
            text = f"The {comparison.name} estimate's variance over ours: above 1, ours is tighter."
            remarks.append(("Gain", text))
        remarks += findings
        remarks += [("Warning", text) for text in record.warnings] + [("Note", text) for text in record.notes]
        title = f"Cox regression: {ROBUST_LABEL}" if record.robust else "Bayesian Cox regression"
        table, alarm = _table(record.summary(), comparison, robust), record.alarm if record.failures else None
        return cls(title, record.formula, alarm, _design(record), table, remarks)

    def respelt(self, respell: Callable[[str], str]) -> "Page":
        """With its remedies in other words, before any line is wrapped."""
        design, remarks = (
            [(label, respell(text)) for label, text in each] for each in (self.design, self.remarks)
        )
        return replace(self, alarm=self.alarm and respell(self.alarm), design=design, remarks=remarks)

    def text(self) -> str:
        paragraphs = [
            f"{self.title}\n{self.formula}",
            _lines(self.design),
            textwrap.fill(f"*** NOT CONVERGED *** {self.alarm}", _WIDTH) if self.alarm else "",
            _aligned(self.table),
            _lines(self.remarks),
        ]
        return "\n\n".join(filter(None, paragraphs))

    def html(self) -> str:
        alarm = (
            '<p style="border-left:4px solid #c62828;padding-left:8px"><strong>NOT CONVERGED.</strong> '
            f"{html.escape(self.alarm)}</p>"
            if self.alarm
            else ""
        )
        with pd.option_context("display.max_colwidth", None):
            table = self.table.to_html(escape=True, border=0)
        # These classes stop a notebook from reading the text between two dollar signs as mathematics.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p><strong>{html.escape(self.title)}</strong><br>'
            f"<code>{html.escape(self.formula)}</code></p>"
            f"{_html_lines(self.design)}{alarm}{table}{_html_lines(self.remarks)}</div>"
        )


def _design(record: Record) -> Facts:
    counts, settings = record.counts, record.settings

    def listed(phrases: dict[str, str]) -> list[str]:
        return [f"{counts[name]:,} {phrase}" for name, phrase in phrases.items() if counts.get(name)]

    members = "people" if "spells" in counts else "rows"
    cohort = listed({"rows": members, "spells": "rows of follow-up", "cases": "cases"})
    cohort += listed(
        {"competing": "competing events", "never_at_risk": "never at risk", "dropped": "dropped"}
    )
    if counts["strata"] > 1:
        cohort.append(f"{counts['strata']:,} strata with their own baseline hazards")
    facts = [("Cohort", ", ".join(cohort))]
    measured = [f"{counts['measured']:,} measured in full ({counts['measured'] / counts['rows']:.1%})"]
    measured[0] += "".join(f", of whom {each}" for each in listed({"below_limit": "below a limit"}))
    measured += listed({"partly_measured": "in part", "unmeasured": "unmeasured"})
    cases = "".join(f" ({each})" for each in listed({"unmeasured_cases": "of them cases"}))
    facts.append(("Measured", ", ".join(measured) + cases))
    if "subcohort" in counts:
        facts.append(
            ("Subcohort", f"{counts['subcohort']:,} {members} ({counts['subcohort'] / counts['rows']:.1%})")
        )
    named = {"Expensive": record.expensive, "Auxiliary": record.auxiliary}
    facts += [(label, ", ".join(names)) for label, names in named.items() if names]
    if record.competing:
        text = (
            f"{', '.join(record.competing)}. The hazard ratios below are for the event of interest; see "
            f"fit.summary(cause={record.competing[0]!r}). Risks are cumulative incidences, and survival is "
            "being free of every cause."
        )
        facts.append(("Competing", text))
    facts += [(name.capitalize(), text) for name, text in record.choices.items()]
    run = [
        f"{settings['chains']:,} {'chain' if settings['chains'] == 1 else 'chains'} of {settings['draws']:,}",
        f"warm-up {settings['warmup']:,}",
        *([f"thinned by {settings['thin']}"] if settings["thin"] > 1 else []),
        f"seed {settings['seed']}",
        settings["precision"],
        *([f"on {settings['device']}"] if settings.get("device") else []),
    ]
    return [*facts, ("Ties", "Breslow"), ("Draws", ", ".join(run))]


def _diagnostics(record: Record) -> str:
    found = record.diagnostics
    parts = [
        f"R-hat {found.r_hat:.3f}",
        f"bulk ESS {found.ess_bulk:,.0f}",
        f"tail ESS {found.ess_tail:,.0f} (worst terms)",
    ]
    if np.isfinite(found.acceptance):
        parts += [f"acceptance {found.acceptance:.1%}", f"longest stuck run {found.longest_stuck_run:,}"]
    if np.isfinite(found.log_estimate_sd):
        parts.append(f"SD of the log estimate {found.log_estimate_sd:.2f}")
    counted = {"divergences": found.divergences, "non-finite proposals rejected": found.nonfinite_proposals}
    parts += [f"{count:,} {name}" for name, count in counted.items() if count]
    return f"{'FAILED' if record.failures else 'Converged'}: {', '.join(parts)}"


def _table(summary: pd.DataFrame, comparison: Comparison | None, robust: pd.DataFrame | None) -> pd.DataFrame:
    columns = {
        "log HR": summary["mean"].map("{:#.3g}".format),
        "SD": summary["sd"].map("{:#.3g}".format),
        "HR (95% interval)": format_hazard_ratios(summary),
        "P(HR<=1)": summary["p_hr_le_1"].map(format_p),
        "ESS": summary["ess_bulk"].map("{:.0f}".format),
        "R-hat": summary["r_hat"].map("{:.3f}".format),
    }
    if robust is not None:
        del columns["ESS"], columns["R-hat"]  # to make room; the worst of each is among the diagnostics
        columns["Robust HR (95% interval)"] = format_hazard_ratios(robust)
    if comparison is not None:
        columns[f"{comparison.name} HR (95% CI)"] = format_hazard_ratios(comparison.table)
        columns["gain"] = [f"{gain:.2f}" for gain in comparison.gain(summary)]
    return pd.DataFrame(columns, summary.index).rename_axis(index=None)


def format_p(value: float) -> str:
    return {"0.000": "<0.001", "1.000": ">0.999"}.get(text := f"{value:.3f}", text)


def format_hazard_ratios(table: pd.DataFrame) -> list[str]:
    """Each as "1.39 (1.24, 1.55)", with more decimals where the interval is narrow."""
    texts = []
    for ratio, lower, upper in table[["hr", "hr_lower", "hr_upper"]].to_numpy().tolist():
        decimals = next((count for count in range(2, 9) if upper - lower >= 10 ** (1 - count)), 2)
        shown = [f"{x:.{decimals}f}" if 0.01 <= x < 1e4 else f"{x:.2g}" for x in (ratio, lower, upper)]
        texts.append("{} ({}, {})".format(*shown))
    return texts


def _aligned(table: pd.DataFrame) -> str:
    """Unlike pandas, this never shortens a name, whatever the display options."""
    rows = [["", *table.columns], *([term, *cells] for term, *cells in table.itertuples())]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    )


def _lines(facts: Facts) -> str:
    indent = " " * _MARGIN
    return "\n".join(
        textwrap.fill(
            text,
            _WIDTH,
            initial_indent=label.ljust(_MARGIN),
            subsequent_indent=indent,
            break_long_words=False,
            break_on_hyphens=False,
        )
        for label, text in facts
    )


def _html_lines(facts: Facts) -> str:
    cell = 'style="text-align:left;vertical-align:top"'
    rows = (
        f"<tr><th {cell}>{html.escape(label)}</th><td {cell}>{html.escape(text)}</td></tr>"
        for label, text in facts
    )
    return f"<table>{''.join(rows)}</table>"
