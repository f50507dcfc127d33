"""The optional libraries that read the rarer formats."""

import importlib
from types import ModuleType

from bayescc_jax.errors import DataError


def require(library: str, purpose: str) -> ModuleType:
    """Import `library`, or say how to install it."""
    try:
        return importlib.import_module(library)
    except ImportError as error:
        package = library.partition(".")[0]
        raise DataError(
            f"Reading {purpose} needs {package}. Install it with: pip install {package}"
        ) from error
