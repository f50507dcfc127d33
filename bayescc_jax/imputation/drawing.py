"""Values from an imputation model for any people, on the host and in the user's units."""

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from bayescc_jax.cohort.measurements import Measurements
from bayescc_jax.imputation.base import ImputationModel
from bayescc_jax.runtime import tracing
from bayescc_jax.runtime.padding import pad

CHUNK = 4096
"""Values are always drawn this many at a time, so that the draw compiles once."""


def imputed_values(
    model: ImputationModel,
    parameters: PyTree,
    measurements: Measurements,
    people: Int[np.ndarray, " chosen"],
    noise: Float[np.ndarray, "size chosen"],
) -> tuple[Float[np.ndarray, "columns chosen"], Float[np.ndarray, " chosen"]]:
    """Values for people who may repeat, blind to their outcome, and the log weights of `impute`."""
    parts = []
    with jax.enable_x64(True), tracing.lock:
        for first in range(0, people.size, CHUNK):
            rows = model.select(measurements, pad(people[first : first + CHUNK], CHUNK, people[first]))
            parts.append(_impute(model, parameters, rows, pad(noise[:, first : first + CHUNK], CHUNK)))
    values, log_weight = (np.concatenate(x, axis=-1)[..., : people.size] for x in zip(*parts, strict=True))
    return np.array([model.scale(column).to_user(each) for column, each in enumerate(values)]), log_weight


@jax.jit
@tracing.full_precision
def _impute(model: ImputationModel, parameters: PyTree, rows: PyTree, noise: Array) -> tuple[Array, Array]:
    return model.impute(parameters, rows, noise)
