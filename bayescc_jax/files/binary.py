"""Files with typed columns: Parquet, Stata, SPSS and SAS."""

import io
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from bayescc_jax.errors import DataError
from bayescc_jax.files.display_formats import with_dates
from bayescc_jax.files.extras import require
from bayescc_jax.files.labels import attach_labels, doubt_detection_limits
from bayescc_jax.files.names import OBSERVATION, check_headers
from bayescc_jax.files.source import add_notes

_TRANSPORT_RECORD = 80
_ICONV = {"mac-roman": "MACINTOSH", "shift_jis": "SHIFT_JIS", "utf-8-sig": "UTF-8"}


def read_parquet(content: bytes) -> pd.DataFrame:
    """A Parquet file. An index that pandas stored in it is a column like any other."""
    stored = require("pyarrow.parquet", "Parquet").ParquetFile(io.BytesIO(content)).read()
    check_headers(stored.column_names)
    return _numbered(stored.to_pandas(ignore_metadata=True))


def read_stata(content: bytes, encoding: str | None = None) -> pd.DataFrame:
    """A .dta file; `.a` to `.z` are missing."""
    # Value labels come last, so a file cut short would otherwise just lose them.
    if content.startswith(b"<stata_dta>") and b"</stata_dta>" not in content[-64:]:
        raise EOFError("its closing tag is missing")
    table, meta, read = _read_stat("read_dta", "Stata", content, encoding)
    return _labelled(table, meta.variable_value_labels, read)


def read_spss(content: bytes, encoding: str | None = None) -> pd.DataFrame:
    """A .sav or .zsav file; user-defined missing values are missing."""
    table, meta, read = _read_stat("read_sav", "SPSS", content, encoding)
    return _labelled(table, meta.variable_value_labels, read)


def read_spss_portable(content: bytes) -> pd.DataFrame:
    """A .por file, whose names are in capitals and have at most eight characters."""
    # The format stores no row count, so only its closing mark shows that it is whole.
    if not content.rstrip(b"\r\n\x1a\0 ").endswith(b"Z"):
        raise EOFError("its closing mark is missing")
    table, meta = require("pyreadstat", "SPSS files").read_por(
        io.BytesIO(content), disable_datetime_conversion=True
    )
    table = with_dates(table, "SPSS", meta.original_variable_types)
    return attach_labels(_numbered(table), meta.variable_value_labels)


def read_sas(content: bytes, path: Path, encoding: str | None = None) -> pd.DataFrame:
    """A .sas7bdat file, with the value labels of a format catalogue beside it; `.A` to `.Z` are missing."""
    table, meta, read = _read_stat("read_sas7bdat", "SAS", content, encoding)
    for catalogue in (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")):
        if catalogue.is_file():
            try:
                formats = (
                    require("pyreadstat", "SAS")
                    .read_sas7bcat(catalogue, encoding=_for_iconv(encoding))[1]
                    .value_labels
                )
            except Exception as error:
                raise DataError(f"Its catalogue {catalogue.name!r} is unreadable. Move it away.") from error
            labels = {name: formats[form] for name, form in meta.variable_to_label.items() if form in formats}
            return add_notes(_labelled(table, labels, read), [f"Formats were read from {catalogue.name!r}."])
    return table


def read_sas_transport(content: bytes, encoding: str | None = None) -> pd.DataFrame:
    """An .xpt file of one data set."""
    if content.count(b"HEADER RECORD*******MEMB") > 1:
        raise DataError("It holds several data sets. Export the cohort alone.")
    table, meta, _ = _read_stat("read_xport", "SAS", content, encoding)
    # The format stores no row count: a cut shows only as a part of a record, or of a row.
    start = content.index(b"HEADER RECORD*******OBS") + _TRANSPORT_RECORD
    rest = content[start + len(table) * sum(meta.variable_storage_width.values()) :]
    if len(content) % _TRANSPORT_RECORD or rest.strip(b" \0"):
        raise EOFError("it ends in the middle of a row")
    return table


def _read_stat(
    function: str, kind: str, content: bytes, encoding: str | None
) -> tuple[pd.DataFrame, Any, Callable]:
    """The table, its metadata, and a function that reads the file again with further options."""
    pyreadstat = require("pyreadstat", f"{kind} files")

    def read_with(**options: Any) -> tuple[pd.DataFrame, Any]:
        return getattr(pyreadstat, function)(io.BytesIO(content), **options)

    notes = []
    # The library sets aside memory for as many rows as the header claims, and a row takes at least a bit.
    meta = read_with(metadataonly=True, encoding="LATIN1")[1]
    if (meta.number_rows or 0) > 8 * len(content):
        raise EOFError(f"it claims {meta.number_rows:,} rows")
    read = partial(read_with, disable_datetime_conversion=True, encoding=_for_iconv(encoding))
    try:
        table, meta = read()
    except (UnicodeDecodeError, pyreadstat.ReadstatError) as error:
        if encoding:
            raise DataError(
                f"It cannot be read as {encoding} ({error}). Name another encoding=, or none."
            ) from error
        read = partial(read, encoding="WINDOWS-1252")
        table, meta = read()
        notes.append("The text is not in the encoding that the file declares, and was read as Windows-1252.")
    if meta.number_rows not in (None, len(table)):
        raise EOFError(f"it holds {len(table):,} of its {meta.number_rows:,} rows")
    table = with_dates(table, kind, meta.original_variable_types)
    return add_notes(_numbered(table), notes), meta, read


def _for_iconv(encoding: str | None) -> str | None:
    """The library passes the name on to iconv, which spells some differently from Python."""
    return encoding and _ICONV.get(
        encoding, encoding.upper().replace("ISO8859", "ISO-8859").replace("_", "-")
    )


def _labelled(table: pd.DataFrame, labels: dict[str, dict[Any, str]], read: Callable) -> pd.DataFrame:
    doubt_detection_limits(table, labels, lambda names: read(usecols=names, user_missing=True)[0])
    return attach_labels(table, labels)


def _numbered(table: pd.DataFrame) -> pd.DataFrame:
    table.index = pd.RangeIndex(1, len(table) + 1, name=OBSERVATION)
    return table
