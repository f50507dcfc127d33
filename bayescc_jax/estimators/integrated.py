"""The integrated estimator: importance sampling over the baseline hazard's jumps.

Given the jumps, rows are independent, so each missing value integrates out within its row. The jump
at slot k is drawn as Gamma(deaths) / S_k. Any positive S_k leaves the estimate unbiased; the
risk-set sum of E[exp(eta) | outcome] makes it nearly exact. docs/method.md has the derivation.
"""

from dataclasses import replace
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from bayescc_jax.cox.partial_likelihood import log_denominators
from bayescc_jax.estimators.base import Draw, Estimator
from bayescc_jax.estimators.exposure import Exposure
from bayescc_jax.estimators.measured import MeasuredRows
from bayescc_jax.estimators.remainder import Remainder
from bayescc_jax.imputation.gaussian_noise import central_exponential_noise, exponential, log_normal_density
from bayescc_jax.integrals.chunks import laws_in_chunks
from bayescc_jax.integrals.routes.base import Laws, Noise, Route
from bayescc_jax.integrals.run_totals import RunTotals
from bayescc_jax.priors.blocks import Prior
from bayescc_jax.runtime.leaf import Leaf


class Block(eqx.Module):
    """People with gaps, a row each.

    Attributes:
        count: How many people each row stands for; zero in padding.
        event: None if no row is a case.
        weight: count * E[exp(eta) | outcome] / typical risk, frozen at the mode.
        expected: The cumulative baseline hazard times the typical risk, frozen likewise.
    """

    exposure: Exposure
    count: Float[Leaf, " rows"]
    event: Bool[Leaf, "*strands rows"] | None
    weight: Float[Leaf, "*strands rows"]
    expected: Float[Leaf, "*strands rows"]


class Extras(NamedTuple):
    jumps: Float[Array, " slots"]
    gamma: Float[Array, " size"]
    nuisance: Float[Array, " nuisance"]


class BlockValues(NamedTuple):
    """Each block's typical risks and cumulative baseline hazards, and the log likelihood of them all."""

    risks: list[Float[Array, " rows"]]
    hazards: list[Float[Array, " rows"]]
    total: Float[Array, ""]


class Retuning(NamedTuple):
    """New values for what the estimator freezes at the mode."""

    weights: tuple[Float[Leaf, " rows"], ...]
    expected: tuple[Float[Leaf, " rows"], ...]
    route: PyTree


class Ascent(NamedTuple):
    """The log estimate at a position, and what mode finding needs with it.

    Attributes:
        parameters: Beta, and then the position's coordinates that are not the prior's.
        score: The gradient in those, without beta's prior.
        expected: For each block, the events that each row's count of people is expected to have.
        retuning: The frozen quantities as they would be here.
        refinement: What doubling the order adds to the value. Zero unless asked for.
    """

    value: Float[Leaf, ""]
    gradient: Float[Leaf, " size"]
    parameters: Float[Leaf, " parameters"]
    score: Float[Leaf, " parameters"]
    expected: tuple[Float[Leaf, " rows"], ...]
    draw: Draw
    retuning: Retuning
    refinement: Float[Leaf, ""]


class IntegratedEstimator(Estimator):
    """The position holds beta, gamma and any totals; the noise holds one normal for each event.

    Attributes:
        event_slot: Each event's slot; one past the last in padding.
        totals: Of the hazard, over runs of consecutive events.
        remainder: What the blocks leave out, if some people stand in for the rest.
        order: The accuracy of the row integrals.
    """

    prior: Prior
    route: Route | None
    measured: MeasuredRows
    location: Float[Leaf, " size"]
    factor: Float[Leaf, "size size"]
    log_constant: Float[Leaf, ""]
    blocks: tuple[Block, ...]
    event_slot: Int[Leaf, " events"]
    totals: RunTotals | None
    remainder: Remainder | None
    order: int = eqx.field(static=True)
    _by_row: ClassVar[tuple[str, ...]] = ("blocks",)

    @property
    def _gamma_size(self) -> int:
        return 0 if self.route is None else self.route.position_size

    @property
    def _parameter_count(self) -> int:
        return sum(map(len, self.prior.terms)) + self._nuisance_size

    @property
    def _incomplete_rows(self) -> int:
        return sum(block.count.shape[-1] for block in self.blocks)

    def _noise_shapes(self) -> Noise:
        hazard = {"hazard": central_exponential_noise(self.event_slot.shape[-1])}
        return hazard if self.route is None else hazard | self.route.central_noise()

    def _likelihood(self, beta: Array, nuisance: Array, noise: Noise) -> tuple[Array, Extras]:
        return self._integrate(beta, nuisance, noise, (0.0,) * len(self.blocks))[:2]

    def _draw(self, key: PRNGKeyArray | None, aux: PyTree) -> Draw:
        beta, log_prior, (jumps, gamma, nuisance) = aux
        if self.remainder is not None:
            jumps *= self.remainder.jump_ratios(jnp.concatenate([beta, nuisance]))
        return Draw(beta, log_prior, jumps, gamma)

    def _ascent(self, position: Array, noise: Noise, refine: Bool[Array, ""]) -> Ascent:
        """All that set-up needs, so that it compiles one program.

        A row's E[exp(eta) | outcome] is minus its log likelihood's derivative in its hazard. So one
        backward pass gives the gradient and the new tuning, if zeros are added to the hazards and the
        derivatives taken in those too.
        """

        def log_estimate(position: Array, added_to_parameters: Array, added_to_hazards: tuple) -> tuple:
            coordinates = self.location + self.factor @ position
            beta, log_density, log_prior = self.prior(coordinates[: self.prior.size])
            parameters = jnp.concatenate([beta, coordinates[self.prior.size :]]) + added_to_parameters
            beta, nuisance = jnp.split(parameters, [beta.size])
            value, extras, rows = self._integrate(beta, nuisance, noise, added_to_hazards)
            return log_density + value, (self._draw(None, (beta, log_prior, extras)), parameters, rows)

        zeros = jnp.zeros(self._parameter_count), tuple(jnp.zeros_like(each.weight) for each in self.blocks)
        differentiated = jax.value_and_grad(log_estimate, argnums=(0, 1, 2), has_aux=True)
        (value, (draw, parameters, rows)), (gradient, score, slopes) = differentiated(position, *zeros)
        nuisance = parameters[draw.beta.size :]

        weights, expected, excess = [], [], []
        for block, slope, risk, hazard in zip(self.blocks, slopes, rows.risks, rows.hazards, strict=True):
            weight = -slope / risk
            weights.append(jnp.where(jnp.isfinite(weight) & (weight > 0), weight, block.count))
            expected.append(jnp.atleast_2d(-slope * hazard).sum(axis=0))
            observed = 0 if block.event is None else block.count * jnp.atleast_2d(block.event).any(axis=0)
            excess.append(expected[-1] - observed)
        route_tuning = None if self.route is None else self.route.tuning_from(tuple(excess))

        refinement = jnp.zeros_like(value)
        if self.route is not None and self.route.has_quadrature:

            def change_on_doubling() -> Array:
                laws = self._laws(draw.beta, nuisance[: self._gamma_size], noise, 2 * self.order)
                return self._row_total(laws, rows.hazards, 2 * self.order) - rows.total

            refinement = jax.lax.cond(refine, change_on_doubling, lambda: jnp.zeros_like(value))
        retuning = Retuning(tuple(weights), tuple(map(jnp.multiply, rows.hazards, rows.risks)), route_tuning)
        return Ascent(value, gradient, parameters, score, tuple(expected), draw, retuning, refinement)

    @property
    def _tuning(self) -> Retuning:
        weights, expected = (
            tuple(getattr(block, name) for block in self.blocks) for name in ("weight", "expected")
        )
        return Retuning(weights, expected, self.route and self.route.tuning)

    def _retuned(self, retuning: Retuning) -> "IntegratedEstimator":
        parts = zip(self.blocks, retuning.weights, retuning.expected, strict=True)
        blocks = tuple(replace(block, weight=weight, expected=each) for block, weight, each in parts)
        return replace(self, blocks=blocks, route=self.route and self.route.retuned(retuning.route))

    def _integrate(
        self, beta: Array, nuisance: Array, noise: Noise, added_to_hazards: tuple
    ) -> tuple[Array, Extras, BlockValues]:
        measured, timeline = self.measured, self.measured.timeline
        gamma, run_coordinates = jnp.split(nuisance, [self._gamma_size])
        laws = self._laws(beta, gamma, noise, self.order)
        value = laws.log_ratio + log_normal_density(gamma).sum() + beta @ measured.case_total

        measured_table = measured.risk_table(beta)
        table = measured_table
        risks = [
            law.typical_risk(block.expected) for block, law in zip(self.blocks, laws.blocks, strict=True)
        ]
        for block, risk in zip(self.blocks, risks, strict=True):
            table = block.exposure.deposit(table, beta, block.weight * risk)
        sums = timeline.risk_set_sums(table)
        if self.remainder is not None:
            sums += self.remainder.vacant

        gaps = exponential(noise["hazard"]).astype(sums.dtype)
        if run_coordinates.size:
            assert self.totals is not None
            gaps, log_density = self.totals.apply(gaps, run_coordinates)
            value += log_density
        totals = jax.ops.segment_sum(gaps, self.event_slot, timeline.slots)
        jumps = totals / jnp.where(measured.deaths > 0, sums, 1)
        value += totals.sum() - measured.deaths @ log_denominators(sums, measured.deaths)

        hazard_table = timeline.partial_sums(jumps)
        value -= measured_table[1:] @ hazard_table[1:]
        hazards = [each.exposure.hazard(hazard_table.astype(each.count.dtype), beta) for each in self.blocks]
        moved = [hazard + added for hazard, added in zip(hazards, added_to_hazards, strict=True)]
        rows = BlockValues(risks, hazards, self._row_total(laws, moved, self.order))
        if self.remainder is not None:
            value += self.remainder(jnp.concatenate([beta, nuisance]), jumps)
        return value + rows.total, Extras(jumps, laws.gamma, nuisance), rows

    def _laws(self, beta: Array, gamma: Array, noise: Noise, order: int) -> Laws:
        if self.route is None:
            return Laws((), jnp.zeros(()), gamma)
        return laws_in_chunks(
            self.route, [each.count.size for each in self.blocks], beta, gamma, noise, order
        )

    def _row_total(self, laws: Laws, hazards: list[Array], order: int) -> Float[Array, ""]:
        """The incomplete rows' log likelihood, given their cumulative baseline hazards."""
        total = jnp.zeros(())
        for block, law, hazard in zip(self.blocks, laws.blocks, hazards, strict=True):
            by_row = law.log_likelihood(hazard, block.event, order)
            total += jnp.dot(
                block.count, jnp.where(block.count > 0, by_row, 0), preferred_element_type=total.dtype
            )
        return total
