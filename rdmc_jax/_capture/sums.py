"""Tells the functions of sums over many spins, such as the square of a collective spin."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array, Bool, Float, PyTree

from .._core import AnyArray
from .compile import compiled
from .dependence import bound
from .entries import without_choices
from .program import TracedFunction
from .structure import is_inexact, is_linear_in

# For each operation in turn, whether it is a nonlinear one that reads spins only through sums.
OfSums = tuple[bool, ...]
# It is the number of a value, or else a constant.
_Operand = int | np.ndarray


class _Flat(NamedTuple):
    """A program whose calls are written out. Its values are numbered, from its inputs on."""

    steps: list[tuple[core.JaxprEqn, list[_Operand]]]
    results: list[_Operand]

    @classmethod
    def of(cls, jaxpr: core.Jaxpr) -> "_Flat":
        steps, numbers = list[tuple[core.JaxprEqn, list[_Operand]]](), itertools.count()

        def walk(jaxpr: core.Jaxpr, inputs: Sequence[_Operand]) -> list[_Operand]:
            names = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

            def read(atom: core.Var | core.Literal) -> _Operand:
                if isinstance(atom, core.Literal):
                    return np.asarray(atom.val, getattr(atom.aval, "dtype", None))
                return names[atom]

            for equation in jaxpr.eqns:
                operands = list(map(read, equation.invars))
                if equation.primitive.name == "jit":
                    inner = equation.params["jaxpr"]
                    results = walk(inner.jaxpr, [*map(np.asarray, inner.consts), *operands])
                else:
                    steps.append((equation, operands))
                    results = [next(numbers) for _ in equation.outvars]
                names.update(zip(equation.outvars, results, strict=True))
            return list(map(read, jaxpr.outvars))

        return cls(steps, walk(jaxpr, [next(numbers) for _ in jaxpr.invars]))


def _read(values: list[Array], operands: list[_Operand]) -> list[Array]:
    return [values[x] if isinstance(x, int) else cast(Array, x) for x in operands]


def functions_of_sums(held: TracedFunction, halves: Bool[np.ndarray, "splits 2 n"]) -> OfSums:
    """Find them, given known numbers. Any two spins must be parted by one of the splits."""
    flat, count = _Flat.of(held.program.jaxpr), len(held.program.jaxpr.invars)
    with jax.ensure_compile_time_eval():
        reads, is_sum = np.asarray(_spins_read(held, np.where(halves, np.nan, 1.0))).T
    is_linear = [number >= count - 2 for number in range(count)]
    varies, of_sums, found = list(is_linear), [False] * count, []
    for equation, operands in flat.steps:
        own = [each for each in operands if isinstance(each, int) and varies[each]]
        of_spins = [each for each in own if reads[each] or not (is_linear[each] or of_sums[each])]
        linear = is_linear_in(equation, [isinstance(x, int) and varies[x] for x in operands])
        through_sums = bool(own) and all(of_sums[each] for each in of_spins)
        found.append(through_sums and bool(of_spins) and not linear)
        for _ in equation.outvars:
            is_linear.append(linear and all(is_linear[each] for each in own))
            of_sums.append(through_sums or bool(is_linear[-1] and is_sum[len(varies)]))
            varies.append(bool(own))
    return tuple(found)


@compiled()
def _spins_read(held: TracedFunction, points: Float[AnyArray, "splits 2 n"]) -> Array:
    """For each value, whether it reads a spin, and whether each entry that does reads several."""

    def lost(x: Array) -> Iterator[Array]:
        values = [*held.closure, *held.leaves, *jnp.split(x, 2)]
        for equation, operands in _Flat.of(held.program.jaxpr).steps:
            values += without_choices(equation, _read(values, operands))  # type: ignore[arg-type]
        for value in values:
            is_number = jnp.issubdtype(jax.typeof(value).dtype, jnp.inexact)
            yield jnp.isnan(value).ravel() if is_number else jnp.zeros(0, bool)

    def judged(is_lost: Array) -> Array:
        reads, several = is_lost.any((0, 1)), is_lost.all(1).any(0)
        return jnp.stack([reads.any(), reads.any() & (several == reads).all()])

    return jnp.stack(list(map(judged, jax.vmap(jax.vmap(lambda x: list(lost(x))))(points))))


def linear_in_sums(
    held: TracedFunction, of_sums: OfSums, base: Iterable[Array], moved: Iterable[Array]
) -> PyTree[Array]:
    """The value at `moved`, with each function of sums taken to first order about `base`."""
    if not any(of_sums):
        return held(*moved)
    flat, numbers = _Flat.of(held.program.jaxpr), [*held.closure, *held.leaves]
    here, there = [*numbers, *base], [*numbers, *moved]
    for (equation, operands), is_kept in zip(flat.steps, of_sums, strict=True):
        before, after = _read(here, operands), _read(there, operands)  # type: ignore[arg-type]
        here += (results := bound(equation, before))
        if all(a is b for a, b in zip(before, after, strict=True)):
            there += results
        else:
            there += _to_first_order(equation, before, after) if is_kept else bound(equation, after)
    return jax.tree.unflatten(held.program.tree, _read(there, flat.results))  # type: ignore[arg-type]


def _to_first_order(
    equation: core.JaxprEqn, before: list[Array], after: list[Array]
) -> list[Array]:
    places = [
        i
        for i, atom in enumerate(equation.invars)
        if is_inexact(atom) and before[i] is not after[i]
    ]

    def apply(*own: Array) -> Sequence[Array]:
        changed = dict(zip(places, own, strict=True))
        return bound(equation, [changed.get(i, each) for i, each in enumerate(before)])

    both = jax.jvp(apply, [before[i] for i in places], [after[i] - before[i] for i in places])
    return [
        value + change if is_inexact(atom) else value
        for value, change, atom in zip(*both, equation.outvars, strict=True)
    ]
