"""A fit's draws as labelled xarray datasets, which ArviZ and the saved file share."""

from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import numpy as np

from bayescc_jax.results.record import Record

if TYPE_CHECKING:
    import xarray as xr

ARVIZ_NAMES = {"log_density": "lp", "acceptance": "acceptance_rate"}
"""The statistics for which ArviZ has names of its own."""


def draw_groups(record: Record) -> dict[str, "xr.Dataset"]:
    """The posterior and sample_stats groups, as copies."""
    import xarray as xr

    chains, draws, _ = record.beta.shape
    coords = {"chain": np.arange(chains), "draw": np.arange(draws)}
    attrs = {"inference_library": "bayescc-jax", "inference_library_version": record.version}
    stats = {ARVIZ_NAMES.get(name, name): np.array(values) for name, values in record.stats.items()}
    stats["diverging"] = (record.stats["failures"] > 0) & (record.diagnostics.divergences > 0)
    beta = (("chain", "draw", "term"), record.beta.copy())
    return {
        "posterior": xr.Dataset({"beta": beta}, coords | {"term": list(record.encoding.terms)}, attrs),
        "sample_stats": xr.Dataset({k: (("chain", "draw"), v) for k, v in stats.items()}, coords, attrs),
    }


def to_arviz(record: Record) -> Any:
    """The container that the installed ArviZ works on."""
    if version("arviz").startswith("0."):
        import arviz

        groups: dict[str, Any] = draw_groups(record)
        return arviz.InferenceData(**groups)
    import xarray as xr

    return xr.DataTree.from_dict(draw_groups(record))
