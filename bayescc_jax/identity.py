"""What makes two calls of `fit` the same call, so that a checkpoint is resumed by no other."""

import hashlib
import itertools
import json
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.imputation.bootstrap import Bootstrap
from bayescc_jax.inference.checkpoint import Stored
from bayescc_jax.inference.settings import PseudoMarginal, Settings
from bayescc_jax.priors.blocks import Prior
from bayescc_jax.study.study import Study

_ABOUT_THE_FILE = ("sheet", "encoding")
"""Arguments that only choose the table, which speaks for itself."""
_SINCE_VERSION_1 = ("id", "competing", "below_limit")
_MOST_ORDERS = 100_000


def identity_of(study: Study, arguments: Mapping[str, Any], settings: Settings) -> dict[str, str]:
    """Digests of the user's own columns, formula and arguments, and of nothing that is derived from them.

    Args:
        study: As it was read.
        arguments: The keywords that `Model` was given.
        settings: The sampling arguments.
    """
    table, imputation = study.given_table, arguments["imputation"]
    named = json.dumps(_plain(imputation), ensure_ascii=False)
    # An imputation model may read columns that the formula does not: any at all, if it is a function.
    used = [
        name for name in table if name in study.columns_read or callable(imputation) or f'"{name}"' in named
    ]
    parts = {
        "data or formula": ["".join(study.formula.split()), {name: _cells(table[name]) for name in used}]
    }
    # Arguments left at their defaults are left out, so that a version with more of them agrees.
    parts |= {
        name: _plain(value)
        for name, value in arguments.items()
        if name not in _ABOUT_THE_FILE and _plain(value) not in (None, False, [])
    }
    parts |= {name: _plain(value) for name, value in _sampling_arguments(settings).items()}
    return {name: _sha256(json.dumps(part, sort_keys=True).encode()) for name, part in parts.items()}


def differs_from_version_1(
    cohort: Cohort,
    prior: tuple[str, Prior],
    arguments: Mapping[str, Any],
    settings: Settings,
    stored: Stored,
) -> str | None:
    """The first thing in which a call differs from that of a checkpoint of format 1.

    That format kept digests of arrays. The imputation model's arrays cannot be made again, so only its kind
    is told here, and the checkpoint then compares the stored draws with new ones.

    Args:
        cohort: The study's.
        prior: In words, and as laid out.
        arguments: The keywords that `Model` was given.
        settings: The sampling arguments.
        stored: The file.
    """
    if newer := [name for name in _SINCE_VERSION_1 if arguments[name]]:
        return newer[0]
    measurements = cohort.measurements
    arrays = (cohort.entry, cohort.time, cohort.event, cohort.stratum, cohort.multipliers, cohort.inputs)
    sampling = _sampling_arguments(settings)
    if isinstance(sampler := settings.sampler, PseudoMarginal):
        sampling["sampler"] = {name: getattr(sampler, name) for name in ("B", "rho", "rho_gamma", "thin")}
    trees = {
        "data or formula": (arrays, measurements.values, measurements.predictors, repr(cohort.features)),
        "prior": prior,
        **{name: repr(value) for name, value in sampling.items()},
    }
    for name, tree in trees.items():
        if stored.header["identity"].get(name) not in _digests_of_version_1(tree):
            return name
    gamma = (*stored.finished, *stored.blocks)[0]["gamma"]
    if not gamma.size:
        return None
    # The bootstrap's gamma held weights that summed to one in each group.
    totals = gamma.sum(axis=-1)
    was_bootstrap = bool((gamma >= 0).all() and np.allclose(totals, totals.round()))
    imputation = arguments["imputation"]
    word = imputation if isinstance(imputation, str) else None
    is_bootstrap = word == "bootstrap" or isinstance(imputation, Bootstrap)
    return "imputation" if is_bootstrap != was_bootstrap or word not in (None, "bootstrap") else None


def _digests_of_version_1(tree: Any) -> Iterator[str]:
    """All that a pytree's digest could have been: each process orders a distribution's parameters anew."""
    sizes: dict[type, int] = {}

    def content(node: Any, orders: dict[type, tuple[int, ...]]) -> Iterator[bytes]:
        for leaf in jax.tree.leaves(node, is_leaf=_is_distribution):
            if _is_distribution(leaf):
                children = leaf.tree_flatten()[0]
                sizes[type(leaf)] = len(children)
                yield from content(
                    [children[k] for k in orders.get(type(leaf), range(len(children)))], orders
                )
            else:
                yield np.ascontiguousarray(leaf).tobytes() if hasattr(leaf, "shape") else repr(leaf).encode()

    yield _sha256(b"".join(content(tree, {})))
    choices = itertools.product(*(itertools.permutations(range(size)) for size in sizes.values()))
    for orders in itertools.islice(choices if sizes else (), _MOST_ORDERS):
        yield _sha256(b"".join(content(tree, dict(zip(sizes, orders, strict=True)))))


def _is_distribution(value: Any) -> bool:
    """Whether it is one of numpyro's, which is slow to import."""
    return hasattr(value, "gather_pytree_data_fields") and not isinstance(value, type)


def _sampling_arguments(settings: Settings) -> dict[str, Any]:
    names = ("sampler", "chains", "draws", "warmup", "seed")
    return {name: getattr(settings, name) for name in names} | {"precision": settings.float32}


def _cells(column: pd.Series) -> str:
    """A digest of a column's values, whichever of pandas' types holds them."""
    if column.dtype.kind in "biuf":
        numbers = column.to_numpy(float, na_value=np.nan)
        return _sha256(np.where(np.isnan(numbers), np.nan, numbers).astype("<f8").tobytes())
    codes, values = pd.factorize(column)
    # The order of a factor's levels sets its reference.
    levels = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else ()
    return _sha256(
        codes.astype("<i8").tobytes() + json.dumps([[*map(str, each)] for each in (values, levels)]).encode()
    )


def _plain(value: Any) -> Any:
    """An argument as JSON."""
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Mapping):
        return [[_plain(key), _plain(each)] for key, each in value.items()]
    if isinstance(value, set | frozenset):
        return sorted(map(_plain, value), key=repr)
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    if is_dataclass(value):
        given = {field: _plain(getattr(value, field.name)) for field in fields(value)}
        changed = {field.name: each for field, each in given.items() if each != _plain(field.default)}
        return [type(value).__name__, changed]
    if _is_distribution(value):
        # By name, and without what the class works out on first use.
        names = [name for name in value.gather_pytree_data_fields() if not hasattr(type(value), name)]
        return [type(value).__name__, {name: _plain(vars(value).get(name)) for name in names}]
    # Of a function only the name is kept.
    leaves = [leaf for leaf in jax.tree.leaves(value) if leaf is not value]
    return [getattr(value, "__name__", type(value).__name__), _plain(leaves)]


def _sha256(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
