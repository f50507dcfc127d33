import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

from tests.studies import small_study

pytest_plugins = ["tests.tables"]

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"

# Compiling is most of the suite's time, so workers and child processes share what they compile.
CACHE = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(ROOT / ".pytest_cache" / "jax"))
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.5"
jax.config.update("jax_compilation_cache_dir", CACHE)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.5)

# `fit` sets its own compiler options. Most other code here is run once, so optimising it is time lost.
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
jax.config.update("jax_disable_most_optimizations", True)
if jax.__version__.startswith("0.10.") and "XLA_FLAGS" not in os.environ:
    os.environ["XLA_FLAGS"] = "--xla_cpu_use_fusion_emitters=false"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of reference cohorts beside the project."""
    if not SHARED.is_dir():
        pytest.skip("the reference cohorts are not beside the project")
    return SHARED


@pytest.fixture(scope="module")
def optimised():
    """For a file whose own compiled loops run for longer than they take to compile."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def study():
    """A small case-cohort study. Fits of `FORMULA` to it share compiled code."""
    return small_study()
