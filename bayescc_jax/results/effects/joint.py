"""Wald tests of several coefficients at once, from the mean and covariance of their draws."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from bayescc_jax.cohort.expression import STEPPED, Apply, Constant, Expression
from bayescc_jax.errors import DataError
from bayescc_jax.files.names import quote
from bayescc_jax.formula.quantiles import QuantileGroups
from bayescc_jax.results import terms
from bayescc_jax.results.prediction import hazard_ratios
from bayescc_jax.results.record import Record

_DRAWS_PER_CONTRAST = 20
_AT_KNOTS = STEPPED | {"subtract", "minimum", "maximum"}

Contrasts = Float[np.ndarray, "contrasts terms"]


class Wald(NamedTuple):
    chi_squared: float
    df: int
    p: float


def wald(beta: Float[np.ndarray, "chains draws terms"], contrasts: Contrasts) -> Wald:
    """The test that these combinations of the coefficients are all zero. Redundant ones are not counted."""
    from scipy.linalg import orth
    from scipy.special import chdtrc

    pooled = beta.reshape(-1, beta.shape[-1])
    sd = pooled.std(axis=0)
    draws = pooled / np.maximum(sd, 1e-300) @ orth((contrasts * sd).T, rcond=1e-9)
    if not 0 < _DRAWS_PER_CONTRAST * (df := draws.shape[1]) <= len(draws):
        raise DataError(
            f"A test needs {_DRAWS_PER_CONTRAST} varied draws for each coefficient. Sample for longer."
        )
    mean = draws.mean(axis=0)
    statistic = float(mean @ np.linalg.solve(np.atleast_2d(np.cov(draws.T)), mean))
    return Wald(statistic, df, float(chdtrc(df, statistic)))


def joint_test(record: Record, term: Any, cause: int) -> pd.DataFrame:
    """That all of a term's coefficients are zero; then, where the term has one, that a part of it is."""
    chosen, beta = terms.coefficients_named(record.encoding, term), record.draws(cause)
    name = term if isinstance(term, str) else ", ".join(map(str, term))
    contrasts = {
        name: np.eye(len(record.terms))[chosen],
        "non-linear part": _non_linear(record, chosen),
        "change over periods": _changes(record, chosen),
    }
    for groups in record.encoding.quantiles:
        steps = _steps(record, groups)
        if np.flatnonzero(steps.any(axis=0)).tolist() == chosen and len(chosen) == len(steps) - 1:
            contrasts["trend"] = _trend(beta, steps[1:])
    found = {
        f"{name}: {part}" if part != name else name: wald(beta, c) for part, c in contrasts.items() if c.size
    }
    return pd.DataFrame(list(found.values()), pd.Index(list(found), name="test"))


def quantile_table(record: Record, term: Any, cause: int) -> pd.DataFrame:
    """Each group's range, share, cases and hazard ratio against the lowest, and the test for trend."""
    groups = _groups_named(record, term)
    steps = record.by_period(_steps(record, groups), unless_constant=True)
    if not steps.any():
        raise DataError(
            f"{groups.factor} is only in interactions. Read it with fit.subgroups or fit.contrast."
        )
    beta, periods = record.draws(cause), steps.shape[1]
    described = {
        "above": [-np.inf, *groups.cuts],
        "up_to": [*groups.cuts, np.inf],
        "median": groups.typical,
        "share": groups.shares,
        **({"cases": groups.cases} if cause == 0 and periods == 1 else {}),
    }
    ratios = hazard_ratios(record, steps, pd.Index(groups.labels, name="group"), cause)
    table = pd.DataFrame({k: np.repeat(each, periods) for k, each in described.items()}, ratios.index)
    trends = [wald(beta, _trend(beta, each)).p for each in steps[1:].swapaxes(0, 1)]
    return table.join(ratios[["hr", "hr_lower", "hr_upper"]]).assign(p_trend=trends * len(steps))


def curved_columns(record: Record) -> list[int]:
    """The variables that the formula follows with a spline or a polynomial."""
    alone: dict[int, list[int]] = {}
    for position, expression in enumerate(record.encoding.expressions):
        if len(slots := terms.slots_read([expression])) == 1:
            alone.setdefault(slots[0], []).append(position)
    return [slot for slot, chosen in alone.items() if _non_linear(record, chosen).size]


def _groups_named(record: Record, term: Any) -> QuantileGroups:
    every = record.encoding.quantiles
    if not every:
        raise DataError("The formula has no quantile groups. Write a term as quantiles(x, 4).")
    bare = str(term).replace(" ", "")
    found = [
        e for e in every if term is None or bare in (e.factor.replace(" ", ""), e.variable.replace(" ", ""))
    ]
    if len(found) != 1:
        raise DataError(f"Name one of the formula's quantile groups: {quote([e.factor for e in every])}.")
    return found[0]


def _steps(record: Record, groups: QuantileGroups) -> Float[np.ndarray, "groups terms"]:
    """Each group's terms less the lowest group's, leaving out interactions with other columns."""
    functions = [
        terms.in_terms_of(expression, groups.expression) if groups.factor in name else None
        for name, expression in zip(record.terms, record.encoding.expressions, strict=True)
    ]
    inside = np.array([*groups.cuts, groups.cuts[-1] + abs(groups.cuts[-1]) + 1])
    design = terms.evaluated(functions, {terms.ARGUMENT.column: inside}, len(inside))
    return design - design[0]


def _trend(beta: np.ndarray, steps: Contrasts) -> Contrasts:
    """The best estimate, up to scale, of a slope in the group's number, as if that were the term."""
    covariance = np.atleast_2d(np.cov(steps @ beta.reshape(-1, beta.shape[-1]).T))
    return np.linalg.lstsq(covariance, np.arange(1.0, len(steps) + 1))[0][None] @ steps


def _changes(record: Record, chosen: list[int]) -> Contrasts:
    """For each function of the covariates, its coefficient in later periods less that in the first."""
    expressions, count = record.encoding.expressions, len(record.terms)
    own = np.array([[each == expressions[k] for each in expressions] for k in chosen])
    by_period = record.by_period(1.0 * own)
    changes = (by_period[:, 1:] - by_period[:, :1]).reshape(-1, count)
    return changes[changes.any(axis=1)] if len(chosen) > 1 else changes[:0]


def _non_linear(record: Record, chosen: list[int]) -> Contrasts:
    """What is zero if these terms make a straight line in their argument, such as log(x) in cr(log(x))."""
    from scipy.linalg import null_space

    encoding, contrasts = record.encoding, np.zeros((len(chosen) - 1, len(record.terms)))
    expressions = [encoding.expressions[k] for k in chosen]
    if len(chosen) == 1 or len({encoding.windows[k] for k in chosen}) > 1:
        return contrasts[:0]
    for argument in terms.parts_of(expressions[0]):
        if not isinstance(argument, Constant) and all(terms.in_terms_of(e, argument) for e in expressions):
            break
    else:
        return contrasts[:0]
    functions = [terms.in_terms_of(each, argument) for each in expressions]
    points = _points(functions)
    basis = terms.evaluated(functions, {terms.ARGUMENT.column: points}, len(points))
    defined = np.isfinite(basis).all(axis=1)
    basis, points = (each[defined] - each[defined].mean(axis=0) for each in (basis, points))
    sizes = np.maximum(np.linalg.norm(basis, axis=0), 1e-300)
    line = np.linalg.lstsq(basis / sizes, points)[0] / sizes
    if not np.linalg.norm(basis @ line - points) < 1e-6 * np.linalg.norm(points):
        return contrasts[:0]
    contrasts[:, chosen] = null_space((line * sizes)[None]).T * sizes
    return contrasts


def _points(functions: list[Expression | None]) -> Float[np.ndarray, " points"]:
    """Enough values of the argument, between the knots and beyond them, to tell the functions apart."""
    knots = {
        argument.value
        for function in filter(None, functions)
        for part in terms.parts_of(function)
        if isinstance(part, Apply) and part.operation in _AT_KNOTS and terms.ARGUMENT in part.arguments
        for argument in part.arguments
        if isinstance(argument, Constant)
    }
    inner = sorted(knots) or [0.0]
    margin = np.diff(inner).max() if len(inner) > 1 else 1
    edges = [inner[0] - margin, *inner, inner[-1] + margin]
    return np.concatenate([np.linspace(*ends, 14)[1:-1] for ends in pairwise(edges)])
