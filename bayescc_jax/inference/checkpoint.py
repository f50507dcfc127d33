"""A run's progress on disk, so that it can resume to the very same draws.

The file is a NumPy archive with no pickles: a JSON header, the leaves of the chains' pytrees, and
the draws so far. It holds no participant's data.
"""

import hashlib
import json
import os
import time
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from bayescc_jax.errors import DataError
from bayescc_jax.inference.chains import Chains
from bayescc_jax.inference.draws import joined
from bayescc_jax.inference.run import Run, Snapshot
from bayescc_jax.inference.samplers import Nuts
from bayescc_jax.inference.warmup import with_nuts
from bayescc_jax.runtime.atomic import replacing

FORMAT_VERSION = 1

_SHORTEST_INTERVAL = 1.0
_INTERVAL_PER_WRITE = 20  # So that writing takes at most a twentieth of the run.


class Checkpoint:
    """A file that belongs to one run. Opening it refuses the file of any other.

    Args:
        path: Need not exist yet.
        identity: For each thing that the draws depend on, its name and a pytree of it.
    """

    def __init__(self, path: str | os.PathLike, identity: dict[str, Any]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise DataError(f"checkpoint must be the path of a file, such as 'run.npz', not {path!r}.")
        self._path, self._due = Path(path).expanduser(), 0.0
        self._identity = {name: _digest(tree) for name, tree in identity.items()}
        if not self._path.parent.is_dir() or not os.access(self._path.parent, os.W_OK):
            raise DataError(
                f"The checkpoint cannot be written: '{self._path.parent}' is not a writable folder."
            )
        self._stored = self._read() if self._path.exists() else None

    def restore(self, run: Run) -> None:
        """Put a new run where the stored one had got to, if there is one."""
        if self._stored is None:
            return
        header, arrays = self._stored
        if header["demands"] != run.demands:
            run.set_up(*header["demands"])
        # A user's model may have changed in its code alone, which shows in the mode.
        mode, expected = np.asarray(run.target.estimator.location), arrays["mode"]
        if mode.shape != expected.shape or not np.allclose(mode, expected, rtol=0, atol=1e-5):
            raise DataError(
                f"'{self._path}' is the checkpoint of a run with a different model. It was left as it is: "
                "repeat the original call to resume it, or give another path."
            )
        chains = run.new_wave(len(header["finished"]))
        chains = with_nuts(chains) if header["transition"] == Nuts.__name__ else chains
        leaves, structure = jax.tree.flatten(_moving_parts(chains))
        stored = [arrays[f"chains/{index}"] for index in range(header["leaves"])]
        if [np.shape(leaf) for leaf in stored] != [np.shape(leaf) for leaf in leaves]:
            raise DataError(
                f"'{self._path}' was written by a sampler laid out differently, on another kind of device or "
                "by another version. Resume it there, or give a new checkpoint path."
            )
        location, factor, transition, state = jax.tree.unflatten(structure, stored)
        estimator = replace(chains.estimator, location=location, factor=factor)
        chains = replace(chains, estimator=estimator, transition=transition, state=state, **header["chains"])
        finished, blocks = (
            tuple(
                {name: arrays[f"{kind}/{index}/{name}"] for name in names}
                for index, names in enumerate(header[kind])
            )
            for kind in ("finished", "blocks")
        )
        run.snapshot = Snapshot(chains, finished, blocks, header["attempt"], header["warmup"])

    def save_if_due(self, run: Run) -> None:
        if (started := time.monotonic()) >= self._due:
            self.save(run)
            self._due = time.monotonic() + max(
                _SHORTEST_INTERVAL, _INTERVAL_PER_WRITE * (time.monotonic() - started)
            )

    def save(self, run: Run) -> None:
        now = run.snapshot
        if now is None or jax.process_index() != 0:
            return
        leaves = jax.tree.leaves(_moving_parts(now.chains))
        groups = {"finished": now.finished, "blocks": [joined([*now.blocks], 2)] if now.blocks else []}
        header = {
            "format_version": FORMAT_VERSION,
            "identity": self._identity,
            "demands": run.demands,
            "transition": type(now.chains.transition).__name__,
            "chains": {"iteration": now.chains.iteration, "thin": now.chains.thin},
            "leaves": len(leaves),
            "attempt": now.attempt,
            "warmup": now.warmup,
            **{kind: [list(part) for part in parts] for kind, parts in groups.items()},
        }
        arrays = {f"chains/{index}": leaf for index, leaf in enumerate(leaves)}
        arrays["mode"] = run.target.estimator.location
        for kind, parts in groups.items():
            arrays |= {
                f"{kind}/{i}/{name}": values for i, part in enumerate(parts) for name, values in part.items()
            }
        with replacing(self._path) as temporary, temporary.open("wb") as file:
            np.savez(file, header=json.dumps(header), **arrays)

    def _read(self) -> tuple[dict, dict[str, np.ndarray]]:
        try:
            with self._path.open("rb") as file:
                arrays = dict(np.load(file, allow_pickle=False))
            header = json.loads(str(arrays["header"]))
            version, identity = header["format_version"], header.get("identity", {})
        except (
            OSError,
            ValueError,
            TypeError,
            KeyError,
            EOFError,
            NotImplementedError,
            zipfile.BadZipFile,
        ) as error:
            raise DataError(
                f"'{self._path}' exists, but is damaged or is not a checkpoint. It was left as it is: remove "
                "it, or give another path."
            ) from error
        if version != FORMAT_VERSION:
            raise DataError(
                f"'{self._path}' is a checkpoint of format {version}, from a newer version. Upgrade to "
                "resume it."
            )
        if changed := [name for name, digest in self._identity.items() if identity.get(name) != digest]:
            # Only the first is named, since other data also change the imputation model and the prior.
            raise DataError(
                f"'{self._path}' is the checkpoint of a run with different {changed[0]}. It was "
                "left as it is: repeat the original call to resume it, or give another path."
            )
        return header, arrays


def _moving_parts(chains: Chains) -> tuple:
    return chains.estimator.location, chains.estimator.factor, chains.transition, chains.state


def _digest(tree: Any) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        digest.update(np.ascontiguousarray(leaf).tobytes() if hasattr(leaf, "shape") else repr(leaf).encode())
    return digest.hexdigest()
