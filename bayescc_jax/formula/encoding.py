"""How a fit turns rows into terms, kept as plain data so that it can be stored and shared."""

import difflib
import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from bayescc_jax.cohort.expression import Expression
from bayescc_jax.errors import DataError
from bayescc_jax.files import as_table, clean_column
from bayescc_jax.files.names import quote
from bayescc_jax.formula.columns import Columns, Report, as_numbers, is_date, label_of
from bayescc_jax.formula.compositions import Composition, ratio_name
from bayescc_jax.formula.periods import Window, active_terms, cuts_of
from bayescc_jax.formula.quantiles import QuantileGroups
from bayescc_jax.formula.scope import not_finite
from bayescc_jax.formula.trees import compute, from_plain, to_plain, variables_in
from bayescc_jax.formula.variables import Variable, unseen_level

VERSION = 2
"""Version 1 had no windows, causes or quantiles."""


@dataclass(frozen=True)
class Guard:
    """A check on new rows: a value outside `levels` is an error, and one outside `bounds` a warning."""

    name: str
    expression: Expression
    levels: tuple[float, ...] = ()
    bounds: tuple[float, ...] = ()

    def check(self, values: Float[np.ndarray, " rows"], columns: Columns) -> None:
        if self.levels and (unseen := ~np.isin(values, self.levels)).any():
            raise unseen_level(
                self.name, np.unique(values[unseen]), map(label_of, self.levels), columns.rows(unseen)
            )
        if self.bounds and (outside := (values < self.bounds[0]) | (values > self.bounds[1])).any():
            columns.report.warn(
                f"{self.name!r} is outside its spline's range, {self.bounds[0]:g} to {self.bounds[1]:g}, in "
                f"{columns.rows(outside)}. The spline is extrapolated, and may be far off."
            )


@dataclass(frozen=True)
class Strata:
    """The factors that define strata, and each stratum's values of them and label."""

    names: tuple[str, ...] = ()
    expressions: tuple[Expression, ...] = ()
    keys: tuple[tuple[float, ...], ...] = ((),)
    labels: tuple[str, ...] = ("all",)


@dataclass(frozen=True)
class Encoding:
    """The levels, knots and scalings of a fit, to be applied to new rows.

    Attributes:
        terms: The name of each coefficient.
        term_groups: The coefficients of each term as the formula has it, such as `C(stage)`.
        expressions: Each coefficient's column, in terms of `variables`.
        time_origin: The date at time zero, if the times were dates.
        time_unit: "days" if the times were dates or durations; None if they were numbers.
        windows: When each coefficient applies, which is always unless its term has `period()`.
        causes: The names of the competing events.
        quantiles: The groups of each `quantiles()` that is a factor of some term.
    """

    terms: tuple[str, ...]
    term_groups: dict[str, tuple[str, ...]]
    expressions: tuple[Expression, ...]
    variables: tuple[Variable, ...]
    guards: tuple[Guard, ...]
    stratification: Strata
    compositions: tuple[Composition, ...]
    time_origin: str | None
    time_unit: str | None
    windows: tuple[Window, ...]
    causes: tuple[str, ...]
    quantiles: tuple[QuantileGroups, ...]

    @property
    def periods(self) -> tuple[float, ...]:
        """The cuts of every `period()`, ascending. Period k ends at cut k, and the last never ends."""
        return cuts_of(self.windows)

    @property
    def stratum_labels(self) -> tuple[str, ...]:
        return self.stratification.labels

    def positions(self, name: Any) -> tuple[int, ...]:
        """The coefficients that a user means by a name.

        It is a coefficient's, a term's such as `C(stage)`, or that of the column inside `C()` or `alr()`.
        """
        known = self.term_groups | {term: (term,) for term in self.terms}
        spelt = {_bare(term): members for term, members in known.items()}
        readings = [str(name), f"C({name})", ratio_name(str(name))]
        if members := known.get(str(name)) or next(filter(None, map(spelt.get, map(_bare, readings))), None):
            return tuple(map(self.terms.index, members))
        near = difflib.get_close_matches(str(name), known, n=1)
        hint = f"Did you mean '{near[0]}'?" if near else f"Choose among {quote(self.terms, most=12)}."
        raise DataError(f"The model has no term {name!r}. {hint}")

    def design(self, new_rows: Any, period: int = 0) -> Float[np.ndarray, "rows terms"]:
        """The terms' values in one period. The rows need every covariate, but no outcome and no strata."""
        columns = Columns(_as_rows(new_rows), Report())
        values = self._read(columns, [*self.expressions, *(guard.expression for guard in self.guards)])
        for guard in self.guards:
            guard.check(compute(guard.expression, values, len(columns)), columns)
        design = np.column_stack([compute(each, values, len(columns)) for each in self.expressions])
        for name, finite in zip(self.terms, np.isfinite(design).T, strict=True):
            if not finite.all():
                raise not_finite(name, columns.rows(~finite))
        columns.report.raise_warnings()
        return design * active_terms(self.windows)[period]

    def strata(self, new_rows: Any) -> Int[np.ndarray, " rows"]:
        """Each row's position in `stratum_labels`."""
        columns, strata = Columns(_as_rows(new_rows), Report()), self.stratification
        if not strata.expressions:
            return np.zeros(len(columns), np.int64)
        values = self._read(columns, strata.expressions)
        keys = np.column_stack([compute(each, values, len(columns)) for each in strata.expressions])
        known = {key: code for code, key in enumerate(strata.keys)}
        codes = np.array([known.get(tuple(key), -1) for key in keys.tolist()], np.int64)
        if (codes < 0).any():
            raise DataError(
                f"The fit has not seen the stratum of {columns.rows(codes < 0)}, so it has no baseline "
                f"hazard there. The strata are {quote(strata.labels, most=12)}."
            )
        return codes

    def times(self, times: Any) -> Float[np.ndarray, " times"]:
        """Numbers, dates or durations as points on the fit's time axis."""
        series = pd.Series(np.atleast_1d(times), name="times")
        if series.dtype.kind in "iuf":
            return as_numbers(series)
        series = series if series.dtype.kind == "m" else clean_column(series)
        if is_date(series) and self.time_origin:
            return as_numbers(series) - as_numbers(pd.Series([pd.Timestamp(self.time_origin)]))
        if series.dtype.kind == "f" or (series.dtype.kind == "m" and self.time_unit):
            return as_numbers(series)
        raise DataError(f"The times {quote(series)} are not on the fit's time axis. Give them as numbers.")

    def to_json(self) -> str:
        """Names, levels and numbers only: no code, and no participant's row."""
        strata = self.stratification
        return json.dumps(
            {
                "version": VERSION,
                "terms": dict(zip(self.terms, map(to_plain, self.expressions), strict=True)),
                "term_groups": self.term_groups,
                "variables": [
                    {k: v for k, v in vars(each).items() if k != "code"} for each in self.variables
                ],
                "guards": [vars(each) | {"expression": to_plain(each.expression)} for each in self.guards],
                "strata": vars(strata) | {"expressions": list(map(to_plain, strata.expressions))},
                "compositions": list(map(asdict, self.compositions)),
                "time_origin": self.time_origin,
                "time_unit": self.time_unit,
                "windows": [[edge if np.isfinite(edge) else None for edge in each] for each in self.windows],
                "causes": self.causes,
                "quantiles": [
                    vars(each) | {"expression": to_plain(each.expression)} for each in self.quantiles
                ],
            }
        )

    @classmethod
    def from_json(cls, text: str) -> "Encoding":
        """Rebuild an encoding. No text is evaluated: operations are looked up in a fixed list."""
        try:
            stored = json.loads(text)
            if stored["version"] not in (1, VERSION):
                raise ValueError(f"its version is {stored['version']!r}; a newer bayescc-jax may read it")
            variables = tuple(Variable(**_tuples(each), code=None) for each in stored["variables"])

            def tree(plain: Any) -> Expression:
                return from_plain(plain, len(variables))

            def fields(plain: dict[str, Any]) -> dict[str, Any]:
                return _tuples(plain) | {"expression": tree(plain["expression"])}

            strata = stored["strata"]
            if stored["version"] == 1:
                stored |= {"windows": [[None, None]] * len(stored["terms"]), "causes": [], "quantiles": []}
            if len(stored["windows"]) != len(stored["terms"]):
                raise ValueError("it does not say when each term applies")
            return cls(
                tuple(stored["terms"]),
                _tuples(stored["term_groups"]),
                tuple(map(tree, stored["terms"].values())),
                variables,
                tuple(Guard(**fields(each)) for each in stored["guards"]),
                Strata(**_tuples(strata) | {"expressions": tuple(map(tree, strata["expressions"]))}),
                tuple(Composition(**_tuples(each)) for each in stored["compositions"]),
                stored["time_origin"],
                stored["time_unit"],
                tuple(_window(*edges) for edges in stored["windows"]),
                tuple(map(str, stored["causes"])),
                tuple(QuantileGroups(**fields(each)) for each in stored["quantiles"]),
            )
        except (ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
            raise DataError(f"The stored encoding of the formula cannot be read: {error}.") from error

    def _read(self, columns: Columns, expressions: Iterable[Expression]) -> dict[int, np.ndarray]:
        slots = sorted(frozenset().union(*map(variables_in, expressions)))
        needed = {self.variables[slot].name for slot in slots}
        for composition in self.compositions:
            if needed.intersection(map(ratio_name, composition.parts)):
                composition.derive(columns, allow_gaps=False)
        values = {slot: self.variables[slot].read(columns) for slot in slots}
        # Doubts about a column's distribution mean nothing in a few rows chosen by hand.
        columns.report.warnings.clear()
        return values


def _as_rows(new_rows: Any) -> pd.DataFrame:
    """A table, also from one row taken out of a DataFrame."""
    return as_table(new_rows.to_dict() if isinstance(new_rows, pd.Series) else new_rows)


def _window(start: float | None, end: float | None) -> Window:
    return Window(-np.inf if start is None else float(start), np.inf if end is None else float(end))


def _tuples(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _tuples(each) for key, each in value.items()}
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def _bare(name: str) -> str:
    return name.replace("`", "").replace(" ", "")
