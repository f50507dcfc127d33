"""The hazard ratio over a column's range, against one value of it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayescc_jax.errors import DataError
from bayescc_jax.results import terms
from bayescc_jax.results.distributions import level_label
from bayescc_jax.results.effects.covariates import Covariates
from bayescc_jax.results.prediction import hazard_ratios

_POINTS = 101


def dose_response(
    covariates: Covariates, column: str, values: Any, reference: Any, given: Mapping[str, Any] | None
) -> pd.DataFrame:
    """A line for each value. `attrs` has the reference, and the values at which other columns are held."""
    record, encoding = covariates.findings.record, covariates.encoding
    slot = terms.slot_of(encoding, column)
    variable, chosen = encoding.variables[slot], terms.reading(encoding, [slot])
    base = covariates.held([slot], None if reference is None else {variable.name: reference})[slot]
    doses = (
        np.union1d(covariates.span(slot, _POINTS), [base])
        if values is None
        else covariates.read(slot, values)
    )

    expressions = [each if k in chosen else None for k, each in enumerate(encoding.expressions)]
    held = covariates.held(set(terms.slots_read(filter(None, expressions))) - {slot}, given)
    design = terms.evaluated(expressions, {**held, slot: np.append(doses, base)}, len(doses) + 1)
    if not (defined := np.isfinite(design).all(axis=1)).all():
        raise DataError(
            f"The formula is not defined at {variable.name} = {np.append(doses, base)[~defined][0]:g}. "
            "Choose other values=, or another reference=."
        )
    labels = [level_label(variable, each) for each in doses] if variable.labels else doses
    differences = record.by_period(design[:-1] - design[-1], unless_constant=True)
    table = hazard_ratios(record, differences, pd.Index(labels, name=variable.name))
    spelt = {
        encoding.variables[k].name: level_label(encoding.variables[k], x)
        if encoding.variables[k].labels
        else x
        for k, x in {slot: base, **held}.items()
    }
    table.attrs.update(reference=spelt.pop(variable.name), given=spelt)
    return table
