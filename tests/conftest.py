from pathlib import Path

import jax
import pytest
from hypothesis import settings

from tests.studies import small_study

SHARED = Path(__file__).resolve().parents[2] / "shared"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of reference cohorts beside the project."""
    if not SHARED.is_dir():
        pytest.skip("the reference cohorts are not beside the project")
    return SHARED


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def study():
    """A small case-cohort study. Fits of `FORMULA` to it share compiled code."""
    return small_study()
