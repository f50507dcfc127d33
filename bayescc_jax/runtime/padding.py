"""Array lengths rounded up, so that cohorts of similar size share compiled code."""

from collections.abc import Callable

import numpy as np

Padding = Callable[[str, int], int]
"""Maps the name of an axis and its true length to the length to allocate."""


def round_up(axis: str, length: int) -> int:
    """Round up coarsely where that is cheap, and by at most an eighth on long axes."""
    if length <= 128:
        return 128 if length else 0
    steps_per_doubling = 1 if length <= 1024 else 2 if length <= 8192 else 8
    step = (1 << ((length - 1).bit_length() - 1)) // steps_per_doubling
    return -(-length // step) * step


def pad(array: np.ndarray, length: int, fill: float = 0) -> np.ndarray:
    """Lengthen the last axis with `fill`."""
    widths = [(0, 0)] * (array.ndim - 1) + [(0, length - array.shape[-1])]
    return np.pad(array, widths, constant_values=fill)
