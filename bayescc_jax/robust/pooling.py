"""The Cox fits of many completed cohorts, pooled by Rubin's rules."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.cohort.expression import evaluate
from bayescc_jax.errors import DataError
from bayescc_jax.robust.imputer import Imputer
from bayescc_jax.robust.refit import Design, Refitter

_MOST_PAIRS, _FEWEST_PAIRS = 80, 32  # Of completed cohorts in a round.
_VALUES_IN_A_ROUND = 1_000_000  # Between those bounds, the pairs times the values that each draws.
_EFFECTIVE_DRAWS = 1000
_MOST_ROUNDS = 5
_SANDWICHES = 16
_WIDENING = 3.0  # Chosen so that intervals cover in simulations with a log-normal covariate.


@dataclass(frozen=True)
class Pooled:
    """The robust estimate under the default prior, in the user's units, for the terms of every cause.

    Attributes:
        fits: Each completed cohort's coefficients. Neighbours are antithetic.
        within: The variance that the estimate would have if everyone had been measured.
        influential: The effective number of measured non-cases on whom each coefficient rests.
        log_jumps: Each completed cohort's baseline hazard, for terms equal to `centre`.
        means: The terms' mean over each risk set, less `centre`.
        scale: The unit of each term in the default prior.
        unsettled: How many regressions and Cox fits stopped short of their maximum.
        stacked: The cohort over all its causes.
        imputer: None if nothing is missing.
    """

    fits: Float[np.ndarray, "imputations terms"]
    within: Float[np.ndarray, "terms terms"]
    influential: Float[np.ndarray, " terms"]
    log_jumps: Float[np.ndarray, "imputations slots"]
    means: Float[np.ndarray, "terms slots"]
    centre: Float[np.ndarray, " terms"]
    scale: Float[np.ndarray, " terms"]
    unsettled: int
    stacked: Cohort
    refitter: Refitter
    imputer: Imputer | None

    @property
    def coef(self) -> Float[np.ndarray, " terms"]:
        return self.fits.mean(axis=0)

    @property
    def deviations(self) -> Float[np.ndarray, "imputations terms"]:
        """Each fit less the mean, widened for a coefficient that rests on very few people.

        In a long tail, a few non-cases with extreme values decide it. The subcohort holds one of them or
        none, and the regression then understates how little is known of their number.
        """
        return (self.fits - self.coef) * np.sqrt(1 + _WIDENING / (1 + self.influential**2))

    @property
    def between(self) -> Float[np.ndarray, "terms terms"]:
        """The variance of the whole cohort's estimate about `coef`, which comes of not measuring."""
        return self.deviations.T @ self.deviations / len(self.fits)

    @property
    def covariance(self) -> Float[np.ndarray, "terms terms"]:
        return self.within + self.between

    @property
    def monte_carlo_variance(self) -> Float[np.ndarray, " terms"]:
        """Of `coef`, from the finite number of imputations."""
        return _monte_carlo_variance(self.fits)

    @property
    def sd_error(self) -> float:
        """The relative Monte Carlo error of the worst term's standard deviation, or rather less."""
        return float(
            np.max(np.sqrt(_monte_carlo_variance(self.deviations**2)) / np.diag(self.covariance)) / 2
        )


def robust_estimate(
    cohort: Cohort,
    sampling_stratum: Int[np.ndarray, " people"] | None = None,
    *,
    scale: Float[np.ndarray, " terms"] | None = None,
    seed: int = 0,
    pairs: int | None = None,
    report: Callable[[int], object] = lambda _: None,
) -> Pooled:
    """Impute and fit, with no draws and nothing to compile.

    Args:
        cohort: As the study holds it, with its competing causes not yet stacked.
        sampling_stratum: Codes of the strata within which people were sampled.
        scale: The unit of each term in the default prior. By default, its standard deviation where known.
        pairs: How many antithetic pairs of completed cohorts. By default 32 to 80, the fewer the more they
            cost; and as many again, a few times, while the mean is less precise than a thousand draws' is.
        report: Told of each completed cohort.
    """
    stacked = cohort.over_causes()
    refitter, designs = Refitter(stacked, stacked.event), _Designs(cohort, scale)
    imputer = None if cohort.measurements.complete.all() else Imputer(cohort, sampling_stratum)
    rng = np.random.default_rng([seed, 1])
    variances: list[np.ndarray] = []
    fits, log_jumps, means, moments = [], [], [], []
    unsettled = 0 if imputer is None else sum(not link.regression.settled for link in imputer.links)
    start = inverse = None
    affordable = _VALUES_IN_A_ROUND // (1 if imputer is None else max(imputer.work, 1))
    in_round = pairs or min(max(affordable, _FEWEST_PAIRS), _MOST_PAIRS)
    for _ in range(_MOST_ROUNDS if pairs is None else 1):
        for values in _completions(cohort, imputer, in_round, rng):
            design = designs.given(values)
            solution = refitter.solve(design, start=start, inverse=inverse)
            fits.append(solution.beta)
            log_jumps.append(solution.log_jumps.astype("float32"))
            unsettled += not solution.settled
            if len(variances) < min(_SANDWICHES, in_round) or imputer is None:
                variance, inverse, mean, influence = refitter.uncertainty(design, solution, stacked.person)
                variances.append(variance)
                means.append(mean)
                moments.append([np.sum(influence[:, ~stacked.is_case] ** power, axis=1) for power in (2, 4)])
                start = np.mean(fits, axis=0)
            report(1)
        within = np.mean(variances, axis=0)
        total = np.diag(within) + np.var(fits, axis=0)
        if (_monte_carlo_variance(np.array(fits)) * _EFFECTIVE_DRAWS <= total).all():
            break
    unit = designs.scale
    return Pooled(
        np.array(fits) / unit,
        within / np.outer(unit, unit),
        _influential(stacked, *np.mean(moments, axis=0)),
        np.array(log_jumps),
        np.mean(means, axis=0) * unit[:, None],
        designs.centre,
        unit,
        unsettled,
        stacked,
        refitter,
        imputer,
    )


def _influential(cohort: Cohort, squares: np.ndarray, fourths: np.ndarray) -> Float[np.ndarray, " terms"]:
    """Kish's effective number of non-cases, from sums of powers of influence, times the share measured."""
    is_measured = cohort.measurements.assayed[~cohort.is_case].min(axis=1, initial=True)
    return is_measured.sum() / max(len(is_measured), 1) * squares**2 / np.maximum(fourths, 1e-300)


def _monte_carlo_variance(fits: Float[np.ndarray, "imputations terms"]) -> Float[np.ndarray, " terms"]:
    pairs = len(fits) // 2
    if pairs < 2:
        return np.full(fits.shape[1], np.nan if pairs else 0.0)
    return fits.reshape(pairs, 2, -1).mean(axis=1).var(axis=0, ddof=1) / pairs


def _completions(
    cohort: Cohort, imputer: Imputer | None, pairs: int, rng: np.random.Generator
) -> Iterator[Float[np.ndarray, "people columns"]]:
    if imputer is None:
        yield cohort.measurements.values
        return
    for normals in zip(*(_orthogonal_normals(pairs, size, rng) for size in imputer.sizes), strict=True):
        noise = imputer.noise(rng, normals)
        yield imputer.complete(noise)
        yield imputer.complete(noise.mirrored())


def _orthogonal_normals(count: int, size: int, rng: np.random.Generator) -> Float[np.ndarray, "count size"]:
    """Nearly standard normal vectors whose covariance is as near the identity as their number allows.

    The variance between imputations is then far less noisy than under independent draws.
    """
    left, _, right = np.linalg.svd(rng.standard_normal((count, size)), full_matrices=False)
    return left @ right * np.sqrt(max(count, size))


class _Designs:
    """The standardised design of each completed cohort, in one array that is written over."""

    def __init__(self, cohort: Cohort, scale: Float[np.ndarray, " terms"] | None) -> None:
        known = [column[np.isfinite(column)] for column in cohort.design.T]
        centre = np.array([each.mean() if each.size else 0.0 for each in known])
        if scale is None:
            scale = np.array([1.0 if np.isin(each, (0, 1)).all() else each.std() or 1.0 for each in known])
        self._cohort, self._causes = cohort, 1 + len(cohort.competing)
        self._own = np.ascontiguousarray(((cohort.multipliers - centre) / scale).T)
        self._centre, self.scale = centre, np.tile(scale, self._causes)
        self.centre = np.tile(centre, self._causes)

    def given(self, values: Float[np.ndarray, "people columns"]) -> Design:
        cohort = self._cohort
        columns, inputs = [each[cohort.person] for each in values.T], list(cohort.inputs.T)
        for term, feature in enumerate(cohort.features):
            if feature is not None:
                with np.errstate(all="ignore"):
                    column = cohort.multipliers[:, term] * evaluate(feature, columns, inputs, np)
                if not np.isfinite(column).all():
                    raise DataError(
                        f"{cohort.terms[term]!r} is undefined for some combinations of values that were "
                        "measured in different people, so robust=True cannot impute it. Add the term to the "
                        "table as a column, and name that as expensive."
                    )
                self._own[term] = (column - self._centre[term]) / self.scale[term]
        return self._own if self._causes == 1 else np.kron(np.eye(self._causes), self._own)
