"""Posterior draws of the imputation model's parameters, and of the missing values themselves."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from bayescc_jax.cox.timeline import collect
from bayescc_jax.estimators.features import in_original_units
from bayescc_jax.estimators.routes.base import Route
from bayescc_jax.estimators.terms import Terms
from bayescc_jax.imputation.base import ImputationModel
from bayescc_jax.inference.grid import unstack
from bayescc_jax.inference.run import Run
from bayescc_jax.padding import pad, round_up

_CANDIDATES_PER_ROUND = 16
_ENOUGH_EFFECTIVE_CANDIDATES = 100
_MOST_CANDIDATES = 200_000


class Imputations:
    """The part of a single cohort's posterior that is about its expensive columns.

    Gamma is kept at every `stride`-th draw, which is every draw unless it is very large.
    """

    def __init__(self, run: Run) -> None:
        self._problem, self.stride = run.problems[0], run.layout.gamma_stride
        self._route, self._seed = unstack(run.estimator.route), run.settings.seed
        self._beta, self._gamma = run.draws["beta"][0, :, :: self.stride], run.draws["gamma"][0]
        self._log_increments = run.draws["log_increments"][0, :, :: self.stride]
        self._bins, self._shares = run.layout.shares(run.target.jumps[0, : self._problem.slots[0].size])

    def named(self) -> dict[str, Float[np.ndarray, "chains draws ..."]]:
        """Every kept draw of the parameters, in the user's units. Empty if nothing was imputed."""
        if self._route is None:
            return {}
        with jax.enable_x64(True):
            return jax.device_get(_named(self._route, self._seed, self._beta, self._gamma))

    def spread(self, count: int) -> list[tuple[int, int]]:
        """(chain, kept draw) for `count` draws as far apart as can be."""
        chains, draws = self._gamma.shape[:2]
        return [divmod(int(index), draws) for index in (np.arange(count) + 0.5) * chains * draws / count]

    def parameters(self, chain: int, draw: int) -> PyTree:
        """One kept draw of the parameters, as `ImputationModel.impute` takes them."""
        with jax.enable_x64(True):
            return _parameters(
                self._route, self._seed, chain, draw, self._beta[chain, draw], self._gamma[chain, draw]
            )

    def completed(self, count: int, seed: int) -> Float[np.ndarray, "count rows columns"]:
        """The expensive columns, completed from the joint posterior, in the user's units."""
        problem, cohort = self._problem, self._problem.cohort
        values = np.repeat(cohort.measurements.values[None], count, axis=0)
        if self._route is None:
            return in_original_units(cohort, values)
        risk, rng = problem.risk, np.random.default_rng(seed)
        with jax.enable_x64(True):
            for completion, (chain, draw) in zip(values, self.spread(count), strict=True):
                jumps = np.exp(self._log_increments[chain, draw].astype(float))[self._bins] * self._shares
                hazard = np.asarray(_row_hazards(risk, jumps))
                self._fill(completion, self.parameters(chain, draw), self._beta[chain, draw], hazard, rng)
        return in_original_units(cohort, values)

    def _fill(
        self,
        values: np.ndarray,
        parameters: PyTree,
        beta: np.ndarray,
        hazard: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        """Draw each row given its outcome: exactly where rejection is cheap, and else by resampling.

        A non-case with nothing measured accepts a draw from the model with its probability of
        surviving. Other rows keep one of many candidates, in proportion to their likelihoods.
        """
        cohort, model = self._problem.cohort, self._route.model
        can_reject = ~cohort.event & np.isnan(values).all(axis=1)
        total, squares = np.full((2, len(values)), -np.inf)
        pending, tried = np.flatnonzero(np.isnan(values).any(axis=1)), 0
        while pending.size and tried < _MOST_CANDIDATES:
            # Few rows get many candidates each, so that every round is a similar amount of work.
            repeats = _CANDIDATES_PER_ROUND * max(1, 1024 // pending.size) if tried else 1
            rows = np.repeat(pending, repeats)
            padded = pad(rows, 1 << (round_up("candidates", rows.size) - 1).bit_length(), rows[0])
            noise = rng.standard_normal((model.row_noise_size, padded.size))
            terms, selected = (
                Terms.of(cohort, self._problem.centre, padded),
                model.select(cohort.measurements, padded),
            )
            candidates, eta, log_weight = (
                np.asarray(each)[..., : rows.size]
                for each in _candidates(model, parameters, selected, terms, beta, noise)
            )
            with np.errstate(over="ignore"):
                log_weight = (
                    log_weight + cohort.event[rows] * eta - hazard[rows] * np.exp(np.minimum(eta, 500))
                ).reshape(-1, repeats)

            accepted = can_reject[pending, None] & (np.log(rng.random(log_weight.shape)) < log_weight)
            is_exact, added = accepted.any(axis=1), np.logaddexp.reduce(log_weight, axis=1)
            total[pending] = np.logaddexp(total[pending], added)
            squares[pending] = np.logaddexp(squares[pending], np.logaddexp.reduce(2 * log_weight, axis=1))
            choice = np.where(
                is_exact,
                accepted.argmax(axis=1),
                (log_weight + rng.gumbel(size=log_weight.shape)).argmax(axis=1),
            )
            taken = is_exact | (np.log(rng.random(pending.size)) + total[pending] <= added)
            values[pending[taken]] = candidates.T.reshape(pending.size, repeats, -1)[taken, choice[taken]]

            enough = ~can_reject[pending] & (
                2 * total[pending] > squares[pending] + np.log(_ENOUGH_EFFECTIVE_CANDIDATES)
            )
            pending, tried = pending[~(is_exact | enough)], tried + repeats


@jax.jit
def _parameters(route: Route, seed: Array, chain: Array, draw: Array, beta: Array, gamma: Array) -> PyTree:
    key: PRNGKeyArray = jax.random.fold_in(jax.random.fold_in(jax.random.key(seed), chain), draw)
    return route.parameters(key, beta, gamma)


@jax.jit
def _named(route: Route, seed: Array, beta: Array, gamma: Array) -> dict[str, Array]:
    def one(lane: tuple) -> dict[str, Array]:
        return route.model.named(_parameters(route, seed, *lane))

    lanes = (*jnp.indices(gamma.shape[:2]), beta, gamma)
    flat = jax.lax.map(
        one, jax.tree.map(partial(jax.lax.collapse, start_dimension=0, stop_dimension=2), lanes)
    )
    return {name: each.reshape(*gamma.shape[:2], *each.shape[1:]) for name, each in flat.items()}


@jax.jit
def _row_hazards(risk: PyTree, jumps: Array) -> Array:
    return collect(risk.timeline.partial_sums(jumps), risk.timeline.cells(risk.start, risk.stop))


@jax.jit
def _candidates(
    model: ImputationModel, parameters: PyTree, rows: PyTree, terms: Terms, beta: Array, noise: Array
) -> tuple:
    values, log_weight = model.impute(parameters, rows, noise)
    return values, terms(beta, list(values)), log_weight
