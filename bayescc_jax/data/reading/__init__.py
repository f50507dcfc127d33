"""The one reader: a file or a table of any library -> a DataFrame -> clean columns."""

from bayescc_jax.data.reading.columns import clean_column
from bayescc_jax.data.reading.labels import numeric_codes
from bayescc_jax.data.reading.names import describe_rows, find_column
from bayescc_jax.data.reading.tables import as_table

__all__ = ["as_table", "clean_column", "describe_rows", "find_column", "numeric_codes"]
