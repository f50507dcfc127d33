"""A table with many markers: its design is read and checked once, and each marker then put in its place."""

import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayescc_jax.errors import DataError, DataWarning
from bayescc_jax.files import as_table, find_column
from bayescc_jax.files.names import fold
from bayescc_jax.formula.arguments import as_names, dotted_headers
from bayescc_jax.formula.columns import Columns, Report
from bayescc_jax.formula.parsing import parse_formula, words_in
from bayescc_jax.study import assay_limits, checks, sampling_checks
from bayescc_jax.study.coding import code_rows
from bayescc_jax.study.people import rows_of
from bayescc_jax.study.reading import Request, read_participants, settle_columns
from bayescc_jax.study.roles import assign_roles
from bayescc_jax.study.spells import cut_at_periods, join_by_person
from bayescc_jax.study.study import Study, prepare

MARKER = "marker"
"""The word that stands for each marker in a formula."""

_POSITION = "(position in the table)"
_TRIALS = 5


class Panel:
    """The markers of one table.

    Attributes:
        markers: Their names, each once.
        study: That of one typical marker, on which the design was checked.
        notes: How the design was read.
        warnings: Doubts about it.
    """

    def __init__(
        self, formula: str, data: Any, markers: Any, sheet: Any, encoding: Any, **options: Any
    ) -> None:
        """`options` are those of `prepare`."""
        if not isinstance(formula, str) or MARKER not in words_in(formula.partition("~")[2]):
            raise DataError(
                f"The formula comes first, and the word {MARKER!r} stands in it for each marker, as in "
                f"'Surv(time, event) ~ per_sd({MARKER}) + age'."
            )
        self.markers = as_names(markers, "markers")
        if not self.markers:
            raise DataError("markers= is empty. Name the columns to scan.")
        limits = {} if (given := options.pop("below_limit")) is None else given
        if not isinstance(limits, Mapping | pd.Series):
            raise DataError(
                "below_limit= maps each marker's name to its limit, as in below_limit={'crp': 0.21}."
            )
        report = Report()
        with report.listening():
            self._table = as_table(data, [*words_in(formula), *self.markers], sheet=sheet, encoding=encoding)
        self._formula, self._options = formula, options
        self._limits = {
            name if name == MARKER else find_column(self._table, str(name)): v for name, v in limits.items()
        }
        self._headers: dict[str, str] = {}
        for name in self.markers:
            with suppress(DataError):  # `column` raises it again, for that marker's row.
                self._headers[name] = find_column(self._table, name)

        # The markers and their flags are set aside, so that no later step costs more with more of them.
        mentioned = [formula, *(_text(each) for key, each in options.items() if key != "expensive")]
        words = {fold(word) for text in mentioned for word in (*words_in(text), *text.split("\n"))}
        extras = {*self._headers.values(), *(h for each in self._limits.values() for h in self._flags(each))}
        kept = [h for h in self._table.columns if h != MARKER and (h not in extras or fold(h) in words)]
        self._design = self._table[kept].assign(**{_POSITION: np.arange(len(self._table))})
        self._check_design()
        self.warnings = (
            *report.warnings,
            *(each for each in self.study.warnings if repr(MARKER) not in each),
        )
        self.notes = tuple(each for each in self.study.notes if MARKER not in each)

    def column(self, name: str) -> pd.Series:
        return self._table[self._header(name)]

    def own_columns(self, name: str) -> dict[str, pd.Series]:
        """The marker, and any columns that mark its low values."""
        flags = {header: self._table[header] for header in self._flags(self.limit(name))}
        return flags | {MARKER: self.column(name)}

    def limit(self, name: str) -> Any:
        return self._limits.get(self._header(name), self._limits.get(MARKER))

    def arguments(self, name: str) -> dict[str, Any]:
        """Those with which `fit` or `prepare` would read this marker's study from the start."""
        table = self._with_marker(self._design, name, slice(None))
        limits = {header: limit for header, limit in self._limits.items() if header in self._design}
        table = table.assign(**{h: self._table[h] for each in limits.values() for h in self._flags(each)})
        if (limit := self.limit(name)) is not None:
            limits[MARKER] = limit
        return {"formula": self._formula, "data": table, **self._options, "below_limit": limits or None}

    def without_marker(self) -> tuple[Study, dict[str, Any]]:
        """The study and its arguments, with nothing of any one marker in its given table."""
        table = self.study.given_table[self._design.columns.drop(_POSITION)]
        limits = {header: limit for header, limit in self._limits.items() if header in self._design}
        return replace(self.study, given_table=table), self._options | {"below_limit": limits}

    def study_of(self, name: str) -> Study:
        """The study with this marker. Only its cohort, encoding and warnings are its own."""
        if (header := self._header(name)) in self._design and header in self.study.columns_read:
            raise DataError(f"{header!r} has another part in this study, so it cannot be a marker too.")
        base, report = self._columns, Report()
        columns = Columns(self._with_marker(base.table, name, self._kept), report)
        columns.cleaned = {header: each for header, each in base.cleaned.items() if header != MARKER}
        columns.below = {header: each for header, each in base.below.items() if header != MARKER}
        limit = self.limit(name)
        roster, people = copy(self._participants.roster), self._participants.people
        roster.columns = columns
        assay_limits.read_limits(None if limit is None else {MARKER: limit}, [MARKER], [MARKER], roster)
        roster.spread([MARKER])
        roster.check_measured_once([MARKER])

        coded = code_rows(self._parsed, self._roles, columns, self._participants, True)
        checks.check_measured(coded.cohort, True, report)
        baseline, subcohort = rows_of(columns, people.first), self.study.subcohort
        sampling_checks.check_blanks(join_by_person(coded.cohort, people), baseline, subcohort, None)
        ended, stratum = self._participants.sampling.ending > 0, self._participants.baseline_stratum
        sampling_checks.check_placeholders([MARKER], baseline, ended, subcohort, stratum)
        cohort, _ = cut_at_periods(coded.cohort, coded.encoding.windows)
        checks.check_rank(cohort, np.ones(len(cohort.time), bool), coded.encoding.periods)
        cohort = replace(cohort, measurements=assay_limits.withhold(cohort.measurements))
        doubts = tuple(each for each in report.warnings if each not in self.warnings)
        return replace(self.study, cohort=cohort, encoding=coded.encoding, warnings=doubts)

    def _header(self, name: str) -> str:
        return self._headers.get(name) or find_column(self._table, name)

    def _flags(self, limit: Any) -> list[str]:
        """The columns that a limit given as text reads."""
        found = []
        for word in sorted({limit, *words_in(limit)}) if isinstance(limit, str) else ():
            with suppress(DataError):
                found.append(find_column(self._table, word))
        return found

    def _with_marker(self, table: pd.DataFrame, name: str, rows: Any) -> pd.DataFrame:
        table = table.copy(deep=False)
        for header, values in self.own_columns(name).items():
            table[header] = values.array[rows]
        if labels := (known := self._table.attrs.get("value_labels", {})).get(self._header(name)):
            table.attrs = {**table.attrs, "value_labels": type(known)({**known, MARKER: labels})}
        return table

    def _check_design(self) -> None:
        """Read the study in full with a marker whose number of gaps is typical, or failing that another."""
        counts = {name: int(self.column(name).count()) for name in self._headers}
        if not counts:
            self.column(self.markers[0])
        # A column that the call names for another part would be a poor trial of the design.
        counts = {name: n for name, n in counts.items() if self._header(name) not in self._design} or counts
        usual = np.median([count for count in counts.values() if count] or [0])
        ranked, errors = sorted(counts, key=lambda name: abs(counts[name] - usual)), []
        # An error that many markers share is the design's.
        for name in dict.fromkeys([*ranked[:_TRIALS], *ranked[:: 1 + len(ranked) // (3 * _TRIALS)]]):
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", DataWarning)
                    return self._read(name)
            except DataError as error:
                errors.append((name, error))
        name, first = errors[0]
        raise DataError(
            f"{first} (Here {MARKER!r} is {name!r}.)" if MARKER in str(first) else str(first)
        ) from None

    def _read(self, name: str) -> None:
        given = self.arguments(name)

        def settle(expensive: Any) -> Request:
            self._columns = columns = Columns(given["data"], Report())
            self._parsed = parse_formula(self._formula, dotted_headers(columns, self._formula))
            request = Request(
                id=given["id"],
                expensive=expensive,
                below_limit=given["below_limit"],
                subcohort=given["subcohort"],
                subcohort_if_present=None,
                weights=None,
                cohort_size=None,
                drop_incomplete=given["drop_incomplete"],
                whole_cohort=True,
                generated=False,
            )
            roles = assign_roles(
                self._parsed, columns, given["auxiliary"], given["sampling_strata"], given["competing"]
            )
            self._roles, _ = settle_columns(roles, columns, request)
            return request

        if (listed := given["expensive"]) is None:
            settle(None)
            listed = self._roles.assayed
        # The marker is expensive even where it has no gaps. Naming the markers as expensive is harmless.
        others = [
            each
            for each in as_names(listed, "expensive")
            if each not in self._headers or each in self._design
        ]
        expensive = list(dict.fromkeys([MARKER, *others]))
        given["expensive"] = expensive
        self.study = prepare(**given)
        request = settle(expensive)
        self._participants = read_participants(self._parsed, self._roles, self._columns, request)
        self._kept = self._columns.table[_POSITION].to_numpy()
        self._columns.table = self._columns.table[[h for h in self.study.columns_read if h in self._design]]
        self._options["expensive"] = expensive


def _text(option: Any) -> str:
    """The words of an option that may name columns, a name to a line."""
    if isinstance(option, str):
        return option
    return "\n".join(map(str, option)) if isinstance(option, Iterable) else ""
