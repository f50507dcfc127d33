"""The paper's estimator: the mean of the partial likelihoods of B completed cohorts."""

import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from bayescc_jax.cox.partial_likelihood import log_denominators
from bayescc_jax.estimators.base import Draw, Estimator
from bayescc_jax.estimators.exposure import Exposure
from bayescc_jax.estimators.measured import MeasuredRows
from bayescc_jax.imputation.gaussian_noise import exponential
from bayescc_jax.integrals.routes.base import Noise, Route
from bayescc_jax.priors.blocks import Prior
from bayescc_jax.runtime.leaf import Leaf

_VALUES_PER_BATCH = 2**18


class ImputedEstimator(Estimator):
    """The position holds beta; the noise holds "gamma" and "rows" for each completed cohort.

    Attributes:
        exposure: Of the people with gaps; None if there are none.
        is_real: False in padding.
        event: A case with unmeasured values enters the numerator with its imputed ones.
        event_slot: Each event's slot; one past the last in padding.
        cohorts: The paper's B.
    """

    prior: Prior
    route: Route | None
    measured: MeasuredRows
    location: Float[Leaf, " size"]
    factor: Float[Leaf, "size size"]
    log_constant: Float[Leaf, ""]
    exposure: Exposure | None
    is_real: Bool[Leaf, " rows"]
    event: Bool[Leaf, "*strands rows"]
    event_slot: Int[Leaf, " events"]
    cohorts: int = eqx.field(static=True)
    _by_row: ClassVar[tuple[str, ...]] = ("exposure",)

    @property
    def _incomplete_rows(self) -> int:
        return self.event.shape[-1] * self.cohorts

    def _noise_shapes(self) -> Noise:
        gamma, per_row = (0, 0) if self.route is None else (self.route.gamma_size, self.route.row_noise_size)
        return {
            "gamma": jax.ShapeDtypeStruct((self.cohorts, gamma), jnp.float64),
            # Drawing these is most of an iteration, and float32 draws cost a third as much.
            "rows": jax.ShapeDtypeStruct((self.cohorts, per_row, self.event.shape[-1]), jnp.float32),
        }

    def _likelihood(self, beta: Array, nuisance: Array, noise: Noise) -> tuple[Array, PyTree]:
        measured, measured_table = self.measured, self.measured.risk_table(beta)

        def complete(noise: Noise) -> tuple[Array, Array, Array]:
            table, value, gamma = measured_table, beta @ measured.case_total, noise["gamma"]
            if self.route is not None and self.exposure is not None:
                eta, log_weight, log_ratio, gamma = self.route.impute(beta, noise["gamma"], noise["rows"])
                table = self.exposure.deposit(table, beta, jnp.exp(eta))
                by_row = jnp.where(self.is_real, log_weight, 0) + sum(
                    jnp.atleast_2d(jnp.where(self.event, eta, 0))
                )
                value += log_ratio + jnp.sum(by_row, dtype=value.dtype)
            sums = measured.timeline.risk_set_sums(table)
            return value - measured.deaths @ log_denominators(sums, measured.deaths), sums, gamma

        batch = _largest_divisor(self.cohorts, _VALUES_PER_BATCH // max(noise["rows"][0].size, 1))
        values, sums, gamma = jax.lax.map(complete, noise, batch_size=batch if batch > 1 else None)
        return jax.nn.logsumexp(values) - math.log(self.cohorts), (values, sums, gamma)

    def _draw(self, key: PRNGKeyArray, aux: PyTree) -> Draw:
        # Given the state, one completed cohort is the true one, with odds its partial likelihood.
        beta, log_prior, (values, sums, gamma) = aux
        variates = exponential(jax.random.normal(key, (self.cohorts + self.event_slot.size,), values.dtype))
        chosen = jnp.argmax(values - jnp.log(variates[: self.cohorts]))
        totals = jax.ops.segment_sum(variates[self.cohorts :], self.event_slot, self.measured.timeline.slots)
        return Draw(
            beta, log_prior, totals / jnp.where(self.measured.deaths > 0, sums[chosen], 1), gamma[chosen]
        )


def _largest_divisor(number: int, limit: int) -> int:
    """A batch that leaves no remainder, which would be compiled separately."""
    return max(size for size in range(1, max(min(number, limit), 1) + 1) if number % size == 0)
