"""Opening a file. Its first bytes decide the format, because extensions are often wrong."""

import gzip
import io
import os
import re
import warnings
from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path

import pandas as pd

from bayescc_jax.errors import DataError, DataWarning
from bayescc_jax.files import binary
from bayescc_jax.files.decoding import codec_name
from bayescc_jax.files.delimited import read_delimited
from bayescc_jax.files.workbooks import read_workbook

Reader = Callable[..., pd.DataFrame]
MAX_BYTES = 4 * 2**30

_SAS_MAGIC = bytes(12) + bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011")
_UNSUPPORTED = {
    rb"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected Excel workbook",
    rb"BZh[1-9]1AY|\xfd7zXZ|7z\xbc\xaf|\x28\xb5\x2f\xfd|Rar!\x1a|\x1f\x8b": "an archive",
    rb"RD[ABX][23]\n|X\n\x00\x00": "an R data file",
    rb"ARROW1": "an Arrow (Feather) file",
    rb"\*\*COMPRESSED\*\*": "a SAS CPORT file",
    rb"%PDF-": "a PDF document",
    rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|html|table|\?xml)": "HTML or XML",
    rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"': "JSON",
}
_BINARY_SUFFIXES = {".xlsx", ".parquet", ".dta", ".sas7bdat", ".xpt", ".sav", ".zsav", ".por"}


def read_file(
    location: str | os.PathLike[str],
    wanted: Collection[str],
    sheet: str | int | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """The table in a local file. Every failure is a DataError that names the file."""
    name = os.fsdecode(location)
    if re.match(r"[A-Za-z][A-Za-z0-9+]+://", name):
        raise DataError(f"Only local files are read, not {name!r}. Download it and pass its path.")
    path = Path(os.path.expanduser(name))
    kind, options = "gzip", {"sheet": sheet, "encoding": None if encoding is None else codec_name(encoding)}
    try:
        content = _load(path)
        kind, read, option = _recognise(content, path, wanted)
        given = {key: value for key, value in options.items() if value is not None}
        for key in given.keys() - {option}:
            raise DataError(f"It is {kind}, to which {key}= does not apply. Leave it out.")
        with warnings.catch_warnings():
            # The libraries remark on styles and the like, which have no bearing on the values.
            warnings.simplefilter("ignore", UserWarning)
            warnings.simplefilter("always", DataWarning)
            return read(content, **given)
    except DataError as error:
        raise DataError(f"Cannot read {name!r}. {error}") from error
    except MemoryError as error:
        raise DataError(f"{name!r} is damaged, or does not fit in memory. Save fewer columns.") from error
    except Exception as error:  # Each library has its own ways to fail on a damaged file.
        raise DataError(
            f"Cannot read {name!r} as {kind}: it seems truncated or damaged ({str(error)[:200]}). "
            "Copy or export it again."
        ) from error


def _load(path: Path) -> bytes:
    try:
        if path.is_dir():
            raise DataError("It is a folder. Name a file in it.")
        with path.open("rb") as file:
            content = _read_bounded(file)
    except FileNotFoundError:
        raise DataError("There is no such file. Check the path.") from None
    except OSError as error:
        raise DataError(f"{error.strerror}.") from error
    if content.startswith(b"\x1f\x8b"):
        content = _read_bounded(gzip.GzipFile(fileobj=io.BytesIO(content)))
    if not content:
        raise DataError("The file is empty. Export it again.")
    return content


def _read_bounded(file: io.BufferedIOBase) -> bytes:
    content = io.BytesIO()
    while block := file.read(2**24):
        content.write(block)
        if content.tell() > MAX_BYTES:
            raise DataError(f"It holds more than {MAX_BYTES / 2**30:g} GiB. Save only the columns you need.")
    return content.getvalue()


def _recognise(content: bytes, path: Path, wanted: Collection[str]) -> tuple[str, Reader, str | None]:
    """The format's name, its reader, and the option that the reader takes."""
    formats: list[tuple[bytes, str, Reader, str | None]] = [
        (rb"PK\x03\x04", "an Excel workbook", partial(read_workbook, wanted=wanted), "sheet"),
        (rb"PAR1[\x00-\x08\x15]", "Parquet", binary.read_parquet, None),
        (rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01", "Stata", binary.read_stata, "encoding"),
        (rb"\$FL[23]", "SPSS", binary.read_spss, "encoding"),
        # Its signature follows a banner and a table of characters, in lines of 80.
        (rb"(?s).{400,480}SPSSPORT", "SPSS portable", binary.read_spss_portable, None),
        (rb"HEADER RECORD\*{7}LIB", "SAS transport", binary.read_sas_transport, "encoding"),
        (re.escape(_SAS_MAGIC), "SAS", partial(binary.read_sas, path=path), "encoding"),
    ]
    for magic, kind, read, option in formats:
        if re.match(magic, content):
            return kind, read, option
    for magic, kind in _UNSUPPORTED.items():
        if re.match(magic, content):
            raise DataError(f"It is {kind}. Save the table in it as CSV, xlsx or Parquet.")
    if path.suffix.lower() in _BINARY_SUFFIXES:
        raise DataError(
            f"It does not begin as a {path.suffix} file does, so it is damaged or misnamed. "
            "If it is delimited text, end its name in .csv."
        )
    return "delimited text", read_delimited, "encoding"
