import jax
import numpy as np
import pytest

from bayescc_jax.cohort.expression import Apply, Expensive
from bayescc_jax.cohort.measurements import Column, Measurements
from bayescc_jax.imputation.generative import Generative
from bayescc_jax.imputation.usage import Usage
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
        measurements = Generative(model).interpret(measurements)
        terms = {
            str(c): Apply("tanh", (Expensive(c),)) if c in nonlinear else Expensive(c)
            for c in range(len(columns))
        }
        usage = Usage(measurements, terms, np.empty((len(values), 0)))
        return Generative(model).conditioned(measurements, usage, round_up), measurements

    return bind
