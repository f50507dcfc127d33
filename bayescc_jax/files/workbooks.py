"""Excel workbooks."""

import io
import warnings
import zipfile
from collections.abc import Collection
from itertools import islice
from numbers import Integral
from typing import Any

import pandas as pd

from bayescc_jax.errors import DataError, DataWarning
from bayescc_jax.files.cells import is_value, shows_decimal_comma, tidy
from bayescc_jax.files.extras import require
from bayescc_jax.files.layout import HEAD_ROWS, find_header, finish_table, skipped_notes
from bayescc_jax.files.names import SHEET_ROW, fold, quote
from bayescc_jax.files.source import add_notes

Rows = dict[int, list[Any]]
Head = dict[int, list[str]]


def read_workbook(content: bytes, wanted: Collection[str], sheet: str | int | None = None) -> pd.DataFrame:
    """That sheet, or else the first visible table of those with the most wanted columns, by row number."""
    if not any(name.endswith("workbook.xml") for name in zipfile.ZipFile(io.BytesIO(content)).namelist()):
        raise DataError("It is a zip archive but not an xlsx workbook. Unpack it, or save it as xlsx or CSV.")
    book = _open(content, formulas=True)
    if sheet is not None:
        title = _find_sheet([each.title for each in book.worksheets], sheet)
        if len(rows := _filled_rows(book[title], content)) < 2:
            raise DataError(f"Sheet {title!r} holds no table. Name another in sheet=.")
        return add_notes(_as_table(rows), [f"Sheet {title!r} was read."])
    visible = [each for each in book.worksheets if each.sheet_state == "visible"]
    heads = {each.title: _head(_filled_rows(each, content, HEAD_ROWS)) for each in visible}
    scores = {title: _count_wanted(head, wanted) for title, head in heads.items() if _holds_data(head)}
    if not scores:
        raise DataError(
            "No visible sheet holds a table: a row of column names above rows with numbers or dates."
        )
    title, *rivals = (title for title, score in scores.items() if score == max(scores.values()))
    if rivals and scores[title]:
        warnings.warn(
            f"Sheet {title!r} was read, but the same columns are in {quote(rivals)}. To use another sheet, "
            "name it in sheet=.",
            DataWarning,
            stacklevel=2,
        )
    others = [other for other in heads if other != title]
    notes = [f"Sheet {title!r} was read, and not {quote(others)}."] if others else []
    return add_notes(_as_table(_filled_rows(book[title], content)), notes)


def _find_sheet(titles: list[str], sheet: str | int) -> str:
    """A position may be text, as it is on the command line, if no sheet has that name."""
    if isinstance(sheet, Integral) and not isinstance(sheet, bool) and 0 <= sheet < len(titles):
        return titles[sheet]
    name = str(sheet)
    matches = [name] if name in titles else [title for title in titles if fold(title) == fold(name)]
    if len(matches) == 1:
        return matches[0]
    if name.isdecimal() and int(name) < len(titles):
        return titles[int(name)]
    raise DataError(
        f"It has no sheet {sheet!r}. Its sheets are {quote(titles, 20)}: give one's name, or its position "
        "counting from 0."
    )


def _count_wanted(head: Head, wanted: Collection[str]) -> int:
    return max(len(set(map(fold, row)).intersection(map(fold, wanted))) for row in head.values())


def _open(content: bytes, *, formulas: bool) -> Any:
    openpyxl = require("openpyxl", "Excel workbooks")
    return openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=not formulas)


def _filled_rows(sheet: Any, content: bytes, most: int | None = None) -> Rows:
    """The cells of each row that is not empty, or of the first `most`, by row number."""
    sheet.reset_dimensions()  # Some programs declare a wrong size, which would cut the table short.
    written = (
        ["=formula" if cell.data_type == "f" else cell.value for cell in row] for row in sheet.iter_rows()
    )
    rows = dict(
        islice(((number, row) for number, row in enumerate(written, 1) if any(map(_text, row))), most)
    )
    if any("=formula" in row for row in rows.values()):
        results = _open(content, formulas=False)[sheet.title]
        results.reset_dimensions()
        for number, cells in enumerate(islice(results.iter_rows(), max(rows)), 1):
            for position, cell in enumerate(cells if number in rows else ()):
                # A formula that was never calculated stays text: it must not pass for a missing value.
                if cell.value is not None or cell.data_type == "str":
                    rows[number][position] = cell.value
    return {number: row for number, row in rows.items() if any(map(_text, row))}


def _text(cell: Any) -> str:
    return "" if cell is None else tidy(str(cell))


def _head(rows: Rows) -> Head:
    width = max(map(len, rows.values()), default=0)
    first = list(rows.items())[:HEAD_ROWS]
    return {number: [*map(_text, row), *[""] * (width - len(row))] for number, row in first}


def _holds_data(head: Head) -> bool:
    """Whether most rows have a number or date beside another cell, unlike a cover sheet or a codebook."""
    data_rows = sum(any(map(is_value, row)) and sum(map(bool, row)) > 1 for row in head.values())
    return data_rows > 0 and 2 * data_rows >= len(head)


def _as_table(rows: Rows) -> pd.DataFrame:
    head = _head(rows)
    header = find_header(head)
    body = {number: row for number, row in rows.items() if number > header}
    index = pd.Index(list(body), name=SHEET_ROW)
    table = pd.DataFrame(list(body.values()), index=index, dtype=object)
    table = finish_table(table.reindex(columns=range(len(head[header]))), head[header])
    text = "\n".join(cell for row in body.values() for cell in row if isinstance(cell, str))
    table.attrs["decimal_comma"] = shows_decimal_comma(f"\n{text}", "\n")
    return add_notes(table, skipped_notes(min(head), header, index))
