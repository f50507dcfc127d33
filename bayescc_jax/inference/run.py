"""A whole run for a batch of cohorts: set up, warm up, sample, diagnose, and try harder if need be."""

import math
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from bayescc_jax.errors import DataError
from bayescc_jax.estimators.base import Estimator
from bayescc_jax.estimators.problem import Problem, in_float32
from bayescc_jax.inference import setup
from bayescc_jax.inference.chains import Chains
from bayescc_jax.inference.diagnostics import Diagnostics, longest_stuck_run
from bayescc_jax.inference.draws import Layout, joined
from bayescc_jax.inference.imputations import Imputations
from bayescc_jax.inference.memory import batching, check_fits
from bayescc_jax.inference.mixing import Mixing, mixing
from bayescc_jax.inference.posterior import Baseline, Posterior, follow_up
from bayescc_jax.inference.samplers import CrankNicolson, Nuts, RandomWalk, Transition
from bayescc_jax.inference.settings import PseudoMarginal, Settings
from bayescc_jax.inference.warmup import MOST_THINNING, noise_correlation, warm_up, with_nuts
from bayescc_jax.priors.shrinkage import ShrinkageBlock
from bayescc_jax.runtime.grid import Grid, unstack
from bayescc_jax.runtime.progress import Progress

_MOST_ATTEMPTS = 3
_DRAWS_THAT_SHOULD_CONVERGE = 2000
_CHECKED_DRAWS = 8


@dataclass(frozen=True)
class Snapshot:
    """How far a run has got. It is replaced whole, so Ctrl-C never leaves it half updated.

    Attributes:
        chains: The wave that is running.
        finished: The draws of earlier waves.
        blocks: The draws of this one.
        attempt: Counts from one.
        warmup: Iterations of the first wave before its first kept draw.
    """

    chains: Chains
    finished: tuple[dict[str, np.ndarray], ...] = ()
    blocks: tuple[dict[str, np.ndarray], ...] = ()
    attempt: int = 1
    warmup: int = 0

    @property
    def done(self) -> int:
        return sum(block["moved"].shape[2] for block in self.blocks)


@dataclass
class Run:
    """Chains on a batch of problems of equal shape. Arrays lead with an axis of cohorts.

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
    snapshot: Snapshot | None = field(init=False, default=None)
    interrupted: bool = field(init=False, default=False)

    def __post_init__(self) -> None:
        self.set_up(setup.FIRST_ORDER, with_levels=False)

    def set_up(self, order: int, with_levels: bool) -> None:
        """Build the estimator that the chains run on, with row integrals of at least this order."""
        sampler, problem = self.settings.sampler, self.problems[0]
        self.demands = [order, with_levels]
        self.target = setup.integrated_target(
            self._setup_grid, self.problems, order, with_levels, self._compile_ahead
        )
        self.estimator: Estimator = self.target.estimator
        if isinstance(sampler, PseudoMarginal):
            self.estimator = setup.imputed_target(self.problems, self.target.estimator, sampler.B)
        self.batching = batching(self.estimator, self.settings.chains, len(self.problems))
        gamma_size = self.estimator.route.gamma_size if self.estimator.route else 0
        self.layout = (
            Layout.of(problem.slots[1], gamma_size, self.settings.chains) if self.keep_all else Layout(None)
        )

    def new_wave(self, wave: int, like: Chains | None = None) -> Chains:
        """Fresh chains, with the tuning of earlier ones if given."""
        if like is None:
            return self._first_chains(self.estimator, self.target.noise_sd, wave)
        seeds = self._seeds(wave, self.batching.wave)
        return replace(Chains.start(like.estimator, like.transition, seeds, like.width), thin=like.thin)

    def complete(self, progress: Progress, on_block: Callable[["Run"], None] = lambda run: None) -> None:
        """Run to the end. Under "auto", draws that fail their checks become warm-up for a stronger try."""
        if self.snapshot is None:
            self._warm_up(self.new_wave(0), progress, attempt=1)
        while True:
            self.sample(progress, on_block)
            assert self.snapshot is not None
            self.diagnose()
            if self.interrupted or not self._worth_another_attempt():
                return
            self._try_harder(self.snapshot, progress)

    def sample(self, progress: Progress, on_block: Callable[["Run"], None] = lambda run: None) -> None:
        """Make the draws still owed. Ctrl-C keeps those made so far, if there are any."""
        assert self.snapshot is not None
        draws, waves = self.settings.draws, math.ceil(self.settings.chains / self.batching.wave)
        progress.stage("Sampling", waves * draws, len(self.snapshot.finished) * draws + self.snapshot.done)
        try:
            while True:
                now = self.snapshot
                for chains, trace in now.chains.blocks(self.grid, draws - now.done):
                    block = self.layout.kept(trace, self.snapshot.done)
                    self.snapshot = now = replace(now, chains=chains, blocks=(*now.blocks, block))
                    on_block(self)
                    progress(trace.moved.shape[2])
                if len(now.finished) + 1 == waves:
                    return
                chains = self.new_wave(len(now.finished) + 1, like=now.chains)
                burn_in = math.ceil(min(now.warmup, 1000) / chains.thin)
                chains = chains.explore(self.grid, burn_in, lambda count: None)[0] if burn_in else chains
                self.snapshot = replace(
                    now, chains=chains, finished=(*now.finished, joined([*now.blocks], 2)), blocks=()
                )
        except KeyboardInterrupt:
            if not (self.snapshot.finished or self.snapshot.blocks):
                raise
            self.interrupted = True

    def extended(self, draws: int) -> "Run":
        """A copy that owes `draws` more. This run is left as it is."""
        assert self.snapshot is not None
        if self.batching.wave < self.settings.chains:
            raise DataError(
                "These chains were too many to keep in memory, so they cannot go on. Refit with more draws."
            )
        run = copy(self)
        run.settings, run.interrupted = replace(self.settings, draws=self.snapshot.done + draws), False
        check_fits(self.problems, run.settings.chains, run.settings.draws)
        return run

    def diagnose(self) -> None:
        """Gather `draws`, and compute `mixing` and `diagnostics` for each cohort."""
        now = self.snapshot
        assert now is not None
        current = [joined([*now.blocks], 2)] if now.done == self.settings.draws or not now.finished else []
        self.snapshot = replace(now, blocks=tuple(current)) if current else now
        draws = {
            name: each[:, : self.settings.chains]
            for name, each in joined([*now.finished, *current], 1).items()
        }
        self.draws = draws
        self.mixing: Mixing = mixing(draws["beta"])
        noise_sd, error = self._probe(now.chains)
        is_noisy = (noise_sd >= 2).any()
        noise_ess = (
            mixing(draws["log_density"][..., None]).ess_bulk[:, 0]
            if is_noisy
            else np.full(len(error), np.nan)
        )
        is_nuts, failures = isinstance(now.chains.transition, Nuts), draws["failures"].sum(axis=(1, 2))
        self.diagnostics = [
            Diagnostics(
                chains=draws["moved"].shape[1],
                draws=draws["moved"].shape[2],
                r_hat=float(self.mixing.r_hat[cohort].max()),
                ess_bulk=float(self.mixing.ess_bulk[cohort].min()),
                ess_tail=float(self.mixing.ess_tail[cohort].min()),
                acceptance=float(draws["acceptance"][cohort].mean()),
                longest_stuck_run=longest_stuck_run(draws["moved"][cohort]),
                log_estimate_sd=float(noise_sd[cohort]),
                log_estimate_ess=float(noise_ess[cohort]),
                nonfinite_proposals=0 if is_nuts else int(failures[cohort]),
                divergences=int(failures[cohort]) if is_nuts else 0,
                quadrature_error=float(error[cohort]),
                interrupted=self.interrupted,
            )
            for cohort in range(len(self.problems))
        ]

    def posterior(self) -> Posterior:
        """That of the first cohort, once diagnosed."""
        assert self.snapshot is not None
        problem, draws = self.problems[0], {name: each[0] for name, each in self.draws.items()}
        (time, stratum), beta, seed = problem.slots, draws["beta"], self.settings.seed
        bins, shares = self.layout.shares(self.target.jumps[0, : time.size])
        baseline = Baseline(
            time, stratum, bins, shares, draws["log_increments"], problem.centre, follow_up(problem.cohort)
        )
        with jax.enable_x64(True):
            route, stride = unstack(self.estimator.route), self.layout.gamma_stride

        def extend(more: int, progress: Progress) -> Posterior:
            run = self.extended(more)
            with jax.enable_x64(True):
                run.sample(progress)
                run.diagnose()
            return run.posterior()

        return Posterior(
            beta=beta,
            baseline=baseline,
            imputations=Imputations(problem, route, beta, draws["gamma"], stride, baseline, seed),
            mixing=Mixing(*(each[0] for each in self.mixing)),
            diagnostics=self.diagnostics[0],
            failures=tuple(self.diagnostics[0].failures()),
            remedy=remedy(self),
            sampler=describe_sampler(self),
            settings={
                "chains": beta.shape[0],
                "draws": beta.shape[1],
                "warmup": self.snapshot.warmup,
                "thin": self.snapshot.chains.thin,
                "seed": seed,
                "precision": "float32" if self.settings.float32 else "float64",
                "device": jax.default_backend(),
            },
            stats={k: draws[k] for k in ("log_density", "log_prior", "acceptance", "moved", "failures")},
            extend=extend,
        )

    @property
    def stragglers(self) -> set[int]:
        """The cohorts that failed, if they were too few for the whole batch to try again."""
        assert self.snapshot is not None
        if not self._should_converge or self.snapshot.attempt == _MOST_ATTEMPTS:
            return set()
        return {
            number for number, each in zip(self.numbers, self.diagnostics, strict=True) if each.failures()
        }

    @property
    def _should_converge(self) -> bool:
        settings = self.settings
        is_long = settings.draws >= 500 and settings.chains * settings.draws >= _DRAWS_THAT_SHOULD_CONVERGE
        return is_long and not isinstance(settings.sampler, PseudoMarginal)

    @property
    def _setup_grid(self) -> Grid:
        """One cohort's mode is found on one device: its steps are sequential."""
        return self.grid if len(self.problems) > 1 else Grid()

    def _seeds(self, wave: int, size: int) -> np.ndarray:
        chains = range(wave * size, (wave + 1) * size)
        entropy = [[(self.settings.seed, cohort, chain) for chain in chains] for cohort in self.numbers]
        return np.array([[np.random.SeedSequence(each).generate_state(4) for each in own] for own in entropy])

    def _first_chains(self, estimator: Estimator, noise_sd: np.ndarray, wave: int) -> Chains:
        sampler, ones = self.settings.sampler, np.ones(len(self.problems))
        width, size = batching(estimator, self.settings.chains, len(self.problems))
        width = min(width, math.ceil(size / max(len(self.grid.devices), 1)))
        transition: Transition = CrankNicolson(ones, noise_correlation(noise_sd))
        if isinstance(sampler, PseudoMarginal):
            scale = 2 / math.sqrt(estimator.location.shape[1])
            transition = RandomWalk(scale * ones, np.outer(ones, [sampler.rho, sampler.rho_gamma]))
        rounded = in_float32(estimator) if self.settings.float32 else estimator
        chains = Chains.start(rounded, transition, self._seeds(wave, size), width)
        # A horseshoe's local scales have tails in which Crank-Nicolson chains stick.
        blocks = estimator.prior.blocks
        has_horseshoe = any(isinstance(block, ShrinkageBlock) and block.slab is not None for block in blocks)
        return with_nuts(chains) if sampler == "nuts" or (sampler == "auto" and has_horseshoe) else chains

    def _compile_ahead(self, estimator: Estimator) -> None:
        """Compile the sampler on a core that mode finding leaves idle."""
        if not self.grid.devices and not isinstance(self.settings.sampler, PseudoMarginal):
            self._first_chains(estimator, np.zeros(len(self.problems)), wave=0).compile_ahead(self.grid)

    def _warm_up(self, chains: Chains, progress: Progress, attempt: int) -> None:
        progress.stage("Warming up")
        sampler, iterations = self.settings.sampler, self.settings.warmup
        chains = warm_up(self.grid, chains, iterations, progress)
        if isinstance(sampler, PseudoMarginal):
            chains = replace(chains, thin=sampler.thin)
        elif chains.thin > MOST_THINNING:
            chains = warm_up(self.grid, with_nuts(chains), iterations, progress)
        chains = replace(chains, thin=max(chains.thin, self.least_thin))
        self.snapshot = Snapshot(chains, attempt=attempt, warmup=chains.iteration)

    def _probe(self, chains: Chains) -> tuple[np.ndarray, np.ndarray]:
        """The log estimate's standard deviation and the quadrature error, at draws from the chains."""
        if self.interrupted and not isinstance(self.settings.sampler, PseudoMarginal):
            return self.target.noise_sd, np.zeros(len(self.problems))
        estimator: Any = replace(
            self.estimator, location=chains.estimator.location, factor=chains.estimator.factor
        )
        positions: np.ndarray = chains.state.position[:, :_CHECKED_DRAWS]
        if isinstance(self.settings.sampler, PseudoMarginal):
            if self.interrupted:
                return np.full(len(self.problems), np.nan), np.zeros(len(self.problems))
            positions = positions[:, np.arange(_CHECKED_DRAWS) % positions.shape[1]]
            return setup.log_estimate_sd(self._setup_grid, estimator, positions), np.zeros(len(self.problems))
        # A few draws past the last kept one. They are not kept, so a later extension is unaffected.
        ahead = chains.explore(
            self.grid, 3 * math.ceil(_CHECKED_DRAWS / positions.shape[1]), lambda count: None
        )[1]
        positions = ahead.position[:, :_CHECKED_DRAWS, 2::3].reshape(len(positions), -1, positions.shape[2])
        return (
            setup.log_estimate_sd(self._setup_grid, estimator, positions),
            setup.quadrature_error(self._setup_grid, estimator, positions),
        )

    def _worth_another_attempt(self) -> bool:
        assert self.snapshot is not None
        if isinstance(self.settings.sampler, PseudoMarginal) or self.snapshot.attempt == _MOST_ATTEMPTS:
            return False
        failing = np.mean([bool(each.failures()) for each in self.diagnostics])
        return self._is_inaccurate() or bool(self._should_converge and failing > 0.25)

    def _is_inaccurate(self) -> bool:
        worst = max(each.quadrature_error for each in self.diagnostics)
        return worst > setup.QUADRATURE_TOLERANCE and self.target.estimator.order < setup.LAST_ORDER

    def _try_harder(self, now: Snapshot, progress: Progress) -> None:
        estimator = self.target.estimator
        # The noise can matter far more over the posterior than it did near the mode.
        is_noisy = setup.is_noisy([each.log_estimate_sd for each in self.diagnostics])
        if self._is_inaccurate() or (is_noisy and setup.can_add_levels(self.problems, estimator)):
            self.set_up(estimator.order * (2 if self._is_inaccurate() else 1), with_levels=is_noisy)
            return self._warm_up(self.new_wave(0), progress, now.attempt + 1)
        chains = now.chains
        if now.finished:
            chains = self.new_wave(0, like=chains).explore(self.grid, 100, lambda count: None)[0]
        if isinstance(chains.transition, Nuts):
            diverged = any(each.divergences for each in self.diagnostics)
            transition = replace(chains.transition, step=chains.transition.step / (2 if diverged else 1))
            chains = replace(chains, transition=transition, thin=2 * chains.thin)
        elif now.attempt == 1 and 3 * chains.thin <= MOST_THINNING:
            chains = replace(chains, thin=3 * chains.thin)
        else:
            return self._warm_up(with_nuts(chains), progress, now.attempt + 1)
        self.snapshot = Snapshot(chains, attempt=now.attempt + 1, warmup=chains.iteration)


def describe_sampler(run: Run) -> str:
    sampler, snapshot = run.settings.sampler, run.snapshot
    assert snapshot is not None
    if isinstance(sampler, PseudoMarginal):
        number = 3 if sampler.rho_gamma else 2 if sampler.rho else 1
        tuning = f"B={sampler.B}, rho={sampler.rho:g}, rho_gamma={sampler.rho_gamma:g}"
        return f"Algorithm {number} on the imputed estimator ({tuning})"
    kernel = "NUTS" if isinstance(snapshot.chains.transition, Nuts) else "Crank-Nicolson pseudo-marginal"
    return f"{kernel} on the integrated estimator" + (" (default)" if sampler == "auto" else "")


def remedy(run: Run) -> str:
    if run.interrupted:
        return "Call fit.extend(draws) to go on, or repeat the call if it had a checkpoint."
    if isinstance(run.settings.sampler, PseudoMarginal):
        return "Use sampler='auto', which has the same posterior; or raise rho, rho_gamma, B and thin."
    if any(each.divergences for each in run.diagnostics):
        return "Use a tighter prior or a simpler imputation model, or raise warmup."
    return (
        "Raise draws, or call fit.extend(draws). If that does not help, try sampler='nuts', a tighter prior "
        "or fewer terms."
    )
