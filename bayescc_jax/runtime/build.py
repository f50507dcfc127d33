"""Which code is running, for files that only the very same code can use."""

import hashlib
from functools import cache
from pathlib import Path

import jax


@cache
def build_digest() -> str:
    """Changes with any of this package's source, which a version number need not, and with JAX's version."""
    root, digest = Path(__file__).parents[1], hashlib.sha256(jax.__version__.encode())
    for path in sorted(root.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()
