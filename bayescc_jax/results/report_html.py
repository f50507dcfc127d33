"""The pieces of the HTML report. Every piece of text is escaped here."""

from collections.abc import Callable, Iterable
from html import escape

import pandas as pd

from bayescc_jax.errors import DataError
from bayescc_jax.results.report_figures import Image

HEAD = """<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<link rel="icon" href="data:,">
<title>Cox regression</title>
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


def heading(text: str, level: int = 2) -> str:
    return f"<h{level}>{escape(text)}</h{level}>"


def figure(description: str, draw: Callable[[], Image]) -> str:
    try:
        image = draw()
    except Exception as error:
        return paragraph(f"A plot could not be drawn ({description}). {reason(error)}", "aside")
    return f'<img alt="{escape(description)}" width="{image.width}" src="{image.address}">'


def reason(error: Exception) -> str:
    return str(error) if isinstance(error, DataError) else f"{type(error).__name__}: {error}"


def paragraph(text: str, style: str = "") -> str:
    return f'<p class="{style}">{escape(text)}</p>' if style else f"<p>{escape(text)}</p>"


def facts_table(facts: Iterable[tuple[str, str]]) -> str:
    rows = "\n".join(f"<tr><th>{escape(label)}</th><td>{escape(text)}</td></tr>" for label, text in facts)
    return f'<table class="facts">{rows}</table>'


def text_table(table: pd.DataFrame, named: bool = True) -> str:
    """A table whose cells are already text. Unlike pandas, this never shortens or reformats one."""

    def row(name: str, cells: Iterable[str], tag: str) -> str:
        first = f"<th>{escape(name)}</th>" if named else ""
        return f"<tr>{first}{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"

    body = "\n".join(
        row(", ".join(map(str, name)) if isinstance(name, tuple) else str(name), cells, "td")
        for name, *cells in table.itertuples(name=None)
    )
    head = row("", table.columns, "th")
    return f'<div class="numbers"><table><thead>{head}</thead><tbody>{body}</tbody></table></div>'


def number_table(table: pd.DataFrame) -> str:
    return text_table(table.map(_cell), named=table.index.names != [None])


def _cell(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.3g}" if isinstance(value, float) else str(value)
