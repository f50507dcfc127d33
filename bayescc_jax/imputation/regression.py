"""The default imputation model: a regression chosen by each column's type."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayescc_jax.cohort.measurements import Measurements
from bayescc_jax.errors import DataError
from bayescc_jax.imputation.base import Imputation
from bayescc_jax.imputation.chained import ChainedRegression, level_codes, standardised
from bayescc_jax.imputation.logistic import LogisticRegression
from bayescc_jax.imputation.normal import NormalRegression
from bayescc_jax.imputation.scales import Scale
from bayescc_jax.imputation.usage import Usage
from bayescc_jax.runtime.padding import Padding

_MANY_COMBINATIONS = 1000


@dataclass(frozen=True)
class Regression(Imputation):
    """Regress the expensive columns on the cheap ones. This is what `imputation=None` means.

    Binary and categorical columns get logistic regressions, each given those before it. Continuous
    columns get one multivariate normal regression, given the discrete ones, under the Jeffreys prior.

    Args:
        log: Continuous columns to model on the log scale, such as skewed assays. The Cox model still
            sees them as the formula says.

    Example:
        >>> Regression(log="crp")
        Regression(log=('crp',))
    """

    log: Sequence[str] = ()
    takes_limits = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "log", (self.log,) if isinstance(self.log, str) else tuple(self.log))

    def conditioned(self, measurements: Measurements, usage: Usage, padding: Padding) -> ChainedRegression:
        scales = self._scales(measurements, usage)
        usage = usage.on(scales)
        measurements = usage.measurements
        columns, predictors = measurements.columns, measurements.predictors
        levels = tuple(column.levels for column in columns)
        discrete = tuple(index for index, each in enumerate(levels) if each is not None)
        bent = sorted(usage.nonlinear - set(discrete))
        bounded = [*bent, *np.flatnonzero(measurements.is_below_limit.any(axis=0)).tolist()]
        continuous = tuple(dict.fromkeys([*bounded, *(c for c, each in enumerate(levels) if each is None)]))

        informative = measurements.assayed.any(axis=1)
        values, complete = measurements.values[informative].T, measurements.complete[informative]
        limits = (
            np.full_like(values, np.nan)
            if measurements.limits is None
            else measurements.limits[informative].T
        )
        centre = predictors.mean(axis=0)
        is_binary = ((predictors == 0) | (predictors == 1)).all(axis=0)
        spread = np.where(is_binary, 1.0, predictors.std(axis=0))
        regressors = standardised(predictors[informative], centre, spread)
        names = ["the intercept", *measurements.predictor_names]

        logistic = []
        for column, codes in zip(discrete, level_codes(levels, discrete, values), strict=True):
            count, known = len(columns[column].levels or ()), codes >= 0
            length = padding("measured", int(complete.sum()))
            logistic.append(
                LogisticRegression.fit(regressors[:, known], codes[known], count, complete[known], length)
            )
            indicators = codes == np.arange(1, count)[:, None]
            shares = indicators[:, known].mean(axis=1)
            centre = np.concatenate([centre, shares])
            regressors = np.concatenate([regressors, np.where(known, indicators - shares[:, None], 0)])
            names += [columns[column].name] * (count - 1)

        normal = None
        if continuous:
            normal_values, limits = values[list(continuous)], limits[list(continuous)]
            _check_identified(regressors, names, normal_values, [columns[c].name for c in continuous])
            used = ~(np.isnan(normal_values) & np.isnan(limits)).all(axis=0)
            normal = NormalRegression.fit(
                regressors[:, used], normal_values[:, used], complete[used], limits[:, used]
            )

        return ChainedRegression(
            logistic=tuple(logistic),
            normal=normal,
            centre=centre,
            spread=spread,
            cuts=tuple(usage.cuts[column] for column in bent),
            levels=levels,
            scales=scales,
            discrete=discrete,
            continuous=continuous,
            bent=len(bent),
            bounded=len(set(bounded)),
            is_stepwise=len(continuous) == len(bent) == 1 and usage.is_stepwise(bent[0]),
            parameter_size=sum(each.mode.size for each in logistic) + (normal.noise_size if normal else 0),
            row_noise_size=len(columns),
            approximate=bool(discrete) or measurements.limits is not None,
        )

    def describe(self, measurements: Measurements) -> str:
        parts = [
            f"{'logistic' if len(column.levels) == 2 else 'multinomial logistic'} regression for "
            f"{column.name}"
            for column in measurements.columns
            if column.levels is not None
        ]
        if continuous := [column.name for column in measurements.columns if column.levels is None]:
            kind = "normal" if len(continuous) == 1 else "multivariate normal"
            parts.append(f"{kind} regression (Jeffreys prior) for {', '.join(continuous)}")
        return f"{', then '.join(parts)}; predictors: {', '.join(measurements.predictor_names) or 'none'}"

    def doubts(self, measurements: Measurements, typical: np.ndarray) -> list[str]:
        counts = [len(column.levels) for column in measurements.columns if column.levels]
        if len(counts) < 2 or math.prod(counts) <= _MANY_COMBINATIONS:
            return []
        return [
            f"The {len(counts)} categorical expensive columns have {math.prod(counts):,} combinations of "
            "levels, so this fit may take many minutes or hours. It takes seconds with fewer of them, with "
            "counts such as allele doses entered as numbers, or with imputation='bootstrap'."
        ]

    def _scales(self, measurements: Measurements, usage: Usage) -> tuple[Scale, ...]:
        """The log scale for the columns in `log`, and for those that a term needs to be positive."""
        columns = measurements.columns
        continuous = {column.name: index for index, column in enumerate(columns) if column.levels is None}
        spelt = {_folded(name): index for name, index in continuous.items()}
        requested = {name: continuous.get(name, spelt.get(_folded(str(name)), -1)) for name in self.log}
        if unknown := [name for name, index in requested.items() if index < 0]:
            raise DataError(
                f"Regression(log=...) names {unknown}, but the continuous expensive columns are "
                f"{[*continuous]}."
            )
        shifts = usage.log_shifts | {c: min(usage.log_shifts.get(c, 0.0), 0.0) for c in requested.values()}
        for column, shift in shifts.items():
            if (bad := measurements.at_limits[:, column] <= -shift).any():
                raise DataError(
                    f"'{columns[column].name}' cannot be modelled on the log scale: it is not positive in "
                    f"{bad.sum()} rows (first at positions {np.flatnonzero(bad)[:5].tolist()}). Replace "
                    "those values, or leave it off log=."
                )
        return tuple(Scale(shifts.get(column)) for column in range(len(columns)))


def _folded(name: str) -> str:
    return "".join(name.replace("_", " ").casefold().split())


def _check_identified(
    regressors: np.ndarray, names: list[str], values: np.ndarray, columns: list[str]
) -> None:
    """The Jeffreys prior is improper, so the measured rows alone must pin every parameter."""
    measured = ~np.isnan(values)
    needed = len(regressors) + len(values)
    together = measured.astype(float) @ measured.T
    for a, b in sorted(np.argwhere(together < needed).tolist(), key=lambda pair: pair[0] != pair[1]):
        what = (
            f"'{columns[a]}' is measured"
            if a == b
            else f"'{columns[a]}' and '{columns[b]}' are measured together"
        )
        raise DataError(
            f"{what} in only {int(together[a, b])} rows, too few for a normal imputation model with "
            f"{len(regressors)} predictors and {len(values)} columns, which needs {needed}. Use fewer "
            "auxiliaries or expensive columns, imputation='bootstrap', or a numpyro model with proper priors."
        )
    for rows in {mask.tobytes(): mask for mask in measured}.values():
        within = np.flatnonzero(measured[:, rows].all(axis=1))
        centred = values[np.ix_(within, rows)]
        stacked = np.concatenate([regressors[:, rows], centred - centred.mean(axis=1, keepdims=True)])
        redundant = np.abs(np.diag(np.linalg.qr(stacked.T, mode="r"))) <= 1e-7 * np.linalg.norm(
            stacked, axis=1
        )
        if redundant.any():
            name = [*names, *(columns[c] for c in within)][int(redundant.argmax())]
            raise DataError(
                f"Among the {rows.sum()} rows where '{columns[within[0]]}' is measured, '{name}' is constant "
                "or determined by the imputation model's other columns, so that model cannot be fitted. "
                "This happens when nobody in a level or stratum is measured. Leave it out, merge its rare "
                "levels, or pass a numpyro model with proper priors."
            )
