"""The part that each column plays in a call: outcome, covariate, auxiliary, stratum, expensive or not."""

import ast
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from bayescc_jax.errors import DataError
from bayescc_jax.formula.arguments import as_factor, as_names, as_terms
from bayescc_jax.formula.columns import Columns
from bayescc_jax.formula.compositions import parts_of, ratio_name
from bayescc_jax.formula.parsing import Factor, Formula, Term, called, factors_of, names_in
from bayescc_jax.study.gaps import infer_expensive


@dataclass(frozen=True)
class Roles:
    """Columns by their headers.

    Attributes:
        covariates: The columns that the terms read.
        expensive: The columns to impute, with log-ratios in place of the parts of a composition.
        complete: The columns that may have no gaps, and what each is.
        outcome: The columns that the imputation model must not see.
        compositions: Each `alr(...)` by its parts.
    """

    covariates: tuple[str, ...]
    expensive: tuple[str, ...]
    auxiliary_names: tuple[str, ...]
    auxiliary: tuple[Term, ...]
    sampling_strata: tuple[Factor, ...]
    complete: dict[str, str]
    outcome: frozenset[str]
    compositions: dict[tuple[str, ...], ast.Call]


def assign_roles(
    formula: Formula,
    columns: Columns,
    expensive: Sequence[str] | None,
    auxiliary: Sequence[str],
    sampling_strata: Sequence[str],
    drop_incomplete: bool,
    imputing: bool,
) -> Roles:
    def headers(factors: Iterable[Factor | None]) -> list[str]:
        return list(dict.fromkeys(columns.header(name) for each in factors if each for name in each.names))

    helpers = {text: as_terms(text, columns) for text in as_names(auxiliary, "auxiliary")}
    helper_terms = {
        tuple(columns.header(f.text) if isinstance(f.node, ast.Name) else f.text for f in term): term
        for terms in helpers.values()
        for term in terms
    }
    sampling = tuple(as_factor(text, columns) for text in as_names(sampling_strata, "sampling_strata"))
    factors, helper_factors = factors_of(formula.terms), factors_of(list(helper_terms.values()))
    exit_columns, event_columns = headers([formula.time]), headers([formula.event])
    covariates, auxiliaries, strata = headers(factors), headers(helper_factors), headers(formula.strata)

    # In Surv(age, age + years, event) or Surv(exit - entry, event), the baseline column is no outcome.
    baseline = {*headers([formula.entry]), *covariates, *strata}
    for node in ast.walk(formula.time.node):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Sub):
            baseline.update(map(columns.header, names_in(node.right)))
    outcome = frozenset(
        name
        for names in (exit_columns, event_columns)
        for name in names
        if len(names) == 1 or name not in baseline
    )
    for names, role in ((covariates, "a covariate"), (strata, "a stratum"), (auxiliaries, "an auxiliary")):
        for name in outcome.intersection(names):
            raise DataError(
                f"{name!r} is part of the outcome, so it cannot be {role}. The partial likelihood already "
                "carries the outcome, to the imputed values too. Remove it."
            )

    compositions = _compositions([*factors, *helper_factors], columns)
    ratios = {ratio_name(part): part for parts in compositions for part in parts}
    if expensive is None:
        chosen = infer_expensive(covariates, columns, drop_incomplete, imputing)
    else:
        listed = as_names(expensive, "expensive")
        chosen = [ratios.get(name) or _expensive_header(name, columns) for name in listed]
    for parts in compositions:
        if set(parts) & set(chosen):
            chosen += parts
    plain = headers(factor for factor in factors if called(factor.node) != "alr")
    for name in set(chosen) & set(plain) & set(ratios.values()):
        raise DataError(f"{name!r} is imputed as a log-ratio, so it cannot also be used outside alr().")

    complete = dict.fromkeys([name for name in covariates if name not in chosen], "covariate")
    for names, role in (
        (auxiliaries, "auxiliary"),
        (headers(sampling), "sampling stratum"),
        (strata, "stratum"),
        (headers([formula.entry]), "entry time"),
        (exit_columns, "time"),
        (event_columns, "event"),
    ):
        for name in set(names) & set(chosen):
            raise DataError(
                f"{name!r} is the {role}, which must be known for every row, so it cannot also be expensive "
                "(imputed). Remove it from one of the two, or drop its gaps with drop_incomplete=True."
            )
        complete |= {name: role for name in names if role != "auxiliary" or name not in complete}
    return Roles(
        tuple(covariates),
        tuple(dict.fromkeys(ratio_name(name) if name in ratios.values() else name for name in chosen)),
        tuple(dict.fromkeys(map(":".join, helper_terms))),
        tuple(helper_terms.values()),
        sampling,
        dict(reversed(complete.items())),
        outcome,
        compositions,
    )


def _expensive_header(name: str, columns: Columns) -> str:
    quoted = name.startswith("`") and name.endswith("`") and name not in columns.table.columns
    return columns.header(name[1:-1] if quoted else name)


def _compositions(factors: Sequence[Factor], columns: Columns) -> dict[tuple[str, ...], ast.Call]:
    found: dict[tuple[str, ...], ast.Call] = {}
    for factor in {factor.text: factor for factor in factors}.values():
        if isinstance(factor.node, ast.Call) and called(factor.node) == "alr":
            parts = parts_of(factor.node, columns)
            for part in parts:
                if any(part in others for others in found):
                    raise DataError(f"{part!r} is in two different alr() terms. Write them alike, or as one.")
                if ratio_name(part) in columns.table.columns:
                    raise DataError(f"The data already have a column {ratio_name(part)!r}. Rename it.")
            found[parts] = factor.node
    return found
