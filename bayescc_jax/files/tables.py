"""Whatever holds the user's data -> a DataFrame with distinct text headers."""

import os
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayescc_jax.errors import DataError
from bayescc_jax.files.extras import require
from bayescc_jax.files.files import read_file
from bayescc_jax.files.names import check_headers
from bayescc_jax.files.source import reader_attrs


def as_table(
    data: Any, wanted: Collection[str] = (), *, sheet: str | int | None = None, encoding: str | None = None
) -> pd.DataFrame:
    """The user's data as a DataFrame, whose columns `clean_column` then reads one by one.

    Args:
        data: The path of a local file (delimited text, xlsx, Parquet, Stata, SAS or SPSS, gzipped or not),
            a pandas, polars or Arrow table, a mapping of arrays, a structured array or a list of mappings.
            It is never changed.
        wanted: Words that may name its columns, by which to choose among a workbook's sheets.
        sheet: The sheet of a workbook to read instead: its name, or its position counting from 0.
        encoding: That of a file's text, such as "cp1250", where it cannot be detected or is declared wrongly.

    Returns:
        A table with at least one row. `attrs["notes"]` is a tuple of sentences on what the reader decided.
        A file's index counts its lines, sheet rows or observations from 1.

    Raises:
        DataError: If the data are not a table, or a file cannot be read without guessing.

    Examples:
        >>> as_table({"time": [3.0, 5.0], "event": [1, 0]}).shape
        (2, 2)
    """
    if isinstance(data, str | os.PathLike):
        frame = read_file(data, wanted, sheet, encoding)
    elif sheet is None and encoding is None:
        frame = _as_frame(data)
    else:
        raise DataError(
            "sheet= and encoding= say how to read a file. With a table in memory, leave them out."
        )
    if isinstance(frame.columns, pd.MultiIndex):
        raise DataError("The columns have several levels of names. Give each column a single name.")
    if frame.empty:
        raise DataError(f"The data have no {'rows' if len(frame.columns) else 'columns'}.")
    headers = [str(header) for header in frame.columns]
    check_headers(headers)
    table = frame.copy(deep=False)
    if headers != list(frame.columns):
        table.columns = headers
    table.attrs = reader_attrs(frame)
    return table


def _as_frame(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping):
        return _from_columns(data)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return _from_columns({name: data[name] for name in data.dtype.names})
    if isinstance(data, list | tuple) and all(isinstance(row, Mapping) for row in data):
        return pd.DataFrame(list(data))
    if type(data).__module__.startswith("polars.") and hasattr(data, "lazy"):
        return _from_polars(data)
    if hasattr(data, "__arrow_c_stream__") and not isinstance(data, pd.Series):
        pyarrow = require("pyarrow", "an Arrow table")
        try:
            return pyarrow.table(data).to_pandas()
        except pyarrow.ArrowException as error:
            raise DataError(f"The {type(data).__name__} cannot be read as a table: {error}") from error
    raise DataError(
        f"The data must be a table with named columns, not {type(data).__name__}. Pass the path of a file, "
        "a pandas, polars or Arrow table, or a dict of arrays."
    )


def _from_polars(data: Any) -> pd.DataFrame:
    require("pyarrow", "a polars table")
    polars = require("polars", "a polars table")
    # Unlike an Enum's, the order of a polars Categorical's levels is an accident of the row order.
    return data.lazy().with_columns(polars.col(polars.Categorical).cast(polars.String)).collect().to_pandas()


def _from_columns(data: Mapping[Any, Any]) -> pd.DataFrame:
    indexes = [values.index for values in data.values() if isinstance(values, pd.Series)]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise DataError("The columns are Series with different indexes. Join them into one DataFrame first.")
    columns = {name: _as_column(name, values) for name, values in data.items()}
    lengths = {len(values): name for name, values in columns.items() if isinstance(values, pd.Series)}
    if len(lengths) > 1:
        sizes = ", ".join(f"{name!r} has {length:,}" for length, name in lengths.items())
        raise DataError(f"The columns differ in length: {sizes} values. Each needs one value for every row.")
    frame = pd.DataFrame(columns, index=pd.RangeIndex(next(iter(lengths), 1)))
    return frame.set_axis(indexes[0]) if indexes else frame


def _as_column(name: Any, values: Any) -> Any:
    """A Series with the default index, or a scalar that holds for every row."""
    if values is None or pd.api.types.is_scalar(values):
        return values
    if isinstance(values, pd.Series | pd.Index):
        return pd.Series(values.array)
    if isinstance(values, list | tuple | range | pd.api.extensions.ExtensionArray):
        return pd.Series(values)
    array = np.asanyarray(values)
    if array.ndim > 1 or not hasattr(values, "__array__"):
        raise DataError(f"{name!r} must be a one-dimensional array with one value for every row.")
    if array.ndim == 0:
        return array[()]
    # pandas handles neither JAX's small floats nor a foreign byte order.
    dtype = np.dtype(float) if "float" in array.dtype.name else array.dtype
    return pd.Series(array.astype(dtype if dtype.isnative else dtype.newbyteorder("="), copy=False))
