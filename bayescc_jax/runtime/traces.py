"""Traced programs kept on disk, so that a new process need not trace them again.

JAX's own cache finds compiled code by the traced program, so it cannot spare the tracing. Here a program is
found by all that tracing could depend on. Whatever cannot be described in full, such as a user's function,
is simply traced each time.
"""

import hashlib
import json
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np

from bayescc_jax.runtime.atomic import replacing
from bayescc_jax.runtime.build import build_digest, is_running_as_on_disk

folder: Path | None = None
"""Where they are kept. None until the cache is turned on."""

_PACKAGE = __name__.partition(".")[0]
_LIBRARIES = ("jaxlib", "numpy", "scipy", "equinox", "blackjax", "numpyro")


class _Undescribable(Exception):
    pass


def lowered(function: Callable, jitted: Any, arguments: tuple, platform: str) -> Any:
    """`jitted.lower(*arguments)`, where `jitted` is this package's way to run `function`."""
    shapes, structure = jax.tree.flatten(arguments)
    try:
        if folder is None:
            raise _Undescribable
        settings = sorted((name, str(value)) for name, value in jax.config.values.items())
        key = [_name(function), _static(structure), list(map(str, shapes)), platform, settings, _versions()]
        path = folder / f"{hashlib.sha256(json.dumps(key).encode()).hexdigest()}.trace"
    except _Undescribable:
        return jitted.lower(*arguments)
    exported, results = _read(path) or _traced(path, jitted, structure, shapes)
    return jax.jit(lambda *given: results.unflatten(exported.call(*jax.tree.leaves(given)))).lower(*arguments)


def _traced(path: Path, jitted: Any, structure: Any, shapes: list) -> tuple[Any, Any]:
    found: list[Any] = []

    def flat(*leaves: Any) -> list:
        results, tree = jax.tree.flatten(jitted(*structure.unflatten(leaves)))
        found.append(tree)
        return results

    unchecked = [jax.export.DisabledSafetyCheck.custom_call("ALL")]
    exported = jax.export.export(jax.jit(flat), disabled_checks=unchecked)(*shapes)
    # A custom call's library is set up by tracing it, which the next process would skip.
    if "custom_call" not in exported.mlir_module() and is_running_as_on_disk():
        with suppress(OSError, _Undescribable), replacing(path) as temporary:
            path.parent.mkdir(parents=True, exist_ok=True)
            body = json.dumps(_plain(found[0].unflatten([0] * found[0].num_leaves))).encode()
            body += b"\n" + exported.serialize()
            temporary.write_bytes(hashlib.sha256(body).digest() + body)
    return exported, found[0]


def _read(path: Path) -> tuple[Any, Any] | None:
    try:
        content = path.read_bytes()
    except OSError:
        return None
    if hashlib.sha256(content[32:]).digest() != content[:32]:
        return None
    results, _, program = content[32:].partition(b"\n")
    try:
        tree = jax.tree.structure(_rebuilt(json.loads(results)))
    except KeyError:  # Its results have a type from a module that only tracing imports.
        return None
    return jax.export.deserialize(bytearray(program)), tree


def _static(value: Any) -> Any:
    """All of a pytree but its leaves, as JSON."""
    if value is None or type(value) in (bool, int, float, str) or isinstance(value, np.number | np.bool_):
        return repr(value)
    if isinstance(value, jax.tree_util.PyTreeDef):
        return [_static(value.node_data()), *map(_static, value.children())]
    if isinstance(value, type):
        return value.__name__ if value in (tuple, list, dict, type(None)) else _name(value)
    if isinstance(value, tuple | list):
        return [_static(type(value)), *map(_static, value)]
    if type(value) is frozenset:
        return sorted(json.dumps(_static(each)) for each in value)
    if type(value).__module__.startswith("equinox.") and repr(value) == "Missing":
        return "no wrapped function"
    if is_dataclass(value):
        return [_name(type(value)), *(_static(getattr(value, f.name)) for f in fields(value) if f.compare)]
    raise _Undescribable


def _name(code: Any) -> str:
    """That of a function or class at the top level of one of this package's modules."""
    module, name = getattr(code, "__module__", ""), getattr(code, "__qualname__", "")
    if module.partition(".")[0] != _PACKAGE or getattr(sys.modules[module], name, None) is not code:
        raise _Undescribable
    return f"{module}:{name}"


def _plain(tree: Any) -> Any:
    """A tree of results, whose leaves are zeros, as JSON."""
    if tree is None or type(tree) is int:
        return tree
    if type(tree) is dict and all(type(key) is str for key in tree):
        return {key: _plain(each) for key, each in tree.items()}
    if isinstance(tree, tuple | list):
        return [_static(type(tree)), *map(_plain, tree)]
    raise _Undescribable


def _rebuilt(plain: Any) -> Any:
    if isinstance(plain, dict):
        return {key: _rebuilt(each) for key, each in plain.items()}
    if not isinstance(plain, list):
        return plain
    (module, _, name), parts = plain[0].rpartition(":"), list(map(_rebuilt, plain[1:]))
    return (
        getattr(sys.modules[module], name)(*parts) if module else {"tuple": tuple, "list": list}[name](parts)
    )


@cache
def _versions() -> list[str]:
    return [build_digest(), *map(version, _LIBRARIES)]
