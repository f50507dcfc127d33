"""The folder named by `--out`. It is checked before the fit, and nothing after the fit can lose it."""

import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from bayescc_jax.cli import console
from bayescc_jax.errors import DataError
from bayescc_jax.results.fit import Fit
from bayescc_jax.results.storage import NAME_IN_FOLDER
from bayescc_jax.runtime.atomic import replacing

TABLE, FIT, REPORT = "summary.csv", NAME_IN_FOLDER, "report.html"


@contextmanager
def reserved(
    location: str | None, names: Sequence[str], overwrite: bool, inputs: Sequence[str | None] = ()
) -> Iterator[Path | None]:
    """Make a folder in which these files can be written, and take it away again if it stays empty.

    Args:
        location: None if no folder is wanted.
        names: The files to be written.
        overwrite: Whether they may exist.
        inputs: Paths that must survive even so.
    """
    if location is None:
        yield None
        return
    if not location:
        raise DataError("--out is empty. Name a folder.")
    folder = Path(os.path.expanduser(location))
    made = [each for each in (folder, *folder.parents) if not os.path.lexists(each)]
    try:
        _check_writable(folder)
        _check_free([folder / name for name in names], overwrite, inputs)
        yield folder
    finally:
        for each in made:
            with suppress(OSError):
                each.rmdir()


def save_fit(fit: Fit, path: Path, overwrite: bool, include_data: bool) -> None:
    """Save the fit. If its place has since been taken or the disk has filled, keep it elsewhere."""
    try:
        try:
            fit.save(path, overwrite=overwrite, include_data=include_data)
        except KeyboardInterrupt:
            # Ctrl-C pressed twice to stop the sampler must not cost the draws.
            console.tell("still saving the fit; press Ctrl-C again to abandon it")
            fit.save(path, overwrite=overwrite, include_data=include_data)
    except (DataError, OSError) as error:
        rescue = Path(tempfile.mkdtemp(prefix="bayescc-")) / FIT
        fit.save(rescue, include_data=include_data)
        raise DataError(f"'{path}' could not be written, so the fit is in '{rescue}'. {error}") from error


def write_text(path: Path, text: str, encoding: str = "utf-8") -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding, errors="backslashreplace", newline="")


def _check_writable(folder: Path) -> None:
    if os.path.lexists(folder) and not os.path.isdir(folder):
        raise DataError(f"--out takes a folder, but '{folder}' is a file. Name another.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise DataError(f"Cannot write in '{folder}': {error.strerror}. Name another --out.") from error


def _check_free(paths: Sequence[Path], overwrite: bool, inputs: Sequence[str | None]) -> None:
    needed = {os.path.realpath(os.path.expanduser(each)) for each in inputs if each}
    for path in paths:
        if path.is_dir() or os.path.realpath(path) in needed:
            raise DataError(f"'{path}' is a folder or this command's input, so name another --out.")
    if not overwrite and (taken := [path.name for path in paths if os.path.lexists(path)]):
        raise DataError(
            f"'{paths[0].parent}' already holds {', '.join(taken)}. Name another --out, or add --overwrite."
        )
