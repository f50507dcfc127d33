"""Run a pure function over a grid of cohorts and lanes, on every core or device.

A *lane* is a chain, or one of several points at which a cohort's density is wanted. All inference is
written for a batch of cohorts, and a single fit is a batch of one.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from bayescc_jax.errors import DataError
from bayescc_jax.runtime import programs, traces
from bayescc_jax.runtime.devices import check_float64, describe
from bayescc_jax.runtime.resources import cores
from bayescc_jax.runtime.tracing import full_precision

LaneFunction = Callable[[PyTree, PyTree, PyTree], PyTree]
"""(shared, cohort, lane) -> result. It must be hashable, as compiled code is kept under it."""


@dataclass(frozen=True)
class Grid:
    """Where work runs.

    Attributes:
        devices: To shard over, which may belong to several processes. Empty for the default device,
            with a thread for each core.
    """

    devices: tuple[Any, ...] = ()

    def __post_init__(self) -> None:
        check_float64(self.devices or [self.home])

    @classmethod
    def over(cls, devices: Sequence[Any] | None) -> "Grid":
        """By default, all of JAX's devices, in every process."""
        given = jax.devices() if devices is None else devices
        chosen = tuple(given) if isinstance(given, Iterable) else (given,)
        if not chosen or not all(isinstance(device, jax.Device) for device in chosen):
            raise DataError(f"devices must be a list of JAX devices, such as jax.devices(), not {devices!r}.")
        return cls(() if chosen == tuple(jax.local_devices()[:1]) else chosen)

    @property
    def home(self) -> Any:
        """The device for this process's work that is not sharded."""
        own = (device for device in self.devices if device.process_index == jax.process_index())
        return next(own, jax.local_devices()[0])

    @property
    def description(self) -> str:
        return describe(self.devices or [self.home])

    @property
    def can_compile_ahead(self) -> bool:
        return not self.devices and cores() > 1

    def alone(self) -> "Grid":
        """The grid of `home` only, for steps that must follow one another."""
        return Grid.over([self.home]) if self.devices else self

    @contextmanager
    def entered(self) -> Iterator[None]:
        """Work in float64, and keep even small computations off the devices that were not chosen."""
        is_default = self.home == jax.local_devices()[0]
        with jax.enable_x64(True), nullcontext() if is_default else jax.default_device(self.home):
            yield

    def run(
        self,
        function: LaneFunction,
        shared: PyTree,
        cohorts: PyTree,
        lanes: PyTree,
        width: int = 1,
        keep: Callable = lambda result: result,
    ) -> PyTree:
        """Apply `function` to each lane of each cohort, and bring the results to the host.

        Args:
            function: What to apply.
            shared: The same for all.
            cohorts: Leaves have shape (cohorts, ...).
            lanes: Leaves are NumPy arrays of shape (cohorts, lanes, ...), as the result's are.
            width: How many lanes one device takes at once, under `vmap`.
            keep: Picks the part of each result that is wanted, so that the rest is freed at once.
        """
        batch, count = jax.tree.leaves(lanes)[0].shape[:2]
        if batch == 1:
            width *= max(len(self.devices), 1)
        # The last tile repeats a lane rather than compile another shape.
        picks = [np.minimum(np.arange(start, start + width), count - 1) for start in range(0, count, width)]

        def arguments(pick: np.ndarray) -> tuple:
            return shared, cohorts, jax.tree.map(lambda leaf: leaf[:, pick], lanes)

        program = self._program(function, arguments(picks[0])).result()

        def run_tile(pick: np.ndarray) -> PyTree:
            with jax.enable_x64(True):  # The setting is local to a thread.
                if not self.devices:
                    return jax.tree.map(np.asarray, keep(program(*arguments(pick))))
                result = program(*map(self._distribute, arguments(pick), self._specs(cohorts)))
                return jax.tree.map(lambda leaf: np.asarray(leaf.addressable_data(0)), keep(result))

        # Processes must issue sharded work in the same order. The pool's `map` cancels on Ctrl-C.
        results = list((map if self.devices or len(picks) == 1 else programs.workers().map)(run_tile, picks))
        return jax.tree.map(lambda *parts: np.concatenate(parts, axis=1)[:, :count], *results)

    def compile_ahead(
        self, function: LaneFunction, shared: PyTree, cohorts: PyTree, lanes: PyTree, width: int = 1
    ) -> None:
        """Start compiling what `run` would need, without waiting for it, if a core is free to."""
        if self.can_compile_ahead:
            tile = jax.tree.map(lambda leaf: leaf[:, np.zeros(width, int)], lanes)
            self._program(function, (shared, cohorts, tile))

    def place(self, cohorts: PyTree) -> PyTree:
        """Move cohorts to the devices once, so that `run` need not each time."""
        if not self.devices:
            return jax.device_put(cohorts)
        return self._distribute(cohorts, self._specs(cohorts)[1])

    def _specs(self, cohorts: PyTree) -> tuple[PartitionSpec, PartitionSpec, PartitionSpec]:
        """One cohort's lanes are sharded; several cohorts are sharded themselves."""
        if len(jax.tree.leaves(cohorts)[0]) == 1:
            return PartitionSpec(), PartitionSpec(), PartitionSpec(None, "devices")
        return PartitionSpec(), PartitionSpec("devices"), PartitionSpec("devices")

    @property
    def _mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), ("devices",))

    def _distribute(self, tree: PyTree, spec: PartitionSpec) -> PyTree:
        sharding = NamedSharding(self._mesh, spec)

        def distribute(leaf: Any) -> jax.Array:
            if getattr(leaf, "sharding", None) == sharding:
                return leaf
            host = np.asarray(leaf)
            return jax.make_array_from_callback(host.shape, sharding, lambda index: host[index], host.dtype)

        return jax.tree.map(distribute, tree)

    def _program(self, function: LaneFunction, arguments: tuple) -> Future:
        leaves, structure = jax.tree.flatten(arguments)
        shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)

        def lower() -> Any:
            jitted, abstract = self.jitted(function, arguments[1]), jax.tree.unflatten(structure, shapes)
            if self.devices:
                return jitted.lower(*abstract)
            return traces.lowered(function, jitted, abstract, self.home.platform)

        return programs.program((function, self.devices, structure, shapes), lower, self.home.platform)

    def jitted(self, function: LaneFunction, cohorts: PyTree) -> Any:
        """The jitted function of (shared, cohorts, lanes) that runs one tile."""

        @full_precision
        def tile(shared: PyTree, cohorts: PyTree, lanes: PyTree) -> PyTree:
            return _over_first_axis(
                lambda c, own: _over_first_axis(partial(function, shared, c), own), cohorts, lanes
            )

        if not self.devices:
            return jax.jit(tile)
        specs = self._specs(cohorts)
        sharded = jax.shard_map(tile, mesh=self._mesh, in_specs=specs, out_specs=specs[2], check_vma=False)
        # Results are replicated, so that every process takes the same decisions from them.
        shardings = tuple(NamedSharding(self._mesh, spec) for spec in specs)
        return jax.jit(sharded, in_shardings=shardings, out_shardings=shardings[0])


def stack(trees: Sequence[PyTree]) -> PyTree:
    """Give equal pytrees a leading axis of cohorts."""
    return jax.tree.map(
        lambda *leaves: np.asarray(leaves[0])[None] if len(leaves) == 1 else np.stack(leaves), *trees
    )


def unstack(tree: PyTree, index: int = 0) -> PyTree:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], tree)


def _over_first_axis(function: Callable, *arguments: PyTree) -> PyTree:
    """`vmap`, except on an axis of one, where batching would only slow the gathers and loops."""
    if len(jax.tree.leaves(arguments)[0]) > 1:
        return jax.vmap(function)(*arguments)
    result = function(*jax.tree.map(lambda leaf: leaf[0], arguments))
    return jax.tree.map(lambda leaf: leaf[None], result)
