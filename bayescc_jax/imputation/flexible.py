"""An imputation model for any shape of distribution: the measured values in bins, tilted by predictors."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from bayescc_jax.cohort.expression import Apply, Cheap, columns_in, evaluate, nodes_of
from bayescc_jax.cohort.measurements import Measurements
from bayescc_jax.errors import DataError
from bayescc_jax.imputation.base import Imputation
from bayescc_jax.imputation.bins import Bins, bins_of_levels, cut_into_bins
from bayescc_jax.imputation.regressors import Regressors
from bayescc_jax.imputation.tilt import UNSEEN_SLOPE_SD, TiltTerms, fit_to_bins
from bayescc_jax.imputation.tilted import Seen, TiltedBins, TiltedColumn
from bayescc_jax.imputation.usage import Usage
from bayescc_jax.runtime.padding import Padding, pad

# Prior standard deviations, in log odds for a unit of normal score or for a level.
LINE_SD = 5.0
SCORE_SD = 1.0
SHRUNK_SD = 0.05
ROUGHNESS_SD = 0.3

_BINS = (24, 24, 20, 16)
"""By the number of continuous columns."""
_FEWEST_ABOVE_LIMIT = 3
_NO_CHANCE = -1e4


@dataclass(frozen=True)
class Flexible(Imputation):
    """What `imputation="flexible"` means. Discrete columns come first, and each is given those before.

    Args:
        bins: For each continuous column, besides those that the formula's thresholds add.
    """

    bins: int | None = None
    takes_limits = True

    def conditioned(self, measurements: Measurements, usage: Usage, padding: Padding) -> TiltedBins:
        columns = measurements.columns
        order = tuple(sorted(range(len(columns)), key=lambda number: columns[number].levels is None))
        count = self.bins or _BINS[min(sum(each.levels is None for each in columns), len(_BINS) - 1)]
        people = measurements.assayed.any(axis=1)
        values, complete = measurements.values[people], measurements.complete[people]
        limits = np.full(values.shape, np.nan) if measurements.limits is None else measurements.limits[people]

        regressors = Regressors.of(measurements.predictors)
        inputs = cheap = regressors(measurements.predictors[people])
        bent = len(regressors.bent)
        input_sd = np.repeat([LINE_SD, SCORE_SD, SHRUNK_SD], [len(cheap) - 2 * bent, bent, bent])
        chain, seen, at_mode = [], [], 0.0
        length = padding("measured", int(complete.sum()))
        for number in order:
            bins, size = _bins(usage, number, values[:, number], limits[:, number], count)
            possible = bins.possible(values[:, number], limits[:, number])
            assayed = measurements.assayed[people, number]
            if columns[number].levels is None:
                features, own_sd = np.column_stack([bins.score, bins.score**2 - 1]), [LINE_SD, SHRUNK_SD]
                slope_sd = np.stack([input_sd, SHRUNK_SD * (input_sd == LINE_SD)])
                shape = _shape(bins, usage.cuts[number], usage.log_shifts.get(number))
            else:
                features, own_sd = (np.eye(size) - bins.share)[:, 1:], [LINE_SD] * (size - 1)
                slope_sd, shape = np.tile(input_sd / 2, (size - 1, 1)), LINE_SD * np.eye(size)
            column, height = _fitted(
                bins,
                pad(shape, size),
                features,
                slope_sd,
                inputs[:, assayed],
                possible[assayed],
                complete[assayed],
            )
            chain.append(column)
            outcome = pad(pad(possible[complete] * 1.0, size).T, length)
            seen.append(Seen(outcome.sum(axis=1), column.features.T @ outcome, outcome.sum(axis=0)))
            at_mode += height
            # A rough stand-in for an unknown bin will do: these fits only centre the parameters' noise.
            chances = possible * bins.share
            inputs = np.vstack([inputs, (chances @ features).T / chances.sum(axis=1)])
            input_sd = np.concatenate([input_sd, own_sd])

        return TiltedBins(
            chain=tuple(chain),
            regressors=regressors,
            complete=pad(cheap[:, complete], length),
            seen=tuple(seen),
            at_mode=np.asarray(at_mode),
            order=order,
            parameter_size=sum(each.factor.shape[1] for each in chain),
            row_noise_size=len(columns),
            approximate=True,
        )

    def describe(self, measurements: Measurements) -> str:
        columns = sorted(measurements.columns, key=lambda column: column.levels is None)
        names = ", then ".join(column.name for column in columns)
        return f"flexible shape for {names}; predictors: {', '.join(measurements.predictor_names) or 'none'}"


def _bins(usage: Usage, number: int, values: np.ndarray, limits: np.ndarray, count: int) -> tuple[Bins, int]:
    """A column's bins, and how many to allow for, which is the same in every sample of a cohort."""
    column = usage.measurements.columns[number]
    if column.levels is not None:
        return bins_of_levels(values, column.levels), len(column.levels)
    exact = values[~np.isnan(values)]
    if not np.isnan(limits).all() and len(np.unique(exact)) < _FEWEST_ABOVE_LIMIT:
        raise DataError(
            f"'{column.name}' has too few distinct values above its limit to show the shape of its "
            "distribution. Make a column that says whether it was detected, and use that in its place."
        )
    cuts = [*usage.cuts[number], *_around_equalities(usage, number, np.unique(exact))]
    shift = usage.log_shifts.get(number)
    return cut_into_bins(values, limits, cuts, count, None if shift is None else -shift), count + len(cuts)


def _around_equalities(usage: Usage, number: int, distinct: np.ndarray) -> list[float]:
    """Edges that give a bin of its own to each value that a term singles out, as `I(z == 2)` does."""
    edges: set[float] = set()
    for node in (node for feature in usage.features.values() for node in nodes_of(feature)):
        if not (isinstance(node, Apply) and node.operation in ("equal", "not_equal")):
            continue
        if columns_in(node) == {number} and not any(isinstance(each, Cheap) for each in nodes_of(node)):
            matches = evaluate(Apply("equal", node.arguments), {number: distinct}, [], np) > 0
            edges.update(distinct[matches], np.nextafter(distinct[matches], -np.inf))
    return sorted(edges)


def _shape(bins: Bins, cuts: np.ndarray, log_shift: float | None) -> Float[np.ndarray, "bins bins"]:
    """A square root of the prior covariance of the bins' log odds, about their shares of the measured values.

    The cohort's shares differ from those because cases are measured more often, and because the predictors
    explain part of the spread. Both are smooth in the score and the value, but for steps at the formula's
    cuts. Shrinking what is rough keeps the posterior near a Gaussian in bins that hold one or two people.
    """
    unseen = np.arange(len(bins)) < bins.unseen
    as_in_formula = bins.value if log_shift is None else np.log(bins.value + log_shift)
    # Only a normal tail's two terms are carried on under the limit.
    score, value = (np.maximum(each, each[bins.unseen]) for each in (bins.score, as_in_formula))
    value = value - bins.share @ value
    terms = [
        LINE_SD * bins.score,
        LINE_SD * (bins.score**2 - 1),
        2 * SHRUNK_SD * score**3,
        SHRUNK_SD / 2 * score**4,
        SCORE_SD * value / np.sqrt(bins.share @ value**2),
        *(SCORE_SD * (bins.value > cut) for cut in cuts),
        SCORE_SD * unseen,
        UNSEEN_SLOPE_SD * (bins.score - score),
        *(ROUGHNESS_SD * np.eye(len(bins))),
    ]
    return np.asarray(np.linalg.qr(np.array(terms), mode="r")).T


def _fitted(
    bins: Bins,
    shape: Float[np.ndarray, "bins size"],
    features: Float[np.ndarray, "bins features"],
    slope_sd: Float[np.ndarray, "features inputs"],
    inputs: Float[np.ndarray, "inputs rows"],
    possible: Bool[np.ndarray, "rows bins"],
    complete: Bool[np.ndarray, " rows"],
) -> tuple[TiltedColumn, float]:
    """A column centred on all its assayed rows, and the restricted posterior's log density there."""
    size = shape.shape[1]
    terms = [TiltTerms(np.ones((len(possible), 1)), shape, 1.0)]
    terms += [
        TiltTerms(inputs[sd > 0].T, f[:, None], sd[sd > 0])
        for f, sd in zip(features.T, slope_sd, strict=True)
    ]
    tilt, mode, information = fit_to_bins(bins, terms, possible)
    height = (
        tilt.log_probabilities(mode)[possible & complete[:, None]].sum()
        - np.sum((mode / tilt.prior_sd) ** 2) / 2
    )

    spread_out = np.eye(size + slope_sd.size)[:, np.append(np.ones(size, bool), slope_sd > 0)]
    padded = np.minimum(np.arange(size), len(bins) - 1)
    unseen = np.exp(tilt.log_probabilities(mode)[:, : bins.unseen]).sum(axis=0)
    column = TiltedColumn(
        edge=bins.edge[padded],
        value=bins.value[padded],
        offset=pad(tilt.offset, size, _NO_CHANCE),
        shape=shape[padded],
        features=features[padded],
        mode=spread_out @ mode,
        factor=spread_out @ np.linalg.inv(np.linalg.cholesky(information)).T,
        precision=spread_out @ tilt.prior_sd**-2.0,
        unseen=pad(unseen / unseen.sum(), size) if bins.unseen else None,
    )
    return column, float(height)
