import numpy as np
import pytest

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.cohort.expression import Expensive
from bayescc_jax.cohort.measurements import Column, Measurements


@pytest.fixture(scope="session")
def make_cohort():
    """Build a cohort whose first term is the expensive column z, and whose others are cheap."""

    def make(time, event, z, cheap=None, entry=None, stratum=None, interaction=False):
        rows = len(time)
        cheap = np.zeros((rows, 0)) if cheap is None else np.reshape(cheap, (rows, -1)).astype(float)
        names = tuple(f"w{k}" for k in range(cheap.shape[1]))
        return Cohort(
            entry=entry,
            time=np.asarray(time, float),
            event=np.asarray(event, bool),
            stratum=np.zeros(rows, int) if stratum is None else stratum,
            terms=("z", *names, *["z:w0"] * interaction),
            multipliers=np.column_stack([np.ones(rows), cheap, cheap[:, : int(interaction)]]),
            features=(Expensive(0), *[None] * len(names), *[Expensive(0)] * interaction),
            inputs=np.zeros((rows, 0)),
            measurements=Measurements((Column("z"),), np.array(z, float)[:, None], cheap, names, {}),
            person=np.arange(len(z)),
        )

    return make
