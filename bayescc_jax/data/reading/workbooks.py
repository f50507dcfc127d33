"""Excel workbooks."""

import io
import zipfile
from typing import Any

import pandas as pd

from bayescc_jax.data.reading.cells import is_value, shows_decimal_comma, tidy
from bayescc_jax.data.reading.extras import require
from bayescc_jax.data.reading.layout import HEAD_ROWS, find_header, finish_table, skipped_notes
from bayescc_jax.data.reading.names import SHEET_ROW, quote
from bayescc_jax.data.reading.source import add_notes
from bayescc_jax.errors import DataError

Rows = dict[int, list[Any]]


def read_workbook(content: bytes) -> pd.DataFrame:
    """The first visible sheet that holds a table of numbers or dates, indexed by the sheet's row numbers."""
    if not any(name.endswith("workbook.xml") for name in zipfile.ZipFile(io.BytesIO(content)).namelist()):
        raise DataError("It is a zip archive but not an xlsx workbook. Unpack it, or save it as xlsx or CSV.")
    book = _open(content, formulas=True)
    sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    for sheet in sheets:
        rows = _filled_rows(sheet, content)
        if _holds_data(rows):
            others = [other.title for other in sheets if other is not sheet]
            notes = [f"Sheet {sheet.title!r} was read, and not {quote(others)}."] if others else []
            return add_notes(_as_table(rows), notes)
    raise DataError("No visible sheet holds a table: a row of column names above rows with numbers or dates.")


def _open(content: bytes, *, formulas: bool) -> Any:
    openpyxl = require("openpyxl", "Excel workbooks")
    return openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=not formulas)


def _filled_rows(sheet: Any, content: bytes) -> Rows:
    """The cells of each row that is not empty, by row number."""
    sheet.reset_dimensions()  # Some programs declare a wrong size, which would cut the table short.
    rows = [
        ["=formula" if cell.data_type == "f" else cell.value for cell in row] for row in sheet.iter_rows()
    ]
    if any("=formula" in row for row in rows):
        results = _open(content, formulas=False)[sheet.title]
        results.reset_dimensions()
        for row, cells in zip(rows, results.iter_rows(), strict=True):
            for position, cell in enumerate(cells):
                # A formula that was never calculated stays text: it must not pass for a missing value.
                if cell.value is not None or cell.data_type == "str":
                    row[position] = cell.value
    return {number: row for number, row in enumerate(rows, 1) if any(map(_text, row))}


def _text(cell: Any) -> str:
    return "" if cell is None else tidy(str(cell))


def _head(rows: Rows) -> dict[int, list[str]]:
    width = max(map(len, rows.values()), default=0)
    first = list(rows.items())[:HEAD_ROWS]
    return {number: [*map(_text, row), *[""] * (width - len(row))] for number, row in first}


def _holds_data(rows: Rows) -> bool:
    """Whether most rows have a number or date beside another cell, unlike a cover sheet or a codebook."""
    head = _head(rows).values()
    data_rows = sum(any(map(is_value, row)) and sum(map(bool, row)) > 1 for row in head)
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
