"""Where the wall time of a default fit goes. Nothing heavy is imported until the clock is running."""

import builtins
import threading
import time
from collections import defaultdict
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

from benchmarks.speed.plan import Figures, Job

PHASES = (
    "Import",
    "Data and formula",
    "Tracing and lowering",
    "Waiting for compilation",
    "Mode finding",
    "Warm-up",
    "Sampling",
    "Diagnostics",
    "Summary and the rest",
)
IMPORT, DATA, TRACING, COMPILING, MODE, WARM_UP, SAMPLING, DIAGNOSTICS, REST = PHASES


class Clock:
    """Charges each moment of the main thread to the innermost open phase, so phases sum to the whole."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self._open, self._since = [REST], time.perf_counter()

    def charging(self, phase: str, function: Callable) -> Callable:
        def charged(*arguments: Any, **options: Any) -> Any:
            if threading.current_thread() is not threading.main_thread():
                return function(*arguments, **options)
            self._settle()
            self._open.append(phase)
            try:
                return function(*arguments, **options)
            finally:
                self._settle()
                self._open.pop()

        return charged

    def on_jax_event(self, event: str, seconds: float, **_: Any) -> None:
        """Small programs compile in the main thread, in the middle of other phases."""
        if (
            event.endswith("backend_compile_duration")
            and threading.current_thread() is threading.main_thread()
        ):
            self.seconds[self._open[-1]] -= seconds
            self.seconds[COMPILING] += seconds

    def lap(self) -> dict[str, float]:
        self._settle()
        seconds, self.seconds = self.seconds, defaultdict(float)
        return {phase: seconds[phase] for phase in PHASES}

    def _settle(self) -> None:
        now = time.perf_counter()
        self.seconds[self._open[-1]] += now - self._since
        self._since = now


def measure(job: Job) -> Figures:
    clock, call = Clock(), job.call
    # Some libraries are imported only when the fit first needs them.
    with patch.object(builtins, "__import__", clock.charging(IMPORT, builtins.__import__)):
        import pandas as pd

        import bayescc_jax as bcc

        clock.charging(IMPORT, getattr)(bcc, "fit")  # The package imports its parts on first use.
        _instrument(clock)
        frame = clock.charging(DATA, pd.read_csv)(job.file)

        def fit(seed: int) -> dict[str, float]:
            roles = {name: call[name] for name in ("expensive", "auxiliary")}
            bcc.fit(call["formula"], frame, **roles, seed=seed, progress=False).summary()
            return clock.lap()

        cold = fit(0)
    laps = [fit(1 + seed) for seed in range(job.repeats(2))]
    return {"cold": cold, "warm": {phase: sum(lap[phase] for lap in laps) / len(laps) for phase in PHASES}}


def _instrument(clock: Clock) -> None:
    import jax

    from bayescc_jax.inference import run
    from bayescc_jax.model import Model
    from bayescc_jax.runtime.grid import Grid

    for owner, name, phase in (
        (Model, "__init__", DATA),
        (jax, "eval_shape", TRACING),
        (run, "set_up", MODE),
        (run, "warm_up", WARM_UP),
        (run, "sample", SAMPLING),
        (run, "assess", DIAGNOSTICS),
    ):
        setattr(owner, name, clock.charging(phase, getattr(owner, name)))
    trace = clock.charging(TRACING, Grid._program)

    def program(*arguments: Any) -> SimpleNamespace:
        return SimpleNamespace(result=clock.charging(COMPILING, trace(*arguments).result))

    patch.object(Grid, "_program", program).start()
    jax.monitoring.register_event_duration_secs_listener(clock.on_jax_event)
