import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

from tests.studies import small_study

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"

# Compiling is most of the suite's time, so workers and child processes share what they compile.
CACHE = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(ROOT / ".pytest_cache" / "jax"))
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.5"
jax.config.update("jax_compilation_cache_dir", CACHE)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.5)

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
