"""The `bayescc` command. Results go to stdout, and all else to stderr."""

import gc
import os
import signal
import sys
from collections.abc import Callable, Sequence
from typing import NoReturn

from bayescc_jax.cli import console
from bayescc_jax.cli.arguments import build_parser
from bayescc_jax.errors import DataError

GOOD, BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 0, 2, 3, 130


def run() -> NoReturn:
    """Run the command of this process, and end it."""
    # Compiled libraries turn a KeyboardInterrupt during their import into other errors, or swallow it.
    if (handler := signal.getsignal(signal.SIGINT)) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _abandon)
    gc.disable()  # What imports make is never garbage, and searching it takes a sixth of their time.

    def on_ready() -> None:
        signal.signal(signal.SIGINT, handler)
        gc.freeze()
        gc.enable()

    if (status := main(on_ready=on_ready)) == INTERRUPTED:
        # A normal exit would wait for any compilation to finish, which can take many seconds.
        console.flush()
        os._exit(status)
    gc.freeze()  # Nor need the exit search it.
    sys.exit(status)


def _abandon(*_: object) -> NoReturn:
    console.tell("interrupted")
    os._exit(INTERRUPTED)


def main(argv: Sequence[str] | None = None, on_ready: Callable[[], object] = lambda: None) -> int:
    """Run one command, and return its exit status. `on_ready` is called once the library is imported."""
    console.tolerate_any_locale()
    try:
        options = build_parser().parse_args(argv)
    except SystemExit as stop:
        console.flush()
        return BAD_INPUT if stop.code else GOOD
    try:
        from bayescc_jax.cli import commands  # Help needs none of what this imports.

        on_ready()
        with console.plain_warnings():
            converged = getattr(commands, options.command)(options)
    except (DataError, OSError) as error:
        console.tell(f"error: {error}")
        return BAD_INPUT
    except MemoryError:
        console.tell("error: Out of memory. Lower --chains, --draws or --B, or save fewer columns.")
        return BAD_INPUT
    except KeyboardInterrupt:
        console.tell("interrupted")
        return INTERRUPTED
    return GOOD if converged else NOT_CONVERGED
