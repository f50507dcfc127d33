"""Which devices can do the work, what to call them, and whether a better one stands idle."""

import os
import shutil
import subprocess
from collections import Counter
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import jax

from bayescc_jax.errors import DataError

_WITHOUT_FLOAT64 = {"tpu": "A TPU", "metal": "Apple's Metal", "mps": "Apple's Metal"}
_DEVICE_FILES = Path("/dev")


def check_float64(devices: Sequence[Any]) -> None:
    """Refuse a backend on which sums over a cohort would silently lose their accuracy."""
    for device in devices:
        if name := _WITHOUT_FLOAT64.get(device.platform.lower()):
            raise DataError(
                f"{name} ({device.platform!r}) has no float64 arithmetic, which sums over a cohort need even "
                "with precision='float32'. Use the CPU: set JAX_PLATFORMS=cpu before Python starts."
            )


def describe(devices: Sequence[Any]) -> str:
    """Such as "CPU" or "2 x GPU (Tesla T4)"."""
    kinds = Counter(
        "CPU" if each.platform == "cpu" else f"{each.platform.upper()} ({each.device_kind})"
        for each in devices
    )
    return ", ".join(kind if count == 1 else f"{count} x {kind}" for kind, count in kinds.items())


def memory_of(device: Any) -> tuple[int, int] | None:
    """An accelerator's bytes in all, and those still free. None for a device that uses the host's."""
    statistics = None if device.platform == "cpu" else device.memory_stats()
    if not statistics or "bytes_limit" not in statistics:
        return None
    return statistics["bytes_limit"], statistics["bytes_limit"] - statistics.get("bytes_in_use", 0)


def idle_gpu() -> str | None:
    """A warning, if the machine has a GPU that JAX cannot see and the user has not hidden."""
    is_hidden = (
        os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1") or jax.config.values["jax_platforms"] == "cpu"
    )
    if is_hidden or jax.default_backend() != "cpu" or not _has_nvidia_gpu():
        return None
    return (
        "This machine has an NVIDIA GPU, but JAX cannot use it, so the fit runs on the CPU. Install "
        "bayescc-jax[cuda12], as Colab needs, or bayescc-jax[cuda] for CUDA 13, and restart Python. To keep "
        "to the CPU without this warning, set JAX_PLATFORMS=cpu."
    )


def _has_nvidia_gpu() -> bool:
    if any(_DEVICE_FILES.glob("nvidia[0-9]*")):
        return True
    # Windows, and Linux under it, have no such files.
    return (program := shutil.which("nvidia-smi")) is not None and _lists_a_gpu(program)


@cache
def _lists_a_gpu(program: str) -> bool:
    try:
        listing = subprocess.run([program, "-L"], capture_output=True, timeout=5)
    except (OSError, subprocess.TimeoutExpired):
        return False
    return listing.returncode == 0 and bool(listing.stdout.strip()) and b"No devices" not in listing.stdout
