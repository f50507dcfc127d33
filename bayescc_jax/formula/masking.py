"""Hiding a formula's quoted names and strings from the parsers, and putting them back."""

import ast
import keyword
import re
import unicodedata

from bayescc_jax.errors import DataError

_R_OPERATORS = {"%in%": "I(x in ('a', 'b'))", "!(?!=)": "'~' for 'not', as in I(~(x > 30))"}
STRING = r"""(?:\b[rR])?(?:"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')"""
_QUOTED = re.compile(
    rf"(?P<name>`[^`]*`)|\bQ\(\s*(?P<q>{STRING})\s*\)|(?P<string>{STRING})|\^|[^\W\d]\w*(?:\.\w+)+"
)


def mask(text: str, dotted: frozenset[str]) -> tuple[str, dict[str, str]]:
    """Put placeholders for quoted names and for strings, so that no parser sees their characters.

    formulaic counts the brackets inside a string, such as the level '(0, 5]'. It also tells terms apart by
    their text, so a name must have one spelling however it was quoted.
    """
    placeholders: dict[tuple[str, str], str] = {}

    def hide(kind: str, content: str) -> str:
        return placeholders.setdefault((kind, content), f"_{kind}_{len(placeholders)}_")

    def replace(match: re.Match[str]) -> str:
        found = match.group()
        if match["name"] or match["q"]:
            name = found[1:-1] if match["name"] else _value_of(match["q"])
            return name if _is_plain(name) else hide("quoted", name)
        if match["string"]:
            return repr(hide("string", _value_of(match["string"])))
        if found == "^":  # R's power; Python's exclusive or binds too loosely to stand for it.
            return "**"
        return hide("quoted", found) if found in dotted else found

    masked = _QUOTED.sub(replace, text).replace("\n", " ").replace("\r", " ")
    for pattern, remedy in _R_OPERATORS.items():
        if found := re.search(pattern, masked):
            raise DataError(f"{found.group()!r} in {text!r} is R's, and cannot be read. Write {remedy}.")
    return masked.strip(), {placeholder: content for (_, content), placeholder in placeholders.items()}


def _value_of(string: str) -> str:
    try:
        return ast.literal_eval(string)
    except (SyntaxError, ValueError) as error:
        raise DataError(f"Cannot read the text {string!r}. Check its quotes and backslashes.") from error


def _is_plain(name: str) -> bool:
    """Whether a name means the same without its quotes, to formulaic and to Python."""
    reserved = keyword.iskeyword(name) or name in ("TRUE", "FALSE")
    is_word = name.isidentifier() and re.fullmatch(r"\w+", name) is not None
    return is_word and not reserved and unicodedata.is_normalized("NFKC", name)


def unmask(text: str, names: dict[str, str]) -> str:
    text = re.sub(r"_quoted_\d+_", lambda match: f"`{names.get(match.group(), '')}`", text)
    return with_strings(text, names).strip()


def with_strings(text: str, names: dict[str, str]) -> str:
    return re.sub(r"'(_string_\d+_)'", lambda match: repr(names.get(match[1], match[1])), text)
