"""Which code is running, for files that only the very same code can use."""

import hashlib
from functools import cache
from pathlib import Path

import jax
import psutil


@cache
def build_digest() -> str:
    """Changes with any of this package's source, which a version number need not, and with JAX's version."""
    digest = hashlib.sha256(jax.__version__.encode())
    for path in _sources():
        digest.update(path.read_bytes())
    return digest.hexdigest()


def is_running_as_on_disk() -> bool:
    """False if the package was edited or upgraded after this process began."""
    return max(path.stat().st_ctime for path in _sources()) < psutil.Process().create_time()


def _sources() -> list[Path]:
    return sorted(Path(__file__).parents[1].rglob("*.py"))
