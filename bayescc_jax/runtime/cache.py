"""Traced and compiled code kept on disk, which spares a new process most of its start-up.

It is off until it is asked for: a library must not change its caller's JAX settings.
"""

import os
import sys
import warnings
from pathlib import Path

import jax

from bayescc_jax.runtime import traces


def enable_cache() -> None:
    """Keep compiled code on disk, so that the first fit in later sessions starts sooner.

    Call it before the first fit. It turns on JAX's compilation cache for this process, in the folder that the
    command line uses, unless JAX has been given another. No data are stored.

    Example:
        >>> enable_cache()  # doctest: +SKIP
    """
    if _is_forbidden() or not jax.config.values["jax_enable_compilation_cache"]:
        return
    if (chosen := jax.config.values["jax_compilation_cache_dir"]) is not None:
        traces.folder = Path(chosen) if chosen and "://" not in chosen else None
        return
    if (folder := private_folder()) is None:
        return
    traces.folder = folder
    jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # After a full disk or a damaged entry, JAX just compiles again.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def configure_cache(wanted: bool) -> None:
    """Turn the cache on, or else off whatever JAX has been told."""
    if wanted and not _is_forbidden():
        enable_cache()
    else:
        traces.folder = None
        jax.config.update("jax_enable_compilation_cache", False)


def private_folder() -> Path | None:
    """The cache's folder; None if it cannot be written, or if someone else could plant code in it."""
    try:
        folder = _user_caches() / "bayescc-jax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):  # The second is for a user with no home.
        return None
    if sys.platform != "win32" and (status.st_uid != os.geteuid() or status.st_mode & 0o022):
        return None
    return folder if os.access(folder, os.W_OK) else None


def _is_forbidden() -> bool:
    return os.environ.get("BAYESCC_NO_CACHE", "") not in ("", "0")


def _user_caches() -> Path:
    named = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME", "")
    if os.path.isabs(named):
        return Path(named)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
