"""A fit as one netCDF file: arrays in groups that ArviZ reads, and all else as JSON. Nothing is evaluated."""

import hashlib
import json
import os
from dataclasses import asdict, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bayescc_jax.errors import DataError
from bayescc_jax.formula.encoding import Encoding
from bayescc_jax.inference.diagnostics import Diagnostics
from bayescc_jax.inference.mixing import Mixing
from bayescc_jax.results.datasets import ARVIZ_NAMES, draw_groups
from bayescc_jax.results.findings import SAVED, Findings, Unavailable
from bayescc_jax.results.imputed import personal_parameters
from bayescc_jax.results.plain import from_plain, to_plain
from bayescc_jax.results.record import Baseline, Record
from bayescc_jax.runtime.atomic import replacing

if TYPE_CHECKING:
    import xarray as xr

FORMAT, FORMAT_VERSION = "bayescc-jax fit", 2
NAME_IN_FOLDER = "fit.nc"

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_PLAIN = ("formula", "counts", "choices", "settings", "remedy", "version")
_TUPLES = ("expensive", "auxiliary", "notes", "warnings", "failures")
_GROUPS = {"parameters": "imputation", "data": "constant_data"}
_BASELINE_AXES = {
    **dict.fromkeys(("time", "stratum", "bin", "share"), ("slot",)),
    "log_increments": ("chain", "draw", "increment"),
    "centre": ("term",),
    "follow_up": ("stratum_number", "end"),
}


def save(record: Record, findings: Findings, path: str | os.PathLike, overwrite: bool, data: bool) -> None:
    """Write the file, whole or not at all."""
    import xarray as xr

    path = Path(path).expanduser()
    _check_destination(path, overwrite)
    baseline = xr.Dataset(
        {name: (axes, getattr(record.baseline, name)) for name, axes in _BASELINE_AXES.items()}
    )
    groups = draw_groups(record) | {"baseline": baseline}
    found = {name: findings.attempt(name) for name in SAVED}
    found |= {name: each for name, each in findings.found.items() if name not in _GROUPS}
    if isinstance(parameters := findings.attempt("parameters"), Unavailable):
        found["parameters"] = parameters
    elif not data and findings.live and personal_parameters(findings.live.imputations, parameters):
        found["parameters"] = Unavailable(
            "The imputation model's parameters describe individuals, so they were not saved. Fit again, and "
            "save with include_data=True."
        )
    else:
        groups[_GROUPS["parameters"]] = parameters
    if data:
        groups[_GROUPS["data"]] = findings["data"]

    text = json.dumps(
        {
            **{name: getattr(record, name) for name in _PLAIN + _TUPLES},
            "encoding": record.encoding.to_json(),
            "diagnostics": asdict(record.diagnostics),
            "means": record.means,
            "robust": record.robust,
            "mixing": record.mixing._asdict(),
            "findings": {name: to_plain(each) for name, each in found.items()},
        },
        default=lambda numbers: numbers.tolist(),
    )
    attrs = {"format": FORMAT, "format_version": FORMAT_VERSION, "record": text}
    root = xr.Dataset(attrs=attrs | {"sha256": _digest(text, groups)})
    tree = xr.DataTree.from_dict({"/": root, **groups})
    try:
        with replacing(path) as temporary:
            tree.to_netcdf(temporary, engine="h5netcdf")
            _check_destination(path, overwrite)  # Someone may have taken the name meanwhile.
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise DataError(f"Cannot write {str(path)!r}: {reason}. Choose another place.") from error


def locate(path: str | os.PathLike) -> Path:
    """The file that a user means: this one, or the saved fit in this folder."""
    path = Path(path).expanduser()
    return path / NAME_IN_FOLDER if path.is_dir() else path


def load(path: str | os.PathLike) -> tuple[Record, Findings]:
    """Read a file that `save` wrote."""
    import xarray as xr

    path = locate(path)
    name = repr(str(path))
    foreign = f"{name} is not a saved fit. Give a file written by fit.save, or by bayescc fit --out."
    damaged = f"{name} is truncated or damaged. Copy it again, or repeat the fit."
    try:
        with path.open("rb") as file:
            signature = file.read(len(_SIGNATURE))
    except OSError as error:
        raise DataError(f"Cannot read {name}: {error.strerror}. Give the path of a saved fit.") from error
    if signature != _SIGNATURE:
        raise DataError(damaged if _SIGNATURE.startswith(signature) else foreign)
    try:
        with xr.open_dataset(path, engine="h5netcdf", phony_dims="sort", decode_cf=False) as root:
            attrs = dict(root.attrs)
        if str(attrs.get("format")) != FORMAT:
            raise DataError(foreign)
        if (stored := int(attrs["format_version"])) > FORMAT_VERSION:
            raise DataError(
                f"{name} has format version {stored}, newer than the {FORMAT_VERSION} that this bayescc-jax "
                "reads. Upgrade bayescc-jax."
            )
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            groups = {str(key): group.to_dataset().load() for key, group in tree.children.items()}
        if _digest(attrs["record"], groups) != attrs["sha256"]:
            raise DataError(damaged)
        return _rebuild(json.loads(attrs["record"]), groups)
    except DataError:
        raise
    except Exception as error:  # HDF5 and its readers report damage as almost any exception
        raise DataError(damaged) from error


def _check_destination(path: Path, overwrite: bool) -> None:
    if path.is_dir():
        raise DataError(f"{str(path)!r} is a folder. Give a file's name, such as {str(path / 'fit.nc')!r}.")
    if path.exists() and not overwrite:
        raise DataError(f"{str(path)!r} already exists. Choose another name, or pass overwrite=True.")
    if not path.parent.is_dir():
        raise DataError(f"The folder {str(path.parent)!r} does not exist. Create it first.")


def _digest(text: str, groups: dict[str, "xr.Dataset"]) -> str:
    """A checksum, since HDF5 would read a damaged number without complaint."""
    digest = hashlib.sha256(text.encode())
    for name in ("posterior", "sample_stats", "log_prior", "baseline", *_GROUPS.values()):
        for key in sorted(map(str, groups.get(name, ()))):
            digest.update(np.ascontiguousarray(groups[name][key].values, "<f8").data)
    return digest.hexdigest()


def _rebuild(stored: dict[str, Any], groups: dict[str, "xr.Dataset"]) -> tuple[Record, Findings]:
    own_names = {theirs: ours for ours, theirs in ARVIZ_NAMES.items()}
    stats, draws = groups["sample_stats"].drop_vars("diverging"), groups["posterior"]
    beta = draws["beta"].values
    if "beta_competing" in draws:
        beta = np.dstack([beta, draws["beta_competing"].values.reshape(*beta.shape[:2], -1)])
    # Version 1 had no periods, and no robust estimate.
    stored.setdefault("means", [groups["baseline"]["centre"].values])
    stored.setdefault("robust", False)
    record = Record(
        **{name: stored[name] for name in _PLAIN},
        **{name: tuple(stored[name]) for name in _TUPLES},  # type: ignore[arg-type]
        encoding=Encoding.from_json(stored["encoding"]),
        beta=beta,
        means=np.array(stored["means"], float),
        robust=stored["robust"],
        stats={own_names.get(str(name), str(name)): each.values for name, each in stats.items()},
        baseline=Baseline(**{name: groups["baseline"][name].values for name in _BASELINE_AXES}),
        mixing=Mixing(**{name: np.array(each, float) for name, each in stored["mixing"].items()}),
        diagnostics=Diagnostics(*(stored["diagnostics"][field.name] for field in fields(Diagnostics))),
    )
    found: dict[str, Any] = {name: groups[group] for name, group in _GROUPS.items() if group in groups}
    found |= {name: from_plain(each) for name, each in stored["findings"].items()}
    return record, Findings(record, None, found)
