"""`Surv(entry, time, event)` -> times with exact ties, and events."""

import ast
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from bayescc_jax.errors import DataError
from bayescc_jax.files.dates import read_compact_dates
from bayescc_jax.files.names import quote
from bayescc_jax.formula.arguments import indicator_values
from bayescc_jax.formula.columns import Columns, is_date, is_factor, label_of
from bayescc_jax.formula.compiler import Compiler
from bayescc_jax.formula.parsing import Factor, Formula
from bayescc_jax.formula.variables import run_python

Times = Float[np.ndarray, " rows"]
TIE_TOLERANCE = 1.5e-8
"""Relative, and about the square root of float64's precision, as in R's survival package."""

_MOST_EVENT_CODES = 30
_CENSORED = ("alive", "censored", "no", "none")


@dataclass(frozen=True)
class Outcome:
    entry: Times | None
    time: Times
    event: Bool[np.ndarray, " rows"]
    origin: str | None
    unit: str | None


def read_outcome(formula: Formula, columns: Columns) -> Outcome:
    event, report = _read_event(formula.event, Compiler(columns)), columns.report
    factors = [factor for factor in (formula.entry, formula.time) if factor]
    columns = _with_compact_dates(factors, columns)
    compiler = Compiler(columns)
    kinds = [_kind(factor, columns) for factor in factors]
    times = np.stack([compiler.known(compiler.number(factor.node), factor.text) for factor in factors])

    origin = None
    if "M" in kinds:
        if set(kinds) != {"M"}:
            raise DataError(
                f"One of {quote(factor.text for factor in factors)} is a date and the other is not. Give two "
                "dates or two numbers, or subtract, as in Surv(exit - entry, event)."
            )
        # New Year's Day, so that a saved fit holds nobody's date of entry.
        origin = str(np.datetime64(int(np.floor(times.min())), "D").astype("datetime64[Y]")) + "-01-01"
        times -= np.datetime64(origin, "D").astype(float)
        report.note(
            f"The time scale is the calendar, in days since {origin}. For time since entry, subtract the "
            "dates: Surv(exit - entry, event)."
        )
        if formula.entry is None:
            report.warn(
                f"{formula.time.text!r} is a date and no entry is given, so everyone is at risk from the "
                "same day. Otherwise write Surv(entry, exit, event) or Surv(exit - entry, event)."
            )
    # With an entry, the origin is only a label. Without one, everyone is at risk from zero.
    if formula.entry is None and (negative := times[0] < 0).any():
        raise DataError(
            f"The time {formula.time.text!r} is negative in {columns.rows(negative)}. Correct these rows, or "
            "if follow-up began before zero, say when: Surv(entry, time, event)."
        )
    tied = merge_ties(times.ravel()).reshape(times.shape)
    if moved := int((tied != times).sum()):
        report.note(f"Times that differ from another only by rounding error ({moved:,}) are taken as ties.")
    if formula.entry and (late := tied[0] >= tied[1]).any():
        remedy = (
            "The order is Surv(entry, exit, event)."
            if late.all()
            else "A row is at risk after its entry, up to its exit: correct or remove these rows, or add a "
            "little to the exit of those who left on the day that they entered."
        )
        raise DataError(
            f"Entry ({formula.entry.text!r}) is not before exit ({formula.time.text!r}) in "
            f"{columns.rows(late)}. {remedy}"
        )
    plain = all(isinstance(each.node, ast.Name) or _is_difference(each.node) for each in factors)
    unit = "days" if origin or (plain and "m" in kinds) else None
    if unit and not origin:
        report.note("Times are in days.")
    return Outcome(tied[0] if formula.entry else None, tied[-1], event, origin, unit)


def merge_ties(times: Times) -> Times:
    """Give the smallest of their values to times that differ only by rounding error.

    The error is judged against the time's own size, so that times spread over many orders of magnitude
    stay apart, but against no more than the range, so that a distant origin merges nothing.
    """
    ordered = np.sort(times)
    # On an axis that runs through zero, a time near zero is a difference of larger numbers.
    size = np.maximum(np.abs(ordered[1:]), -ordered[0])
    tolerance = np.maximum(TIE_TOLERANCE * np.minimum(size, np.ptp(ordered)), 8 * np.spacing(size))
    gaps = np.diff(ordered)
    apart = gaps > tolerance
    if (apart | (gaps == 0)).all():
        return times
    starts = ordered[np.append(True, apart)]
    return starts[np.searchsorted(starts, times, side="right") - 1]


def _with_compact_dates(factors: list[Factor], columns: Columns) -> Columns:
    """A copy in which numbers such as 20040301 are dates, if they are a time or a side of a difference."""
    nodes = [factor.node for factor in factors]
    for node in (each for factor in factors for each in ast.walk(factor.node)):
        match node:
            case ast.BinOp(ast.Name() as later, ast.Sub(), ast.Name() as earlier):
                nodes += [later, earlier]
    dated = Columns(columns.table, columns.report)
    dated.cleaned = dict(columns.cleaned)
    for name in (node.id for node in nodes if isinstance(node, ast.Name)):
        if (dates := read_compact_dates(columns[name])) is not None:
            dated.cleaned[columns.header(name)] = dates
            columns.report.note(f"In the outcome, {name!r} is read as dates, written as year, month and day.")
    return dated


def _kind(factor: Factor, columns: Columns) -> str:
    """NumPy's letter for what a time is: "M" for a date, "m" for a duration, else a number's."""
    if any(is_date(columns[name]) for name in factor.names):
        return getattr(getattr(run_python(factor.node, columns, slice(0, 2)), "dtype", None), "kind", "f")
    durations = all(columns.table[columns.header(name)].dtype.kind == "m" for name in factor.names)
    return "m" if durations and factor.names else "f"


def _is_difference(node: ast.expr) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.Sub)


def _read_event(factor: Factor, compiler: Compiler) -> Bool[np.ndarray, " rows"]:
    values, levels = indicator_values(factor.node, compiler)
    report = compiler.columns.report
    event = values == 1
    if (event | (values == 0)).all():
        if isinstance(factor.node, ast.Name) and len(levels) == 2:
            report.note(f"In {factor.text!r}, {levels[1]} is an event and {levels[0]} is censored.")
    elif event.any() and (event | (values == 2)).all():
        event = ~event
        report.note(
            f"{factor.text!r} is coded 1/2 and read as in R: {levels[1]} is an event and {levels[0]} is "
            f"censored. For the reverse write {factor.text} == 1."
        )
    else:
        given = compiler.columns[factor.text] if isinstance(factor.node, ast.Name) else pd.Series(values)
        remedy = (
            "The event comes last, as in Surv(time, event)."
            if len(levels) > _MOST_EVENT_CODES
            else f"Say which value is the event, as in Surv(time, {factor.text} == {_likely_event(given)}). "
            "Every other value then counts as censored."
        )
        raise DataError(
            f"The event {factor.text!r} must be 0/1, true/false, yes/no or 1/2, but holds "
            f"{quote(levels, most=6)} (see {compiler.columns.rows(~event & (values != 0))}). {remedy}"
        )
    if len(levels) == 2 and levels[1].casefold() in _CENSORED:
        raise DataError(
            f"By its codes, the event in {factor.text!r} would be {levels[1]!r}. Say which value is the "
            f"event, as in Surv(time, {factor.text} == {levels[0]!r})."
        )
    if not event.any():
        raise DataError(
            f"There are no events: {factor.text!r} holds for no row. Check its column and coding."
        )
    return event


def _likely_event(given: pd.Series) -> str:
    """The commonest value but for censoring, as a formula would spell it. Users copy the example."""
    labels = [label_of(value) for value in given.value_counts().index]
    others = [label for label in labels if label.casefold() not in ("0", *_CENSORED)]
    likely = (others if len(others) < len(labels) else labels[1:]) or labels
    return repr(likely[0]) if is_factor(given) else likely[0]
