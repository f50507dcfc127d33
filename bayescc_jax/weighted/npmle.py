"""The nonparametric maximum likelihood estimator (Scheike and Martinussen, 2004; Zeng and Lin, 2014).

The baseline hazard jumps at the event times, and the expensive columns have a mass on each measured
value, within levels of the discrete cheap columns. EM crawls when most values are missing, so Newton's
method runs on all the parameters at once. Its last Hessian is the observed information.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from bayescc_jax.cohort.strands import joined
from bayescc_jax.cox.sums import RiskSums
from bayescc_jax.errors import DataError
from bayescc_jax.weighted.cox import Ties, Weights, divergence, fit_cox
from bayescc_jax.weighted.donor_groups import choose_donor_groups
from bayescc_jax.weighted.estimate import Estimate
from bayescc_jax.weighted.sample import Sample

_ITERATIONS, _HALVINGS = 100, 30
_MOST_PARAMETERS = 6000  # the Hessian is dense
_BLOCK_CELLS = 200_000


def npmle(sample: Sample, ties: Ties) -> Estimate:
    """Maximise the full likelihood, which implies Breslow's ties."""
    from scipy.linalg import cho_solve

    sample = replace(sample, cohort=joined(sample.cohort))
    cohort, terms = sample.cohort, len(sample.cohort.terms)
    if len(cohort.time) > cohort.people:
        raise DataError(
            "method='npmle' cannot fit period(), or people (id=) whose covariates change or whose follow-up "
            "has gaps. Choose another method, or a Bayesian fit."
        )
    group, notes, doubts = choose_donor_groups(sample)
    weight = _starting_weights(sample, group)
    pilot = fit_cox(cohort, Weights.constant(weight, cohort.event), "breslow")
    likelihood = _FullLikelihood(sample, group)
    point = likelihood.start(np.zeros(terms) if pilot.problem else pilot.coef, weight)

    settled = False
    for _ in range(_ITERATIONS):
        value, gradient, information = likelihood.derivatives(point)
        factor, damped = _cholesky(information)
        step = cho_solve((factor, True), gradient, check_finite=False)
        if settled := not damped and step @ gradient < 1e-11:
            point = point + step
            break
        longest = step * min(1.0, 5 / np.abs(step).max())
        trials = (point + longest / 2**halving for halving in range(_HALVINGS))
        floor = value - 1e-12 * abs(value)
        if (better := next((trial for trial in trials if likelihood.value(trial) >= floor), None)) is None:
            break
        point = better

    moving = np.abs(step[:terms]) > 1e-3 * max(1.0, 10 * np.abs(step[:terms]).max())
    problem = None if settled and not moving.any() else divergence(cohort.terms, moving)
    covariance = cho_solve((factor, True), np.eye(len(point), terms), check_finite=False)[:terms]
    scale = likelihood.scale
    return Estimate(
        point[:terms] / scale, covariance / np.outer(scale, scale), "breslow", problem, None, notes, doubts
    )


def _starting_weights(sample: Sample, group: Int[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
    cell = 2 * group + sample.cohort.event
    return sample.measured * (np.bincount(cell) / np.maximum(np.bincount(cell, sample.measured), 1))[cell]


def _cholesky(information: np.ndarray) -> tuple[np.ndarray, bool]:
    """A lower factor, and whether the diagonal had to be inflated, in place, to get one."""
    diagonal = information.diagonal().copy()
    for damping in (0.0, *np.geomspace(1e-3, 1e9, 13)):
        np.fill_diagonal(information, diagonal + damping * (np.abs(diagonal) + 1e-6))
        try:
            # Not SciPy's, whose separate BLAS threads would fight NumPy's for the cores at every step.
            return np.linalg.cholesky(information), damping > 0
        except np.linalg.LinAlgError:
            continue
    return np.eye(len(information)), True


class _Block(NamedTuple):
    """Distinct rows that mix over the same atoms. At an atom, a row's terms are multipliers * features."""

    copies: Float[np.ndarray, " rows"]
    event: Float[np.ndarray, "rows 1"]
    sums: RiskSums
    multipliers: Float[np.ndarray, "rows terms"]
    features: Float[np.ndarray, "atoms terms"]
    masses: slice | None  # where the atoms' log masses are in the parameters; None for measured rows


class _FullLikelihood:
    """The log likelihood of the coefficients, the log jumps and the log masses, in that order.

    The masses are free. Subtracting their sum times the group's size makes them add to one at the
    maximum, and leaves the profile likelihood of the other parameters as it was.
    """

    def __init__(self, sample: Sample, group: Int[np.ndarray, " rows"]) -> None:
        cohort, measured = sample.cohort, sample.measured
        if cohort.inputs.shape[1] and not measured.all():
            raise DataError(
                "method='npmle' cannot fit a term that mixes cheap and expensive columns inside a function. "
                "Write it as an interaction, or choose another method."
            )
        self.sums = RiskSums.from_times(cohort.time, cohort.event, cohort.entry, cohort.stratum)
        self.measured, self.terms = measured, len(cohort.terms)
        self.jumps = slice(self.terms, self.terms + self.sums.slots)

        # Centring a term only shifts the log jumps, and keeps the exponentials in range.
        multipliers = np.array(cohort.multipliers, dtype=float)
        features = replace(cohort, multipliers=np.ones_like(multipliers)).design
        cheap = np.array([feature is None for feature in cohort.features])
        multipliers -= cheap * multipliers.mean(axis=0)
        features -= (~cheap & (np.ptp(multipliers, axis=0) == 0)) * features[measured].mean(axis=0)
        self.scale = (multipliers * features)[measured].std(axis=0)
        multipliers /= self.scale
        self.design = (multipliers * features)[measured]

        keys = np.column_stack([cohort.event, self.sums.start, self.sums.stop])
        self.blocks = list(self._merge(keys[measured], self.design, np.ones((1, self.terms)), None))
        counts = [np.zeros(self.terms), np.bincount(self.sums.stop[cohort.event] - 1)]
        self.members: list[tuple[np.ndarray, np.ndarray, slice]] = []
        self.size, sizes = self.jumps.stop, [np.zeros(self.jumps.stop)]
        for code in np.unique(group[~measured]):
            known, unknown = (group == code) & measured, (group == code) & ~measured
            atoms, atom = _distinct(features[known])
            masses = slice(self.size, self.size + len(atoms))
            self.blocks += self._merge(keys[unknown], multipliers[unknown], atoms, masses)
            self.members.append((known, atom, masses))
            counts.append(np.bincount(atom))
            sizes.append(np.full(len(atoms), (group == code).sum()))
            self.size = masses.stop
        self.counts, self.sizes = np.concatenate(counts), np.concatenate(sizes)
        if self.size > _MOST_PARAMETERS:
            raise DataError(
                f"method='npmle' would need {self.size:,} parameters, one for each event time and measured "
                f"value, and its limit is {_MOST_PARAMETERS:,}. Round the times or the expensive columns."
            )

    def _merge(
        self, keys: np.ndarray, multipliers: np.ndarray, features: np.ndarray, masses: slice | None
    ) -> Iterator[_Block]:
        rows, index = _distinct(np.hstack([keys, multipliers]))
        count = np.bincount(index).astype(float)
        length = max(1, _BLOCK_CELLS // max(len(features), self.terms**2))
        for first in range(0, len(rows), length):
            part = slice(first, first + length)
            event, span, known = np.split(rows[part], [1, 3], axis=1)
            sums = RiskSums(span[:, 0].astype(int), span[:, 1].astype(int), self.sums.slots)
            yield _Block(count[part], event, sums, known, features, masses)

    def start(self, coef: np.ndarray, weight: np.ndarray) -> Float[np.ndarray, " size"]:
        """The weighted estimates of the jumps and the masses."""
        point = np.zeros(self.size)
        point[: self.terms] = coef * self.scale
        risk = np.ones(len(weight))
        risk[self.measured] = np.exp(self.design @ point[: self.terms])
        # The floor serves event times at which no measured row is at risk.
        totals = self.sums.over_rows(np.array([weight * risk]))[0]
        point[self.jumps] = np.log(self.counts[self.jumps] / np.where(totals > 0, totals, 1))
        for known, atom, masses in self.members:
            point[masses] = np.log(np.bincount(atom, weight[known]) / weight[known].sum())
        return point

    def value(self, point: Float[np.ndarray, " size"]) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            return self._direct(point)[0] + sum(self._mix(block, point)[0] for block in self.blocks)

    def derivatives(self, point: Float[np.ndarray, " size"]) -> tuple[float, np.ndarray, np.ndarray]:
        """The value, the gradient and the lower half of the observed information, by Louis's identity."""
        beta, jumps, times = slice(self.terms), self.jumps, self.sums.slots
        jump = np.exp(point[jumps])
        value, gradient = self._direct(point)
        information, spread = np.zeros((self.size, self.size)), np.zeros((times + 1, times + 1))
        for block in self.blocks:
            part, posterior, risk, expected = self._mix(block, point)
            multipliers, features = block.multipliers, block.features
            counted, residual = posterior * block.copies[:, None], block.event - expected
            score = (posterior * residual) @ features * multipliers
            counted_risk = counted * risk
            excess = counted_risk - posterior * counted_risk.sum(axis=1, keepdims=True)
            value += part
            gradient[beta] += block.copies @ score
            gradient[jumps] -= jump * block.sums.over_rows(counted_risk.sum(axis=1)[None])[0]

            curvature = (counted * (expected - residual**2)) @ _products(features) * _products(multipliers)
            information[beta, beta] += curvature.sum(axis=0).reshape(self.terms, -1)
            information[beta, beta] += (score.T * block.copies) @ score
            mixed = (counted_risk + excess * residual) @ features * multipliers
            information[jumps, beta] += (jump * block.sums.over_rows(mixed.T)).T
            if (masses := block.masses) is not None:
                gradient[masses] += counted.sum(axis=0)
                information[masses, beta] += (
                    counted.T @ score - (counted * residual).T @ multipliers * features
                )
                information[masses, jumps] += jump * block.sums.over_rows(excess.T)
                information[masses, masses] += counted.T @ posterior
                np.add.at(spread, (block.sums.stop, block.sums.start), (excess * risk).sum(axis=1))
        # A row's variance of risk links the times k >= l at which it is at risk: start <= l and k < stop.
        linked = spread[::-1].cumsum(axis=0)[::-1].cumsum(axis=1)[1:, :-1]
        information[jumps, jumps] -= linked * np.outer(jump, jump)
        # The diagonal's last term is counts - gradient. Where the gradient is positive it is left out: that
        # changes nothing at the maximum, and keeps the matrix positive definite further from it.
        free = np.arange(self.terms, self.size)
        information[free, free] += self.counts[free] - np.minimum(gradient[free], 0)
        return value, gradient, information

    def _direct(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and gradient of the terms that involve no mixture."""
        penalty = self.sizes * np.exp(point * (self.sizes > 0))
        return self.counts @ point - penalty.sum(), self.counts - penalty

    def _mix(self, block: _Block, point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        """A block's log likelihood; by row and atom, the posterior, relative risk and expected events."""
        eta = (block.multipliers * point[: self.terms]) @ block.features.T
        risk = np.exp(eta)
        expected = risk * block.sums.over_times(np.exp(point[None, self.jumps])).T
        joint = block.event * eta - expected
        if block.masses is not None:
            joint += point[block.masses]
        peak = joint.max(axis=1, keepdims=True)
        posterior = np.exp(joint - peak)
        total = posterior.sum(axis=1, keepdims=True)
        return block.copies @ (peak + np.log(total))[:, 0], posterior / total, risk, expected


def _products(values: Float[np.ndarray, "rows terms"]) -> Float[np.ndarray, "rows pairs"]:
    return (values[:, :, None] * values[:, None, :]).reshape(len(values), -1)


def _distinct(rows: Float[np.ndarray, "rows columns"]) -> tuple[np.ndarray, Int[np.ndarray, " rows"]]:
    """As `np.unique(axis=0, return_inverse=True)`, which is several times slower."""
    order = np.lexsort(rows.T)
    new = np.append(True, (np.diff(rows[order], axis=0) != 0).any(axis=1))
    index = np.empty(len(rows), int)
    index[order] = new.cumsum() - 1
    return rows[order[new]], index
