"""`id=`: which rows are one person's, what a person has once, and whether their spells fit together."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from bayescc_jax.errors import DataError
from bayescc_jax.files.cells import tidy
from bayescc_jax.files.names import quote
from bayescc_jax.formula.columns import Columns, as_numbers, is_factor, label_of
from bayescc_jax.formula.population import People
from bayescc_jax.study.outcome import Outcome

Rows = Bool[np.ndarray, " rows"]


class Roster:
    """The people of a table, who can be named in messages. Without an id, each row is a person.

    Attributes:
        header: The id's column, if there is one.
        person: Each row's person, numbered in order of appearance.
        ids: Each person's id.
    """

    def __init__(self, id: str | None, columns: Columns) -> None:
        self.columns, self.header = columns, None
        self.person, self.ids = np.arange(len(columns)), columns.table.index
        if id is None:
            return
        if not isinstance(id, str):
            raise DataError("id= takes the name of the one column that says whose each row is.")
        self.header = columns.header(id)
        # Read as given: as numbers, '007' would be '7', and long ids would lose their last digits.
        cells, found = pd.factorize(columns.table[self.header])
        if found.dtype.kind not in "iuf":
            merged, found = pd.factorize(pd.Index([tidy(label_of(each)) or None for each in found]))
            cells = np.append(merged, -1)[cells]
        if (cells < 0).any():
            raise DataError(
                f"The id {self.header!r} is missing in {columns.rows(cells < 0)}. Write it on every row."
            )
        self.person, self.ids = cells, found

    @property
    def has_repeats(self) -> bool:
        return len(self.ids) < len(self.person)

    def any(self, rows: Rows) -> Bool[np.ndarray, " people"]:
        """Whether each person has one of these rows."""
        return np.bincount(self.person, rows, len(self.ids)) > 0

    def name(self, rows: Rows) -> str:
        """The people of some rows, for a message."""
        if self.header is None:
            return self.columns.rows(rows)
        ids = self.ids[self.any(rows)]
        who = "the person" if len(ids) == 1 else f"{len(ids):,} people"
        return f"{who} with {self.header} {quote(map(label_of, ids))} ({self.columns.rows(rows)})"

    def spread(self, headers: Iterable[str]) -> list[str]:
        """Write each person's one value on all of their rows, in each column that never changes in anyone.

        Returns:
            The columns in which that filled a gap.
        """
        columns, filled = self.columns, []
        for header in dict.fromkeys(headers) if self.has_repeats else ():
            gaps, source = columns.gaps(header), self._source(header)
            if (gaps != gaps[source]).any() and not self._differs(header, source).any():
                columns.table = columns.table.copy(deep=False)
                columns.table[header] = columns.table[header].array.take(source)
                columns.cleaned[header] = columns[header].iloc[source].set_axis(columns.table.index)
                if header in columns.below:
                    columns.below[header] = columns.below[header][source]
                filled.append(header)
        return filled

    def check_measured_once(self, headers: Iterable[str]) -> None:
        """Refuse an expensive column that has two values in one person."""
        for header in headers if self.has_repeats else ():
            if (differs := self._differs(header, self._source(header))).any():
                raise DataError(
                    f"The expensive column {header!r} has different values in the rows of "
                    f"{self.name(differs)}. It must be one value a person, written on every row or on one. "
                    "If it is instead a cheap covariate that changes, fill in its gaps, as by carrying the "
                    "last value forward, or leave it out of expensive= and pass drop_incomplete=True."
                )

    def check_constant(self, values: np.ndarray, what: str) -> None:
        """Refuse a fact about a person that differs between their rows."""
        chosen = np.empty(len(self.ids), values.dtype)
        chosen[self.person] = values
        if (differs := values != chosen[self.person]).any():
            raise DataError(
                f"{what} differs between the rows of {self.name(self.any(differs)[self.person])}. People are "
                "sampled, not rows: give all of a person's rows the value that applied at sampling."
            )

    def in_order(self, outcome: Outcome, competing: Sequence[tuple[str, Rows]]) -> People:
        """Put each person's spells in order of time, and refuse those that cannot be one person's."""
        if not self.has_repeats:
            return People.one_a_row(len(self.person))
        if outcome.entry is None:
            repeated = np.bincount(self.person)[self.person] > 1
            raise DataError(
                f"There are several rows for {self.name(repeated)}, and with no entry time their follow-up "
                "overlaps. Write Surv(entry, time, event), or keep one row for each person."
            )
        order = np.lexsort((outcome.time, outcome.entry, self.person))
        continues = np.diff(self.person[order]) == 0
        earlier, later = order[:-1][continues], order[1:][continues]

        def among(*chosen: np.ndarray) -> str:
            return self.name(np.isin(np.arange(len(order)), np.concatenate(chosen)))

        if (overlap := outcome.entry[later] < outcome.time[earlier]).any():
            raise DataError(
                f"Spells overlap for {among(earlier[overlap], later[overlap])}. Each of a person's rows must "
                "begin at or after the end of the one before. Correct the times, or remove repeated rows."
            )
        if (twice := outcome.event & (np.bincount(self.person, outcome.event)[self.person] > 1)).any():
            raise DataError(
                f"There is more than one event for {self.name(twice)}. Mark only the row that ends in the "
                "event. Recurrent events are not supported: end each person's follow-up at their first."
            )
        endings = [(f"the competing event {name!r}", rows) for name, rows in competing]
        for what, ends in [("the event", outcome.event), *endings]:
            if (goes_on := ends[earlier]).any():
                raise DataError(
                    f"Follow-up goes on after {what} for {among(later[goes_on])}. Mark only the row that "
                    "ends in it, and remove any later rows."
                )
        return People(self.person, order[np.append(True, ~continues)], order[np.append(~continues, True)])

    def _source(self, header: str) -> Int[np.ndarray, " rows"]:
        """For each row, one row of the same person, which has a value if any has."""
        source = np.empty(len(self.ids), int)
        source[self.person] = np.arange(len(self.person))
        known = np.flatnonzero(~self.columns.gaps(header))
        source[self.person[known]] = known
        return source[self.person]

    def _differs(self, header: str, source: Int[np.ndarray, " rows"]) -> Rows:
        """The rows with a value, of the people who have two values."""
        series, known = self.columns[header], ~self.columns.gaps(header)
        values = series.cat.codes.to_numpy() if is_factor(series) else as_numbers(series)
        differs = ~np.isclose(values, values[source], rtol=1e-12, atol=0)
        if (below := self.columns.below.get(header)) is not None:
            differs |= below != below[source]
        return self.any(differs & known)[self.person] & known


def rows_of(columns: Columns, chosen: Int[np.ndarray, " people"]) -> Columns:
    """The table with only one chosen row of each person."""
    if len(chosen) == len(columns):
        return columns
    view = Columns(columns.table.iloc[chosen], columns.report)
    view.cleaned = {header: series.iloc[chosen] for header, series in columns.cleaned.items()}
    view.below = {header: cells[chosen] for header, cells in columns.below.items()}
    return view
