"""The imputation model against the rows that were measured.

A continuous value becomes its quantile in its own predicted distribution, which is uniform if the model is
right. Legendre polynomials of the quantiles then measure location, spread, skew and tails, as in Neyman's
smooth test. They are bounded, so one wild value raises no alarm. A discrete value is compared with its
predicted probability by likelihood ratio. Parameters were fitted to these rows. That narrows the quantiles'
spread, which is corrected, and makes the other tests cautious.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.cohort.measurements import Measurements
from bayescc_jax.errors import DataError
from bayescc_jax.inference.posterior import Posterior
from bayescc_jax.results.checks.base import Check, binned_means, judged, listed
from bayescc_jax.results.checks.predictions import Predictions
from bayescc_jax.results.people import first_spells
from bayescc_jax.results.views import Curve, View
from bayescc_jax.study.study import Study

LEVEL = 0.01
SMALLEST_EFFECT = 0.1
_TITLE = "Imputation model"
_FEWEST_ROWS, _MOST_ROWS, _MOST_CELLS = 20, 3000, 40_000
_MOST_LEVELS, _REPLICATES = 12, 8
_SHAPES = ("location", "spread", "skew", "tails")
_LABELS = {
    "distribution": ("Normal score under the model", "Measured score less the model's"),
    "calibration": ("Predicted probability", "Measured share less predicted"),
}


class _Test(NamedTuple):
    """`z` is standard normal if the model is right."""

    column: str
    aspect: str
    against: str
    rows: int
    z: float


class _Direction(NamedTuple):
    """A function of a predictor, with mean zero and unit length, along which residuals may drift."""

    aspect: str
    against: str
    values: Float[np.ndarray, " rows"]


def check_imputation(posterior: Posterior, study: Study, model: str) -> Check:
    """Predict the measured subcohort, or without one the measured non-cases, and test the errors.

    `model` describes the imputation model, so that the verdict does not recommend what was already done.
    """
    cohort, measurements, rng = study.cohort, study.cohort.measurements, np.random.default_rng(0)
    if measurements.complete.all():
        return Check(_TITLE, "Nothing is missing, so nothing is imputed.", _table([]), {})
    rows, described = _reference_rows(measurements, cohort.is_case, study.subcohort, rng)
    predictions, first = Predictions.of(posterior, cohort, rows, rng), first_spells(cohort)
    (least, most), assayed = _intervals(measurements, rows), measurements.assayed[rows].T
    values, names = measurements.values[rows].T, measurements.predictor_names

    tests: list[_Test] = []
    curves: dict[str, list[Curve]] = {}
    for index, column in enumerate(measurements.columns):
        if (known := assayed[index]).sum() < _FEWEST_ROWS:
            continue
        predictors = dict(zip(names, measurements.predictors[rows[known]].T, strict=True))
        interactions = _left_out(cohort, first[rows[known]])
        directions = _directions(predictors)
        directions += [_Direction("interaction", *each) for each in interactions.items()]
        predictors |= {term: each * np.sqrt(len(each)) for term, each in interactions.items()}
        if column.levels is None:
            quantiles = predictions.quantile_of(index, least[index], most[index], rng)[known]
            quantiles = predictions.as_if_new(index, quantiles, rng)
            tests += _continuous_tests(column.name, quantiles, directions)
            drawn = list(_continuous_curves(column.name, quantiles, predictors))
        else:
            drawn = []
            levels = dict(zip(column.levels, column.labels or (), strict=True))
            for level in _levels_to_test(column.levels, values[index]):
                name, found = f"{column.name}[{levels[level]}]", values[index, known] == level
                chances = predictions.probabilities(index, level)[:, known]
                tests += _discrete_tests(name, found, chances, directions)
                drawn += _discrete_curves(name, found, chances.mean(axis=0), predictors)
        for view, curve in drawn:
            curves.setdefault(view, []).append(curve)
    if not tests:
        raise DataError(
            f"No expensive column is measured in {_FEWEST_ROWS} rows, too few to check its model."
        )
    tests += _dependence_tests(
        [column.name for column in measurements.columns], least, most, predictions, rng
    )
    table = _table(tests)
    loggable = [
        column.name
        for index, column in enumerate(measurements.columns)
        if not (measurements.values[:, index] <= 0).any()
        and posterior.imputations.model.scale(index).log_shift is None
    ]
    return Check(_TITLE, _verdict(table, described, loggable, model), table, _views(table, curves))


def _reference_rows(
    measurements: Measurements, event: np.ndarray, subcohort: np.ndarray | None, rng: np.random.Generator
) -> tuple[np.ndarray, str]:
    """Cases are a last resort: their values would also test the form of the Cox model."""
    measured = measurements.assayed.any(axis=1)
    groups = {"members of the subcohort": subcohort, "non-cases": ~event, "rows": measured}
    for name, group in groups.items():
        if group is not None and len(rows := np.flatnonzero(group & measured)) >= _FEWEST_ROWS:
            most = min(_MOST_ROWS, _MOST_CELLS // len(measurements.columns))
            chosen = np.sort(rng.permutation(rows)[:most])
            return chosen, f"{f'{most:,} of ' if len(rows) > most else ''}{len(rows):,} measured {name}"
    raise DataError(f"Only {measured.sum()} rows are measured, too few to check the imputation model.")


def _intervals(measurements: Measurements, rows: np.ndarray) -> Float[np.ndarray, "2 columns rows"]:
    """The least and the most that each value can be; NaN if it was not assayed."""
    recorded, below = measurements.at_limits[rows], measurements.is_below_limit[rows]
    above = measurements.assayed[rows] & ~below & np.isnan(measurements.values[rows])
    return np.array([np.where(below, -np.inf, recorded).T, np.where(above, np.inf, recorded).T])


def _directions(predictors: dict[str, np.ndarray]) -> list[_Direction]:
    """Each predictor's trend, and its square and cube net of the trend. Extreme values are pulled in."""
    directions = []
    for name, values in predictors.items():
        clipped = np.clip(values, *np.quantile(values, [0.005, 0.995], method="nearest"))
        if degree := min(len(np.unique(clipped)) - 1, 3):
            basis, triangle = np.linalg.qr(
                np.vander((clipped - clipped.mean()) / clipped.std(), degree + 1, True)
            )
            basis *= np.sign(np.diag(triangle))
            aspects = ("trend", "non-linearity", "non-linearity (cubic)")
            directions += [_Direction(aspects[k], name, basis[:, k + 1]) for k in range(degree)]
    return directions


def _left_out(cohort: Cohort, spells: np.ndarray) -> dict[str, np.ndarray]:
    """The Cox model's cheap terms, such as interactions, net of the predictors and with unit length.

    Any that predicts an expensive column and is left out of its model takes the credit for its effect.
    """
    cheap = [term for term, feature in enumerate(cohort.features) if feature is None]
    terms, predictors = (
        each - each.mean(axis=0)
        for each in (
            cohort.multipliers[spells][:, cheap],
            cohort.measurements.predictors[cohort.person[spells]],
        )
    )
    predictors /= np.maximum(np.linalg.norm(predictors, axis=0), 1e-300)
    net = terms - predictors @ np.linalg.lstsq(predictors, terms)[0]
    return {
        cohort.terms[term]: values / length
        for term, values, whole in zip(cheap, net.T, np.linalg.norm(terms, axis=0), strict=True)
        if (length := np.linalg.norm(values)) > 1e-6 * whole
    }


def _continuous_tests(name: str, quantiles: np.ndarray, directions: list[_Direction]) -> Iterator[_Test]:
    count = len(quantiles)
    components = np.polynomial.legendre.legvander(2 * quantiles - 1, 4).T[1:] * np.sqrt([[3], [5], [7], [9]])
    for aspect, component in zip(_SHAPES, components, strict=True):
        yield _Test(name, aspect, "", count, component.sum() / np.sqrt(count))
    for aspect, against, values in directions:
        yield _Test(name, aspect, against, count, components[0] @ values)
        if aspect == "trend":
            yield _Test(name, "changing spread", against, count, components[1] @ values)


def _levels_to_test(levels: tuple[float, ...], values: np.ndarray) -> list[float]:
    if len(levels) == 2:
        return [levels[1]]
    return sorted(sorted(levels, key=lambda level: -np.sum(values == level))[:_MOST_LEVELS])


def _discrete_tests(
    name: str, found: np.ndarray, chances: Float[np.ndarray, "2 rows"], directions: list[_Direction]
) -> Iterator[_Test]:
    # Residuals share the error of the estimate that they come from, so the other one ranks the rows.
    offset, ranking = np.log(chances / (1 - chances))
    own = [
        _Direction("share", "", np.ones(len(found))),
        _Direction("calibration", "", ranking - ranking.mean()),
    ]
    for aspect, against, values in (*own, *directions):
        yield _Test(name, aspect, against, len(found), _signed_root(found, offset, values))


def _signed_root(found: np.ndarray, offset: np.ndarray, direction: np.ndarray) -> float:
    """The signed root of the likelihood ratio for adding a column to these logits."""
    from scipy.optimize import minimize_scalar

    if not (largest := np.abs(direction).max()) > 1e-9:
        return np.nan

    def deviance(slope: float) -> float:
        logits = offset + slope * direction / largest
        return 2 * float(np.logaddexp(0, logits).sum() - logits @ found)

    best = minimize_scalar(deviance, bounds=(-50, 50), options={"xatol": 1e-3})
    return float(np.sign(best.x) * np.sqrt(max(deviance(0) - best.fun, 0)))


def _dependence_tests(
    names: list[str], least: np.ndarray, most: np.ndarray, predictions: Predictions, rng: np.random.Generator
) -> Iterator[_Test]:
    """For each pair of columns, the correlation of their quantiles against that in replicates."""
    if len(names) < 2:
        return
    # Replicates must lose as much as the measurements did, so all are cut at a column's tightest limits.
    floors = np.where(np.isneginf(least), most, -np.inf).max(axis=1)
    ceilings = np.where(np.isposinf(most), least, np.inf).min(axis=1)
    values = np.where(np.isneginf(least), most, least)

    def quantiles(column: int, found: np.ndarray) -> np.ndarray:
        floor, ceiling = floors[column], ceilings[column]
        lower = np.where(found <= floor, -np.inf, np.minimum(found, ceiling))
        upper = np.where(found >= ceiling, np.inf, np.maximum(found, floor))
        return predictions.quantile_of(column, lower, upper, rng)

    sets = [values, *(predictions.replicate(rng) for _ in range(_REPLICATES))]
    centred = np.array([[quantiles(*each) - 0.5 for each in enumerate(one)] for one in sets])
    for a, b in combinations(range(len(names)), 2):
        if (known := ~np.isnan(values[[a, b]]).any(axis=0)).sum() >= _FEWEST_ROWS:
            products = centred[:, a, known] * centred[:, b, known]
            excess = products[0].sum() - products[1:].sum() / _REPLICATES
            sd = np.sqrt(products.var(axis=0, ddof=1).sum() * (1 + 1 / _REPLICATES))
            yield _Test(names[a], "correlation", names[b], int(known.sum()), excess / sd)


def _continuous_curves(
    name: str, quantiles: np.ndarray, predictors: dict[str, np.ndarray]
) -> Iterator[tuple[str, Curve]]:
    from scipy.special import ndtr, ndtri

    scores, grid = ndtri(np.clip(quantiles, 1e-4, 1 - 1e-4)), np.linspace(-2, 2, 17)
    share, density = ndtr(grid), np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi)
    reach = 1.96 * np.sqrt(share * (1 - share) / len(scores)) / density
    yield (
        "distribution",
        Curve(name, grid.tolist(), (np.quantile(scores, share) - grid).tolist(), reach.tolist()),
    )
    for against, values in predictors.items():
        yield against, binned_means(name, values, scores, 1.0)


def _discrete_curves(
    name: str, found: np.ndarray, chance: np.ndarray, predictors: dict[str, np.ndarray]
) -> Iterator[tuple[str, Curve]]:
    variance = chance * (1 - chance)
    yield "calibration", binned_means(name, chance, found - chance, variance)
    for against, values in predictors.items():
        typical = variance.mean()
        yield against, binned_means(name, values, (found - chance) / np.sqrt(typical), variance / typical)


def _table(tests: list[_Test]) -> pd.DataFrame:
    from scipy.special import ndtr

    table = pd.DataFrame(tests, columns=list(_Test._fields))
    table = table.astype({"column": str, "aspect": str, "against": str, "rows": "int64", "z": float})
    table["effect"] = table["z"] / np.sqrt(table["rows"])
    table = judged(table, 2 * ndtr(-table["z"].abs().to_numpy()), LEVEL)
    table["flag"] &= table["effect"].abs() >= SMALLEST_EFFECT
    return table


def _by_concern(table: pd.DataFrame) -> pd.DataFrame:
    return table.iloc[np.lexsort([-table["z"].abs().fillna(0), ~table["flag"]])]


def _verdict(table: pd.DataFrame, rows: str, loggable: list[str], model: str) -> str:
    flagged = _by_concern(table[table["flag"]])
    if flagged.empty:
        return f"No clear misfit to {rows}, in {len(table):,} tests."
    findings: dict[str, list[str]] = {}
    for test in flagged.itertuples():
        link = {"correlation": "with", "interaction": "term"}.get(test.aspect, "in")
        findings.setdefault(test.column, []).append(
            f"{test.aspect} {link} {test.against}" if test.against else test.aspect
        )
    named = [f"{column} ({listed(aspects)})" for column, aspects in findings.items()]

    aspects = flagged["aspect"]
    # Once a column is flagged, less evidence is needed to say that its long right tail is the cause.
    suspects = table[table["column"].isin(flagged["column"]) & table["column"].isin(loggable)]
    skewed = suspects["column"][(suspects["aspect"] == "skew") & (suspects["z"] > 2)]
    remedy = "Try imputation='flexible'."
    if (aspects == "interaction").any() and not len(skewed):
        remedy = "Add the interaction to auxiliary=, written as in the formula."
    elif aspects.str.startswith("non-linearity").all():
        remedy = "Add the predictor's square, or a spline of it, to auxiliary=."
    elif "flexible" in model.lower():
        remedy = "Use robust=True."
    elif len(skewed):
        remedy = f"Try imputation=Regression(log={list(skewed)}), or imputation='flexible'."
    return f"Clear misfit to {rows}: {listed(named)}. The hazard ratios may be biased. {remedy}"


def _views(table: pd.DataFrame, curves: dict[str, list[Curve]]) -> dict[str, View]:
    """The views in order of their worst test, and in each the columns likewise."""
    concern: dict[str, list[str]] = {}
    for test in _by_concern(table[table["aspect"] != "correlation"]).itertuples():
        view = test.against or ("distribution" if test.aspect in _SHAPES else "calibration")
        concern.setdefault(view, []).append(test.column)
    return {
        view: View(
            *_LABELS.get(view, (view, "Mean standardised residual")),
            sorted(curves[view], key=lambda curve: [*names, curve.name].index(curve.name)),
        )
        for view, names in concern.items()
    }
