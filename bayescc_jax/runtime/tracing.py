"""What must hold while JAX traces this package's code."""

import functools
import threading
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

lock = threading.RLock()
"""Held while tracing anything that may run a numpyro model, since all threads share numpyro's handlers."""


def full_precision(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Trace with every bit of float32 in matrix products, where a GPU would by default keep ten.

    Put it beneath `jax.jit`. The products keep their precision when they are differentiated.
    """

    @functools.wraps(function)
    def traced(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **keywords)

    return traced
