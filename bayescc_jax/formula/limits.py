"""The largest requests that are accepted, all well above real use."""

from bayescc_jax.errors import DataError

MAX_ROWS = 20_000_000
MAX_TERMS = 1_000
MAX_LEVELS = 500
"""Of one factor. Strata may be as many as the rows, unless they must predict an expensive column."""
MAX_CELLS = 500_000_000
"""Rows times terms: 4 GB of float64."""
MAX_INTERACTION = 10
MAX_PERIODS = 100
MAX_GROUPS = 100
MAX_DEGREE = 10
MAX_SPLINE_COLUMNS = 50


def check_limit(count: float, limit: int, what: str, remedy: str) -> None:
    """Refuse a count that is past its limit."""
    if count > limit:
        raise DataError(f"Too many {what}: {count:,}, where the limit is {limit:,}. {remedy}")
