"""What a fit says of the expensive columns, under the user's own names: parameters and completed tables."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from bayescc_jax.cohort.measurements import Measurements
from bayescc_jax.formula.compositions import Composition, ratio_name
from bayescc_jax.inference.imputations import Imputations
from bayescc_jax.study.study import Study

if TYPE_CHECKING:
    import xarray as xr


def parameter_dataset(imputations: Imputations) -> "xr.Dataset":
    """Draws of the imputation model's parameters. Those of a numpyro model have numbered axes."""
    import xarray as xr

    draws, labelled = imputations.named(), imputations.axes()
    variables = {}
    for name, values in draws.items():
        chains, kept, *shape = values.shape
        axes = labelled.get(name) or {f"{name}_dim_{k}": list(range(size)) for k, size in enumerate(shape)}
        axes = {"chain": list(range(chains)), "draw": [imputations.stride * k for k in range(kept)]} | axes
        coords = [(_storable(axis), labels) for axis, labels in axes.items()]
        variables[_storable(name, reserved=("chain", "draw"))] = xr.DataArray(values, coords)
    return xr.Dataset(variables)


def personal_parameters(imputations: Imputations, parameters: "xr.Dataset") -> list[Any]:
    """The parameters that describe individuals: one for each row, or a mean of very few."""
    shapes = [values.shape[2:] for values in parameters.values()]
    return list(parameters) if imputations.describes_individuals(shapes) else []


def completed_table(study: Study, values: Float[np.ndarray, "people columns"]) -> pd.DataFrame:
    """A copy of the user's table in which every row has its person's values of the expensive columns."""
    measurements, table = study.cohort.measurements, study.given_table.copy()
    filled = dict(zip(_names(measurements), values[study.person_of_row].T, strict=True))
    for composition in study.encoding.compositions:
        if (names := list(map(ratio_name, composition.parts)))[0] in filled:
            gaps = np.isnan(study.table[names[0]].to_numpy(float))
            shares = _shares(composition, np.column_stack([filled.pop(name) for name in names]))
            for part, share in zip(composition.parts, shares.T, strict=True):
                # Beside unrounded imputations, another analysis would choose another replacement for zeros.
                measured = study.table[part].to_numpy(float, na_value=np.nan)
                table[part] = np.where(gaps, share, np.where(measured == 0, composition.zero, measured))
    for column, measured in zip(
        measurements.columns, measurements.values[study.person_of_row].T, strict=True
    ):
        if column.name not in filled:
            continue
        # A value may be written on only one of a person's rows, and one below a limit as the limit.
        is_written = ~np.isnan(measured) & (column.name in table and table[column.name].notna().to_numpy())
        if is_written.all():
            continue
        new, written = filled[column.name], np.flatnonzero(is_written)
        if column.levels is not None and np.isin(new, new[written]).all():
            # Each gap copies a cell that has its level, and so keeps the column's spelling and type.
            levels, donors = np.unique(new[written], return_index=True)
            source = np.where(is_written, np.arange(len(new)), written[donors][np.searchsorted(levels, new)])
            table[column.name] = table[column.name].array.take(source)
        else:
            table[column.name] = new
    return table


def _shares(composition: Composition, ratios: Float[np.ndarray, "rows parts"]) -> np.ndarray:
    odds = np.exp(ratios * composition.scales)
    return composition.total * odds / (1 + odds.sum(axis=1, keepdims=True))


def _names(measurements: Measurements) -> list[str]:
    return [column.name for column in measurements.columns]


def _storable(name: str, reserved: tuple[str, ...] = ()) -> str:
    """NetCDF reads a slash as a path, and a variable cannot take the name of an axis."""
    return name.replace("/", "|") + "_" * (name in reserved)
