"""What an imputation model may see: the expensive columns and their predictors."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from bayescc_jax.cohort.measurements import Column, Measurements
from bayescc_jax.errors import DataError
from bayescc_jax.files.names import quote
from bayescc_jax.formula.columns import Columns, Covariates, label_of
from bayescc_jax.formula.compiler import Compiler
from bayescc_jax.formula.limits import MAX_CELLS, MAX_LEVELS, check_limit
from bayescc_jax.formula.terms import Design
from bayescc_jax.formula.trees import Slot
from bayescc_jax.study.rank import redundant, scatter

Predictors = dict[str, Float[np.ndarray, " rows"]]


def check_ever_measured(compiler: Compiler, latent: Sequence[str]) -> None:
    for name, variable, values in zip(compiler.expensive, compiler.variables, compiler.values, strict=False):
        if name in latent:
            continue
        if np.isnan(values).all():
            raise DataError(
                f"The expensive column {name!r} is never measured. Was the wrong column named? If it is a "
                "true value that is only seen with error, name it in expensive= and give a numpyro model."
            )
        if np.nanmin(values) == np.nanmax(values):
            people = np.sum(~np.isnan(values[compiler.people.first]))
            raise DataError(
                f"The expensive column {name!r} is constant in the {people:,} rows where "
                "it is measured. If a blank means 'no', write it in; otherwise remove the column."
            )
        check_limit(len(variable.labels), MAX_LEVELS, f"levels of {name!r}", "Merge some.")


def main_effects(design: Design, compiler: Compiler) -> Predictors:
    """The columns of each cheap factor, in whichever term it appears."""
    return {
        name: compiler.compute(expression)
        for coding in design.codings.values()
        for name, expression in coding.columns.items()
        if not compiler.is_expensive(expression) and not coding.windows
    }


def strata_with_own_intercept(
    stratum: Int[np.ndarray, " people"],
    event: Bool[np.ndarray, " people"],
    labels: Sequence[str],
    compiler: Compiler,
) -> list[int]:
    """The strata that get a predictor. The others share the first one's intercept.

    One with no event and no measured value informs neither model. One in which a continuous column is never
    measured cannot have its own; its baseline hazard absorbs the difference, wholly so for a linear term.
    """
    slots = range(len(compiler.expensive))
    measured = ~np.isnan(_expensive_values(compiler))
    matters = np.bincount(stratum, event | measured.any(axis=1)) > 0
    has_own = matters.copy()
    for slot in slots:
        if measured[:, slot].any() and _column(slot, compiler, categorical=False).levels is None:
            has_own &= np.bincount(stratum, measured[:, slot]) > 0
    kept = np.flatnonzero(has_own if has_own.any() else matters).tolist()
    if pooled := [labels[code] for code in np.setdiff1d(np.flatnonzero(matters), kept).tolist()]:
        compiler.columns.report.warn(
            f"An expensive column is never measured in {quote(pooled)}, so there the default imputation "
            f"model takes the intercept of {labels[kept[0]]!r}. The hazard ratio of a linear term is "
            "unaffected, but do not trust absolute risks or imputed values there."
        )
    return kept


def indicators(
    codes: Int[np.ndarray, " people"],
    labels: Sequence[str],
    required: bool,
    among: Sequence[int] | None = None,
) -> Predictors:
    """One column for each stratum but the first; none if they are many and nothing needs them."""
    if not required and (len(labels) > MAX_LEVELS or len(labels) * len(codes) > MAX_CELLS // 100):
        return {}
    remedy = "Each is a predictor of the expensive columns. Use coarser strata."
    check_limit(len(labels), MAX_LEVELS, "strata", remedy)
    return {labels[code]: codes == code for code in (range(len(labels)) if among is None else among)[1:]}


def gather(
    design: Design, compiler: Compiler, predictors: Predictors, baseline: Columns, outcome: frozenset[str]
) -> Measurements:
    """The measurements, without the predictors that add nothing to those before them.

    `predictors` and `baseline` hold each person's earliest row.
    """
    rows, expensive = len(baseline), len(compiler.expensive)
    check_limit(
        rows * len(predictors), MAX_CELLS, "rows times predictors", "Use fewer auxiliaries or strata."
    )
    matrix = _stack(list(predictors.values()), rows)
    names = list(predictors)
    if names and (dropped := redundant(scatter(matrix))):
        kept = [k for k in range(len(names)) if k not in dropped]
        if expensive:
            listed = ", ".join(names[k] for k in dropped)
            compiler.columns.report.note(f"Left out of the imputation model as redundant: {listed}.")
        matrix, names = matrix[:, kept], [names[k] for k in kept]
    categorical = {coding.categories for coding in design.codings.values()}
    return Measurements(
        tuple(_column(slot, compiler, Slot(slot) in categorical) for slot in range(expensive)),
        _expensive_values(compiler),
        matrix,
        tuple(names),
        Covariates(baseline, outcome),
    )


def _expensive_values(compiler: Compiler) -> Float[np.ndarray, "people columns"]:
    first = compiler.people.first
    return _stack([values[first] for values in compiler.values[: len(compiler.expensive)]], len(first))


def _column(slot: int, compiler: Compiler, categorical: bool) -> Column:
    variable, values = compiler.variables[slot], compiler.values[slot]
    if variable.labels:
        return Column(variable.name, tuple(map(float, range(len(variable.labels)))), variable.labels)
    levels = np.unique(values[~np.isnan(values)])
    if categorical or len(levels) == 2:
        return Column(variable.name, tuple(levels.tolist()), tuple(map(label_of, levels)))
    return Column(variable.name)


def _stack(columns: Sequence[np.ndarray], rows: int) -> Float[np.ndarray, "rows columns"]:
    return np.array(columns, float).reshape(len(columns), rows).T
