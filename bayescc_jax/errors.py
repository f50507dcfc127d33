"""The errors and warnings that users can catch."""

from numbers import Integral
from typing import Any


class DataError(ValueError):
    """The data, formula or model cannot be fitted. The message says where, and what to do."""


class DataWarning(UserWarning):
    """The data can be fitted, but may not mean what was intended."""


class ConvergenceWarning(UserWarning):
    """The draws cannot be trusted. The message says what to do."""


def whole_number(name: str, value: Any, least: int) -> int:
    """An argument that counts something, or a refusal that names it."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise DataError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if int(value) >= 2**63:
        raise DataError(f"{name} must be below 2**63, not {value!r}.")
    return int(value)
