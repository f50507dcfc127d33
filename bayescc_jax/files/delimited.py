"""CSV and its relatives.

Two passes: the `csv` module finds each row's line and length, which pandas does not report, and pandas then
converts the rows that hold data.
"""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayescc_jax.errors import DataError
from bayescc_jax.files.cells import MISSING, is_value, shows_decimal_comma
from bayescc_jax.files.decoding import decode
from bayescc_jax.files.layout import HEAD_ROWS, find_header, finish_table, is_blank, skipped_notes
from bayescc_jax.files.names import LINE, describe_rows
from bayescc_jax.files.source import add_notes

# In order of preference: a comma may also be a decimal mark.
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "vertical bars", ",": "commas"}
_R_ROW_NAME = re.compile(r'"\d+"')
# Before 3.1, pandas gets the last digit of a float wrong unless asked not to.
_EXACT = {"float_precision": "round_trip"} if pd.__version__.startswith(("2.", "3.0.")) else {}


class _Dialect(NamedTuple):
    delimiter: str
    quoting: Any = csv.QUOTE_MINIMAL
    skipinitialspace: bool = True


class _Row(NamedTuple):
    first_line: int
    last_line: int
    cells: list[str]


class _QuoteError(DataError):
    """Quotation marks do not pair up into cells."""


def read_delimited(content: bytes, encoding: str | None = None) -> pd.DataFrame:
    """A table indexed by line number. Columns of plain numbers are numeric, and the rest stay text."""
    text, notes = decode(content, encoding)
    lines = text.split("\n")
    if declared := re.fullmatch(r'"?sep=([^\w"])"?\W*', lines[0], re.IGNORECASE):
        separator, lines[0] = declared[1], ""
    else:
        separator = _find_separator(lines)
    if separator != ",":
        notes.append(f"Columns are separated by {_SEPARATORS.get(separator, repr(separator))}.")
    if separator == " ":
        lines = [line.strip() for line in lines]
    elif '" ' in text:
        padding = re.compile(f'" +(?={re.escape(separator)}|$)')
        lines = [padding.sub('"', line) for line in lines]
    decimal_comma = shows_decimal_comma(text, separator)
    if decimal_comma:
        notes.append("Numbers have decimal commas.")
    try:
        table = _read(lines, _Dialect(separator), decimal_comma)
    except _QuoteError:
        # Databases write tab-separated text without quoting, so a quotation mark there is just a character.
        if separator != "\t" or text.lstrip().startswith('"'):
            raise
        table = _read(lines, _Dialect(separator, csv.QUOTE_NONE), decimal_comma)
        notes.append("Quotation marks do not pair up, and were read as text.")
    table.attrs["decimal_comma"] = decimal_comma
    return add_notes(table, notes)


def _find_separator(lines: list[str]) -> str:
    """One that cuts the first lines evenly, or else into the most cells that are free of the others."""
    head = [line[:50_000] for line in itertools.islice(filter(str.strip, lines), HEAD_ROWS)]

    def split(separator: str) -> list[list[str]]:
        return [
            next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True)) for line in head
        ]

    def score(separator: str) -> int:
        rows = [row for row in split(separator) if len(row) > 1]
        whole = sum(_SEPARATORS.keys().isdisjoint(cell) or is_value(cell) for row in rows for cell in row)
        return whole + max(Counter(map(len, rows)).values(), default=0)

    candidates = [mark for mark in _SEPARATORS if any(mark in line for line in head)]
    for mark in candidates:
        if (widths := set(map(len, split(mark)))) != {1} and len(widths) == 1:
            return mark
    scores = {mark: score(mark) for mark in candidates}
    if any(scores.values()):
        return max(scores, key=scores.__getitem__)
    return " " if len(head) > 1 and all(len(row) > 1 for row in split(" ")) else ","


def _rows(lines: list[str], dialect: _Dialect) -> Iterator[_Row]:
    """The rows that are not empty. A quoted cell may run over several lines."""
    reader = csv.reader(lines, strict=True, **dialect._asdict())
    line = 1
    try:
        for cells in reader:
            if any(map(str.strip, cells)):
                yield _Row(line, reader.line_num, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise _unpaired_quote(line) from error


def _unpaired_quote(line: int) -> DataError:
    return _QuoteError(
        f"A quotation mark on line {line} does not close at the end of its cell. Close or remove it, and "
        "check that the file is complete."
    )


def _read(lines: list[str], dialect: _Dialect, decimal_comma: bool) -> pd.DataFrame:
    rows = _rows(lines, dialect)
    head = {row.first_line: row for row in itertools.islice(rows, HEAD_ROWS)}
    if not head:
        raise DataError("The file is empty. Export it again.")
    header = head[find_header({line: row.cells for line, row in head.items()})]
    starts, widths, kept, ends_filled = [], [], [], False
    for first, last, cells in itertools.chain(head.values(), rows):
        if first <= header.first_line:
            continue
        own = lines[first - 1 : last]
        # Two stray quotation marks would fold whole rows into one cell.
        if last > first and all(line.count(dialect.delimiter) >= len(header.cells) - 1 > 1 for line in own):
            raise _unpaired_quote(first)
        starts.append(first)
        widths.append(len(cells))
        kept.extend(own)
        ends_filled = ends_filled or bool(cells[-1].strip())
    if not starts:
        raise DataError("It has a header but no rows of data. Export it again.")
    index = pd.Index(starts, name=LINE)
    # R's write.table gives its row names, which are quoted numbers, no header.
    is_one_short = set(widths) == {len(header.cells) + 1} and ends_filled
    if is_one_short and all(_R_ROW_NAME.match(lines[line - 1]) for line in starts):
        header = header._replace(cells=["", *header.cells])
    width = max(len(header.cells), *widths)
    if width > 2 * min(widths) + 64:  # Padding every row to a runaway length could exhaust the memory.
        raise _ragged(index, np.array(widths), len(header.cells))
    body = _convert("\n".join(kept).encode(), width, dialect, decimal_comma).set_axis(index)
    _check_widths(body, np.array(widths), header.cells)
    table = finish_table(body, header.cells + [""] * (width - len(header.cells)))
    continued = len(kept) - len(starts) + header.last_line - header.first_line
    return add_notes(table, skipped_notes(min(head), header.first_line, index, continued))


def _convert(body: bytes, width: int, dialect: _Dialect, decimal_comma: bool) -> pd.DataFrame:
    def parse(**options: Any) -> pd.DataFrame:
        # A header of our own fixes the width, whatever the first row's.
        header = dialect.delimiter.join(map(str, range(width))).encode() + b"\n"
        table = pd.read_csv(
            io.BytesIO(header + body),
            index_col=False,
            keep_default_na=False,
            skip_blank_lines=False,
            low_memory=False,
            **dialect._asdict(),
            **options,
        )
        return table.rename(columns=int)

    decimal = "," if decimal_comma and dialect.delimiter != "," else "."
    table = parse(na_values=sorted(MISSING), decimal=decimal, **_EXACT)
    # Only numbers are settled here. `clean_column` must see other columns as they were written.
    is_settled = {"i", "u"} if decimal_comma and decimal == "." else {"i", "u", "f"}
    text = [position for position, dtype in enumerate(table.dtypes) if dtype.kind not in is_settled]
    if text:
        table[text] = parse(usecols=text, dtype=object, na_filter=False)
    return table


def _check_widths(body: pd.DataFrame, widths: np.ndarray, header: list[str]) -> None:
    """Rows may differ from the header only by empty cells at the end, where these cannot hide a shift."""
    if (widths == len(header)).all():
        return
    named = max(position for position, name in enumerate(header, 1) if name.strip())
    nothing_beyond = all(is_blank(body[position]).all() for position in body.columns[named:])
    # Were the last named column ever empty, a row pushed one cell to the right would look the same.
    unshifted = widths.min() == widths.max() or not is_blank(body[named - 1]).any()
    if not (widths.min() >= named and nothing_beyond and unshifted):
        raise _ragged(body.index, widths, len(header))


def _ragged(index: pd.Index, widths: np.ndarray, expected: int) -> DataError:
    counts = np.bincount(widths, minlength=expected + 1)
    # If most rows end in spare separators, the rows to look at are the others.
    is_spare = counts[expected] < counts.max() < len(widths) and counts.argmax() > expected
    usual = counts.argmax() if is_spare else expected
    odd = widths != usual
    remedy = (
        "Give every column a name (from R, write with row.names = FALSE), and put decimal commas in quotes."
        if odd.all()
        else "Look for a separator inside a cell that is not quoted, a footnote, or a file cut short."
    )
    standard = "most rows have" if is_spare else "the header has"
    return DataError(
        f"The rows are ragged: {standard} {usual} fields, but line {index[odd][0]} has "
        f"{widths[odd][0]} (see {describe_rows(index, odd)}). {remedy}"
    )
