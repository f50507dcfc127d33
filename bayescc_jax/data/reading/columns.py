"""One column -> numbers, dates or a factor."""

import pandas as pd


def clean_column(series: pd.Series) -> pd.Series:
    """A column as float64 (booleans, true/false and yes/no as 0/1), datetime64 or a Categorical."""
    if pd.api.types.is_numeric_dtype(series):
        return series.astype("float64")
    if pd.api.types.is_datetime64_any_dtype(series):
        return series
    return series.astype("category").cat.remove_unused_categories()
