"""JAX's persistent compilation cache, which spares a repeated command most of its start-up.

Only the command line turns it on: a library must not change its caller's JAX settings.
"""

import os
import sys
import warnings
from pathlib import Path

import jax


def configure_cache(wanted: bool) -> None:
    """Keep compiled code in the user's cache folder, unless JAX has been told otherwise."""
    if not wanted or os.environ.get("BAYESCC_NO_CACHE", "") not in ("", "0"):
        jax.config.update("jax_enable_compilation_cache", False)
        return
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] is not None or not settings["jax_enable_compilation_cache"]:
        return
    if (folder := private_folder()) is None:
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # After a full disk or a damaged entry, JAX just compiles again.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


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


def _user_caches() -> Path:
    named = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME", "")
    if os.path.isabs(named):
        return Path(named)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
