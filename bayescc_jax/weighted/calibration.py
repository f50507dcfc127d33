"""Weights calibrated to the whole cohort, in the manner of Breslow and colleagues (2009).

The cheap columns predict everyone's terms, and so their influence on the estimate. The non-cases' weights
are raked towards the cohort's totals of those predictions. Sampling then adds only the variance of what was
not predicted. A poor prediction costs precision, but brings no bias in large samples.

Exact raking can need wild weights, or have no solution, when the cohort holds people more extreme than any
in the subcohort. So the totals are met only as closely as pays: a jackknife chooses among penalties on the
tilt, the last of which leaves the weights as they were.
"""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float

from bayescc_jax.weighted.cox import Ties, cox_at, fit_cox
from bayescc_jax.weighted.estimate import Estimate, SamplingStep
from bayescc_jax.weighted.sample import Sample, spell_ends

_PENALTIES = (0.01, 0.1, 0.3, 1.0, 3.0)  # on variables of unit variance; 1 closes about half of a gap
_TAIL = 0.005  # the share of a predictor's values, at each end, that is pulled in
_REACH = 1.5  # how far beyond the subcohort's predictions the cohort's may go, as a multiple


def calibrated(sample: Sample, ties: Ties) -> Estimate:
    """Borgan's second estimator, with raked weights."""
    cohort, weight = sample.cohort, sample.cases.weight + sample.non_cases.weight
    fit = fit_cox(cohort, sample.weights(weight), ties)
    # A stratum that was measured in full has nothing to gain, and keeps its unit weights.
    pool = ~cohort.is_case & (sample.non_cases.inflation > 1)[sample.stratum]
    drawn = sample.non_cases.who & pool
    names = ", ".join(cohort.measurements.predictor_names)
    note = f"Weights are calibrated on {names}." if names else "There is no cheap column to calibrate on."
    step = sample.non_cases.step(fit.influence)
    if not fit.problem and drawn.any():
        everyone = sample.weights(np.ones(cohort.people))
        predicted = cox_at(cohort, _predicted_design(sample, weight), everyone, ties, fit.coef).score
        plain, *others = _rakings(sample, pool, weight, predicted @ fit.inverse_information)
        before = np.diag(fit.inverse_information + plain.variance(fit.influence))
        after = [np.diag(each.variance(fit.influence * each.tilt[:, None])) for each in (plain, *others)]
        best = (plain, *others)[np.sum(after / before, axis=1).argmin()]
        raked = fit_cox(cohort, sample.weights(weight * best.tilt), ties, start=fit.coef)
        if best is plain or raked.problem:
            best = plain
            note = f"Calibrating on {names} gains nothing, so the weights are Borgan II's." if names else note
        else:
            fit, weight = raked, weight * best.tilt
        step = SamplingStep(best.variance, drawn, fit.influence)
    design = sample.design(weight, step, sample.cases.step(fit.influence), robust=True)
    return replace(Estimate.of(fit, design, ties), notes=(note,))


@dataclass(frozen=True)
class _Raking:
    """One set of calibrated weights.

    Attributes:
        drawn: The people whose weights it changes.
        tilt: The factor on each person's weight.
        weight: The drawn people's weights before it.
        basis: Their calibration variables, scaled so that `basis @ basis.T` is the hat matrix of the
            weighted and penalised regression on them.
    """

    drawn: Bool[np.ndarray, " people"]
    tilt: Float[np.ndarray, " people"]
    weight: Float[np.ndarray, " drawn"]
    basis: Float[np.ndarray, "drawn variables"]

    def variance(self, weighted: Float[np.ndarray, "people sums"]) -> Float[np.ndarray, "sums sums"]:
        """The sampling variance, from each person's residual in the regression without them.

        Plain residuals are too small in a subcohort of the usual size, where a few people have high leverage.
        """
        values, root = weighted[self.drawn], np.sqrt(self.weight * self.tilt[self.drawn])[:, None]
        residuals = values - root * (self.basis @ (self.basis.T @ (values / root)))
        free = 1 - (self.basis**2).sum(axis=1, keepdims=True)
        deleted = np.where(free > 1e-8, residuals / np.maximum(free, 1e-8), values)
        return (deleted.T * (1 - 1 / self.weight)) @ deleted


def _rakings(
    sample: Sample, pool: np.ndarray, weight: np.ndarray, predicted: Float[np.ndarray, "people terms"]
) -> list[_Raking]:
    """The weights as they are, and then those of each penalty. All keep each stratum's size exactly."""
    drawn = sample.non_cases.who & pool
    strata = 1.0 * (sample.stratum[pool, None] == np.unique(sample.stratum[pool]))
    # The subcohort says nothing about predictions far outside its own.
    seen = predicted[drawn]
    values = np.clip(
        predicted[pool], _REACH * seen.min(axis=0, initial=0), _REACH * seen.max(axis=0, initial=0)
    )
    values -= strata @ (strata.T @ values / strata.sum(axis=0)[:, None])
    spread = values.std(axis=0)
    varies = spread > 1e-9 * np.abs(predicted).max(axis=0)
    both = np.hstack([strata, values[:, varies] / spread[varies]])

    rakings = []
    for variables, penalty in [(strata, 0.0), *((both, each) for each in _PENALTIES if varies.any())]:
        known, tilt = variables[drawn[pool]], np.ones(len(weight))
        ridge = penalty * pool.sum() * (np.arange(known.shape[1]) >= strata.shape[1])
        raked = rake(known, weight[drawn], variables.sum(axis=0), ridge)
        tilt[drawn] = np.maximum(raked / weight[drawn], 1e-8)
        stacked = np.vstack([known * np.sqrt(raked)[:, None], np.diag(np.sqrt(ridge))])
        rakings.append(_Raking(drawn, tilt, weight[drawn], np.linalg.qr(stacked)[0][: len(known)]))
    return rakings


def rake(
    variables: Float[np.ndarray, "rows variables"],
    weight: Float[np.ndarray, " rows"],
    totals: Float[np.ndarray, " variables"],
    ridge: Float[np.ndarray, " variables"],
) -> Float[np.ndarray, " rows"]:
    """Tilt the weights by `exp(variables @ slopes)` until each weighted sum is `totals - ridge * slopes`.

    That minimises a convex function, which has a minimum if every total out of reach has a positive ridge.
    """
    slopes = np.zeros(len(totals))
    for _ in range(200):
        gap = totals - weight @ variables - ridge * slopes
        if np.abs(gap).max() < 1e-11 * weight.sum():
            break
        step = np.linalg.lstsq((variables.T * weight) @ variables + np.diag(ridge), gap)[0]
        step /= max(1.0, (variables @ step).max())
        slopes, weight = slopes + step, weight * np.exp(variables @ step)
    return weight


def _predicted_design(
    sample: Sample, weight: Float[np.ndarray, " people"]
) -> Float[np.ndarray, "spells terms"]:
    """Each incomplete term by weighted least squares, within its measured range, for the measured too."""
    cohort, used = sample.cohort, weight > 0
    first, _ = spell_ends(cohort)
    features = replace(cohort, multipliers=np.ones_like(cohort.multipliers)).design_of(first[used])
    basis, root = _regressors(cohort.measurements.predictors), np.sqrt(weight[used])[:, None]
    slopes = np.linalg.lstsq(basis[used] * root, features * root)[0]
    predicted = np.clip(basis @ slopes, features.min(axis=0), features.max(axis=0))
    incomplete = np.isnan(cohort.design).any(axis=0)
    return np.where(incomplete, cohort.multipliers * predicted[cohort.person], cohort.design)


def _regressors(predictors: Float[np.ndarray, "people predictors"]) -> Float[np.ndarray, "people regressors"]:
    """An intercept, each predictor without its outliers, and the normal scores of those far from normal."""
    from scipy.special import ndtri
    from scipy.stats import rankdata

    columns = [np.ones(len(predictors))]
    for values in predictors.T:
        trimmed = np.clip(values, *np.quantile(values, [_TAIL, 1 - _TAIL]))
        trimmed = trimmed if np.ptp(trimmed) else values
        if np.ptp(trimmed):
            columns.append((trimmed - trimmed.mean()) / trimmed.std())
            scores = ndtri(rankdata(values) / (len(values) + 1))
            columns += [scores] * bool(np.corrcoef(scores, trimmed)[0, 1] < 0.97)
    return np.column_stack(columns)
