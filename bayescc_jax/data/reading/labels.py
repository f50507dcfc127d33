"""Value labels."""

import pandas as pd


def numeric_codes(table: pd.DataFrame, name: str) -> pd.Series | None:
    """The float64 codes behind a column with value labels (Stata, SPSS), or None if it has none.

    `clean_column` turns a fully labelled column into a factor. An event, and a comparison with a number
    such as `status == 2`, need these codes instead.
    """
    return table[name].astype("float64") if name in table.attrs.get("value_labels", {}) else None
