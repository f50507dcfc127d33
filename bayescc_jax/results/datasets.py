"""A fit's draws as labelled xarray datasets, which ArviZ and the saved file share."""

from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import numpy as np

from bayescc_jax.results.record import ROBUST_LABEL, Record

if TYPE_CHECKING:
    import xarray as xr

ARVIZ_NAMES = {"log_density": "lp", "acceptance": "acceptance_rate"}
"""The statistics for which ArviZ has names of its own."""


def draw_groups(record: Record) -> dict[str, "xr.Dataset"]:
    """The groups posterior, sample_stats and log_prior, as copies.

    There is no log_likelihood: risk sets tie people together, so the partial likelihood has no factor for
    each person that `arviz.loo` could leave out.
    """
    import xarray as xr

    chains, draws, _ = record.beta.shape
    coords = {"chain": np.arange(chains), "draw": np.arange(draws)}
    attrs = {"inference_library": "bayescc-jax", "inference_library_version": record.version}
    if record.robust:
        attrs["estimate"] = ROBUST_LABEL

    def by_draw(arrays: dict[str, np.ndarray]) -> "xr.Dataset":
        return xr.Dataset({k: (("chain", "draw"), np.array(v)) for k, v in arrays.items()}, coords, attrs)

    stats = {ARVIZ_NAMES.get(name, name): values for name, values in record.stats.items()}
    failed = record.stats.get("failures", np.zeros((chains, draws))) > 0
    stats["diverging"] = failed & (record.diagnostics.divergences > 0)
    posterior = xr.Dataset(
        {"beta": (("chain", "draw", "term"), record.draws().copy())},
        coords | {"term": list(record.terms)},
        attrs,
    )
    if record.competing:
        others = record.beta.reshape(chains, draws, -1, len(record.terms))[:, :, 1:].copy()
        posterior["beta_competing"] = (("chain", "draw", "cause", "term"), others)
        posterior = posterior.assign_coords(cause=list(record.competing))
    groups = {"posterior": posterior, "sample_stats": by_draw(stats)}
    if "log_prior" in record.stats:
        groups["log_prior"] = by_draw({"beta": record.stats["log_prior"]})
    return groups


def to_arviz(record: Record) -> Any:
    """The container that the installed ArviZ works on."""
    if version("arviz").startswith("0."):
        import arviz

        groups: dict[str, Any] = draw_groups(record)
        return arviz.InferenceData(**groups)
    import xarray as xr

    return xr.DataTree.from_dict(draw_groups(record))
