"""Finds the cells in a field that was written out cell by cell, and computes them together as arrays.

Two equations are alike if they do the same to operands that are alike. The variables of the bundle are all alike, and
so is everything that does not depend on them. Each class of equations becomes one equation under `vmap`.
"""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from ...core.compilation import exact_items
from .terms import Atom, literal_value

#: A smaller class is left as it is: picking its operands would cost more than it saves.
_FEWEST = 6
_OUTSIDE, _BUNDLE = "outside", "bundle"
_ENCLOSING = {"jit", "pjit", "cond", "custom_jvp_call"}


class Rerolled:
    """The values of a closed jaxpr. Its inputs at `members` are the elements of `bundle`; the rest are `given`."""

    def __init__(
        self, closed: core.ClosedJaxpr, members: Sequence[int], bundle: Array, given: Mapping[int, Array]
    ) -> None:
        jaxpr = closed.jaxpr
        self._alone = dict(zip(jaxpr.constvars, closed.consts, strict=True))
        self._alone |= {jaxpr.invars[i]: value for i, value in given.items()}
        self._inside: dict[Atom, tuple[Array, int]] = {jaxpr.invars[i]: (bundle, k) for k, i in enumerate(members)}
        for eqns in _classes(jaxpr.eqns, list(self._inside)):
            if len(eqns) >= _FEWEST:
                self._together(eqns)
                continue
            for eqn in eqns:
                self._alone.update(zip(eqn.outvars, _apply(eqn, *map(self.one, eqn.invars)), strict=True))

    def one(self, atom: Atom) -> Array | np.ndarray:
        if isinstance(atom, core.Literal):
            return literal_value(atom)
        if atom not in self._alone:
            self._alone[atom] = lax.index_in_dim(*self._inside[atom], keepdims=False)
        return self._alone[atom]

    def stacked(self, atoms: Sequence[Atom]) -> Array | np.ndarray:
        """Scalars as one array, taken from the arrays in which they lie already."""
        if all(isinstance(atom, core.Literal) for atom in atoms):
            return np.stack([self.one(atom) for atom in atoms])
        sources: dict[int, tuple[Array, list[int]]] = {}
        loose: list[int] = []
        for i, atom in enumerate(atoms):
            if isinstance(atom, core.Literal) or atom not in self._inside:
                loose.append(i)
            else:
                sources.setdefault(id(array := self._inside[atom][0]), (array, []))[1].append(i)
        parts = [_picked(array, [self._inside[atoms[i]][1] for i in own]) for array, own in sources.values()]
        parts += [jnp.stack([self.one(atoms[i]) for i in loose])] if loose else []
        order = [*(i for _, own in sources.values() for i in own), *loose]
        return _picked(jnp.concatenate(parts) if len(parts) > 1 else parts[0], np.argsort(order).tolist())

    def _together(self, eqns: Sequence[core.JaxprEqn]) -> None:
        columns = list(zip(*(eqn.invars for eqn in eqns), strict=True))
        shared = [len({_identity(atom) for atom in column}) == 1 for column in columns]
        operands = [self.one(own[0]) if same else self.stacked(own) for own, same in zip(columns, shared, strict=True)]
        axes = [None if same else 0 for same in shared]
        results = jax.vmap(lambda *args: _apply(eqns[0], *args), axes, axis_size=len(eqns))(*operands)
        for place, eqn in enumerate(eqns):
            self._inside.update((var, (array, place)) for var, array in zip(eqn.outvars, results, strict=True))


def _identity(atom: Atom) -> Hashable:
    return np.asarray(atom.val).tobytes() if isinstance(atom, core.Literal) else atom


def _classes(eqns: Sequence[core.JaxprEqn], members: Sequence[Atom]) -> list[list[core.JaxprEqn]]:
    """The classes of alike equations, in an order in which they can be computed."""
    kinds: dict[Atom, Hashable] = dict.fromkeys(members, _BUNDLE)
    numbers, outside, classes = dict[Hashable, int](), [], defaultdict[int, list[core.JaxprEqn]](list)
    for eqn in eqns:
        operands = [_OUTSIDE if isinstance(atom, core.Literal) else kinds.get(atom, _OUTSIDE) for atom in eqn.invars]
        if all(kind == _OUTSIDE for kind in operands):
            outside.append([eqn])
            continue
        avals: list[Any] = [atom.aval for atom in (*eqn.invars, *eqn.outvars)]
        key: Hashable = object()
        if _can_be_batched(eqn) and not any(aval.shape for aval in avals):
            key = (eqn.primitive, *exact_items(eqn.params), *operands, *(aval.dtype for aval in avals))
        classes[number := numbers.setdefault(key, len(numbers))].append(eqn)
        kinds.update((var, (number, i)) for i, var in enumerate(eqn.outvars))
    return [*outside, *classes.values()]


def _can_be_batched(eqn: core.JaxprEqn) -> bool:
    """A callback or a primitive of the user's may have no rule for it."""
    inner = [own for jaxpr in core.jaxprs_in_params(eqn.params) for own in jaxpr.eqns]
    known = eqn.primitive.name in _ENCLOSING or getattr(lax, f"{eqn.primitive.name}_p", None) is eqn.primitive
    return known and not eqn.effects and all(map(_can_be_batched, inner))


def _apply(eqn: core.JaxprEqn, *operands: Array | np.ndarray) -> list[Array]:
    inputs, outputs = ([core.Var(atom.aval) for atom in atoms] for atoms in (eqn.invars, eqn.outvars))
    info = core.DebugInfo("jaxneuro", "equation", None, None)
    alone = core.Jaxpr([], inputs, outputs, [eqn.replace(invars=[*inputs], outvars=outputs)], eqn.effects, info)
    return jax.core.eval_jaxpr(alone, [], *operands)


def _picked(array: Array, places: list[int]) -> Array:
    steps = set(np.diff(places).tolist()) or {1}
    if len(steps) == 1 and (step := steps.pop()) > 0:
        return array if len(places) == len(array) else lax.slice_in_dim(array, places[0], places[-1] + 1, step)
    return jnp.asarray(array).at[np.array(places, np.int32)].get(mode="promise_in_bounds", wrap_negative_indices=False)
