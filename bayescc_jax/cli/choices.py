"""From the text of options to the objects that the library takes. No text is evaluated."""

import dataclasses
import inspect
import math
import re
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import jax

from bayescc_jax.errors import DataError
from bayescc_jax.files.cells import as_number
from bayescc_jax.imputation.bootstrap import Bootstrap
from bayescc_jax.imputation.regression import Regression
from bayescc_jax.inference.settings import PseudoMarginal, SamplerArgument
from bayescc_jax.priors.shrinkage import Horseshoe, NormalShrinkage

_PRIOR = re.compile(r"(?:(?P<terms>.+)=)?\s*(?P<name>[A-Za-z_-]+)\s*(?:\((?P<values>[^()]*)\))?", re.DOTALL)
_PLAIN = {"default": None, "flat": "flat"}
_SHRINKAGE = {"shrinkage": NormalShrinkage, "normalshrinkage": NormalShrinkage, "horseshoe": Horseshoe}
_DISTRIBUTIONS = {
    "normal": ("Normal", ("loc", "scale")),
    "studentt": ("StudentT", ("df", "loc", "scale")),
    "cauchy": ("Cauchy", ("loc", "scale")),
    "laplace": ("Laplace", ("loc", "scale")),
    "uniform": ("Uniform", ("low", "high")),
}


def prior_of(texts: Sequence[str]) -> Any:
    """The `prior` argument, from each `--prior`.

    Example:
        >>> prior_of(["age=flat", "crp, il6=shrinkage(0.5)"])
        {('age',): 'flat', ('crp', 'il6'): NormalShrinkage(scale=0.5)}
    """
    by_terms = {}
    for text in texts:
        match = _PRIOR.fullmatch(text.strip())
        if match is None:
            raise DataError(f"Cannot read --prior {text!r}. Write it like 'normal(0, 1)' or 'age=flat'.")
        prior = _one_prior(text, re.sub("[_-]", "", match["name"].lower()), match["values"] or "")
        if match["terms"] is None:
            if len(texts) > 1:
                raise DataError(
                    f"--prior {text!r} names no terms, so it cannot go with another --prior. Name the terms "
                    f"of each, as in 'crp,age={text}'. Those left out get the default."
                )
            return prior
        if (terms := _split_terms(match["terms"])) in by_terms:
            raise DataError(f"--prior is given more than once for {list(terms)}. Keep one.")
        by_terms[terms] = prior
    return by_terms or None


def sampler_of(options: Namespace) -> SamplerArgument:
    given = {
        field.name: value
        for field in dataclasses.fields(PseudoMarginal)
        if (value := getattr(options, field.name)) is not None
    }
    if options.sampler in ("auto", "nuts") and given:
        raise DataError(
            f"--{next(iter(given))} belongs to --sampler pseudo-marginal, not {options.sampler}. Remove one."
        )
    if given or options.sampler == "pseudo-marginal":
        return PseudoMarginal(**given)
    return options.sampler or "auto"


def imputation_of(options: Namespace) -> Regression | Bootstrap | str | None:
    implied = {"regression": options.log_scale, "bootstrap": options.within, options.imputation: True}
    chosen = [name for name, is_implied in implied.items() if name and is_implied]
    if len(chosen) > 1:
        raise DataError(
            "--log-scale belongs to --imputation regression, and --within to --imputation bootstrap. "
            "Choose one of the models."
        )
    if chosen == ["bootstrap"]:
        return Bootstrap(options.within)
    return Regression(options.log_scale) if chosen == ["regression"] else options.imputation


def below_limit_of(texts: Sequence[str]) -> dict[str, float | str] | None:
    """The `below_limit` argument, from each `--below-limit`.

    Example:
        >>> below_limit_of(["crp=0.21", "il6=il6_flag == 1", "tnf=0,5"])
        {'crp': 0.21, 'il6': 'il6_flag == 1', 'tnf': 0.5}
    """
    limits: dict[str, float | str] = {}
    for text in texts:
        name, _, limit = (part.strip() for part in text.partition("="))
        point, comma = as_number(limit), as_number(limit, ",")
        is_ambiguous = "," in limit and math.isfinite(point + comma)  # 1,500
        if not name or not limit or name in limits or is_ambiguous:
            raise DataError(
                f"Cannot use --below-limit {text!r}. Write NAME=NUMBER, as in crp=0.21, or NAME=COLUMN for a "
                "column that marks the low values, once for each expensive column."
            )
        limits[name] = next(filter(math.isfinite, (point, comma)), limit)
    return limits or None


def cohort_size_of(texts: Sequence[str] | None, strata: int) -> int | dict[Any, int] | None:
    """The `cohort_size` argument. With several columns of sampling strata, commas join a stratum's levels.

    Example:
        >>> cohort_size_of(["1,north=900", "2,north=400"], strata=2)
        {(1, 'north'): 900, (2, 'north'): 400}
    """
    sizes: dict[Any, int] = {}
    for text in texts or ():
        level, equals, size = text.rpartition("=")
        key = tuple(map(_number_or_text, level.split(","))) if strata > 1 else level
        if not size.strip().isdecimal() or key in sizes or (not equals and len(texts or ()) > 1):
            raise DataError(
                f"Cannot use --cohort-size {text!r}. Give one whole number, or LEVEL=N once for each "
                "sampling stratum."
            )
        if not equals:
            return int(size)
        sizes[key] = int(size)
    return sizes or None


def _one_prior(text: str, name: str, values: str) -> Any:
    if name in _PLAIN:
        _parameters(text, values, (), optional=True)
        return _PLAIN[name]
    if name in _SHRINKAGE:
        names = [field.name for field in dataclasses.fields(_SHRINKAGE[name])]
        return _SHRINKAGE[name](**_parameters(text, values, names, optional=True))
    if name not in _DISTRIBUTIONS:
        raise DataError(
            f"--prior {text!r} is not a known prior. Choose from default, flat, normal, student-t, cauchy, "
            "laplace, uniform, shrinkage and horseshoe."
        )
    family, required = _DISTRIBUTIONS[name]
    given = _parameters(text, values, required, optional=False)
    if min(given.get("scale", 1), given.get("df", 1), given.get("high", 1) - given.get("low", 0)) <= 0:
        raise DataError(f"In --prior {text!r}, a scale or df must be positive, and low must be below high.")
    from numpyro import distributions

    with jax.enable_x64(True):
        return getattr(distributions, family)(**given)


def _parameters(text: str, values: str, names: Sequence[str], optional: bool) -> dict[str, float]:
    """Match `0, scale=1` to the names, by Python's rules for a call."""
    default = None if optional else inspect.Parameter.empty
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    signature = inspect.Signature([inspect.Parameter(name, kind, default=default) for name in names])
    parts = [part.rpartition("=") for part in values.split(",")] if values.strip() else []
    try:
        ordered = [float(value) for _, equals, value in parts if not equals]
        named = {name.strip(): float(value) for name, equals, value in parts if equals}
        given = signature.bind(*ordered, **named).arguments
        if len(given) == len(parts) and all(map(math.isfinite, given.values())):
            return given
    except (TypeError, ValueError):
        pass
    wanted = f"the finite numbers ({', '.join(names)})" if names else "no parameters"
    raise DataError(f"Cannot read --prior {text!r}: this prior takes {wanted}.")


def _split_terms(text: str) -> tuple[str, ...]:
    """Split at the commas outside brackets and backticks, which leaves `bs(age, df=3)` whole."""
    terms, depth = [""], 0
    for token in re.findall(r"`[^`]*`|.", text, re.DOTALL):
        depth += (token in ("(", "[")) - (token in (")", "]"))
        if token == "," and depth == 0:
            terms.append("")
        else:
            terms[-1] += token
    return tuple(term.strip() for term in terms)


def _number_or_text(text: str) -> int | float | str:
    try:
        number = float(text)
    except ValueError:
        return text.strip()
    return int(number) if number.is_integer() else number
