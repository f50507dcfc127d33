"""Which display formats of Stata, SPSS and SAS mark a number as a date. pyreadstat knows only a few."""

import re
from collections.abc import Iterable

# For each program, the formats of days and those of moments. Stata's weeks and months stay numbers.
_FORMATS = {
    "Stata": (r"%-?t?d.*", r"%-?t[cC].*"),
    "SPSS": (r"(MOYR|QYR|WKYR)[\d.]*", r"(DATETIME|YMDHMS)[\d.]*"),
    "SAS": (
        r"(DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(WORD|WEEK)DAT[EX]|MONYY|YYMON|JULIAN"
        r"|(B|E|IS)8601DA|NLDATE[A-Z]*|EURDF(DD|DE|MY|WDX|WKX))[\d.]*",
        r"(DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(B|E|IS)8601D[NTXZ]|NLDATM[A-Z]*"
        r"|EURDFDT)[\d.]*",
    ),
}


def date_options(program: str, formats: Iterable[str | None]) -> dict[str, list[str]]:
    """The arguments that make pyreadstat read these formats' columns as dates.

    Examples:
        >>> date_options("Stata", ["%9.0g", "%tdDD/NN/CCYY", None])
        {'extra_date_formats': ['%tdDD/NN/CCYY'], 'extra_datetime_formats': []}
    """
    used = sorted(set(filter(None, formats)))
    days, moments = ([each for each in used if re.fullmatch(kind, each)] for kind in _FORMATS[program])
    return {"extra_date_formats": days, "extra_datetime_formats": moments}
