"""A scan's checkpoint: a line of JSON for each finished marker, after one that identifies the scan."""

import hashlib
import json
import os
import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from bayescc_jax.errors import DataError, DataWarning
from bayescc_jax.runtime.atomic import replacing

_KIND, _FORMAT = "bayescc-jax scan", 1


def fingerprint(table: Mapping[str, pd.Series], *words: Any) -> str:
    """Changes with any cell, any column's name, or any of the words."""
    digest = hashlib.sha256(repr((list(table), words)).encode())
    for column in table.values():
        is_numeric = column.dtype.kind in "biuf"
        values = column.to_numpy(float, na_value=float("nan")) if is_numeric else column.astype(str)
        digest.update(
            (values if is_numeric else pd.util.hash_pandas_object(values, index=False).to_numpy()).tobytes()
        )
    return digest.hexdigest()[:32]


class Journal:
    """Lines are only ever added, so a kill can spoil no more than the last."""

    def __init__(self, path: str | os.PathLike, identity: dict[str, str]) -> None:
        self._path, self._has_failed = Path(path).expanduser(), False
        self._done: dict[tuple[str, str], list[dict[str, Any]]] = {}
        heading = {"kind": _KIND, "format": _FORMAT, "identity": identity}
        try:
            if self._path.exists() and self._path.stat().st_size:
                self._read(heading)
            else:
                with replacing(self._path) as temporary:
                    temporary.write_text(json.dumps(heading))
        except OSError as error:
            raise DataError(
                f"The checkpoint '{path}' cannot be used: {error.strerror}. Name another file."
            ) from error

    def get(self, name: str, values: str) -> list[dict[str, Any]] | None:
        """A marker's lines of the summary, if it was finished with values of this fingerprint."""
        return self._done.get((name, values))

    def add(self, name: str, values: str, rows: list[dict[str, Any]]) -> None:
        try:
            with self._path.open("a", encoding="ascii") as file:
                # The line break comes first, to close a line that a kill or a full disk cut short.
                file.write("\n" + json.dumps({"marker": name, "values": values, "rows": rows}))
        except OSError as error:
            if not self._has_failed:
                text = f"The checkpoint '{self._path}' could not be written ({error.strerror})."
                warnings.warn(text, DataWarning, stacklevel=3)
            self._has_failed = True

    def _read(self, heading: dict[str, Any]) -> None:
        with self._path.open(encoding="ascii", errors="replace") as file:
            found = None
            with suppress(ValueError):
                found = json.loads(file.readline(100_000))
            if not isinstance(found, dict) or found.get("kind") != _KIND:
                raise DataError(f"'{self._path}' exists and is not a scan's checkpoint. Name another file.")
            if found != heading:
                raise DataError(
                    f"The checkpoint '{self._path}' belongs to a scan with another cohort, formula or "
                    "settings, or from another version. Name another file, or delete it to start again."
                )
            for line in file:
                with suppress(ValueError, KeyError, TypeError):
                    entry = json.loads(line)
                    self._done[entry["marker"], entry["values"]] = entry["rows"]
