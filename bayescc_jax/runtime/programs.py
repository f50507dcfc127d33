"""Compiled programs: made once, off the main thread, and kept while they are in use."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import Any

import jax
import numpy as np

from bayescc_jax.runtime import tracing
from bayescc_jax.runtime.resources import cores

_CPU_OPTIONS: dict[str, Any] = {
    # Lanes have a core each, so splitting or handing off their small loops only costs time.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
    "xla_cpu_multi_thread_eigen": False,
    # This library's reductions are several times slower than XLA's own in float64.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # A processor with narrower vectors uses its own.
    "xla_cpu_prefer_vector_width": 512,
    # Whatever the caller chose for their own code: unoptimised, a chain is four times slower.
    "xla_backend_optimization_level": 2,
    # Compiles in two thirds of the time.
    "xla_cpu_use_fusion_emitters": False,
}
"""For speed alone. They come and go between releases of XLA, which refuses any that it does not know."""

_PROGRAMS_KEPT = 48
_programs: OrderedDict[Hashable, Future] = OrderedDict()
_rejected: set[str] = set()


def program(key: Hashable, lower: Callable[[], Any], platform: str) -> Future:
    """The program kept under `key`. A new one is lowered here, and compiled where Ctrl-C can leave it."""
    with tracing.lock:
        kept = _programs.get(key)
        # A failure may have been for want of memory, so it is not remembered.
        if kept is None or (kept.done() and (kept.cancelled() or kept.exception())):
            _programs[key] = workers().submit(_compile, lower(), platform)
        _programs.move_to_end(key)
        if len(_programs) > _PROGRAMS_KEPT:
            _programs.popitem(last=False)
        return _programs[key]


@cache
def workers() -> ThreadPoolExecutor:
    """A thread for each core."""
    return ThreadPoolExecutor(cores(), thread_name_prefix="bayescc")


def _compile(lowered: Any, platform: str) -> Any:
    with jax.enable_x64(True):
        options = {name: value for name, value in _CPU_OPTIONS.items() if name not in _rejected}
        while options and platform == "cpu":
            try:
                return lowered.compile(compiler_options=options)
            except jax.errors.JaxRuntimeError as error:
                blamed = [name for name in options if name in str(error)]
                blamed = blamed or [name for name in options if not _is_accepted(name)]
                if not blamed:
                    break
                _rejected.update(blamed)
                options = {name: value for name, value in options.items() if name not in blamed}
        return lowered.compile()


def _is_accepted(option: str) -> bool:
    lowered = jax.jit(lambda x: -x).lower(np.float32(0))
    try:
        lowered.compile(compiler_options={option: _CPU_OPTIONS[option]})
    except jax.errors.JaxRuntimeError:
        return False
    return True
