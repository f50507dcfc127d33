import jax
import numpy as np
import pytest

from bayescc_jax.cohort.measurements import Column, Measurements
from bayescc_jax.imputation.generative import Generative
from bayescc_jax.runtime.padding import round_up


@pytest.fixture(autouse=True)
def _double_precision():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def bind():
    """Bind a model to expensive and cheap columns; gives the bound model and the measurements."""

    def bind(model, expensive, nonlinear=(), columns=None, **cheap):
        values = np.column_stack(list(expensive.values())).astype(float)
        columns = columns or tuple(map(Column, expensive))
        measurements = Measurements(columns, values, np.empty((len(values), 0)), (), cheap)
        return Generative(model).bind(measurements, frozenset(nonlinear), round_up), measurements

    return bind
