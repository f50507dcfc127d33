"""Bytes -> text with Unix line ends."""

import codecs
import re

from bayescc_jax.errors import DataError

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "UTF-32"),
    (codecs.BOM_UTF32_BE, "UTF-32"),
    (codecs.BOM_UTF16_LE, "UTF-16"),
    (codecs.BOM_UTF16_BE, "UTF-16"),
)
# Python's "surrogateescape" stands U+DC80 to U+DCFF in for the bytes that are not UTF-8.
_WINDOWS = {
    chr(0xDC00 + byte): bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}


def codec_name(encoding: str) -> str:
    """Python's own name for the encoding that a user named."""
    try:
        b"\0\0\0\0".decode(encoding, "ignore")  # Refuses the codecs that are not for text, such as "hex".
        return codecs.lookup(encoding).name
    except (LookupError, TypeError, ValueError):
        raise DataError(
            f"There is no encoding {encoding!r}. Common ones are 'utf-8', 'cp1252' (western Europe), "
            "'cp1250' (central Europe), 'cp1251' (Cyrillic), 'gbk', 'cp932' (Japanese) and 'mac-roman'."
        ) from None


def decode(content: bytes, encoding: str | None = None) -> tuple[str, list[str]]:
    """The text of a file, and notes on any encoding other than UTF-8 that had to be detected."""
    notes = []
    if encoding:
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError as error:
            line = content[: error.start].decode(encoding, "ignore").count("\n") + 1
            raise DataError(
                f"Line {line} is not {encoding} text. Name another encoding=, or none."
            ) from error
    elif encoding := _wide_encoding(content):
        text = content.decode(encoding)
        notes.append(f"The text was read as {encoding}.")
    else:
        try:
            text = content.decode()
        except UnicodeDecodeError:
            # Code pages agree on digits and separators, so a wrong one can garble names but not numbers.
            escaped = content.decode(errors="surrogateescape")
            text = re.sub("[\udc80-\udcff]", lambda byte: _WINDOWS[byte[0]], escaped)
            notes.append(
                "The text is not UTF-8 and was read as Windows-1252; if names look garbled, give encoding=."
            )
    # DOS programs end a file with Ctrl-Z; a file converted twice has two carriage returns.
    text = text.lstrip("\ufeff").removesuffix("\x1a")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if (position := text.find("\0")) >= 0:
        line = text.count("\n", 0, position) + 1
        raise DataError(
            f"It has a zero byte on line {line}, so it is binary or damaged. The formats read are delimited "
            "text, xlsx, Parquet, Stata, SAS and SPSS."
        )
    return text, notes


def _wide_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each digit and separator.
    start = content[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 40:
        return "UTF-16-LE" if odd > even else "UTF-16-BE"
    return None
