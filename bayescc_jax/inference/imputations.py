"""Posterior draws of the imputation model's parameters, and of the missing values themselves."""

from dataclasses import replace
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from bayescc_jax.cox.sums import RiskSums
from bayescc_jax.estimators.problem import Problem
from bayescc_jax.imputation.base import Axes
from bayescc_jax.imputation.drawing import CHUNK, imputed_values
from bayescc_jax.inference.posterior import Baseline
from bayescc_jax.integrals.routes.base import Route
from bayescc_jax.runtime import tracing
from bayescc_jax.runtime.loops import filled_in
from bayescc_jax.runtime.padding import pad

_DRAWS_AT_ONCE = 512
_ENOUGH_EFFECTIVE_CANDIDATES = 100
_MOST_CANDIDATES = 200_000


class Imputations:
    """The part of a single cohort's posterior that is about its expensive columns.

    Gamma is kept at every `stride`-th draw, which is every draw unless it is very large. Chains and
    draws are numbered among those kept.

    Attributes:
        cohort: With any competing causes as strata and terms of their own.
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
        self._bits = (
            np.random.default_rng(seed)
            .integers(2**32, size=(gamma.shape[1], gamma.shape[0], 2), dtype="uint32")
            .swapaxes(0, 1)
        )
        self._log_increments = baseline.log_increments[:, ::stride]
        self._bins, self._shares = baseline.bin, baseline.share

    @property
    def row_noise_size(self) -> int:
        return 0 if self.model is None else self.model.row_noise_size

    def named(self) -> dict[str, Float[np.ndarray, "chains draws ..."]]:
        """Every kept draw of the parameters, in the user's units. Empty if nothing was imputed."""
        if self._route is None:
            return {}
        shape, labels = self._gamma.shape[:2], self._labels
        draws = [
            each.reshape(shape[0] * shape[1], each.shape[2]) for each in (self._bits, self._beta, self._gamma)
        ]
        parts = [
            self._parameters(*(each[first : first + _DRAWS_AT_ONCE] for each in draws))[1]
            for first in range(0, len(draws[0]), _DRAWS_AT_ONCE)
        ]
        joined = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
        return {
            labels[key][0] if key in labels else key: values.reshape(*shape, *values.shape[1:])
            for key, values in joined.items()
        }

    def axes(self) -> dict[str, Axes]:
        """The labelled axes of those parameters that have any."""
        return dict(self._labels.values())

    def describes_individuals(self, shapes: list[tuple[int, ...]]) -> bool:
        return self.model is not None and self.model.describes_individuals(self.cohort.measurements, shapes)

    def spread(self, count: int, offset: float = 0.5) -> list[tuple[int, int]]:
        """(chain, draw) for `count` draws as far apart as can be, starting a fraction of a gap in."""
        chains, draws = self._gamma.shape[:2]
        return [divmod(int(index), draws) for index in (np.arange(count) + offset) * chains * draws / count]

    def predict(
        self,
        chain: int,
        draw: int,
        people: Int[np.ndarray, " chosen"],
        noise: Float[np.ndarray, "size chosen"],
    ) -> Float[np.ndarray, "columns chosen"]:
        """Values for people who may repeat, blind to their outcome and to whatever of theirs was measured."""
        assert self.model is not None
        measurements = self.cohort.measurements
        hidden = replace(measurements, values=np.broadcast_to(np.nan, measurements.values.shape), limits=None)
        return imputed_values(self.model, self._at(chain, draw), hidden, people, noise)[0]

    def completion(
        self, chain: int, draw: int, rng: np.random.Generator
    ) -> Float[np.ndarray, "people columns"]:
        """The expensive columns in the user's units, with gaps drawn given each person's outcome.

        A non-case with nothing measured accepts a draw from the model with their probability of surviving,
        which is exact. Other people keep one of many candidates, in proportion to their likelihoods.
        """
        measurements = self.cohort.measurements
        values = measurements.values.copy()
        if self.model is None:
            return values
        parameters, beta, hazard = self._at(chain, draw), self._beta[chain, draw], self.hazard(chain, draw)
        can_reject = ~self.cohort.is_case & ~measurements.assayed.any(axis=1)
        total, squares = np.full((2, len(values)), -np.inf)
        pending, tried = np.flatnonzero(~measurements.complete), 0
        while pending.size and tried < _MOST_CANDIDATES:
            repeats = max(CHUNK // pending.size, min(4 * tried, 16), 1)
            people = np.repeat(pending, repeats)
            noise = rng.standard_normal((self.row_noise_size, people.size))
            candidates, log_weight = imputed_values(self.model, parameters, measurements, people, noise)
            # A model that also explains a cheap column weights even those with nothing measured.
            can_reject[people[log_weight != 0]] = False
            log_weight = log_weight + self._outcome_log_likelihood(beta, hazard, people, candidates)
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
        return np.where(np.isnan(measurements.values), values, measurements.values)

    def hazard(self, chain: int, draw: int) -> Float[np.ndarray, " spells"]:
        """The baseline hazard to which each spell was exposed, at one draw."""
        jumps = np.exp(self._log_increments[chain, draw].astype(float))[self._bins] * self._shares
        return self._sums.over_times(jumps[None])[0]

    @cached_property
    def _labels(self) -> dict[str, tuple[str, Axes]]:
        return {} if self.model is None else self.model.labels(self.cohort.measurements)

    @cached_property
    def _sums(self) -> RiskSums:
        return RiskSums.from_times(
            self.cohort.time, self.cohort.event, self.cohort.entry, self.cohort.stratum
        )

    def _outcome_log_likelihood(
        self,
        beta: np.ndarray,
        hazard: np.ndarray,
        people: np.ndarray,
        values: Float[np.ndarray, "columns chosen"],
    ) -> Float[np.ndarray, " chosen"]:
        """The part of each person's log likelihood, given the baseline hazard, that their values affect."""
        spells, owner = self.cohort.spells_of(people)
        eta = (self.cohort.design_at(spells, values.T[owner]) - self._problem.centre) @ beta
        return np.bincount(owner, outcome_log_likelihood(self.cohort.event[spells], hazard[spells], eta))

    def _at(self, chain: int, draw: int) -> PyTree:
        """One draw's parameters, as the model takes them."""
        draws = (each[chain, draw][None] for each in (self._bits, self._beta, self._gamma))
        return jax.tree.map(lambda leaf: leaf[0], self._parameters(*draws)[0])

    def _parameters(self, *draws: np.ndarray) -> tuple[PyTree, dict[str, np.ndarray]]:
        """Some draws' parameters, as the model takes them and as users see them."""
        count = len(draws[0])
        with jax.enable_x64(True), tracing.lock:
            found = _parameters(self._route, count, *(pad(each.T, _DRAWS_AT_ONCE).T for each in draws))
        return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], found)


def outcome_log_likelihood(event: np.ndarray, hazard: np.ndarray, eta: np.ndarray) -> np.ndarray:
    """The part of a spell's log likelihood, given the baseline hazard, that its covariates affect."""
    return event * eta - hazard * np.exp(np.minimum(eta, 500))


@jax.jit
@tracing.full_precision
def _parameters(route: Route, count: Array, bits: Array, beta: Array, gamma: Array) -> PyTree:
    def one(index: Array | int) -> tuple[PyTree, dict[str, Array]]:
        key = jax.random.wrap_key_data(bits[index], impl="threefry2x32")
        parameters = route.parameters(key, beta[index], gamma[index])
        return parameters, route.model.named(parameters)

    return filled_in(one, count, len(bits))
