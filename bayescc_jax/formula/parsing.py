"""A formula's text -> its outcome, terms and strata, each factor as a Python syntax tree."""

import ast
import copy
import keyword
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

from bayescc_jax.errors import DataError
from bayescc_jax.formula.limits import MAX_INTERACTION, MAX_TERMS, check_limit
from bayescc_jax.formula.masking import STRING, mask, unmask, with_strings

EXAMPLE = "as in 'Surv(time, event) ~ crp + age'"
MODULES = frozenset({"np", "pd", "contr"})
CONTRASTS = frozenset({"Treatment", "Sum", "Helmert", "Diff", "Poly"})
REFUSED = {
    "cluster": "name the column that identifies a person in id=. Different people are taken as independent",
    "frailty": "there are no random effects in the hazard. Use strata() or C() for groups",
    "offset": "every term has a coefficient. Give it a narrow prior to hold it fixed",
    "tt": "for an effect that changes write x:period(2, 5), and for a covariate that does use id=",
    "pspline": "use cr(x, df=4) for a natural cubic spline",
    "ns": "use cr(x, df=4) for a natural cubic spline",
    "rcs": "use cr(x, df=4) for a natural cubic spline",
    "ridge": "shrink coefficients with a prior",
    "relevel": "choose the reference with C(x, Treatment('level'))",
    "cut": "use pd.cut(x, [0, 25, 30, 99]), or make the classes a column",
    "hashed": "use C(x), which keeps the levels apart",
    "lag": "rows may be in any order. Compute the earlier value as a column",
    "Surv": "the outcome belongs on the left of '~'",
}
_QUOTING = (
    "A name with ':' or other symbols needs backticks, as in `C15:0`, and arithmetic needs I(), as in "
    "I(age / 10)."
)


@dataclass(frozen=True)
class Factor:
    """One expression of a formula. A `Name` in its tree holds a column's name, whatever its characters."""

    text: str
    node: ast.expr

    @classmethod
    def column(cls, name: str) -> "Factor":
        return cls(name, ast.Name(name, ast.Load()))

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The columns that it reads."""
        return names_in(self.node)


Term = tuple[Factor, ...]


@dataclass(frozen=True)
class Formula:
    entry: Factor | None
    time: Factor
    event: Factor
    terms: tuple[Term, ...]
    strata: tuple[Factor, ...]


def factors_of(terms: Sequence[Term]) -> list[Factor]:
    """The distinct factors, in order of appearance."""
    return list({factor.text: factor for term in terms for factor in term}.values())


def called(node: ast.expr) -> str | None:
    """The function that a node calls, such as `np.log`."""
    return ast.unparse(node.func) if isinstance(node, ast.Call) else None


def names_in(node: ast.AST) -> tuple[str, ...]:
    """The columns that a tree reads, as the formula spells them."""

    def visit(node: ast.AST) -> Iterator[str]:
        children = list(ast.iter_child_nodes(node))
        match node:
            case ast.Name(name):
                yield name
            case ast.Attribute(ast.Name(module)) if module in MODULES:
                return
            case ast.Call(ast.Attribute(owner, "astype")):
                children = [owner]
            case ast.Call(ast.Name(function)):
                children = children[1:]
                if function == "C":
                    children = children[:1] + [c for c in children[1:] if not _names_contrasts(c)]
            case ast.Lambda(arguments, body):
                yield from (name for name in visit(body) if name not in [a.arg for a in arguments.args])
                return
        for child in children:
            yield from visit(child)

    return tuple(dict.fromkeys(visit(node)))


@lru_cache(maxsize=64)
def parse_formula(text: str, dotted: frozenset[str] = frozenset()) -> Formula:
    """Parse `Surv(...) ~ terms`. `dotted` holds headers such as `age.years`, which R leaves unquoted."""
    masked, names = mask(text, dotted)
    tildes = [k for k, character in enumerate(masked) if character == "~"]
    if not tildes:
        raise DataError(f"The formula {text!r} needs an outcome, '~' and terms, {EXAMPLE}.")
    # Inside brackets, '~' means 'not'.
    split = next((k for k in tildes if masked.count("(", 0, k) == masked.count(")", 0, k)), tildes[0])
    left, right = masked[:split], masked[split + 1 :]
    entry, time, event = _outcome(_factor(left.strip(), names))
    terms, strata = [], []
    for term in _terms(right, names):
        if all(called(factor.node) != "strata" for factor in term):
            terms.append(term)
        else:
            strata += _strata(term)
    if not terms:
        raise DataError(f"The formula {text!r} has no term to estimate. Add one, {EXAMPLE}.")
    return Formula(entry, time, event, tuple(terms), tuple({each.text: each for each in strata}.values()))


@lru_cache(maxsize=64)
def parse_terms(text: str, dotted: frozenset[str] = frozenset()) -> tuple[Term, ...]:
    """Parse the right side of a formula alone."""
    return _terms(*mask(text, dotted))


def parse_factor(text: str, dotted: frozenset[str] = frozenset()) -> Factor:
    """Parse one Python expression, such as `status == 2`."""
    return _factor(*mask(text, dotted))


def words_in(text: str) -> frozenset[str]:
    """Whatever in a formula could be a column's name, before there is a table to parse it against.

    Examples:
        >>> sorted(words_in("Surv(t, d == 'yes') ~ C(`a b`) + cr(np.log(age.y), df=3)"))
        ['a b', 'age.y', 'd', 't']
    """
    found = re.findall(rf"`([^`]+)`|{STRING}|[\w.]+\s*(?:\(|=(?!=))|([^\W\d][\w.]*)|\w+", text)
    return frozenset(quoted or word for quoted, word in found) - {""}


def text_of(node: ast.expr) -> str:
    """A tree as the user would write it."""
    if isinstance(node, ast.Name):
        return node.id
    node = copy.deepcopy(node)
    for each in ast.walk(node):
        if isinstance(each, ast.Name) and (
            keyword.iskeyword(each.id) or not each.id.replace(".", "_").isidentifier()
        ):
            each.id = f"`{each.id}`"
    return ast.unparse(node)


class _Restore(ast.NodeTransformer):
    def __init__(self, names: dict[str, str]) -> None:
        self.names = names

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id in ("TRUE", "FALSE"):
            return ast.Constant(node.id == "TRUE")
        return ast.Name(self.names.get(node.id, node.id), ast.Load())


def _factor(source: str, names: dict[str, str]) -> Factor:
    try:
        node = _Restore(names).visit(ast.parse(with_strings(source, names), mode="eval").body)
        factor = Factor(text_of(node), node)
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise DataError(
            f"Cannot read {unmask(source, names)!r}. Check its brackets, and put backticks around a name "
            f"that has spaces or symbols, {EXAMPLE}."
        ) from error
    for each in ast.walk(node):
        if isinstance(each, ast.Compare) and any(
            isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr)
            for side in [each.left, *each.comparators]
        ):
            raise DataError(
                f"In {factor.text!r}, '&' and '|' bind before comparisons. Put each comparison in "
                "parentheses, as in (status == 1) | (status == 2)."
            )
    return factor


def _terms(source: str, names: dict[str, str]) -> tuple[Term, ...]:
    from formulaic.parser import DefaultFormulaParser

    parser = DefaultFormulaParser(include_intercept=False, feature_flags=set())
    source = re.sub(r"\bas\.factor\(", "factor(", source)
    if re.search(r"(?<![^\s+*:(-])\.(?![^\s+*:)-])", source):
        raise DataError("'.' for all other columns is not supported. Name each term.")
    try:
        tree = parser.get_ast(source)
        _check_powers(tree, names)
        # Expanding a*b*c*... takes exponential time, so its size is checked first.
        if _expanded_size(tree) > 100 * MAX_TERMS:
            raise DataError(f"The formula expands to more than {MAX_TERMS:,} terms. Use fewer interactions.")
        parsed = list(parser.get_terms(source).root)
    except DataError:
        raise
    except Exception as error:  # formulaic lets Python's own errors through
        reason = unmask(str(error).partition("\n")[0], names)
        raise DataError(
            f"Cannot read the terms {unmask(source, names)!r}: {reason.rstrip('.')}. {_QUOTING}"
        ) from error
    check_limit(len(parsed), MAX_TERMS, "terms", "Use a smaller formula.")

    terms = []
    for term in parsed:
        if str(term) == "1":
            continue
        check_limit(len(term.factors), MAX_INTERACTION, "factors in one interaction", "Use fewer.")
        factors = tuple(
            Factor.column(names.get(each.expr, each.expr))
            if each.eval_method.value == "lookup"
            else _factor(each.expr, names)
            for each in term.factors
        )
        for factor in factors:
            _check_term(factor)
        _check_periods(factors)
        terms.append(factors)
    return tuple(terms)


def _nodes(tree: Any) -> list[Any]:
    """Parents before their children, without recursion: a long sum is a deep tree."""
    order = [tree]
    for node in order:
        order += getattr(node, "args", ())
    return order


def _check_powers(tree: Any, names: dict[str, str]) -> None:
    for node in _nodes(tree):
        operands = list(getattr(node, "args", ()))
        if len(operands) == 2 and node.operator.symbol == "**" and not hasattr(operands[0], "args"):
            base, power = (unmask(str(each), names) for each in operands)
            raise DataError(
                f"Outside I(), a power crosses terms, so {base}^{power} is just {base}. Write "
                f"I({base}^{power})."
            )


def _expanded_size(tree: Any) -> float:
    """An upper bound on the number of terms."""
    sizes: dict[int, float] = {}
    for node in reversed(_nodes(tree)):
        parts = [sizes[id(each)] for each in getattr(node, "args", ())]
        symbol = node.operator.symbol if len(parts) == 2 else None
        if symbol == "**" and str(node.args[1]).isdigit():
            size = max(parts[0], 2.0) ** min(int(str(node.args[1])), 20)
        elif symbol in ("*", ":"):
            size = parts[0] * parts[1] + (sum(parts) if symbol == "*" else 0)
        else:
            size = sum(parts) or 1.0
        sizes[id(node)] = min(size, 1e12)
    return sizes[id(tree)]


def _check_term(factor: Factor) -> None:
    for node in ast.walk(factor.node):
        function = (called(node) or "").partition(".")[0] if isinstance(node, ast.Call) else ""
        if function in REFUSED:
            raise DataError(f"{function}() is not supported in {factor.text!r}: {REFUSED[function]}.")
        if function in ("strata", "alr", "period") and node is not factor.node:
            raise DataError(f"{function}() cannot stand inside another function, as in {factor.text!r}.")
    if not factor.names and called(factor.node) != "period":
        raise DataError(f"The term {factor.text!r} reads no column. {_QUOTING}")


def _check_periods(term: Term) -> None:
    periods = [factor.text for factor in term if called(factor.node) == "period"]
    if len(periods) > 1:
        raise DataError(f"{':'.join(periods)!r} crosses two period(). List all of the cuts in one.")
    if periods and len(term) == 1:
        raise DataError(
            f"{periods[0]!r} cannot be a term by itself, as it also is in x*{periods[0]}: the baseline "
            f"hazard already changes with time. Write x:{periods[0]} for the effect of x in each period, or "
            f"x + x:{periods[0]} for its differences from the first."
        )


def _outcome(factor: Factor) -> tuple[Factor | None, Factor, Factor]:
    node = factor.node
    usage = f"The outcome must be Surv(time, event) or Surv(entry, time, event), not {factor.text!r}."
    if not isinstance(node, ast.Call) or called(node) != "Surv":
        raise DataError(usage)
    named = {each.arg: each.value for each in node.keywords}
    if "type" in named and ast.unparse(named.pop("type")) not in ("'right'", "'counting'"):
        raise DataError(f"{usage} Only right censoring and late entry are supported.")
    if len(node.args) + len(named) == 2:
        roles = ["time", "event"]
    else:
        roles = ["time", "time2", "event"] if "time2" in named else ["entry", "time", "event"]
    free = [role for role in roles if role not in named]
    if len(free) != len(node.args) or not set(named) <= set(roles):
        raise DataError(usage)
    named.update(zip(free, node.args, strict=True))
    *entry, time, event = (Factor(text_of(named[role]), named[role]) for role in roles)
    if not time.names or not event.names:
        raise DataError(f"{usage} The time and the event must each read a column, named without quotes.")
    return (entry[0] if entry else None), time, event


def _strata(term: Term) -> list[Factor]:
    node = term[0].node
    if len(term) > 1:
        raise DataError(
            f"strata() cannot be part of the interaction {':'.join(each.text for each in term)!r}. "
            "For an effect in each stratum write x:C(centre) + strata(centre)."
        )
    if not isinstance(node, ast.Call) or node.keywords or not all(map(names_in, node.args)):
        raise DataError(f"strata() takes only columns, as in strata(centre, sex), not {term[0].text!r}.")
    return [Factor(text_of(argument), argument) for argument in node.args]


def _names_contrasts(node: ast.AST) -> bool:
    node = node.value if isinstance(node, ast.keyword) else node
    return isinstance(node, ast.Name) and node.id in CONTRASTS
