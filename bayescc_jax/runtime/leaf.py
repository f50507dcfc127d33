"""The type of an array in a pytree that is built on the host and used under `jit`."""

from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np

if TYPE_CHECKING:
    # Which of the two a leaf is depends on where its tree has got to, which no checker can follow.
    Leaf: TypeAlias = Any
else:
    Leaf = jax.Array | np.ndarray
