"""An exposure's hazard ratios within the subgroups of a column that it interacts with."""

import re
from typing import Any

import numpy as np
import pandas as pd

from bayescc_jax.cohort.expression import Apply, Expression
from bayescc_jax.errors import DataError
from bayescc_jax.formula.encoding import Encoding
from bayescc_jax.formula.trees import ONE, product, variables_in
from bayescc_jax.results import terms
from bayescc_jax.results.distributions import level_label
from bayescc_jax.results.effects.covariates import Covariates
from bayescc_jax.results.effects.joint import wald
from bayescc_jax.results.prediction import hazard_ratios

_POINTS = 500


def subgroups(covariates: Covariates, exposure: str, by: str, at: Any) -> pd.DataFrame:
    """A line for each of the exposure's terms and each subgroup, with the joint test of the interaction."""
    record, encoding = covariates.findings.record, covariates.encoding
    modifier, named = terms.slot_of(encoding, by), terms.coefficients_named(encoding, exposure)
    # A column's name also brings in its interactions, whose other columns are not the exposure.
    slots = frozenset.intersection(*(variables_in(encoding.expressions[k]) for k in named)) - {modifier}
    slots = slots or frozenset(terms.slots_read(encoding.expressions[k] for k in named)) - {modifier}
    split = {
        k: _split(encoding.expressions[k], slots, encoding.terms[k]) for k in terms.reading(encoding, slots)
    }
    interactions = [k for k, (_, rest) in split.items() if modifier in variables_in(rest)]
    if not interactions:
        raise DataError(f"The formula has no interaction of {exposure} with {by}. Write {exposure} * {by}.")
    names = {own: _naming(encoding, k, slots) for k, (own, _) in split.items() if k in interactions}
    _refuse_without_reference(covariates, list(names), slots, exposure)

    rests = [split[k][1] if k in split else None for k in range(len(encoding.terms))]
    held = covariates.held(set(terms.slots_read(filter(None, rests))) - {modifier}, None)
    groups = _groups(covariates, modifier, at, {k: split[k][1] for k in interactions}, held)
    multiples = terms.evaluated(rests, {**held, modifier: np.array(list(groups.values()))}, len(groups))
    owned = np.array([[k in split and split[k][0] == own for k in range(len(rests))] for own in names])
    differences = record.by_period((owned[:, None] * multiples).reshape(-1, len(rests)), unless_constant=True)
    index = pd.MultiIndex.from_product([list(names.values()), list(groups)], names=["term", "subgroup"])

    # The slopes are equal if their differences from the first subgroup's are zero.
    changes = differences.reshape(len(names), len(groups), -1, len(rests))
    changes = (changes - changes[:, :1]).reshape(-1, len(rests))
    p = wald(record.draws(), changes).p if changes.any() else np.nan
    return hazard_ratios(record, differences, index).assign(p_interaction=p)


def interacting_columns(encoding: Encoding) -> list[tuple[int, int]]:
    """The pairs of variables in the formula's two-way interactions, each as (exposure, modifier)."""
    pairs = []
    for name, members in encoding.term_groups.items():
        slots = terms.slots_read(encoding.expressions[encoding.terms.index(each)] for each in members)
        if len(slots) == 2 and len(factors := terms.factors_in(name)) > 1:
            slots.sort(key=lambda slot: not _mentions(factors[0], encoding.variables[slot].name))
            pairs.append((slots[0], slots[1]))
    return list(dict.fromkeys(pairs))


def _split(expression: Expression, slots: frozenset[int], name: str) -> tuple[Expression, Expression]:
    """A product's part that reads these variables, and the rest."""
    if not (read := variables_in(expression)) & slots:
        return ONE, expression
    if read <= slots:
        return expression, ONE
    if not isinstance(expression, Apply) or expression.operation != "multiply":
        raise DataError(f"{name!r} is not a product of two parts. Compare rows with fit.contrast.")
    own, rest = zip(*(_split(each, slots, name) for each in expression.arguments), strict=True)
    return product(own), product(rest)


def _mentions(factor: str, column: str) -> bool:
    return re.search(rf"(?<![\w.]){re.escape(column)}(?![\w.])", factor.partition("[T.")[0]) is not None


def _naming(encoding: Encoding, coefficient: int, slots: frozenset[int]) -> str:
    """Those factors of a coefficient's name that read these variables."""
    factors = terms.factors_in(encoding.terms[coefficient])
    own = [each for each in factors if any(_mentions(each, encoding.variables[k].name) for k in slots)]
    return ":".join(own or factors)


def _refuse_without_reference(
    covariates: Covariates, parts: list[Expression], slots: frozenset[int], exposure: str
) -> None:
    """With a coefficient for every level, none of them is a hazard ratio."""
    if len(slots) == 1 and len(parts) > 1:
        values = covariates.span(slot := min(slots), _POINTS)
        if (terms.evaluated(parts, {slot: values}, len(values)).sum(axis=1) == 1).all():
            raise DataError(f"{exposure} has no reference level in its interaction. Write it with *, not :.")


def _groups(
    covariates: Covariates, slot: int, at: Any, rests: dict[int, Expression], held: dict[int, float]
) -> dict[str, float]:
    """Each subgroup's label, and a value of the modifier in it."""
    variable = covariates.encoding.variables[slot]
    values = covariates.levels(slot) if at is None else covariates.read(slot, at)
    if values is None:
        grid = covariates.span(slot, _POINTS)
        patterns = terms.evaluated(rests.values(), {**held, slot: grid}, len(grid))
        if np.isin(patterns, (0, 1)).all():  # The formula cuts the column into groups.
            names = [_naming(covariates.encoding, k, frozenset({slot})).replace("[T.", "[") for k in rests]
            lowest = f"{names[0].partition('[')[0]}: reference"
            labels = [names[each.argmax()] if each.any() else lowest for each in patterns]
            return dict(zip(labels, grid.tolist(), strict=True))
        values = covariates.percentiles(slot)[["q1", "typical", "q3"]].to_numpy()
    return {f"{variable.name} = {level_label(variable, value)}": value for value in values}
