"""Bayesian Cox regression for case-cohort studies, in JAX.

The public API is what `__all__` lists, and the public attributes of the objects that it returns. The names
are in api.py, which is imported on first use: the command line must be running before JAX loads, so that it
can answer Ctrl-C and --help at once.
"""

import importlib as _importlib
import typing as _typing

if _typing.TYPE_CHECKING:
    from bayescc_jax.api import *  # noqa: F403

    __version__: str
else:

    def __getattr__(name: str) -> _typing.Any:
        if name == "__version__":
            return _importlib.import_module("importlib.metadata").version("bayescc-jax")
        if name == "__all__" or not name.startswith("_"):
            api = _importlib.import_module("bayescc_jax.api")
            for each in ("__all__", *api.__all__):
                globals().setdefault(each, getattr(api, each))
        if name not in globals():
            raise AttributeError(f"module 'bayescc_jax' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals(), "__version__"})
