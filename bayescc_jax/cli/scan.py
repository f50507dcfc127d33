"""What `bayescc scan` reads and writes."""

from argparse import Namespace
from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import pandas as pd

from bayescc_jax.cli import console
from bayescc_jax.cli.folder import TABLE, write_text
from bayescc_jax.cli.formats import as_csv, as_json
from bayescc_jax.errors import DataError
from bayescc_jax.files import as_table
from bayescc_jax.formula.parsing import words_in
from bayescc_jax.runtime.atomic import replacing
from bayescc_jax.scanning import Scan

VOLCANO = "volcano.png"


def read_markers(options: Namespace, sheet: Any, encoding: Any) -> tuple[pd.DataFrame, list[str]]:
    """The table, which is read here so that patterns can be matched with its headers, and its markers."""
    table = as_table(options.file, words_in(options.formula), sheet=sheet, encoding=encoding)
    return table, markers_of(options.markers, options.markers_file, list(table.columns))


def deliver_scan(result: Scan, style: str, folder: Path | None) -> None:
    """The folder's table comes first, since the printed one shows only the leading markers."""
    table = result.summary()
    text = as_csv(table)
    try:
        if folder is not None:
            write_text(folder / TABLE, text + "\n", "utf-8" if text.isascii() else "utf-8-sig")
    finally:
        if style == "table":
            console.show(console.in_options(repr(result)))
        elif style == "csv":
            for note in result.notes:
                console.tell(f"note: {note}")
            console.show(text)
        else:
            facts = {"converged": result.converged, "formula": result.formula, "notes": result.notes}
            console.show(as_json(table, facts))
    if folder is not None:
        _draw(result, folder / VOLCANO)


def _draw(result: Scan, path: Path) -> None:
    path.unlink(missing_ok=True)  # An earlier scan's plot must not outlive it.
    try:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(6, 4.5), layout="constrained")
        result.plot_volcano(ax=figure.subplots())
        with replacing(path) as temporary:
            figure.savefig(temporary, format="png", dpi=200)
    except Exception as error:  # The table is already out, and stays good.
        console.tell(f"warning: The plot could not be written ({type(error).__name__}: {error}).")


def markers_of(names: Sequence[str], listing: str | None, headers: Sequence[str]) -> list[str]:
    """The names, then the lines of the listing, with each pattern replaced by the headers that match it.

    Example:
        >>> markers_of(["crp", "il*"], None, ["age", "il6", "il8", "crp"])
        ['crp', 'il6', 'il8']
    """
    if listing is not None:
        lines = Path(listing).expanduser().read_text("utf-8-sig", errors="replace").splitlines()
        names = [*names, *filter(None, map(str.strip, lines))]
    if not names:
        raise DataError("Name the columns to scan in --markers, or list them in --markers-file.")
    markers, known = [], set(headers)
    for name in names:
        if name in known or not set(name) & set("*?["):
            markers.append(name)
        elif matches := [header for header in headers if fnmatchcase(header, name)]:
            markers += matches
        else:
            raise DataError(f"No column matches the pattern {name!r}. Letter case counts.")
    return markers
