"""The part that each column plays in a call: outcome, covariate, auxiliary, stratum, expensive or not."""

import ast
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from bayescc_jax.errors import DataError
from bayescc_jax.files.names import quote
from bayescc_jax.formula.arguments import as_factor, as_names, as_terms
from bayescc_jax.formula.columns import Columns
from bayescc_jax.formula.compositions import parts_of, ratio_name
from bayescc_jax.formula.parsing import Factor, Formula, Term, called, factors_of, names_in


@dataclass(frozen=True)
class Roles:
    """Columns by their headers.

    Attributes:
        covariates: The columns that the terms read.
        plain: Those of them that are read outside `alr()`.
        competing: What marks each competing event.
        complete: The columns that may have no gaps, and what each is. At first no covariate is among them.
        outcome: The columns that the imputation model must not see.
        compositions: Each `alr(...)` by its parts.
        assayed: The columns that are measured once, and perhaps not in everybody.
        expensive: The same as they are imputed, with log-ratios in place of the parts of a composition.
        latent: The last of them, which are measured in nobody and which the imputation model generates.
    """

    covariates: tuple[str, ...]
    plain: tuple[str, ...]
    auxiliary_names: tuple[str, ...]
    auxiliary: tuple[Term, ...]
    sampling_strata: tuple[Factor, ...]
    competing: tuple[Factor, ...]
    complete: dict[str, str]
    outcome: frozenset[str]
    compositions: dict[tuple[str, ...], ast.Call]
    assayed: tuple[str, ...] = ()
    expensive: tuple[str, ...] = ()
    latent: tuple[str, ...] = ()

    @property
    def parts(self) -> list[str]:
        """The columns inside `alr()`."""
        return [part for parts in self.compositions for part in parts]


def headers_of(factors: Iterable[Factor | None], columns: Columns) -> list[str]:
    """The columns that some factors read, each once."""
    return list(dict.fromkeys(columns.header(name) for each in factors if each for name in each.names))


def assign_roles(
    formula: Formula,
    columns: Columns,
    auxiliary: Sequence[str],
    sampling_strata: Sequence[str],
    competing: str | Sequence[str] | None,
) -> Roles:
    """The roles that the call's words settle. No cell is read yet, so no column is expensive."""

    def headers(factors: Iterable[Factor | None]) -> list[str]:
        return headers_of(factors, columns)

    helpers = {text: as_terms(text, columns) for text in as_names(auxiliary, "auxiliary")}
    helper_terms = {
        tuple(columns.header(f.text) if isinstance(f.node, ast.Name) else f.text for f in term): term
        for terms in helpers.values()
        for term in terms
    }
    sampling = tuple(as_factor(text, columns) for text in as_names(sampling_strata, "sampling_strata"))
    causes = tuple(as_factor(text, columns) for text in as_names(competing, "competing"))
    factors, helper_factors = factors_of(formula.terms), factors_of(list(helper_terms.values()))
    for factor in helper_factors:
        if called(factor.node) == "period":
            raise DataError(f"{factor.text!r} depends on the outcome, so it cannot be in an auxiliary.")
    covariates, auxiliaries, strata = headers(factors), headers(helper_factors), headers(formula.strata)

    # In Surv(age, age + years, event) or Surv(exit - entry, event), the baseline column is no outcome.
    baseline = {*headers([formula.entry]), *covariates, *strata}
    for node in ast.walk(formula.time.node):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Sub):
            baseline.update(map(columns.header, names_in(node.right)))
    outcome = frozenset(
        name
        for names in (headers([factor]) for factor in (formula.time, formula.event, *causes))
        for name in names
        if len(names) == 1 or name not in baseline
    )
    for names, role in ((covariates, "a covariate"), (strata, "a stratum"), (auxiliaries, "an auxiliary")):
        for name in outcome.intersection(names):
            raise DataError(
                f"{name!r} is part of the outcome, so it cannot be {role}. The partial likelihood already "
                "carries the outcome, to the imputed values too. Remove it."
            )

    complete: dict[str, str] = {}
    for names, role in (
        (auxiliaries, "auxiliary"),
        (headers(sampling), "sampling stratum"),
        (strata, "stratum"),
        (headers(causes), "competing event"),
        (headers([formula.entry]), "entry time"),
        (headers([formula.time]), "time"),
        (headers([formula.event]), "event"),
    ):
        complete |= dict.fromkeys(names, role)
    return Roles(
        tuple(covariates),
        tuple(headers(factor for factor in factors if called(factor.node) != "alr")),
        tuple(dict.fromkeys(map(":".join, helper_terms))),
        tuple(helper_terms.values()),
        sampling,
        causes,
        complete,
        outcome,
        _compositions([*factors, *helper_factors], columns),
    )


def listed_columns(expensive: Sequence[str], roles: Roles, columns: Columns) -> list[str]:
    """The headers that `expensive=` means."""
    ratios = {ratio_name(part): part for part in roles.parts}

    def header(name: str) -> str:
        quoted = name.startswith("`") and name.endswith("`") and name not in columns.table.columns
        return columns.header(name[1:-1] if quoted else name)

    return [ratios.get(name) or header(name) for name in as_names(expensive, "expensive")]


def with_expensive(roles: Roles, chosen: Sequence[str], latent: Sequence[str], columns: Columns) -> Roles:
    """Make some columns expensive, with those that have a limit. The other covariates must be complete."""
    if limited := [part for part in roles.parts if part in columns.below]:
        raise DataError(
            f"{quote(limited)} cannot be below a limit inside alr(), where every log-ratio needs every "
            "share. Write 0 for such values: alr(..., zero=) says what stands in for them."
        )
    chosen = [*chosen, *columns.below]
    for parts in roles.compositions:
        if set(parts) & set(chosen):
            chosen += parts
    for name in set(chosen) & set(roles.plain) & set(roles.parts):
        raise DataError(f"{name!r} is imputed as a log-ratio, so it cannot also be used outside alr().")
    for name in set(chosen) & set(roles.complete):
        raise DataError(
            f"{name!r} is the {roles.complete[name]}, which must be known for every row, so it cannot also "
            "be expensive (imputed). Remove it from one of the two, or drop its gaps with "
            "drop_incomplete=True."
        )
    complete = dict.fromkeys([name for name in roles.covariates if name not in chosen], "covariate")
    complete |= {k: role for k, role in roles.complete.items() if role != "auxiliary" or k not in complete}
    assayed = tuple(sorted(dict.fromkeys(chosen), key=latent.__contains__))
    return replace(
        roles,
        complete=dict(reversed(complete.items())),
        assayed=assayed,
        latent=tuple(name for name in assayed if name in latent),
        expensive=tuple(ratio_name(name) if name in roles.parts else name for name in assayed),
    )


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
