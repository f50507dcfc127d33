"""`competing=`: the rows that end in each competing event."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

from bayescc_jax.errors import DataError
from bayescc_jax.files.names import quote
from bayescc_jax.formula.arguments import indicator_values
from bayescc_jax.formula.columns import Columns
from bayescc_jax.formula.compiler import Compiler
from bayescc_jax.formula.parsing import Factor

Rows = Bool[np.ndarray, " rows"]


def read_causes(factors: Sequence[Factor], event: Rows, columns: Columns) -> tuple[tuple[str, Rows], ...]:
    """Each cause's name and rows. A row that has the event of interest too is a case, and nothing else."""
    causes: dict[str, Rows] = {}
    for factor in factors:
        marked = _marked(factor, columns)
        rows = marked & ~event
        if not rows.any():
            why = "only for cases, who count as cases" if marked.any() else "for no row"
            raise DataError(
                f"The competing cause {factor.text!r} has no events: it holds {why}. Check its column and "
                "coding, or leave it out of competing=."
            )
        for name, others in causes.items():
            if (both := rows & others).any():
                raise DataError(
                    f"The competing causes {name!r} and {factor.text!r} both hold in {columns.rows(both)}. "
                    "Follow-up ends in one cause: mark only the first to happen, or join them as one."
                )
        if cases := int((marked & event).sum()):
            columns.report.note(f"The {cases:,} rows with both the event and {factor.text!r} are cases.")
        causes[factor.text] = rows
    return tuple(causes.items())


def _marked(factor: Factor, columns: Columns) -> Rows:
    if not factor.names:
        raise DataError(f"competing= takes columns or comparisons, but {factor.text!r} reads no column.")
    values, levels = indicator_values(factor.node, Compiler(columns))
    if (other := (values != 0) & (values != 1)).any():
        example = repr(levels[-1]) if np.isnan(values).any() else levels[-1]
        raise DataError(
            f"The competing event {factor.text!r} must be 0/1, true/false or yes/no, but holds "
            f"{quote(levels, most=6)} (see {columns.rows(other)}). Say which value it is, as in "
            f'competing="{factor.text} == {example}", and list several such for several causes.'
        )
    return values == 1
