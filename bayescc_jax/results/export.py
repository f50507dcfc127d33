"""Any table as CSV, Markdown or LaTeX. Names and levels come from the user's file, and stay mere text."""

import os
import re
from collections.abc import Callable
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from bayescc_jax.errors import DataError
from bayescc_jax.runtime.atomic import replacing

_ENDINGS = {".csv": "csv", ".md": "markdown", ".tex": "latex"}
_IN_LATEX = {
    **{each: f"\\{each}" for each in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "\N{LESS-THAN OR EQUAL TO}": r"$\leq$",
    # At the start of a row, these would be read as options of the line break before it.
    "[": "{[}",
    "*": "{*}",
}


class _Cells(NamedTuple):
    """A table's heading and rows, with whether each column holds numbers."""

    rows: list[list[Any]]
    is_numeric: list[bool]

    def written(self, number: Callable[[float], str], text: Callable[[str], str]) -> list[list[str]]:
        def one(cell: Any) -> str:
            if isinstance(cell, bool | np.bool_ | Integral):
                return str(cell)
            if pd.api.types.is_scalar(cell) and pd.isna(cell):
                return ""
            return number(float(cell)) if isinstance(cell, Real) else text(str(cell))

        return [list(map(one, row)) for row in self.rows]


def export_table(
    table: pd.DataFrame,
    path: str | os.PathLike | None = None,
    *,
    format: Literal["csv", "markdown", "latex"] | None = None,
    overwrite: bool = False,
) -> str:
    """A table as text for a spreadsheet or a manuscript, and in a file if a path is given.

    CSV keeps every digit; the others keep three. Text is escaped, so that a name such as `=cmd()` or `a_b|c`
    is shown as it is spelt and never run.

    Args:
        table: Any DataFrame, such as `fit.summary()` or a check's `table`.
        path: A file to write, ending in `.csv`, `.md` or `.tex` unless `format` is given.
        format: By default it follows the path's ending, and without a path it is `"csv"`.
        overwrite: Whether to replace a file that exists.

    Raises:
        DataError: If the format is unknown, or the file exists or cannot be written.

    Example:
        >>> table = pd.DataFrame({"hr": [1.23456]}, pd.Index(["crp|high"], name="term"))
        >>> print(export_table(table, format="markdown"), end="")
        | term | hr |
        | :-- | --: |
        | crp\\|high | 1.23 |
    """
    if not isinstance(table, pd.DataFrame):
        raise DataError(f"export_table takes a DataFrame, such as fit.summary(); got {type(table).__name__}.")
    file = None if path is None else Path(path).expanduser()
    chosen = format or ("csv" if file is None else _ENDINGS.get(file.suffix.lower()))
    if chosen not in _WRITERS:
        raise DataError("Give format='csv', 'markdown' or 'latex', or a path that ends in .csv, .md or .tex.")
    text = "".join(f"{line}\n" for line in _WRITERS[chosen](_cells(table)))
    if file is not None:
        if file.exists() and not overwrite:
            raise DataError(f"{str(file)!r} already exists. Choose another name, or pass overwrite=True.")
        encoding = "utf-8-sig" if chosen == "csv" and not text.isascii() else "utf-8"  # Excel needs the mark.
        try:
            with replacing(file) as temporary:
                temporary.write_text(text, encoding, errors="backslashreplace", newline="")
        except OSError as error:
            raise DataError(f"Cannot write {str(file)!r}: {error.strerror}. Choose another place.") from error
    return text


def _cells(table: pd.DataFrame) -> _Cells:
    """The index comes first, unless it only numbers the rows."""
    index = table.index
    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    if index.names == [None] and index.dtype.kind in "iu":
        levels = []
    columns = [*levels, *(column for _, column in table.items())]
    heading = ["" if each.name is None else str(each.name) for each in columns]
    rows = [heading, *map(list, zip(*columns, strict=True))]
    return _Cells(rows, [each.dtype.kind in "iuf" for each in columns])


def _csv(cells: _Cells) -> list[str]:
    def text(cell: str) -> str:
        # A spreadsheet would run these as formulas; an apostrophe makes them text.
        if cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r")):
            cell = f"'{cell}"
        # In many countries it splits cells at semicolons.
        return '"{}"'.format(cell.replace('"', '""')) if re.search(r'[,;"\t\r\n]', cell) else cell

    return list(map(",".join, cells.written(repr, text)))


def _markdown(cells: _Cells) -> list[str]:
    def text(cell: str) -> str:
        marked = re.sub(r"[\\`*_\[\]|~$]", r"\\\g<0>", _on_one_line(cell))
        return marked.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")

    heading, *rows = cells.written(_rounded, text)
    rule = ["--:" if is_numeric else ":--" for is_numeric in cells.is_numeric]
    return [f"| {' | '.join(row)} |" for row in (heading, rule, *rows)]


def _latex(cells: _Cells) -> list[str]:
    def number(value: float) -> str:
        text = re.sub(r"e\+?(-?)0*(\d+)", r"\\times10^{\1\2}", _rounded(value))
        return "$" + text.replace("inf", r"\infty") + "$"

    written = cells.written(number, lambda cell: _on_one_line(cell).translate(str.maketrans(_IN_LATEX)))
    heading, *rows = (" & ".join(row) + r" \\" for row in written)
    layout = "".join("r" if is_numeric else "l" for is_numeric in cells.is_numeric)
    return [
        rf"\begin{{tabular}}{{{layout}}}",
        r"\hline",
        heading,
        r"\hline",
        *rows,
        r"\hline",
        r"\end{tabular}",
    ]


def _rounded(value: float) -> str:
    return f"{value:.0f}" if 99.95 <= abs(value) < 1e9 else f"{value:#.3g}"


def _on_one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+", " ", text)


_WRITERS: dict[str | None, Callable[[_Cells], list[str]]] = {
    "csv": _csv,
    "markdown": _markdown,
    "latex": _latex,
}
