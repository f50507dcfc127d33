"""The integrated estimator: importance sampling over the baseline hazard's jumps.

Given the jumps, rows are independent, so each missing value integrates out within its row. The jump
at slot k is drawn as Gamma(deaths) / S_k. Any positive S_k leaves the estimate unbiased; the
risk-set sum of E[exp(eta) | outcome] makes it nearly exact. docs/method.md has the derivation.
"""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from bayescc_jax.cox.partial_likelihood import log_denominators
from bayescc_jax.cox.timeline import Cells, collect, deposit
from bayescc_jax.estimators.base import Draw, Estimator
from bayescc_jax.estimators.measured import MeasuredRows
from bayescc_jax.imputation.gaussian_noise import central_exponential_noise, exponential, log_normal_density
from bayescc_jax.integrals.levels import Levels
from bayescc_jax.integrals.routes.base import Laws, Noise, Route
from bayescc_jax.priors.blocks import Prior
from bayescc_jax.runtime.leaf import Leaf


class Block(eqx.Module):
    """Incomplete rows.

    Attributes:
        count: How many equal rows each stands for; zero in padding.
        event: None if no row is a case.
        weight: count * E[exp(eta) | outcome] / typical risk, frozen at the mode.
        typical_hazard: The cumulative baseline hazard at the mode.
    """

    cells: Cells
    count: Float[Leaf, " rows"]
    event: Bool[Leaf, " rows"] | None
    weight: Float[Leaf, " rows"]
    typical_hazard: Float[Leaf, " rows"]


class Extras(NamedTuple):
    jumps: Float[Array, " slots"]
    gamma: Float[Array, " size"]


class Rows(NamedTuple):
    """Each block's typical risks and cumulative baseline hazards, and the log likelihood of them all."""

    risks: list[Float[Array, " rows"]]
    hazards: list[Float[Array, " rows"]]
    total: Float[Array, ""]


class Retuning(NamedTuple):
    """New values for what the estimator freezes at the mode."""

    weights: tuple[Float[Leaf, " rows"], ...]
    hazards: tuple[Float[Leaf, " rows"], ...]
    excess: Float[Leaf, " groups"] | None


class Ascent(NamedTuple):
    """The log estimate at a position, and what mode finding needs with it.

    Attributes:
        retuning: The frozen quantities as they would be here.
        refinement: What doubling the order adds to the value. Zero unless asked for.
    """

    value: Float[Leaf, ""]
    gradient: Float[Leaf, " size"]
    draw: Draw
    retuning: Retuning
    refinement: Float[Leaf, ""]


class IntegratedEstimator(Estimator):
    """The position holds beta, gamma and any levels; the noise holds one normal for each event.

    Attributes:
        event_slot: Each event's slot; one past the last in padding.
        levels: Of the hazard, over runs of consecutive events.
        order: The accuracy of the row integrals.
    """

    prior: Prior
    route: Route | None
    measured: MeasuredRows
    location: Float[Leaf, " size"]
    factor: Float[Leaf, "size size"]
    blocks: tuple[Block, ...]
    event_slot: Int[Leaf, " events"]
    levels: Levels | None
    order: int = eqx.field(static=True)

    @property
    def _gamma_size(self) -> int:
        return 0 if self.route is None else self.route.position_size

    @property
    def _incomplete_rows(self) -> int:
        return sum(block.count.shape[-1] for block in self.blocks)

    def _noise_shapes(self) -> Noise:
        hazard = {"hazard": central_exponential_noise(self.event_slot.shape[-1])}
        return hazard if self.route is None else hazard | self.route.central_noise()

    def _likelihood(self, beta: Array, nuisance: Array, noise: Noise) -> tuple[Array, Extras]:
        return self._integrate(beta, nuisance, noise, (0.0,) * len(self.blocks))[:2]

    def _draw(self, key: PRNGKeyArray, aux: PyTree) -> Draw:
        beta, log_prior, extras = aux
        return Draw(beta, log_prior, *extras)

    def _ascent(self, position: Array, noise: Noise, refine: Bool[Array, ""]) -> Ascent:
        """All that set-up needs, so that it compiles one program.

        A row's E[exp(eta) | outcome] is minus its log likelihood's derivative in its hazard, so one
        backward pass gives the gradient and the new tuning.
        """

        def log_estimate(position: Array, nudges: tuple) -> tuple[Array, tuple]:
            coordinates = self.location + self.factor @ position
            beta, log_density, log_prior = self.prior(coordinates[: self.prior.size])
            nuisance = coordinates[self.prior.size :]
            value, extras, rows = self._integrate(beta, nuisance, noise, nudges)
            return log_density + value, (Draw(beta, log_prior, *extras), nuisance, rows)

        nudges = tuple(jnp.zeros_like(block.count) for block in self.blocks)
        differentiated = jax.value_and_grad(log_estimate, argnums=(0, 1), has_aux=True)
        (value, (draw, nuisance, rows)), (gradient, slopes) = differentiated(position, nudges)

        weights, excess = [], []
        for block, slope, risk, hazard in zip(self.blocks, slopes, rows.risks, rows.hazards, strict=True):
            weight = -slope / risk
            weights.append(jnp.where(jnp.isfinite(weight) & (weight > 0), weight, block.count))
            excess.append(-slope * hazard - (0 if block.event is None else block.count * block.event))
        route_tuning = None if self.route is None else self.route.summarise_excess(tuple(excess))

        refinement = jnp.zeros_like(value)
        if (route := self.route) is not None and route.has_quadrature:

            def change_on_doubling() -> Array:
                laws = route.laws(draw.beta, nuisance[: self._gamma_size], noise, 2 * self.order)
                return self._row_total(laws, rows.hazards, 2 * self.order) - rows.total

            refinement = jax.lax.cond(refine, change_on_doubling, lambda: jnp.zeros_like(value))
        retuning = Retuning(tuple(weights), tuple(rows.hazards), route_tuning)
        return Ascent(value, gradient, draw, retuning, refinement)

    @property
    def _tuning(self) -> Retuning:
        weights, hazards = (
            tuple(getattr(block, name) for block in self.blocks) for name in ("weight", "typical_hazard")
        )
        return Retuning(weights, hazards, getattr(self.route, "excess", None))

    def _retuned(self, retuning: Retuning) -> "IntegratedEstimator":
        parts = zip(self.blocks, retuning.weights, retuning.hazards, strict=True)
        blocks = tuple(
            replace(block, weight=weight, typical_hazard=hazard) for block, weight, hazard in parts
        )
        route = (
            self.route
            if retuning.excess is None
            else eqx.tree_at(lambda r: r.excess, self.route, retuning.excess)
        )
        return replace(self, blocks=blocks, route=route)

    def _integrate(
        self, beta: Array, nuisance: Array, noise: Noise, nudges: tuple
    ) -> tuple[Array, Extras, Rows]:
        measured, timeline = self.measured, self.measured.timeline
        gamma, levels = jnp.split(nuisance, [self._gamma_size])
        laws = (
            Laws((), jnp.zeros(()), gamma)
            if self.route is None
            else self.route.laws(beta, gamma, noise, self.order)
        )
        value = laws.log_ratio + log_normal_density(gamma).sum() + beta @ measured.case_total

        measured_table = measured.risk_table(beta)
        table = measured_table
        risks = [
            law.typical_risk(block.typical_hazard)
            for block, law in zip(self.blocks, laws.blocks, strict=True)
        ]
        for block, risk in zip(self.blocks, risks, strict=True):
            table = deposit(table, block.cells, block.weight * risk)
        sums = timeline.risk_set_sums(table)

        gaps = exponential(noise["hazard"]).astype(sums.dtype)
        if levels.size:
            assert self.levels is not None
            gaps, log_density = self.levels.apply(gaps, levels)
            value += log_density
        totals = jax.ops.segment_sum(gaps, self.event_slot, timeline.slots)
        jumps = totals / jnp.where(measured.deaths > 0, sums, 1)
        value += totals.sum() - measured.deaths @ log_denominators(sums, measured.deaths)

        hazard_table = timeline.partial_sums(jumps)
        value -= measured_table[1:] @ hazard_table[1:]
        hazards = [collect(hazard_table.astype(block.count.dtype), block.cells) for block in self.blocks]
        nudged = [hazard + nudge for hazard, nudge in zip(hazards, nudges, strict=True)]
        rows = Rows(risks, hazards, self._row_total(laws, nudged, self.order))
        return value + rows.total, Extras(jumps, laws.gamma), rows

    def _row_total(self, laws: Laws, hazards: list[Array], order: int) -> Float[Array, ""]:
        """The incomplete rows' log likelihood, given their cumulative baseline hazards."""
        total = jnp.zeros(())
        for block, law, hazard in zip(self.blocks, laws.blocks, hazards, strict=True):
            by_row = law.log_likelihood(hazard, block.event, order)
            total += jnp.dot(
                block.count, jnp.where(block.count > 0, by_row, 0), preferred_element_type=total.dtype
            )
        return total
