"""The default posterior for one continuous expensive column, with its derivatives, in NumPy.

The parameters are the Cox coefficients per standard deviation, the normal regression's coefficients and its
log standard deviation, in that order. The log jumps of the hazard are held beside them. Given all these, a
person whose marker is not known contributes a sum over nodes (docs/method.md), and the information follows
from Louis's identity. Nothing is compiled, so markers may differ in their gaps and terms at no cost.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import csr_array

from bayescc_jax.cox.sums import RiskSums, sum_by
from bayescc_jax.scanning.nodes import shared_nodes

Vector = Float[np.ndarray, " parameters"]
Jumps = Float[np.ndarray, " slots"]

_FEW_PATTERNS = 16  # up to which dense products are quicker than sparse ones


@dataclass(frozen=True)
class MarkerModel:
    """One marker's model on standardised scales, with the competing causes stacked.

    Attributes:
        cheap: The terms that do not hold the marker. Their coefficients come first.
        pattern: Which row of `multipliers` each spell has.
        multipliers: The distinct cheap factors of the marker's terms.
        features: From values of the marker to its terms' expensive factors, on a last axis.
        centre: Subtracted from each of those terms.
        value: The marker on the imputation model's scale; NaN unless it is known exactly.
        limit: What it is known not to exceed; infinite if nothing.
        regressors: The imputation model's, with an intercept.
        cuts: Where the features jump, and the limits.
        is_linear: Whether the features are straight lines between the cuts.
    """

    sums: RiskSums
    event: Bool[np.ndarray, " spells"]
    person: Int[np.ndarray, " spells"]
    cheap: Float[np.ndarray, "spells cheap"]
    pattern: Int[np.ndarray, " spells"]
    multipliers: Float[np.ndarray, "patterns costly"]
    features: Callable[[np.ndarray], np.ndarray]
    centre: Float[np.ndarray, " costly"]
    value: Float[np.ndarray, " people"]
    limit: Float[np.ndarray, " people"]
    regressors: Float[np.ndarray, "people regressors"]
    cuts: Float[np.ndarray, " cuts"]
    is_linear: bool

    @cached_property
    def assayed(self) -> Bool[np.ndarray, " people"]:
        return ~np.isnan(self.value) | np.isfinite(self.limit)

    @property
    def costly(self) -> slice:
        """Where the marker's coefficients are among the parameters."""
        return slice(self.cheap.shape[1], self.cheap.shape[1] + len(self.centre))


class Height(NamedTuple):
    """The log likelihood less the jumps' own terms, its gradient, and the events that it expects."""

    value: float
    gradient: Vector
    by_slot: Jumps
    by_person: Float[np.ndarray, " people"]


class Curvature(NamedTuple):
    """The information with the hazard profiled out, and how far each parameter lowers each log jump."""

    information: Float[np.ndarray, "parameters parameters"]
    hazard_slopes: Float[np.ndarray, "parameters slots"]


class TooWide(ArithmeticError):
    """The integrals at these parameters would need too many nodes."""


class _Nodes(NamedTuple):
    """What each uncertain person's marker may be. `mass` sums over the nodes to their likelihood."""

    value: Float[np.ndarray, " nodes"]
    terms: Float[np.ndarray, "patterns nodes costly"]
    risk: Float[np.ndarray, "patterns nodes"]
    mean: Float[np.ndarray, " uncertain"]
    loads: Float[np.ndarray, "uncertain patterns"] | csr_array
    mass: Float[np.ndarray, "uncertain nodes"]


class Likelihood:
    """That of the people with weight. Those whose marker is not known exactly are *uncertain*.

    Their spells are folded into *parts*, one for each person and pattern, since the spells of a part depend
    on the marker alike. Weights apply only to the curvature: `height` counts each person once.
    """

    def __init__(self, model: MarkerModel, weight: Float[np.ndarray, " people"]) -> None:
        self.model, is_known = model, ~np.isnan(model.value)
        is_uncertain = ~is_known & (weight > 0)
        known, vague = np.flatnonzero(is_known[model.person]), np.flatnonzero(is_uncertain[model.person])
        spells, self._known = np.concatenate([known, vague]), len(known)
        self._sums = RiskSums(model.sums.start[spells], model.sums.stop[spells], model.sums.slots)
        self._cheap, self._event = model.cheap.take(spells, axis=0), model.event[spells]
        self._person = model.person[spells]
        features = model.features(model.value[model.person[known]])
        self._terms = model.multipliers[model.pattern[known]] * features - model.centre
        self._values, self._regressors = model.value[is_known], model.regressors.compress(is_known, axis=0)

        patterns, self._pattern = np.unique(model.pattern[vague], return_inverse=True)
        self._multipliers, count = model.multipliers[patterns], max(len(patterns), 1)
        owner = (np.cumsum(is_uncertain) - 1)[model.person[vague]]
        keys, self._part = np.unique(owner * count + self._pattern, return_inverse=True)
        self._owner, self._pattern = np.divmod(keys, count)
        self._others, self._weight = model.regressors.compress(is_uncertain, axis=0), weight[is_uncertain]
        self._first_part = np.searchsorted(self._owner, np.arange(len(self._others) + 1))
        self._low = np.flatnonzero(np.isfinite(model.limit[is_uncertain]))
        self._limit = model.limit[is_uncertain][self._low]
        self._part_event = np.bincount(self._part, self._event[self._known :], len(keys))
        self._cases = np.flatnonzero(self._part_event)

    def height(self, point: Vector, log_jumps: Jumps) -> Height:
        known, jumps, sd = self._known, np.exp(log_jumps), np.exp(point[-1])
        eta, risk, hazard = self._spells(point, jumps)
        nodes = self._nodes(point, (risk * hazard)[known:])
        errors = (self._values - self._regressors @ point[self.model.costly.stop : -1]) / sd
        is_dense = isinstance(nodes.loads, np.ndarray)
        moments = (
            np.vstack([nodes.value ** np.arange(3)[:, None], nodes.risk[: None if is_dense else 0]])
            @ nodes.mass.T
        )
        total, (first, second) = moments[0], moments[1:3] / moments[0]
        value = eta @ self._event - risk[:known] @ hazard[:known] + np.log(total).sum()
        value -= errors @ errors / 2 + (len(errors) + len(nodes.mean)) * point[-1]

        if is_dense:
            part_risk = moments[3 + self._pattern, self._owner]
        else:
            part_risk = np.einsum("pn,pn->p", nodes.mass[self._owner], nodes.risk[self._pattern])
        risk[known:] *= (part_risk / total[self._owner])[self._part]
        residuals = self._event - risk * hazard
        costly = residuals[:known] @ self._terms
        costly -= np.tensordot(nodes.risk * ((nodes.loads.T * (1 / total)) @ nodes.mass), nodes.terms)
        cases = self._owner[self._cases]
        costly += np.tensordot(
            nodes.mass[cases] / total[cases, None], nodes.terms[self._pattern[self._cases]]
        )
        slopes = (errors @ self._regressors + (first - nodes.mean) @ self._others / sd) / sd
        spread = np.sum(errors**2 - 1) + np.sum((second - nodes.mean * (2 * first - nodes.mean)) / sd**2 - 1)
        gradient = np.concatenate([residuals @ self._cheap, costly, slopes, [spread]])
        by_person = np.bincount(self._person, risk * hazard, len(self.model.value))
        return Height(value, gradient, jumps * self._sums.over_rows(risk[None])[0], by_person)

    def curvature(self, point: Vector, log_jumps: Jumps) -> Curvature:
        known, jumps, sd, costly = self._known, np.exp(log_jumps), np.exp(point[-1]), self.model.costly
        _, risk, hazard = self._spells(point, jumps)
        load = (risk * hazard)[known:]
        nodes, size = self._nodes(point, load), len(point)
        nodes.mass[:] /= nodes.mass.sum(axis=1, keepdims=True)
        part_risk, terms = nodes.risk[self._pattern], nodes.terms[self._pattern]
        part_load, part_weight = self._by_part(load[:, None])[:, 0], self._weight[self._owner]
        errors = (nodes.value - nodes.mean[:, None]) / sd

        # Each uncertain person's score at each node, less its mean.
        scores = np.empty((*nodes.mass.shape, size))
        cheap_load = self._by_part(load[:, None] * self._cheap[known:])
        scores[..., : costly.start] = self._by_person(-part_risk[..., None] * cheap_load[:, None])
        residuals = self._part_event[:, None] - part_load[:, None] * part_risk
        scores[..., costly] = self._by_person(residuals[..., None] * terms)
        scores[..., costly.stop : -1] = errors[..., None] * self._others[:, None] / sd
        scores[..., -1] = errors**2
        scores -= nodes.mass[:, None] @ scores
        information = -self._spread(nodes, scores)

        # The information that there would be if the marker were known, on average over the nodes.
        tilted = nodes.mass[self._owner] * part_risk
        mean_risk = tilted.sum(axis=1)
        tilted /= mean_risk[:, None]
        mean_terms = (tilted[:, None] @ terms)[:, 0]
        design = np.zeros((len(risk), size))
        design[:, : costly.start] = self._cheap
        design[:, costly] = np.vstack([self._terms, mean_terms[self._part]])
        weighted_risk = risk * np.concatenate([np.ones(known), (mean_risk * part_weight)[self._part]])
        information += (design.T * (weighted_risk * hazard)) @ design
        within = np.sqrt(tilted * (part_load * mean_risk * part_weight)[:, None])[..., None]
        within = (within * (terms - mean_terms[:, None])).reshape(-1, terms.shape[-1])
        information[costly, costly] += within.T @ within
        information[costly.stop :, costly.stop :] += self._regression_information(point, nodes, errors)

        # Profiling: move the jumps as the parameters move them, and allow for what that does to the nodes.
        design[known:] += (tilted[:, None] @ scores[self._owner])[self._part, 0]
        totals = jumps * self._sums.over_rows(np.vstack([weighted_risk, design.T * weighted_risk]))
        cross, slopes = totals[1:], totals[1:] / totals[0]
        change = self._by_part((self._sums.over_times(slopes * jumps) * risk).T[known:])
        moved = self._by_person(part_risk[..., None] * change[:, None])
        missing = self._spread(nodes, moved - nodes.mass[:, None] @ moved)
        scale = np.sqrt(np.maximum(np.sum(slopes * cross, axis=1), 1e-12))
        inverse = np.linalg.pinv((slopes @ cross.T - missing) / np.outer(scale, scale), 1e-9, hermitian=True)
        slopes += missing @ (inverse / np.outer(scale, scale)) @ slopes
        information -= slopes @ cross.T
        return Curvature((information + information.T) / 2, slopes)

    def _spells(self, point: Vector, jumps: Jumps) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The known part of each spell's linear predictor, its exponential, and the cumulative hazard."""
        eta = self._cheap @ point[: self.model.costly.start]
        eta[: self._known] += self._terms @ point[self.model.costly]
        return eta, np.exp(eta), self._sums.over_times(jumps[None])[0]

    def _nodes(self, point: Vector, load: Float[np.ndarray, " vague"]) -> _Nodes:
        """`load` is each uncertain spell's cumulative hazard but for the marker's terms."""
        model, sd = self.model, np.exp(point[-1])
        beta, mean = point[model.costly], self._others @ point[model.costly.stop : -1]
        low, high = (mean.min(), mean.max()) if len(mean) else (0.0, 0.0)
        low = min(low, self._limit.min(initial=np.inf) + 2 * sd)
        # An effect of so much for each standard deviation both shifts the integrand and sharpens it.
        ends = model.features(np.array([-sd, sd]) + np.mean(self._values))
        effect = np.abs(self._multipliers @ (beta * (ends[1] - ends[0]))).max(initial=0) / 2
        detail = sd * min(0.9 if model.is_linear else 0.5, 0.7 / max(effect, 1e-9))
        if (rule := shared_nodes(low - effect * sd, high + effect * sd, sd, detail, model.cuts)) is None:
            raise TooWide
        value, log_weight = rule
        terms = self._multipliers[:, None] * model.features(value) - model.centre
        eta = np.minimum(terms @ beta, 200)
        risk, shape = np.exp(eta), (len(mean), len(terms))
        loads = csr_array((self._by_part(load[:, None])[:, 0], self._pattern, self._first_part), shape)

        by_node = [value / sd**2, log_weight - (value / sd) ** 2 / 2, np.ones(len(value))]
        by_person = [mean, np.ones(len(mean)), -((mean / sd) ** 2) / 2]
        if len(terms) <= _FEW_PATTERNS:
            loads = loads.toarray(order="F")
            mass = np.vstack([*by_person, loads.T]).T @ np.vstack([*by_node, -risk])
        else:
            mass = np.array(by_person).T @ np.array(by_node) - loads @ risk
        mass[self._owner[self._cases]] += eta[self._pattern[self._cases]]
        np.exp(mass, out=mass)
        mass[self._low] *= value <= self._limit[:, None]
        return _Nodes(value, terms, risk, mean, loads, mass)

    def _regression_information(self, point: Vector, nodes: _Nodes, errors: np.ndarray) -> np.ndarray:
        sd = np.exp(point[-1])
        known = (self._values - self._regressors @ point[self.model.costly.stop : -1]) / sd
        first, second = (self._weight * np.sum(nodes.mass * errors**power, axis=1) for power in (1, 2))
        gram = self._regressors.T @ self._regressors + (self._others.T * self._weight) @ self._others
        cross = 2 * (known @ self._regressors + first @ self._others)[:, None] / sd
        return np.block([[gram / sd**2, cross], [cross.T, 2 * (known @ known + second.sum())]])

    def _spread(self, nodes: _Nodes, centred: Float[np.ndarray, "uncertain nodes size"]) -> np.ndarray:
        """The covariance over nodes, summed over people."""
        scaled = np.sqrt(nodes.mass * self._weight[:, None])[..., None] * centred
        scaled = scaled.reshape(-1, centred.shape[-1])
        return scaled.T @ scaled

    def _by_part(self, values: Float[np.ndarray, "vague columns"]) -> Float[np.ndarray, "parts columns"]:
        return sum_by(self._part, values.T, len(self._owner)).T

    def _by_person(self, values: np.ndarray) -> np.ndarray:
        return values if len(values) == len(self._others) else np.add.reduceat(values, self._first_part[:-1])
