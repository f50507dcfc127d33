from types import SimpleNamespace

import jax
import numpy as np
import pytest

from bayescc_jax.runtime import programs


@pytest.fixture(autouse=True)
def fresh(monkeypatch):
    monkeypatch.setattr(programs, "_rejected", set())
    monkeypatch.setattr(programs, "_programs", type(programs._programs)())


def test_a_failed_compilation_is_tried_again():
    outcomes = iter([MemoryError(), "compiled"])

    def compile_once(**_):
        if isinstance(outcome := next(outcomes), Exception):
            raise outcome
        return outcome

    def ask():
        return programs.program("key", lambda: SimpleNamespace(compile=compile_once), "cpu").result()

    with pytest.raises(MemoryError):
        ask()
    assert ask() == ask() == "compiled"


@pytest.mark.parametrize("is_named", [True, False])
def test_only_the_option_that_the_compiler_rejects_is_dropped(monkeypatch, is_named):
    good = {"xla_cpu_multi_thread_eigen": False, "xla_backend_optimization_level": 2}
    monkeypatch.setattr(programs, "_CPU_OPTIONS", {"xla_cpu_no_longer_known": 1} | good)
    lowered = jax.jit(lambda x: x + 1).lower(np.float32(0))

    def options_accepted(compiler_options=None):
        try:
            lowered.compile(compiler_options=compiler_options)
        except jax.errors.JaxRuntimeError as error:
            raise error if is_named else jax.errors.JaxRuntimeError("INVALID_ARGUMENT") from None
        return compiler_options

    assert programs.program("key", lambda: SimpleNamespace(compile=options_accepted), "cpu").result() == good
