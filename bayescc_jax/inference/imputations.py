"""Posterior draws of the imputation model's parameters, and of the missing values themselves."""

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from bayescc_jax.cohort.measurements import Measurements
from bayescc_jax.cox.timeline import collect
from bayescc_jax.estimators.problem import Problem
from bayescc_jax.imputation.base import ImputationModel
from bayescc_jax.imputation.features import in_original_units
from bayescc_jax.inference.posterior import Baseline
from bayescc_jax.integrals.routes.base import Route
from bayescc_jax.integrals.terms import Terms
from bayescc_jax.runtime.padding import pad

_CHUNK = 4096
"""Candidates are always drawn this many at a time, so that the draw compiles once."""
_ENOUGH_EFFECTIVE_CANDIDATES = 100
_MOST_CANDIDATES = 200_000


class Imputations:
    """The part of a single cohort's posterior that is about its expensive columns.

    Gamma is kept at every `stride`-th draw, which is every draw unless it is very large. Chains and
    draws are numbered among those kept.

    Attributes:
        cohort: As the model sees it: some columns may be on the log scale.
        model: None if nothing is missing.
    """

    def __init__(
        self,
        problem: Problem,
        route: Route | None,
        beta: Float[np.ndarray, "chains draws terms"],
        gamma: Float[np.ndarray, "chains kept size"],
        stride: int,
        baseline: Baseline,
        seed: int,
    ) -> None:
        self._problem, self.stride = problem, stride
        self.cohort, self.model = problem.cohort, problem.model
        with jax.enable_x64(True):
            self._route = jax.device_put(jax.device_get(route))
        self._beta, self._gamma = beta[:, ::stride], gamma
        # A route may leave part of gamma to be drawn here. Each draw has its own key, for every use.
        self._bits = np.random.default_rng(seed).integers(
            2**32, size=(gamma.shape[1], gamma.shape[0], 2), dtype="uint32"
        )
        self._log_increments = baseline.log_increments[:, ::stride]
        self._bins, self._shares = baseline.bin, baseline.share

    def named(self) -> dict[str, Float[np.ndarray, "chains draws ..."]]:
        """Every kept draw of the parameters, in the user's units. Empty if nothing was imputed."""
        if self._route is None:
            return {}
        shape = self._gamma.shape[:2]
        with jax.enable_x64(True):
            draws = [self._parameters(*each)[1] for each in np.ndindex(shape)]
        return {
            name: np.array([np.asarray(each[name]) for each in draws]).reshape(*shape, *first.shape)
            for name, first in draws[0].items()
        }

    def spread(self, count: int, offset: float = 0.5) -> list[tuple[int, int]]:
        """(chain, draw) for `count` draws as far apart as can be, starting a fraction of a gap in."""
        chains, draws = self._gamma.shape[:2]
        return [divmod(int(index), draws) for index in (np.arange(count) + offset) * chains * draws / count]

    def hazard(self, chain: int, draw: int) -> Float[np.ndarray, " rows"]:
        """The baseline hazard that each row was exposed to, at one draw."""
        jumps = np.exp(self._log_increments[chain, draw].astype(float))[self._bins] * self._shares
        with jax.enable_x64(True):
            return np.asarray(_row_hazards(self._problem.risk, jumps))

    def linear_predictor(
        self, chain: int, draw: int, rows: Int[np.ndarray, " chosen"]
    ) -> Float[np.ndarray, " chosen"]:
        """That of some rows as they were measured, at one draw; NaN if it needs an unmeasured value."""
        return (self.cohort.design_of(rows) - self._problem.centre) @ self._beta[chain, draw]

    def candidates(
        self,
        chain: int,
        draw: int,
        measurements: Measurements,
        rows: Int[np.ndarray, " chosen"],
        noise: Float[np.ndarray, "size chosen"],
    ) -> tuple[
        Float[np.ndarray, "columns chosen"], Float[np.ndarray, " chosen"], Float[np.ndarray, " chosen"]
    ]:
        """Values for rows that may repeat, blind to their outcome; their linear predictor and log weight."""
        assert self.model is not None
        beta, parts = self._beta[chain, draw], []
        with jax.enable_x64(True):
            parameters = self._parameters(chain, draw)[0]
            for first in range(0, rows.size, _CHUNK):
                chosen = pad(rows[first : first + _CHUNK], _CHUNK, rows[first])
                terms = Terms.of(self.cohort, self._problem.centre, chosen)
                selected = self.model.select(measurements, chosen)
                normals = pad(noise[:, first : first + _CHUNK], _CHUNK)
                parts.append(_candidates(self._route.model, parameters, selected, terms, beta, normals))
        values, eta, log_weight = (
            np.concatenate(x, axis=-1)[..., : rows.size] for x in zip(*parts, strict=True)
        )
        return values, eta, log_weight

    def completion(
        self, chain: int, draw: int, rng: np.random.Generator
    ) -> Float[np.ndarray, "rows columns"]:
        """The expensive columns in the user's units, with gaps drawn given each row's outcome.

        A non-case with nothing measured accepts a draw from the model with its probability of surviving,
        which is exact. Other rows keep one of many candidates, in proportion to their likelihoods.
        """
        cohort, values = self.cohort, self.cohort.measurements.values.copy()
        if self.model is None:
            return values
        hazard, can_reject = self.hazard(chain, draw), ~cohort.event & np.isnan(values).all(axis=1)
        total, squares = np.full((2, len(values)), -np.inf)
        pending, tried = np.flatnonzero(np.isnan(values).any(axis=1)), 0
        while pending.size and tried < _MOST_CANDIDATES:
            repeats = max(_CHUNK // pending.size, min(4 * tried, 16), 1)
            rows = np.repeat(pending, repeats)
            noise = rng.standard_normal((self.model.row_noise_size, rows.size))
            candidates, eta, log_weight = self.candidates(chain, draw, cohort.measurements, rows, noise)
            log_weight = log_weight + outcome_log_likelihood(cohort.event[rows], hazard[rows], eta)
            log_weight = np.where(np.isnan(log_weight), -np.inf, log_weight).reshape(-1, repeats)

            accepted = can_reject[pending, None] & (-rng.exponential(size=log_weight.shape) < log_weight)
            is_exact, added = accepted.any(axis=1), np.logaddexp.reduce(log_weight, axis=1)
            total[pending] = np.logaddexp(total[pending], added)
            squares[pending] = np.logaddexp(squares[pending], np.logaddexp.reduce(2 * log_weight, axis=1))
            weighted_choice = (log_weight + rng.gumbel(size=log_weight.shape)).argmax(axis=1)
            choice = np.where(is_exact, accepted.argmax(axis=1), weighted_choice)
            # This round's choice replaces the earlier one with this round's share of the weight.
            taken = is_exact | (total[pending] - rng.exponential(size=pending.size) <= added)
            values[pending[taken]] = candidates.T.reshape(pending.size, repeats, -1)[taken, choice[taken]]

            is_enough = 2 * total[pending] > squares[pending] + np.log(_ENOUGH_EFFECTIVE_CANDIDATES)
            pending, tried = pending[~(is_exact | is_enough & ~can_reject[pending])], tried + repeats
        return in_original_units(cohort, values)

    def _parameters(self, chain: int, draw: int) -> tuple[PyTree, dict[str, Array]]:
        draws = self._bits[draw, chain], self._beta[chain, draw], self._gamma[chain, draw]
        return _parameters(self._route, *draws)


def outcome_log_likelihood(event: np.ndarray, hazard: np.ndarray, eta: np.ndarray) -> np.ndarray:
    """The part of a row's log likelihood, given the baseline hazard, that its covariates affect."""
    return event * eta - hazard * np.exp(np.minimum(eta, 500))


@jax.jit
def _parameters(route: Route, bits: Array, beta: Array, gamma: Array) -> tuple[PyTree, dict[str, Array]]:
    """One draw's parameters, as the model takes them and as users see them."""
    parameters = route.parameters(jax.random.wrap_key_data(bits, impl="threefry2x32"), beta, gamma)
    return parameters, route.model.named(parameters)


@jax.jit
def _row_hazards(risk: PyTree, jumps: Array) -> Array:
    return collect(risk.timeline.partial_sums(jumps), risk.timeline.cells(risk.start, risk.stop))


@jax.jit
def _candidates(
    model: ImputationModel, parameters: PyTree, rows: PyTree, terms: Terms, beta: Array, noise: Array
) -> tuple:
    values, log_weight = model.impute(parameters, rows, noise)
    return values, terms(beta, list(values)), log_weight
