"""The seeds and the checks of arguments that the simulators share."""

import numpy as np

from bayescc_jax.errors import DataError

# Each purpose has its own stream, so that one seed can serve a cohort and its sample.
COHORT_STREAM, CASE_COHORT_STREAM, NESTED_STREAM, VISIT_STREAM, DEATH_STREAM = range(5)


def generator(seed: int, stream: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(stream,)))


def require_count(name: str, value: int) -> None:
    if not isinstance(value, int | np.integer) or value < 1:
        raise DataError(f"{name} must be a positive whole number, not {value!r}.")


def require_probability(name: str, value: float) -> None:
    if not 0 <= value <= 1:
        raise DataError(f"{name} must lie between 0 and 1, not {value!r}.")
