"""Writing to stdout and stderr, which may be closed, ASCII or a terminal."""

import io
import os
import re
import shlex
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO

from bayescc_jax.errors import ConvergenceWarning, DataWarning

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")

# The library's messages give remedies as Python. These respell them as options, in order.
_PHRASES = {
    r"Call fit\.extend\(draws\) to go on, or repeat the call if it had a checkpoint": (
        "If the command had a --checkpoint, repeat it to go on, with --overwrite if it had --out"
    ),
    r"Raise draws, or call fit\.extend\(draws\)": "Raise --draws",
    r"weighted_cox\(\.\.\., cohort_size=\)": "bayescc weighted --cohort-size",
    r"weighted_cox\(\.\.\., (method='[\w-]+')\)": r"bayescc weighted \1",
    r"See fit\.check_\w+\(\)": "The report that --out writes has the details",
    r"fit\.summary\(cause=('[^']*'|\"[^\"]*\")\)": r"bayescc summary --cause \1, on a fit saved with --out",
    r"Call fit with robust=True": "Use --robust",
    r"Use robust=False": "Leave out --robust",
    r"use robust=False": "leave out --robust",
    r", which tune_pseudo_marginal can choose": "",
    r"Regression\(log=\.\.\.\)": "--log-scale",
    r"Bootstrap\(within=\.\.\.\)": "--within",
    r"PseudoMarginal's (\w+)": r"--\1",
    r"raise rho, rho_gamma, B and thin": "raise --rho, --rho-gamma, --B and --thin",
    r"--rho_gamma": "--rho-gamma",
}
_LOG_SCALE = re.compile(r"imputation=Regression\(log=(\[.*?['\"]\])\)(?=[,.] |\.?$)", re.MULTILINE)
_BELOW_LIMIT = re.compile(r"""below_limit=\{(['"])(.*?)\1:\s+([\w.]+)\}""")
_ARGUMENT = re.compile(
    r"(?<![\w'\"`])(expensive|auxiliary|subcohort|sampling_strata|drop_incomplete|imputation|prior|sampler|chains"
    r"|draws|warmup|checkpoint|precision|method|cohort_size|ties|controls|overwrite|include_data"
    r"|id|competing|below_limit|sheet|encoding|robust|weights|cause)"
    r"=(?!=)(?:True|'([\w-]+)'|(?=([\w\"']))|)"
)


def in_options(message: str) -> str:
    """Respell a message's Python arguments as the command's options.

    Example:
        >>> in_options("List it in expensive=, or pass drop_incomplete=True, or try sampler='nuts'.")
        'List it in --expensive, or pass --drop-incomplete, or try --sampler nuts.'
    """
    message = _LOG_SCALE.sub(_as_log_scale, message)
    message = _BELOW_LIMIT.sub(
        lambda match: f"--below-limit {shlex.quote(f'{match[2]}={match[3]}')}", message
    )
    for phrase, option in _PHRASES.items():
        message = re.sub(phrase.replace(" ", r"\s+"), option, message)

    def as_option(match: re.Match) -> str:
        name, word, other_value = match.groups()
        return f"--{name.replace('_', '-')}" + (f" {word}" if word else " " if other_value else "")

    return _ARGUMENT.sub(as_option, message)


def show(result: str) -> None:
    """Print a result. A reader that has gone away, as `head` does, is no error."""
    _write(sys.stdout, result + "\n")


def tell(message: str) -> None:
    """Print anything that is not a result."""
    with suppress(OSError):
        _write(sys.stderr, f"bayescc: {in_options(message)}\n")


def flush() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError):
            _write(stream, "")


def tolerate_any_locale() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Print each distinct warning once, with no source line. Ours are never filtered out or raised."""
    seen = set()

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            tell(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", DataWarning)
        warnings.simplefilter("always", ConvergenceWarning)
        warnings.showwarning = show_warning  # type: ignore[assignment]
        yield


def _as_log_scale(match: re.Match) -> str:
    return shlex.join(["--log-scale", *(name for _, name in re.findall(r"""(['"])(.*?)\1""", match[1]))])


def _write(stream: TextIO | None, text: str) -> None:
    if stream is None:
        return
    try:
        # Names and levels come from a file, and must not drive the terminal.
        stream.write(_CONTROL_CHARACTERS.sub(lambda match: f"\\x{ord(match[0]):02x}", text))
        stream.flush()
    except OSError as error:
        # Python flushes once more on exit, and would complain of what is still buffered.
        with suppress(OSError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        if not isinstance(error, BrokenPipeError):
            raise
