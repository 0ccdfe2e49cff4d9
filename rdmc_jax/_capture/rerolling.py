"""Turns a sum that was written as a Python loop back into operations on arrays.

Such a loop leaves a copy of its body for each trip, and XLA compiles them all. So the terms of each
sum are sorted by their form, and those of one form are evaluated together, under vmap. They may
differ only in their numbers, and in which entries of an array they read.
"""

import collections
import functools
import math
from collections.abc import Hashable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array, ArrayLike

from .dependence import bound
from .known_values import is_traced
from .program import opened
from .rewriting import with_literals_lifted

_Atom = core.Var | core.Literal
_SIGNS = {"add": (1, 1), "sub": (1, -1)}
# An array up to this size, such as one particle's position, may be part of a term.
_SMALL = 4


def rerolled(
    jaxpr: core.Jaxpr, closure: list[ArrayLike]
) -> tuple[core.Jaxpr, list[ArrayLike]] | None:
    """Return the same function to rounding, if that takes under half the equations. Else None."""

    def evaluate(*inputs: Array) -> list[ArrayLike]:
        values = dict(zip(jaxpr.invars, [*closure, *inputs], strict=True))
        return list(map(_Roller(jaxpr, values).single, jaxpr.outvars))

    shorter = jax.make_jaxpr(evaluate)(*(each.aval for each in jaxpr.invars[len(closure) :]))
    return (
        with_literals_lifted(*opened(shorter)) if 2 * len(shorter.eqns) < len(jaxpr.eqns) else None
    )


class _Roller:
    def __init__(self, jaxpr: core.Jaxpr, values: dict[core.Var, ArrayLike]) -> None:
        self.values = values
        self.makers = {result: each for each in jaxpr.eqns for result in each.outvars}
        read = (atom for each in jaxpr.eqns for atom in each.invars if isinstance(atom, core.Var))
        self.uses = collections.Counter(read)
        self.stacks: dict[tuple[_Atom, ...], ArrayLike] = {}
        # Variables of one form share a number.
        self.forms: dict[core.Var, int] = {}
        numbers: dict[object, int] = {}
        for variable in [*values, *self.makers]:
            self.forms[variable] = numbers.setdefault(self._describe(variable), len(numbers))

    def _describe(self, variable: core.Var) -> object:
        maker = self.makers.get(variable)
        if maker is None:
            # A constant that was stacked with a tracer would be differentiated too.
            return (
                variable if _shape(variable) else (variable.aval, is_traced(self.values[variable]))
            )
        if _picks_entries(maker):
            return maker.invars[0], variable.aval
        operands = tuple(map(self._form, maker.invars))
        place = maker.outvars.index(variable)
        return maker.primitive, tuple(maker.params.items()), operands, place

    def _form(self, atom: _Atom) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return self.forms[atom]

    def single(self, atom: _Atom) -> ArrayLike:
        if isinstance(atom, core.Literal):
            return atom.val
        if atom not in self.values:
            maker = self.makers[atom]
            if self._is_sum(atom):
                self.values[atom] = self._sum(atom)
            elif len(maker.invars) > _SMALL and self._joins_alike(maker):
                self.values[atom] = jnp.reshape(self.stacked(maker.invars), _shape(atom))
            else:
                results = bound(maker, list(map(self.single, maker.invars)))  # type: ignore[arg-type]
                self.values.update(zip(maker.outvars, results, strict=True))
        return self.values[atom]

    def stacked(self, atoms: Sequence[_Atom]) -> ArrayLike:
        """The values of variables of one form, along a new first axis."""
        if _all_one(atoms):
            return jnp.broadcast_to(self.single(atoms[0]), (len(atoms), *_shape(atoms[0])))
        if (group := tuple(atoms)) not in self.stacks:
            self.stacks[group] = self._together(group)  # type: ignore[arg-type]
        return self.stacks[group]

    def _together(self, group: tuple[core.Var, ...]) -> ArrayLike:
        if group[0] not in self.makers:
            numbers = [self.values[variable] for variable in group]
            return jnp.stack(numbers) if is_traced(numbers) else np.stack(numbers)
        makers = [self.makers[variable] for variable in group]
        if _picks_entries(first := makers[0]):
            return _entries(jnp.asarray(self.single(first.invars[0])), makers)
        columns = list(zip(*(maker.invars for maker in makers), strict=True))
        axes = tuple(None if _all_one(column) else 0 for column in columns)
        operands = [self.single(c[0]) if _all_one(c) else self.stacked(c) for c in columns]
        together = jax.vmap(lambda *each: bound(first, each), axes, axis_size=len(group))
        # A custom derivative under vmap does not take NumPy's arrays.
        return together(*map(jnp.asarray, operands))[first.outvars.index(group[0])]

    def _joins_alike(self, maker: core.JaxprEqn) -> bool:
        """Whether an equation joins terms of one form, as jnp.array([f(i) for i in ...]) does."""
        axis = maker.params.get("dimension", maker.params.get("axis"))
        joins = maker.primitive.name in ("concatenate", "stack") and axis == 0
        return joins and len(set(map(self._form, maker.invars))) == 1

    def _is_sum(self, atom: _Atom) -> bool:
        maker = self.makers.get(atom) if isinstance(atom, core.Var) else None
        return maker is not None and maker.primitive.name in _SIGNS and not _shape(atom)

    def _terms(self, total: core.Var) -> Iterator[tuple[int, _Atom]]:
        """Yield the terms and their signs. A partial sum that is used elsewhere is one term."""
        pending: list[tuple[int, _Atom]] = [(1, total)]
        while pending:
            sign, atom = pending.pop()
            if atom is total or (self._is_sum(atom) and self.uses[atom] == 1):  # type: ignore[index]
                maker = self.makers[atom]  # type: ignore[index]
                signs = (sign * each for each in _SIGNS[maker.primitive.name])
                pending += reversed(list(zip(signs, maker.invars, strict=True)))
            else:
                yield sign, atom

    def _sum(self, total: core.Var) -> ArrayLike:
        groups = collections.defaultdict(list)
        for sign, term in self._terms(total):
            groups[sign, self._form(term)].append(term)
        dtype, parts = total.aval.dtype, []  # type: ignore[attr-defined]
        for (sign, _), terms in groups.items():
            few = len(terms) <= _SMALL
            sums = map(self.single, terms) if few else [jnp.sum(self.stacked(terms), dtype=dtype)]
            parts += [part if sign > 0 else jnp.negative(part) for part in sums]
        return functools.reduce(jax.lax.add, parts)


def _shape(atom: _Atom) -> tuple[int, ...]:
    return getattr(atom.aval, "shape", ())


def _all_one(atoms: Sequence[_Atom]) -> bool:
    """Whether atoms of one form are all the same. Literals of one form always are."""
    return isinstance(atoms[0], core.Literal) or all(atom is atoms[0] for atom in atoms)


def _picks_entries(equation: core.JaxprEqn) -> bool:
    return equation.primitive.name == "slice" and math.prod(_shape(equation.invars[0])) > _SMALL


def _entries(array: Array, slices: Sequence[core.JaxprEqn]) -> Array:
    numbered = np.arange(array.size).reshape(array.shape)

    def cut(start_indices: tuple, limit_indices: tuple, strides: tuple | None) -> np.ndarray:
        steps = strides or [1] * array.ndim
        return numbered[tuple(map(slice, start_indices, limit_indices, steps))]

    places, flat = np.stack([cut(**each.params) for each in slices]), array.ravel()
    first, count = int(places.flat[0]), places.size
    # Slices run faster than a gather, and their derivatives far faster.
    if count <= flat.size and (places.ravel() == (first + np.arange(count)) % flat.size).all():
        run = flat if first + count <= flat.size else jnp.concatenate([flat, flat])
        return run[first : first + count].reshape(places.shape)
    return flat.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)
