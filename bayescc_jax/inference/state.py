"""What the steps of a run take and give. All are immutable, so Ctrl-C never leaves one half updated."""

from collections.abc import Sequence
from dataclasses import dataclass

from bayescc_jax.estimators.base import Estimator
from bayescc_jax.estimators.problem import Problem
from bayescc_jax.inference.chains import Chains
from bayescc_jax.inference.diagnostics import Diagnostics
from bayescc_jax.inference.draws import Draws, Layout
from bayescc_jax.inference.inherited import Inherited
from bayescc_jax.inference.memory import Batching
from bayescc_jax.inference.mixing import Mixing
from bayescc_jax.inference.samplers import Sampler, choose_sampler
from bayescc_jax.inference.settings import Settings
from bayescc_jax.inference.targets import Probe, Request, Target
from bayescc_jax.runtime.grid import Grid
from bayescc_jax.runtime.leaf import Leaf


@dataclass(frozen=True)
class Job:
    """What is to be sampled: a batch of problems of equal shape. Arrays lead with an axis of cohorts.

    Attributes:
        numbers: Each cohort's number among all that are being fitted, which sets its random numbers.
        keep_all: Whether to keep the hazard and gamma as well as beta.
        least_thin: The fewest iterations for a draw, for cohorts that are known to be hard.
    """

    problems: Sequence[Problem]
    settings: Settings
    grid: Grid
    numbers: Sequence[int] = (0,)
    keep_all: bool = True
    least_thin: int = 1
    inherited: Inherited | None = None

    @property
    def first_sampler(self) -> Sampler:
        return choose_sampler(self.settings.sampler, self.problems[0].prior)

    @property
    def new_draws(self) -> int:
        """How many draws each chain makes."""
        return (
            self.settings.draws if self.inherited is None else self.inherited.new_draws(self.settings.draws)
        )

    @property
    def setup_grid(self) -> Grid:
        """One cohort's mode is found on one device: its steps are sequential."""
        return self.grid if len(self.problems) > 1 else self.grid.alone()


@dataclass(frozen=True)
class Plan:
    """What set-up gave for a request, and how chains will run on it.

    Attributes:
        estimator: The sampler's, in float64 and whitened as set-up left it.
        noise_sd: The standard deviation of its log near each cohort's mode; NaN if unknown.
    """

    request: Request
    target: Target
    estimator: Estimator
    noise_sd: Leaf
    batching: Batching
    layout: Layout


@dataclass(frozen=True)
class Stage:
    """How far a run has got.

    Attributes:
        chains: The wave that is running.
        attempt: Counts from one.
        warmup: Iterations of the first wave before its first kept draw.
        finished: The draws of earlier waves.
        blocks: The draws of this one.
    """

    plan: Plan
    sampler: Sampler
    chains: Chains
    attempt: int
    warmup: int
    finished: tuple[Draws, ...] = ()
    blocks: tuple[Draws, ...] = ()
    interrupted: bool = False

    @property
    def done(self) -> int:
        return sum(block["moved"].shape[2] for block in self.blocks)


@dataclass(frozen=True)
class Assessment:
    """A stage's draws, gathered and judged.

    Attributes:
        draws: The fit's, which begin with any that were inherited.
        new_draws: The chains' own, with gamma.
        failures: For each cohort, the checks that failed, in words.
    """

    draws: Draws
    new_draws: Draws
    probe: Probe
    mixing: Mixing
    diagnostics: tuple[Diagnostics, ...]
    failures: tuple[tuple[str, ...], ...]
