"""The `bayescc` command. Results go to stdout, and all else to stderr."""

import os
import sys
from collections.abc import Sequence
from typing import NoReturn

from bayescc_jax.cli import console
from bayescc_jax.cli.arguments import build_parser
from bayescc_jax.errors import DataError

GOOD, BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 0, 2, 3, 130


def run() -> NoReturn:
    """Run the command of this process, and end it."""
    if (status := main()) == INTERRUPTED:
        # A normal exit would wait for any compilation to finish, which can take many seconds.
        console.flush()
        os._exit(status)
    sys.exit(status)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    console.tolerate_any_locale()
    try:
        options = build_parser().parse_args(argv)
    except SystemExit as stop:
        console.flush()
        return BAD_INPUT if stop.code else GOOD
    try:
        from bayescc_jax.cli import commands  # Help needs none of what this imports.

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
