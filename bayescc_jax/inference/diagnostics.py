"""Whether draws can be trusted, and if not, why."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool

from bayescc_jax.inference.draws import Draws
from bayescc_jax.inference.mixing import Mixing, mixing
from bayescc_jax.inference.targets import QUADRATURE_TOLERANCE, Probe

HIGHEST_R_HAT = 1.01
_ESS_PER_CHAIN, _ESS_ENOUGH = 100, 400
_NOISY = 2


def longest_stuck_run(moved: Bool[np.ndarray, "chains draws"]) -> int:
    """The most consecutive draws at which any chain stood still."""
    boundaries = np.flatnonzero(np.pad(moved, ((0, 0), (1, 1)), constant_values=True))
    return int(np.diff(boundaries).max() - 1)


@dataclass(frozen=True)
class Diagnostics:
    """One fit's diagnostics. R-hat and effective sample sizes are the worst over terms.

    Attributes:
        acceptance: The mean acceptance probability.
        longest_stuck_run: In draws.
        log_estimate_sd: Over the noise, at posterior draws.
        log_estimate_ess: The effective sample size of the chains' own log estimates.
        nonfinite_proposals: Rejected for a NaN or infinite estimate.
        divergences: Under NUTS.
        quadrature_error: The most that doubling the order changed the log density at a posterior draw.
    """

    chains: int
    draws: int
    r_hat: float
    ess_bulk: float
    ess_tail: float
    acceptance: float
    longest_stuck_run: int
    log_estimate_sd: float
    log_estimate_ess: float
    nonfinite_proposals: int
    divergences: int
    quadrature_error: float
    interrupted: bool

    def failures(self) -> list[str]:
        """Each check that failed, in words. NaN fails."""
        needed = min(_ESS_PER_CHAIN * self.chains, _ESS_ENOUGH)
        checks = [
            (not self.interrupted, f"the run was interrupted after {self.draws} draws"),
            (self.r_hat < HIGHEST_R_HAT, f"R-hat is {self.r_hat:.3f} (it should be below {HIGHEST_R_HAT})"),
            (self.ess_bulk >= needed, f"bulk ESS is {self.ess_bulk:.0f} (it should reach {needed})"),
            (self.ess_tail >= needed, f"tail ESS is {self.ess_tail:.0f} (it should reach {needed})"),
            (
                self.longest_stuck_run <= max(50, self.draws // 20),
                f"a chain was stuck for {self.longest_stuck_run} draws (acceptance {self.acceptance:.1%})",
            ),
            (
                # Beta can mix well given noise that hardly moves, and then has the wrong distribution.
                self.log_estimate_sd < _NOISY or self.log_estimate_ess >= needed / 4,
                f"the log estimate is noisy (SD {self.log_estimate_sd:.1f}) and its noise has not mixed",
            ),
            (
                self.divergences <= self.chains * self.draws / 1000,
                f"{self.divergences} NUTS trajectories diverged",
            ),
            (
                self.quadrature_error <= QUADRATURE_TOLERANCE,
                f"the row integrals are inaccurate (by {self.quadrature_error:.2g} in the log density)",
            ),
        ]
        return [message for passed, message in checks if not passed]


def diagnose(
    draws: Draws, mixed: Mixing, probe: Probe, counts_failures_as: str, interrupted: bool
) -> tuple[Diagnostics, ...]:
    """Each cohort's diagnostics. `counts_failures_as` names the member that counts failed iterations."""
    cohorts, chains, count = draws["moved"].shape
    noise_ess = np.full(cohorts, np.nan)
    if (probe.log_estimate_sd >= _NOISY).any():
        noise_ess = mixing(draws["log_density"][..., None]).ess_bulk[:, 0]
    return tuple(
        Diagnostics(
            chains=chains,
            draws=count,
            r_hat=float(mixed.r_hat[cohort].max()),
            ess_bulk=float(mixed.ess_bulk[cohort].min()),
            ess_tail=float(mixed.ess_tail[cohort].min()),
            acceptance=float(draws["acceptance"][cohort].mean()),
            longest_stuck_run=longest_stuck_run(draws["moved"][cohort]),
            log_estimate_sd=float(probe.log_estimate_sd[cohort]),
            log_estimate_ess=float(noise_ess[cohort]),
            quadrature_error=float(probe.quadrature_error[cohort]),
            interrupted=interrupted,
            **{"nonfinite_proposals": 0, "divergences": 0}
            | {counts_failures_as: int(draws["failures"][cohort].sum())},
        )
        for cohort in range(cohorts)
    )
