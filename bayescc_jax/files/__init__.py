"""The one reader: a file or a table of any library -> a DataFrame -> clean columns."""

from bayescc_jax.files.columns import clean_column
from bayescc_jax.files.labels import numeric_codes
from bayescc_jax.files.names import describe_rows, find_column
from bayescc_jax.files.tables import as_table

__all__ = ["as_table", "clean_column", "describe_rows", "find_column", "numeric_codes"]
