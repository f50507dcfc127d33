"""The spellings of a single cell: padding, missing values, numbers and dates."""

import re
import unicodedata

# Missing in any column. Other spellings are missing only among numbers or dates: "null" is also a genotype.
MISSING = frozenset(
    {"", ".", "NA", "N/A", "n/a", "#N/A", "#NA", "<NA>", "NULL", "#NULL!", "NaN", "nan", "NaT", r"\N"}
)
_MISSING_IN_ANY_CASE = frozenset(spelling.lower() for spelling in MISSING)
_SPECIAL_MISSING = re.compile(r"\.[a-z_]")  # Stata's and SAS's

# Not NFKC, which would turn 10² into 102.
_ASCII = {0x2212: ord("-"), **{code + 0xFEE0: code for code in range(0x21, 0x7F)}}
_INVISIBLE = dict.fromkeys([0x200B, 0x200E, 0x200F, 0xFEFF, *range(0xD800, 0xE000)])


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?P<group>[{thousands} '\u2019])\d{{3}}(?:(?P=group)\d{{3}})*"
    digits = rf"(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[+-]?(?:(?:{digits})(?:e[+-]?\d+)?|inf|infinity)", re.IGNORECASE | re.ASCII)


_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}

_AT_MOST = "(?:<=?|=<|[\u2264\u2266\u2a7d])"
_BELOW = re.compile(rf"{_AT_MOST} ?(.*\d.*)")
# "ND" is left out: it is as often "not done" as "not detected".
_BELOW_UNSTATED = re.compile(
    rf"(?:{_AT_MOST}|below) ?(?:l?lo[dq]|m?dl|(?:the )?(?:detection )?limit(?: of \w+)?)|b[dq]l|blo?[dq]"
    "|not detect(?:ed|able)|undetect(?:ed|able)",
    re.IGNORECASE,
)

_MONTH = (
    "jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|sep(?:t|tember)?"
    "|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?"
)
_CLOCK = r"(?:(?:[T:]|,? )(?P<clock>\d\d?:\d\d.*))?"
_DATES = [
    re.compile(pattern + _CLOCK, re.IGNORECASE | re.ASCII)
    for pattern in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        r"(?P<first>\d\d?)[-/.] ?(?P<second>\d\d?)[-/.] ?(?P<year>\d{4}|\d\d)",
        rf"(?P<day>\d\d?)\.?[-/ ]?(?P<month>{_MONTH})\.?[-/ ]?(?P<year>\d{{4}}|\d\d)",
        rf"(?P<month>{_MONTH})\.?[-/ ](?P<day>\d\d?),?[-/ ](?P<year>\d{{4}}|\d\d)",
    )
]


def tidy(cell: str) -> str:
    """Text without padding, and with one spelling of each space and accent."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell.translate(_INVISIBLE))
    return " ".join(cell.split())


def is_missing(cell: str) -> bool:
    """Whether a tidy cell among numbers or dates stands for a missing value."""
    lower = cell.lower()
    return lower in _MISSING_IN_ANY_CASE or _SPECIAL_MISSING.fullmatch(lower) is not None


def as_number(cell: str, decimal: str = ".") -> float:
    """The value of a tidy cell under this decimal mark, or NaN if it is not a number."""
    if not cell.isascii():
        cell = cell.translate(_ASCII)
    match = _NUMBERS[decimal].fullmatch(cell)
    if match is None:
        return float("nan")
    return float(cell.replace(match["group"] or " ", "").replace(",", "."))


def shows_decimal_comma(text: str, separator: str) -> bool:
    """Whether some cell of `text` can only have a decimal comma, and none can only have a decimal point."""

    def occurs(mark: str) -> bool:
        if mark not in text or (mark == separator and '"' not in text):
            return False
        edge = '"' if mark == separator else f'\n"{re.escape(separator)}'
        decimals = rf"\d+[{mark}](\d\d?|\d{{4,}})|(0|\d{{4,}})[{mark}]\d+"
        return re.search(rf"[{edge}] *-?({decimals}) *([{edge}]|\Z)", text) is not None

    return occurs(",") and not occurs(".")


def stated_limit(cell: str) -> str | None:
    """For a tidy cell that says a value is below a limit, the limit as written, or "" if it gives none.

    Examples:
        >>> [stated_limit(cell) for cell in ("<= 0,21", "<LOD", "0.21", ">5")]
        ['0,21', '', None, None]
    """
    cell = cell.translate(_ASCII)
    if _BELOW_UNSTATED.fullmatch(cell):
        return ""
    match = _BELOW.fullmatch(cell)
    is_number = match and any(pattern.fullmatch(match[1]) for pattern in _NUMBERS.values())
    return match[1] if match and is_number else None


def date_parts(cell: str) -> dict[str, str] | None:
    """The year, month, day and clock of a tidy cell; `first` and `second` where either could be the day."""
    for pattern in _DATES:
        if match := pattern.fullmatch(cell):
            return match.groupdict("")
    return None


def is_value(cell: str) -> bool:
    """Whether a cell is a number or a date, rather than a word."""
    cell = tidy(cell)
    return any(pattern.fullmatch(cell) for pattern in (*_NUMBERS.values(), *_DATES))
