"""One thread at a time in numpyro, whose stack of handlers and validation switch are global."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpyro

from bayescc_jax.runtime.tracing import lock


@contextmanager
def numpyro_alone(validate: bool = False) -> Iterator[None]:
    """Surrounds all that runs a user's model, or builds or evaluates one of its distributions."""
    with lock, numpyro.validation_enabled(validate):
        yield
