"""How much memory a run needs, and how to cut it into pieces that fit."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.errors import DataError
from bayescc_jax.estimators.base import Estimator
from bayescc_jax.inference.settings import Settings
from bayescc_jax.runtime.devices import memory_of
from bayescc_jax.runtime.resources import free_memory

BUDGET = 2**29
"""Bytes for the chains' states and working arrays. Beyond it, chains run in successive waves."""

MOST_CHAINS = 100_000
MOST_IMPUTATIONS = 10**10
"""Of chains x B x rows."""

BLOCK = 64
"""The most draws that one call makes, unless the chains are few."""

_LONG_BLOCK = 256
_LONG_BLOCK_BYTES = 2**25
_CHAINS_WITHOUT_VMAP = 8
_CACHE_BYTES = 2**22


class Batching(NamedTuple):
    """Chains that share a `vmap`, and chains that are in memory at once."""

    width: int
    wave: int


def batching(estimator: Estimator, chains: int, cohorts: int, device: Any) -> Batching:
    """Depends on the problem and the kind of device alone, so that draws do not depend on the cores."""
    noise = sum(
        math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(estimator._noise_shapes())
    )
    # A block holds the old state, its tile, the new one and their join.
    budget = _budget(device)
    wave = max(budget // (cohorts * (4 * noise + 2 * BLOCK * _draw_bytes(estimator))), min(chains, 2))
    wave = math.ceil(chains / math.ceil(chains / wave))
    working = cohorts * working_bytes(estimator)
    if device.platform != "cpu":
        return Batching(max(min(wave, 4 * budget // working), 1), wave)
    return Batching(max(min(wave // _CHAINS_WITHOUT_VMAP, _CACHE_BYTES // working), 1), wave)


def block_length(estimator: Estimator, chains: int) -> int:
    """A few chains take long blocks, since every core waits at the end of one."""
    is_small = chains * _LONG_BLOCK * _draw_bytes(estimator) <= _LONG_BLOCK_BYTES
    return _LONG_BLOCK if is_small and chains <= _CHAINS_WITHOUT_VMAP else BLOCK


def cohorts_per_batch(estimator: Estimator, settings: Settings, device: Any) -> int:
    """How many such cohorts one device fits at once."""
    each = settings.imputations * working_bytes(estimator) + 8 * BLOCK * estimator.measured.timeline.slots
    room = _CACHE_BYTES if device.platform == "cpu" else _budget(device) // settings.chains
    return max(room // each, 2)


def working_bytes(estimator: Estimator) -> int:
    """Roughly what one evaluation holds: a few arrays over the rows, for each component."""
    rows = estimator.measured.cells.shape[-1] + estimator._incomplete_rows
    return 8 * 6 * rows


def check_fits(cohorts: Sequence[Cohort], settings: Settings, device: Any = None) -> None:
    """Refuse, before any work, a request past the limits or past the memory of the host or the device."""
    chains, draws, imputations = settings.chains, settings.draws, settings.imputations
    cohort = max(cohorts, key=lambda each: len(each.time))
    (rows, terms), slots = cohort.multipliers.shape, int(cohort.event.sum())
    if chains > MOST_CHAINS:
        raise DataError(f"chains={chains:,} is past the limit of {MOST_CHAINS:,}. Lower chains.")
    if chains * imputations * rows > MOST_IMPUTATIONS:
        raise DataError(
            f"chains x B x rows is {chains * imputations * rows:.1e}, past the limit of "
            f"{MOST_IMPUTATIONS:.0e}. Lower B or chains."
        )
    kept = 2 * len(cohorts) * chains * draws * (8 * terms + 32) + 2 * 4 * draws * min(
        chains * slots, max(8192, 32 * chains)
    )
    states = 4 * 4 * imputations * rows * min(chains, 2)
    available = free_memory()
    if kept + states > available:
        setting = "draws or chains" if kept > states else "B"
        raise DataError(
            f"This run would need about {(kept + states) / 2**30:,.1f} GB of memory, and "
            f"{available / 2**30:.1f} GB is free. Lower {setting}."
        )
    needed = states + 8 * rows * (terms + 6 * imputations)
    if device is not None and (room := memory_of(device)) and needed > room[1]:
        raise DataError(
            f"This run would need about {needed / 2**30:,.2f} GB of memory on the {device.device_kind}, and "
            f"{room[1] / 2**30:.2f} GB is free there. {'Lower B, or run' if imputations > 1 else 'Run'} "
            "on the CPU with devices=jax.devices('cpu')."
        )


def _budget(device: Any) -> int:
    """A small accelerator gets less, by its whole memory and not by what happens to be free."""
    room = memory_of(device)
    return BUDGET if room is None else min(BUDGET, room[0] // 8)


def _draw_bytes(estimator: Estimator) -> int:
    return 8 * (estimator.measured.timeline.slots + (estimator.route.gamma_size if estimator.route else 0))
