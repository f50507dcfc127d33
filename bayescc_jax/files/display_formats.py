"""Dates in Stata, SPSS and SAS files, which are numbers with a display format.

pyreadstat's own conversion knows only some formats, and one impossible date fails the whole file.
"""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

_SECOND, _DAY = 1000, 86_400_000
_ORIGINS = {"Stata": "1960-01-01", "SAS": "1960-01-01", "SPSS": "1582-10-14"}
# The milliseconds in a unit of each format. Times of day, and Stata's weeks and months, stay numbers.
_UNITS = {
    "Stata": {r"%-?t?d.*": _DAY, r"%-?t[cC].*": 1},
    "SPSS": {r"([AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR)[\d.]*": _SECOND},
    "SAS": {
        r"(DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(WORD|WEEK)DAT[EX]|MONYY|YYMON|JULIAN"
        r"|(B|E|IS)8601DA|NLDATE[A-Z]*|EURDF(DD|DE|MY|WDX|WKX))[\d.]*": _DAY,
        r"(DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(B|E|IS)8601D[NTXZ]|NLDATM[A-Z]*"
        r"|EURDFDT)[\d.]*": _SECOND,
    },
}


def with_dates(table: pd.DataFrame, program: str, formats: Mapping[str, str | None]) -> pd.DataFrame:
    """The table with dates in the columns that are displayed as dates.

    Examples:
        >>> with_dates(pd.DataFrame({"exit": [366]}), "Stata", {"exit": "%tdDD/NN/CCYY"})["exit"][0]
        Timestamp('1961-01-01 00:00:00')
    """
    for name, display in formats.items():
        for pattern, unit in _UNITS[program].items():
            if name in table and re.fullmatch(pattern, display or ""):
                stored = pd.to_numeric(table[name], errors="coerce").to_numpy(float)
                elapsed = np.round(np.clip(stored, -1e15 / unit, 1e15 / unit) * unit)
                table[name] = np.datetime64(_ORIGINS[program], "ms") + elapsed.astype("timedelta64[ms]")
    return table
