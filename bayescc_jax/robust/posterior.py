"""Draws of the coefficients and the baseline hazard about the pooled estimate, as a `Posterior`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.inference.diagnostics import HIGHEST_R_HAT, Diagnostics
from bayescc_jax.inference.draws import Layout
from bayescc_jax.inference.mixing import Mixing, mixing
from bayescc_jax.inference.posterior import Baseline, Posterior, follow_up, refusing
from bayescc_jax.priors.blocks import Prior
from bayescc_jax.robust import priors
from bayescc_jax.robust.imputer import Imputer
from bayescc_jax.robust.pooling import Pooled, robust_estimate
from bayescc_jax.robust.refit import default_precision
from bayescc_jax.runtime.progress import Progress

DESCRIPTION = "measured values of people with like covariates and outcome (robust=True)"
"""The imputation model, in words."""

_ENOUGH_DRAWS, _ENOUGH_PER_CHAIN = 400, 100
_MOSTLY_PRIOR = 0.25


def robust_posterior(
    cohort: Cohort,
    prior: Prior | None = None,
    sampling_stratum: Int[np.ndarray, " people"] | None = None,
    *,
    chains: int = 4,
    draws: int = 1000,
    seed: int = 0,
    progress: Progress | None = None,
) -> Posterior:
    """The robust estimate, with draws.

    Args:
        cohort: As the study holds it: in the user's units, with its competing causes not yet stacked.
        prior: None for the default, which any term that it does not cover gets too.
        sampling_stratum: Codes of the strata within which people were sampled.
    """
    report: Callable[[int], object] = lambda _: None  # noqa: E731
    if progress is not None:
        progress.stage("Imputing")
        report = progress
    scale = None if prior is None else priors.units(prior)[: len(cohort.terms)]
    pooled = robust_estimate(cohort, sampling_stratum, scale=scale, seed=seed, report=report)
    return _posterior(cohort, pooled, prior, chains, draws, seed)


@dataclass(frozen=True)
class RobustCompletions:
    """Completed cohorts. Each has its own draw of the regressions, and none depends on a draw of beta.

    Attributes:
        between: For each term, the part of its variance that comes of not measuring everyone.
    """

    cohort: Cohort
    imputer: Imputer | None
    between: Float[np.ndarray, " terms"]
    chains: int
    draws: int
    stride: int = 1

    def spread(self, count: int, offset: float = 0.5) -> list[tuple[int, int]]:
        places = (np.arange(count) + offset) * self.chains * self.draws / count
        return [divmod(int(place), self.draws) for place in places]

    def completion(
        self, chain: int, draw: int, rng: np.random.Generator
    ) -> Float[np.ndarray, "people columns"]:
        if self.imputer is None:
            return self.cohort.measurements.values.copy()
        return self.imputer.complete(self.imputer.noise(rng))

    def named(self) -> dict[str, np.ndarray]:
        """None: the regressions' parameters are shrunk terms over bins, with no meaning of their own."""
        return {}

    def axes(self) -> dict[str, Any]:
        return {}

    def describes_individuals(self, shapes: object) -> bool:
        return False


def _posterior(
    cohort: Cohort, pooled: Pooled, prior: Prior | None, chains: int, draws: int, seed: int
) -> Posterior:
    reweighted = None
    if prior is not None and not priors.is_default(prior):
        reweighted = priors.Reweighted.of(pooled, prior, chains, draws, seed)
    beta, baseline = _draw(
        cohort, pooled, chains, draws, seed, None if reweighted is None else reweighted.beta
    )
    found = _mixing(beta, pooled, are_independent=reweighted is None)
    diagnostics = Diagnostics(
        chains=chains,
        draws=draws,
        r_hat=float(found.r_hat.max()),
        ess_bulk=float(found.ess_bulk.min()),
        ess_tail=float(found.ess_tail.min()),
        acceptance=np.nan if reweighted is None else float(reweighted.acceptance.mean()),
        longest_stuck_run=0,
        log_estimate_sd=np.nan,
        log_estimate_ess=np.nan,
        nonfinite_proposals=0,
        divergences=0 if reweighted is None else int(reweighted.diverged.sum()),
        quadrature_error=np.nan,
        interrupted=False,
    )
    count = len(pooled.fits)
    about = f"the Cox fits of {count} completed cohorts (SDs are good to about {pooled.sd_error:.0%})"
    if count == 1:
        about = "the cohort's Cox fit"
    completions: Any = RobustCompletions(cohort, pooled.imputer, np.diag(pooled.between), chains, draws)
    return Posterior(
        beta=beta,
        baseline=baseline,
        imputations=completions,
        mixing=found,
        diagnostics=diagnostics,
        failures=tuple(_failures(diagnostics, pooled, are_independent=reweighted is None)),
        remedy="Use fewer terms or auxiliaries, or merge rare levels."
        if pooled.unsettled
        else "Raise draws, or call fit.extend(draws). Failing that, use a tighter prior or fewer terms.",
        sampler=f"independent normal draws about {about}"
        if reweighted is None
        else f"NUTS on the prior times a normal likelihood from {about}",
        settings={
            "chains": chains,
            "draws": draws,
            "warmup": 0 if reweighted is None else priors.WARMUP,
            "thin": 1 if reweighted is None else priors.THIN,
            "seed": seed,
            "precision": "float64",
            "device": "CPU",
        },
        warnings=_doubts(pooled),
        extend=lambda more, _: _posterior(cohort, pooled, prior, chains, draws + more, seed),
        evidence=refusing(
            "The robust estimate is not one joint model, so it has no evidence. Use robust=False."
        ),
    )


def _draw(
    cohort: Cohort,
    pooled: Pooled,
    chains: int,
    draws: int,
    seed: int,
    given: Float[np.ndarray, "chains draws terms"] | None,
) -> tuple[Float[np.ndarray, "chains draws terms"], Baseline]:
    """Beta, unless it is given, and the hazard given beta.

    Beta and the log hazard are jointly normal. They vary together between completed cohorts, and within one
    the hazard falls as beta raises the risk set's mean risk. Each jump also has its own gamma noise, as
    under the paper's posterior.
    """
    refitter = pooled.refitter
    stacked, deaths = pooled.stacked, refitter.deaths
    time, stratum = np.empty(len(deaths)), np.empty(len(deaths), int)
    time[refitter.slot], stratum[refitter.slot] = stacked.time[stacked.event], stacked.stratum[stacked.event]
    layout, typical = Layout.of(stratum, 0, chains), pooled.log_jumps.mean(axis=0, dtype=float)
    bins, shares = layout.shares(np.exp(typical))
    starts = np.flatnonzero(np.diff(bins, prepend=-1))

    def by_bin(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, starts, axis=-1)

    level, events = np.log(by_bin(np.exp(typical))), by_bin(deaths).astype("float32")
    root = np.linalg.cholesky(pooled.within).T
    count = len(pooled.fits)
    on_beta = np.vstack([pooled.deviations / np.sqrt(count), root])
    on_hazard = np.vstack(
        [
            by_bin((pooled.log_jumps - typical) * shares) / np.sqrt(count),
            -root @ by_bin(pooled.means * shares),
        ]
    )
    gain = np.linalg.lstsq(on_beta * pooled.scale, on_hazard)[0] * pooled.scale[:, None]
    rest, factor = (on_hazard - on_beta @ gain).astype("float32"), np.linalg.qr(on_beta, mode="r")

    # A stored hazard is for a row that has the centre of every cause's terms, not only of its own.
    causes = len(stacked.time) // len(cohort.time)
    cause_of_bin = stratum[starts] // cohort.strata
    others = pooled.centre[:, None] * (np.arange(len(root))[:, None] * causes // len(root) != cause_of_bin)
    level, gain = level + pooled.coef @ others, gain + others

    beta = np.empty((chains, draws, len(root))) if given is None else given
    log_increments = np.empty((chains, draws, len(level)), "float32")
    for chain, block in np.ndindex(chains, -(-draws // priors.BLOCK)):
        rng, kept = (
            np.random.default_rng([seed, 3, chain, block]),
            slice(block * priors.BLOCK, (block + 1) * priors.BLOCK),
        )
        size = len(beta[chain, kept])
        if given is None:
            beta[chain, kept] = (pooled.coef + rng.standard_normal((priors.BLOCK, len(root))) @ factor)[:size]
        noise = rng.standard_normal((priors.BLOCK, len(rest)), "float32") @ rest
        noise += np.log(np.maximum(rng.standard_gamma(events, noise.shape, "float32"), 1e-30) / events)
        log_increments[chain, kept] = level + (beta[chain, kept] - pooled.coef) @ gain + noise[:size]
    return beta, Baseline(time, stratum, bins, shares, log_increments, pooled.centre, follow_up(stacked))


def _mixing(beta: Float[np.ndarray, "chains draws terms"], pooled: Pooled, are_independent: bool) -> Mixing:
    """That of the draws, with the error that comes of a finite number of completed cohorts."""
    found, variance = mixing(beta), beta.var(axis=(0, 1))
    added = pooled.monte_carlo_variance / np.diag(pooled.covariance)
    bulk, tail = found.ess_bulk, found.ess_tail
    if are_independent:
        bulk = tail = np.full(len(added), float(beta.shape[0] * beta.shape[1]))
    error = np.sqrt(variance * (1 / bulk + added))
    return Mixing(error, 1 / (1 / bulk + added), 1 / (1 / tail + added), found.r_hat)


def _failures(diagnostics: Diagnostics, pooled: Pooled, are_independent: bool) -> list[str]:
    total = diagnostics.chains * diagnostics.draws
    needed = min(_ENOUGH_PER_CHAIN * diagnostics.chains, _ENOUGH_DRAWS)
    least = min(diagnostics.ess_bulk, diagnostics.ess_tail)
    checks = [
        (not pooled.unsettled, f"{pooled.unsettled} of its regressions and Cox fits did not reach a maximum"),
        (least >= needed, f"ESS is {least:.0f} (it should reach {needed})"),
        (
            are_independent or diagnostics.r_hat < HIGHEST_R_HAT,
            f"R-hat is {diagnostics.r_hat:.3f} (it should be below {HIGHEST_R_HAT})",
        ),
        (diagnostics.divergences <= total / 1000, f"{diagnostics.divergences} NUTS trajectories diverged"),
    ]
    return [message for passed, message in checks if not passed]


def _doubts(pooled: Pooled) -> tuple[str, ...]:
    share = np.diag(pooled.within) * pooled.scale**2 * default_precision(pooled.coef * pooled.scale)
    terms = [term for term, each in zip(pooled.stacked.terms, share, strict=True) if each > _MOSTLY_PRIOR]
    if not terms:
        return ()
    return (
        f"The data say little about {', '.join(map(repr, terms))}, so the robust estimate's normal "
        "approximation is rough there. Merge rare levels, or use robust=False for those terms.",
    )
