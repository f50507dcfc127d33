"""The samplers that `fit` can run. Each answers for how it starts, adapts, is probed and tries harder."""

import abc
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float

from bayescc_jax.estimators.base import Estimator
from bayescc_jax.estimators.problem import Problem
from bayescc_jax.inference import targets, warmup
from bayescc_jax.inference.chains import Chains
from bayescc_jax.inference.diagnostics import Diagnostics
from bayescc_jax.inference.settings import PseudoMarginal, SamplerArgument
from bayescc_jax.inference.targets import Probe, Target
from bayescc_jax.inference.transitions import CrankNicolson, Nuts, RandomWalk, Transition
from bayescc_jax.inference.warmup import Report
from bayescc_jax.priors.blocks import Prior
from bayescc_jax.priors.shrinkage import ShrinkageBlock
from bayescc_jax.runtime.grid import Grid

_MOST_THINNING = 12
"""Beyond this many Crank-Nicolson iterations for a draw, NUTS is the better buy."""

_PROBED_DRAWS = 8


class Escalation(NamedTuple):
    """A stronger try, from where the chains stand."""

    sampler: "Sampler"
    chains: Chains
    needs_warm_up: bool


class Sampler(abc.ABC):
    """A way to run chains, which hold all its state. Unless overridden, it runs on the integrated estimator.

    Attributes:
        counts_failures_as: The member of `Diagnostics` that counts its failed iterations.
        tries_again: Whether draws that fail their checks are followed by a stronger try.
    """

    counts_failures_as: ClassVar[str] = "nonfinite_proposals"
    tries_again: ClassVar[bool] = True

    @property
    @abc.abstractmethod
    def description(self) -> str: ...

    @property
    def successor(self) -> "Sampler | None":
        """The sampler that takes over where this one would be slow."""
        return None

    @property
    def witness(self) -> "Sampler | None":
        """A sampler to compare draws with, if this one's can be wrong and yet pass their diagnostics."""
        return None

    def drafts(self, problem: Problem) -> tuple[Estimator, ...]:
        """Each estimator that it needs for a cohort, untuned."""
        return (targets.draft(problem),)

    def estimator(
        self, problems: Sequence[Problem], target: Target
    ) -> tuple[Estimator, Float[np.ndarray, " cohorts"]]:
        """What the chains run on, and the standard deviation of its log near the mode, or NaN if unknown."""
        return target.estimator, target.noise_sd

    @abc.abstractmethod
    def start(self, estimator: Estimator, noise_sd: Float[np.ndarray, " cohorts"]) -> Transition:
        """The transition before any adaptation."""

    @abc.abstractmethod
    def adapt(
        self, grid: Grid, chains: Chains, iterations: int | None, report: Report
    ) -> tuple["Sampler", Chains]:
        """Warm up for `iterations`, or for as long as is needed. The successor may take over."""

    def probe(self, grid: Grid, probing: Grid, target: Target, estimator: Estimator, chains: Chains) -> Probe:
        """Evaluate `estimator`, on the grid `probing`, at draws from the chains."""
        cohorts, count, size = chains.state.position[:, :_PROBED_DRAWS].shape
        # A few draws past the last kept one. They are not kept, so a later extension is unaffected.
        ahead = chains.explore(grid, 3 * math.ceil(_PROBED_DRAWS / count))[1]
        positions = ahead.position[:, :count, 2::3].reshape(cohorts, -1, size)
        return targets.probe(probing, estimator, positions, target)

    def escalate(self, chains: Chains, diagnostics: Sequence[Diagnostics], attempt: int) -> Escalation:
        """What to do after this attempt's draws have mixed badly."""
        return Escalation(self, replace(chains, thin=2 * chains.thin), needs_warm_up=False)

    def remedy(self, diagnostics: Diagnostics) -> str:
        """What the user can do about draws that failed."""
        return (
            "Raise draws, or call fit.extend(draws). If that does not help, try sampler='nuts', a tighter "
            "prior or fewer terms."
        )


@dataclass(frozen=True)
class NutsSampler(Sampler):
    """NUTS on the position, alternating with a refresh of the noise."""

    is_default: bool
    counts_failures_as: ClassVar[str] = "divergences"

    @property
    def description(self) -> str:
        return "NUTS on the integrated estimator" + (" (default)" if self.is_default else "")

    def start(self, estimator: Estimator, noise_sd: np.ndarray) -> Transition:
        return self._transition(estimator, warmup.noise_correlation(noise_sd))

    def taking_over(self, chains: Chains) -> Chains:
        return replace(chains, transition=self._transition(chains.estimator, chains.transition.rho), thin=1)

    def adapt(
        self, grid: Grid, chains: Chains, iterations: int | None, report: Report
    ) -> tuple[Sampler, Chains]:
        return self, chains if iterations == 0 else warmup.adapt_nuts(grid, chains, iterations or 350, report)

    def escalate(self, chains: Chains, diagnostics: Sequence[Diagnostics], attempt: int) -> Escalation:
        diverged = any(each.divergences for each in diagnostics)
        transition = replace(chains.transition, step=chains.transition.step / (2 if diverged else 1))
        return super().escalate(replace(chains, transition=transition), diagnostics, attempt)

    def remedy(self, diagnostics: Diagnostics) -> str:
        if diagnostics.divergences:
            return "Use a tighter prior or a simpler imputation model, or raise warmup."
        return (
            "Raise draws, or call fit.extend(draws). If that does not help, try a tighter prior or fewer "
            "terms."
        )

    def _transition(self, estimator: Estimator, rho: np.ndarray) -> Transition:
        """With the step size for a standard normal."""
        return Nuts(np.full_like(rho, 0.8 * estimator.location.shape[1] ** -0.25), rho)


@dataclass(frozen=True)
class CrankNicolsonSampler(Sampler):
    """The default: nearly independent proposals from the fitted Gaussian, thinned as far as needed."""

    @property
    def description(self) -> str:
        return "Crank-Nicolson pseudo-marginal on the integrated estimator (default)"

    @property
    def successor(self) -> NutsSampler:
        return NutsSampler(is_default=True)

    def start(self, estimator: Estimator, noise_sd: np.ndarray) -> Transition:
        return CrankNicolson(np.ones_like(noise_sd), warmup.noise_correlation(noise_sd))

    def adapt(
        self, grid: Grid, chains: Chains, iterations: int | None, report: Report
    ) -> tuple[Sampler, Chains]:
        if iterations != 0:
            chains = warmup.adapt_crank_nicolson(grid, chains, iterations, report)
        if chains.thin > _MOST_THINNING:
            return self.successor.adapt(grid, self.successor.taking_over(chains), iterations, report)
        return self, chains

    def escalate(self, chains: Chains, diagnostics: Sequence[Diagnostics], attempt: int) -> Escalation:
        if attempt == 1 and 3 * chains.thin <= _MOST_THINNING:
            return Escalation(self, replace(chains, thin=3 * chains.thin), needs_warm_up=False)
        return Escalation(self.successor, self.successor.taking_over(chains), needs_warm_up=True)


@dataclass(frozen=True)
class PaperSampler(Sampler):
    """Algorithms 1 to 3 of the paper, run just as the user tuned them.

    Attributes:
        default: The sampler that the same model would get by default.
    """

    tuning: PseudoMarginal
    default: Sampler
    tries_again: ClassVar[bool] = False

    @property
    def description(self) -> str:
        tuning = self.tuning
        number = 3 if tuning.rho_gamma else 2 if tuning.rho else 1
        values = f"B={tuning.B}, rho={tuning.rho:g}, rho_gamma={tuning.rho_gamma:g}"
        return f"Algorithm {number} on the imputed estimator ({values})"

    @property
    def witness(self) -> Sampler:
        # Chains that never meet the rare, large estimates can agree with each other on the wrong answer.
        return self.default

    def drafts(self, problem: Problem) -> tuple[Estimator, ...]:
        return (*super().drafts(problem), problem.imputed(1, np.zeros(0), np.zeros(0)))

    def estimator(self, problems: Sequence[Problem], target: Target) -> tuple[Estimator, np.ndarray]:
        return targets.imputed(problems, target, self.tuning.B), np.full(len(problems), np.nan)

    def start(self, estimator: Estimator, noise_sd: np.ndarray) -> Transition:
        ones, rho = np.ones_like(noise_sd), [self.tuning.rho, self.tuning.rho_gamma]
        return RandomWalk(2 / math.sqrt(estimator.location.shape[1]) * ones, np.outer(ones, rho))

    def adapt(
        self, grid: Grid, chains: Chains, iterations: int | None, report: Report
    ) -> tuple[Sampler, Chains]:
        # The scale stays fixed: with a noisy estimate no scale reaches a target acceptance rate.
        if iterations != 0:
            chains = chains.explore(grid, iterations or 1000, report)[0]
        return self, replace(chains, thin=self.tuning.thin)

    def probe(self, grid: Grid, probing: Grid, target: Target, estimator: Estimator, chains: Chains) -> Probe:
        positions = chains.state.position
        positions = positions[:, np.arange(_PROBED_DRAWS) % positions.shape[1]]
        return Probe(targets.noise_sd(probing, estimator, positions), np.zeros(len(positions)))

    def remedy(self, diagnostics: Diagnostics) -> str:
        return (
            "Use sampler='auto', which has the same posterior; or raise rho, rho_gamma, B and thin, which "
            "tune_pseudo_marginal can choose."
        )


def choose_sampler(argument: SamplerArgument, prior: Prior) -> Sampler:
    """The sampler that the user's argument stands for."""
    if argument == "nuts":
        return NutsSampler(is_default=False)
    # A horseshoe's local scales have tails in which Crank-Nicolson chains stick.
    has_horseshoe = any(
        isinstance(block, ShrinkageBlock) and block.slab is not None for block in prior.blocks
    )
    default = NutsSampler(is_default=True) if has_horseshoe else CrankNicolsonSampler()
    return default if isinstance(argument, str) else PaperSampler(argument, default)
