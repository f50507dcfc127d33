"""What a formula is evaluated on: a table's variables, and the people whom its rows stand for."""

import ast
from collections.abc import Sequence
from typing import Any

import numpy as np

from bayescc_jax.cohort.expression import Expression
from bayescc_jax.errors import DataError
from bayescc_jax.formula.columns import Columns
from bayescc_jax.formula.parsing import names_in, text_of
from bayescc_jax.formula.population import People, Represent, distinct_rows
from bayescc_jax.formula.quantiles import QuantileGroups
from bayescc_jax.formula.trees import Slot, compute, variables_in
from bayescc_jax.formula.variables import Values, Variable, as_series, learn_column, run_python


class Scope:
    """The variables that some factors read, and the values of expressions in them.

    Attributes:
        variables: What `Slot(i)` stands for. The expensive columns come first, in their given order.
        values: Each variable's values in the cohort.
        people: Whose each row is. Constants such as a mean or a knot are learnt from people.
        represent: Gives the weights for what is learnt about the whole cohort. None where there are none.
        quantiles: What each `quantiles()` found, by its text.
    """

    def __init__(
        self,
        columns: Columns,
        expensive: Sequence[str] = (),
        people: People | None = None,
        represent: Represent | None = None,
    ) -> None:
        self.columns = columns
        self.represent = represent
        self.quantiles: dict[str, QuantileGroups] = {}
        self.people = people or People.one_a_row(len(columns))
        self.expensive = tuple(expensive)
        self.variables: list[Variable] = []
        self.values: list[Values] = []
        self._slots: dict[tuple[str, bool], Slot] = {}
        for header in expensive:
            self.column(header)

    def column(self, name: str) -> Slot:
        header = self.columns.header(name)
        return self._slots.get((header, False)) or self._add(*learn_column(self.columns, header))

    def variable(self, expression: Expression) -> Variable | None:
        """The variable, if the expression is nothing more."""
        return self.variables[expression.column] if isinstance(expression, Slot) else None

    def is_expensive(self, expression: Expression) -> bool:
        return any(slot < len(self.expensive) for slot in variables_in(expression))

    def compute(self, expression: Expression) -> Values:
        return compute(expression, self.values, len(self.columns))

    def known(self, expression: Expression, name: str) -> Values:
        """The values where all that it reads is measured, which must be finite.

        A value that a person has on several rows is given once.
        """
        values = self.compute(expression)
        measured = np.ones(len(values), bool)
        for slot in variables_in(expression):
            if slot < len(self.expensive):
                measured &= ~np.isnan(self.values[slot])
        if (bad := measured & ~np.isfinite(values)).any():
            raise not_finite(name, self.columns.rows(bad))
        if self.people.have_one_row:
            return values[measured]
        rows, _ = distinct_rows(self.people.of_row, [values])
        return values[rows[measured[rows]]]

    def to_learn_from(self, expression: Expression, name: str) -> Values:
        """The known values, for a transform that takes constants from them and so needs some."""
        if not len(values := self.known(expression, name)):
            raise DataError(
                f"{name!r} is measured in no row, so a scale, knots, cuts or levels cannot be learnt from "
                "it. Write the term with numbers of your own, as in I(x / 2) or I(x > 3)."
            )
        return values

    def python(self, node: ast.expr) -> Any:
        """Python's own value of a node, on the rows where its columns are measured."""
        if isinstance(node, ast.Constant):
            return node.value
        gaps = [self.columns.gaps(name) for name in names_in(node)]
        if gaps and np.any(gaps, axis=0).all():
            raise DataError(f"Cannot evaluate {text_of(node)!r}: no row has all of its columns.")
        if not gaps or self.people.have_one_row:
            return run_python(node, self.columns, ~np.any(gaps, axis=0) if gaps else slice(None))
        # Code such as x.mean() or pd.qcut(x, 4) sees a person's repeated rows once.
        measured = np.flatnonzero(~np.any(gaps, axis=0))
        read = [self.columns[name].iloc[measured] for name in names_in(node)]
        rows, repeats = distinct_rows(self.people.of_row[measured], read)
        result = run_python(node, self.columns, measured[rows])
        if getattr(result, "shape", None) != rows.shape:
            return result
        return as_series(result, text_of(node), len(rows)).iloc[repeats].reset_index(drop=True)

    def call(self, function: Any, node: ast.Call, values: Values, state: dict[str, Any]) -> Any:
        """Call one of formulaic's transforms with the node's options, on other values."""
        arguments = [self.python(each) for each in node.args[1:]]
        options = {str(each.arg): self.python(each.value) for each in node.keywords}
        try:
            with np.errstate(all="ignore"):
                return function(values, *arguments, **options, _state=state)
        except Exception as error:  # a bad option may raise anything
            raise DataError(f"Cannot evaluate {text_of(node)!r}: {error}") from error

    def _add(self, variable: Variable, values: Values) -> Slot:
        slot = self._slots.setdefault((variable.name, variable.computed), Slot(len(self.variables)))
        if slot.column == len(self.variables):
            self.variables.append(variable)
            self.values.append(values)
        return slot


def not_finite(name: str, rows: str) -> DataError:
    return DataError(
        f"{name!r} is not finite in {rows}, as the logarithm of zero or a division by zero would be. "
        "Correct the values, or use a transform that covers them, such as np.log1p."
    )
