"""Parts of a traced function, cut out by what they depend on."""

import functools
import hashlib
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array

jit_for_few_calls = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
"""Compiles in half the time."""


class Stage:
    """The equations of a jaxpr that lead from some of its variables to others.

    Stages that compute the same thing are equal, so they serve as static fields: a model bound twice
    reuses compiled code, and a model whose globals have changed does not.
    """

    def __init__(self, jaxpr: core.Jaxpr, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        equations, _ = _ancestry(jaxpr, outputs, frozenset(inputs))
        effects = frozenset().union(*(equation.effects for equation in equations))
        self._jaxpr = jaxpr.replace(
            constvars=[], invars=list(inputs), outvars=list(outputs), eqns=equations, effects=effects
        )
        digest = hashlib.sha256(str(self._jaxpr).encode())
        for constant in _embedded_constants(self._jaxpr):
            digest.update(np.asarray(constant).tobytes())
        self._digest = digest.digest()

    def __call__(self, *arguments: Any) -> list[Array]:
        # A jaxpr's types are fixed, whatever precision the caller works in.
        types = [variable.aval.dtype for variable in self._jaxpr.invars]  # type: ignore[attr-defined]
        with jax.enable_x64(True):
            widened = [_as_type(each, dtype) for each, dtype in zip(arguments, types, strict=True)]
            results = core.jaxpr_as_fun(core.ClosedJaxpr(self._jaxpr, []))(*widened)
        return [jnp.asarray(each, jax.dtypes.canonicalize_dtype(jnp.result_type(each))) for each in results]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Stage) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"Stage({len(self._jaxpr.eqns)} equations)"


def reads(jaxpr: core.Jaxpr, outputs: Sequence[Any], candidates: Sequence[Any]) -> tuple[int, ...]:
    """The positions of the candidates that the outputs depend on."""
    _, variables = _ancestry(jaxpr, outputs, frozenset(candidates))
    return tuple(position for position, candidate in enumerate(candidates) if candidate in variables)


def known_before(jaxpr: core.Jaxpr, late: Collection[Any], outputs: Sequence[Any]) -> list[Any]:
    """All that can be computed towards the outputs without the `late` inputs, at its last step."""
    waiting, used = set(late), []
    for equation in _ancestry(jaxpr, outputs, frozenset())[0]:
        if not waiting.isdisjoint(_variables(equation.invars)):
            waiting.update(equation.outvars)
            used += _variables(equation.invars)
    return [variable for variable in dict.fromkeys(used + _variables(outputs)) if variable not in waiting]


def lookups(jaxpr: core.Jaxpr, outputs: Sequence[Any], given: Sequence[Any]) -> dict[Any, tuple[int, ...]]:
    """The arrays used as indices on the way to the outputs, and the last that is valid on each axis."""
    found: dict[Any, tuple[int, ...]] = {}
    for equation in _ancestry(jaxpr, outputs, frozenset(given))[0]:
        if equation.primitive.name == "gather" and equation.params["mode"] != jax.lax.GatherScatterMode.CLIP:
            (array, indices), sizes = equation.invars, equation.params["slice_sizes"]
            axes = equation.params["dimension_numbers"].start_index_map
            if not isinstance(indices, core.Literal):
                found[indices] = tuple(array.aval.shape[axis] - sizes[axis] for axis in axes)
    return found


def _as_type(values: Any, dtype: np.dtype) -> Array:
    """A count's quadrature nodes lie between whole numbers, and truncating them would bias what reads it."""
    is_rounded = np.dtype(dtype).kind in "iu" and jnp.result_type(values).kind == "f"
    return jnp.asarray(jnp.round(values) if is_rounded else values, dtype)


def _ancestry(jaxpr: core.Jaxpr, outputs: Sequence[Any], given: frozenset) -> tuple[list[Any], set[Any]]:
    """The equations that the outputs need beyond the given variables, and the variables they use."""
    needed, equations = set(_variables(outputs)), []
    for equation in reversed(jaxpr.eqns):
        if any(variable in needed and variable not in given for variable in equation.outvars):
            # An equation rerun for one of its results must not redefine another that is given.
            results = [core.DropVar(each.aval) if each in given else each for each in equation.outvars]
            equations.append(equation.replace(outvars=results))
            needed.update(_variables(equation.invars))
    return equations[::-1], needed


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, core.Literal)]


def _embedded_constants(jaxpr: core.Jaxpr) -> Iterator[Any]:
    """The numbers that printing a jaxpr may leave out."""
    for equation in jaxpr.eqns:
        yield from (atom.val for atom in equation.invars if isinstance(atom, core.Literal))
        for parameter in equation.params.values():
            yield from getattr(parameter, "consts", ())
        for inner in core.jaxprs_in_params(equation.params):
            yield from _embedded_constants(inner)
