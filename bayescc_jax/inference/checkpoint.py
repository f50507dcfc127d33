"""A run's progress on disk, so that it can resume to the very same draws.

The file is a NumPy archive with no pickles: a JSON header, the leaves of the chains' pytrees, and the draws
so far. It holds no participant's data. The chains mean something only to code that lays them out alike. Any
other version keeps the draws, and makes the rest with chains of its own.
"""

import json
import os
import time
import warnings
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from bayescc_jax.errors import DataError
from bayescc_jax.inference import run
from bayescc_jax.inference.agreement import BEYOND_DOUBT, Moments, disagreement
from bayescc_jax.inference.chains import Chains
from bayescc_jax.inference.draws import Draws, joined
from bayescc_jax.inference.inherited import Inherited
from bayescc_jax.inference.samplers import Sampler
from bayescc_jax.inference.state import Job, Stage
from bayescc_jax.runtime.atomic import replacing
from bayescc_jax.runtime.build import build_digest
from bayescc_jax.runtime.progress import Progress

FORMAT_VERSION = 2

_SHORTEST_INTERVAL = 1.0
_INTERVAL_PER_WRITE = 20  # So that writing takes at most a twentieth of the run.
_COMPARED_DRAWS = 2000
_LEFT_ALONE = "It was left as it is: repeat the original call to resume it, or give another path."
_DAMAGE = (OSError, ValueError, TypeError, KeyError, EOFError, NotImplementedError, zipfile.BadZipFile)


@dataclass(frozen=True)
class Stored:
    """A checkpoint's contents.

    Attributes:
        finished: As in `Stage`, like `blocks`.
    """

    header: dict[str, Any]
    arrays: dict[str, np.ndarray]
    finished: tuple[Draws, ...]
    blocks: tuple[Draws, ...]

    @classmethod
    def read(cls, path: Path) -> "Stored":
        try:
            with path.open("rb") as file:
                arrays = dict(np.load(file, allow_pickle=False))
            header = json.loads(str(arrays["header"]))
            if (version := header["format_version"]) <= FORMAT_VERSION:
                finished, blocks = (
                    tuple(
                        {name: arrays[f"{kind}/{i}/{name}"] for name in names}
                        for i, names in enumerate(parts)
                    )
                    for kind, parts in (("finished", header["finished"]), ("blocks", header["blocks"]))
                )
                return cls(header | {"identity": dict(header["identity"])}, arrays, finished, blocks)
        except _DAMAGE as error:
            raise DataError(
                f"'{path}' exists, but is damaged or is not a checkpoint. It was left as it is: remove it, "
                "or give another path."
            ) from error
        raise DataError(
            f"'{path}' is a checkpoint of format {version}, from a newer version. Upgrade to resume it."
        )

    @property
    def inherited(self) -> Inherited | None:
        """The draws that the run which wrote the file had itself inherited."""
        if "inherited_counts" not in self.arrays:
            return None
        draws = {name: self.arrays[f"inherited/{name}"] for name in self.header["inherited"]}
        return Inherited(draws, self.arrays["inherited_counts"])


class Checkpoint:
    """A file that belongs to one call. Opening it refuses the file of any other.

    Args:
        path: Need not exist yet.
        identity: A digest of each thing that the draws depend on, under the name a user would know it by.
        differs_from_version_1: Names the first such thing in which a file of format 1 differs, if any does.

    Attributes:
        warnings: What the fit should say about the file.
    """

    def __init__(
        self,
        path: str | os.PathLike,
        identity: dict[str, str],
        differs_from_version_1: Callable[[Stored], str | None],
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise DataError(f"checkpoint must be the path of a file, such as 'run.npz', not {path!r}.")
        self._path, self._identity, self._due = Path(path).expanduser(), identity, 0.0
        self._is_wanted, self._has_failed = jax.process_index() == 0, False
        self.warnings: tuple[str, ...] = ()
        if not self._path.parent.is_dir() or not os.access(self._path.parent, os.W_OK):
            raise DataError(
                f"The checkpoint cannot be written: '{self._path.parent}' is not a writable folder."
            )
        self._stored = stored = Stored.read(self._path) if self._path.exists() else None
        if stored is None:
            return
        if stored.header["format_version"] == 1:
            changed = differs_from_version_1(stored)
        else:
            theirs = stored.header["identity"]
            changed = next(
                (name for name in identity | theirs if theirs.get(name) != identity.get(name)), None
            )
        if changed:
            raise DataError(
                f"'{self._path}' is the checkpoint of a run with different {changed}. {_LEFT_ALONE}"
            )

    def resume(self, job: Job, progress: Progress) -> tuple[Job, Stage | None]:
        """The job with any draws that it inherits, and the stage to go on from if there is a file."""
        if (stored := self._stored) is None:
            return job, None
        self._stored = None  # So that the draws are not held twice.
        if stored.header.get("build") == build_digest():
            job = replace(job, inherited=stored.inherited)
            if stage := self._restored(job, stored):
                return job, stage
        return self._inheriting(job, stored, progress)

    def save_if_due(self, job: Job, stage: Stage) -> None:
        if (started := time.monotonic()) >= self._due:
            self.save(job, stage)
            pause = _INTERVAL_PER_WRITE * (time.monotonic() - started)
            self._due = time.monotonic() + max(_SHORTEST_INTERVAL, pause)

    def save(self, job: Job, stage: Stage) -> None:
        """Replace the file. A failure must not cost the fit, so it only warns, once."""
        if not self._is_wanted:
            return
        header, arrays = _contents(job, stage)
        header |= {"format_version": FORMAT_VERSION, "identity": self._identity, "build": build_digest()}
        try:
            with replacing(self._path) as temporary, temporary.open("wb") as file:
                np.savez(file, header=json.dumps(header), **arrays)
        except OSError as error:
            if not self._has_failed:
                self._has_failed = True
                self.warnings += (
                    f"The checkpoint '{self._path}' could not be written ({error.strerror or error}), so it "
                    "may be missing or behind. The draws are unaffected. Free some space, or give another "
                    "path.",
                )
                warnings.warn(self.warnings[-1], stacklevel=2)

    def _restored(self, job: Job, stored: Stored) -> Stage | None:
        """The very stage that was stored, or None if this device lays chains out differently."""
        header, plan = stored.header, run.set_up(job, stored.header["request"])
        # A user's model may have changed in its code alone, which shows in the mode.
        mode, expected = np.asarray(plan.target.estimator.location), stored.arrays["mode"]
        if mode.shape != expected.shape or not np.allclose(mode, expected, rtol=0, atol=1e-5):
            raise DataError(
                f"'{self._path}' is the checkpoint of a run with a different model. {_LEFT_ALONE}"
            )
        sampler: Sampler = job.first_sampler
        while type(sampler).__name__ != header["sampler"] and sampler.successor:
            sampler = sampler.successor
        chains = run.new_chains(job, plan, sampler, wave=len(stored.finished))
        leaves, structure = jax.tree.flatten(_moving_parts(chains))
        kept = [stored.arrays[f"chains/{index}"] for index in range(header["leaves"])]
        if list(map(np.shape, kept)) != list(map(np.shape, leaves)):
            return None
        location, factor, transition, state = jax.tree.unflatten(structure, kept)
        estimator = replace(chains.estimator, location=location, factor=factor)
        chains = replace(chains, estimator=estimator, transition=transition, state=state, **header["chains"])
        return Stage(
            plan, sampler, chains, header["attempt"], header["warmup"], stored.finished, stored.blocks
        )

    def _inheriting(self, job: Job, stored: Stored, progress: Progress) -> tuple[Job, Stage]:
        problem, settings = job.problems[0], job.settings
        inherited = Inherited.of([*stored.finished, *stored.blocks], settings.chains)
        if (earlier := stored.inherited) is not None:
            inherited = earlier.followed_by(inherited)
        # Format 1 centred each term at its mean where known.
        centre = (
            stored.arrays["centre"]
            if "centre" in stored.arrays
            else np.nanmean(problem.cohort.design, axis=0)
        )
        job = replace(job, inherited=inherited.recentred(problem.centre - centre))
        stage = run.begin(job, run.set_up(job), progress)

        # No digest vouches for a user's code, nor for what another version meant by the same call.
        count = stage.chains.seeds.shape[1]
        new = stage.chains.explore(job.grid, max(_COMPARED_DRAWS // count, 100), progress)[1].draw.beta[0]
        if disagreement(Moments.of(inherited.beta), Moments.of(new), problem.cohort.terms, BEYOND_DOUBT):
            raise DataError(
                f"'{self._path}' is the checkpoint of a run with a different imputation model, or one that "
                f"had not converged: its draws disagree with this model's. {_LEFT_ALONE}"
            )
        # A finished file has nothing to gain, and the version that wrote it can still read it.
        self._is_wanted &= bool(inherited.counts.min() < settings.draws)
        return job, stage


def _contents(job: Job, stage: Stage) -> tuple[dict[str, Any], dict[str, Any]]:
    leaves = jax.tree.leaves(_moving_parts(stage.chains))
    groups = {"finished": stage.finished, "blocks": [joined(stage.blocks, 2)] if stage.blocks else []}
    header = {
        "request": stage.plan.request,
        "sampler": type(stage.sampler).__name__,
        "chains": {"iteration": stage.chains.iteration, "thin": stage.chains.thin},
        "leaves": len(leaves),
        "attempt": stage.attempt,
        "warmup": stage.warmup,
        **{kind: [list(part) for part in parts] for kind, parts in groups.items()},
    }
    arrays = {f"chains/{index}": leaf for index, leaf in enumerate(leaves)}
    arrays |= {"mode": stage.plan.target.estimator.location, "centre": job.problems[0].centre}
    for kind, parts in groups.items():
        arrays |= {f"{kind}/{i}/{name}": each for i, part in enumerate(parts) for name, each in part.items()}
    if job.inherited is not None:
        header["inherited"] = list(job.inherited.draws)
        arrays |= {f"inherited/{name}": values for name, values in job.inherited.draws.items()}
        arrays["inherited_counts"] = job.inherited.counts
    return header, arrays


def _moving_parts(chains: Chains) -> tuple:
    return chains.estimator.location, chains.estimator.factor, chains.transition, chains.state
