"""Pytrees whose numbers follow from some normals, and so differ from one trajectory to the next.

Such a tree is traced once. It becomes a template, with `Varied` in place of each leaf that reads
the normals, and a rule that gives those leaves. A chunk fills its template with `PerLane` leaves.
Neither kind is an array, so code that overlooks them fails, and cannot use one realisation for all.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._core import AnyArray, Normals
from .compile import on_host_if_short
from .dependence import On, Operation, bound, interpreted, operations, union
from .hoisting import hoisting, needed, reached
from .known_values import is_traced, on_device
from .program import Program, TracedFunction, opened, with_inputs
from .rewriting import with_literals_lifted

_Tree = TypeVar("_Tree")
_Result = TypeVar("_Result")
_Atom = core.Var | core.Literal
# The values of all a template's slots, each with the lanes first.
Realisations: TypeAlias = list[Array]
# An operand is spread out by an operation whose result is so many times larger.
_SPREAD = 4


class Varied(eqx.Module):
    """A leaf of a template."""

    slot: int = eqx.field(static=True)


class PerLane(eqx.Module):
    """A leaf that each lane has for itself. The lanes come first, as products of matrices want."""

    values: Array


def _is_special(node: object) -> bool:
    return isinstance(node, Varied | PerLane)


def is_varied(tree: PyTree) -> bool:
    return any(map(_is_special, jax.tree.leaves(tree, is_leaf=_is_special)))


def _with_each(change: Callable[[Any], Any], tree: _Tree) -> _Tree:
    return jax.tree.map(lambda x: change(x) if _is_special(x) else x, tree, is_leaf=_is_special)


def filled(template: _Tree, values: Sequence[AnyArray]) -> _Tree:
    """Put one realisation into a template."""
    return _with_each(lambda leaf: values[leaf.slot], template) if values else template


def filled_by_lane(template: _Tree, realisations: Realisations) -> _Tree:
    """Give each lane its own realisation."""
    if not realisations:
        return template
    return _with_each(lambda leaf: PerLane(jnp.asarray(realisations[leaf.slot])), template)


def of_lanes(tree: _Tree, lanes: AnyArray) -> _Tree:
    """Keep the realisations of these lanes."""
    return _with_each(lambda leaf: PerLane(leaf.values[lanes]), tree)


def numbers_per_lane(tree: PyTree) -> int:
    leaves = jax.tree.leaves(tree, is_leaf=_is_special)
    own = {id(x.values): x.values for x in leaves if isinstance(x, PerLane)}
    return sum(values.size // len(values) for values in own.values())


def row_of(leaf: AnyArray | Varied | PerLane, row: Any, take: Callable[..., Any]) -> Any:
    """Take one row of any kind of leaf. That of a template serves only to show its structure."""
    if isinstance(leaf, Varied):
        return leaf
    return PerLane(take(leaf.values, row, 1)) if isinstance(leaf, PerLane) else take(leaf, row, 0)


def with_own_numbers(
    function: Callable[..., _Result], tree: PyTree, in_axes: Sequence[Any], out_axes: Any
) -> Callable[..., _Result]:
    """Do as `jax.vmap` does, and give `function` each lane's realisation of `tree` first."""
    leaves, structure = jax.tree.flatten(tree, is_leaf=_is_special)
    own = {place: x.values for place, x in enumerate(leaves) if isinstance(x, PerLane)}

    def one(own: dict[int, Array], *others: PyTree) -> _Result:
        mine = [own.get(place, leaf) for place, leaf in enumerate(leaves)]
        return function(jax.tree.unflatten(structure, mine), *others)

    return lambda *others: jax.vmap(one, (0, *in_axes), out_axes)(own, *others)


def lane_by_lane(move: Callable[..., _Result], tree: PyTree, batch: _Result, *more: Any) -> _Result:
    """Return move(tree, batch, *more), for a move that knows nothing of realisations.

    It is given batches of one lane. The lanes are the last axis of all that is not a scalar.
    """
    if not is_varied(tree):
        return move(tree, batch, *more)

    def one(own: PyTree, *lane: PyTree) -> _Result:
        wide = jax.tree.map(lambda whole, x: x[..., None] if jnp.ndim(whole) else x, given, lane)
        return jax.tree.map(lambda x: x[..., 0] if jnp.ndim(x) else x, move(own, *wide))

    given = batch, *more
    axes = jax.tree.map(lambda leaf: -1 if jnp.ndim(leaf) else None, given)
    return with_own_numbers(one, tree, axes, axes[0])(*given)


class Rule(eqx.Module):
    """Gives the values of a template's slots."""

    # It takes the normals twice, as any captured function takes two arrays.
    function: TracedFunction

    @property
    def dims(self) -> int:
        return self.function.dof

    @property
    def size(self) -> int:
        """How many numbers a realisation holds."""
        return sum(leaf.size for leaf in self.function.outputs)

    def for_lanes(self, normals: Normals) -> Realisations:
        def one(own: Array) -> list[Array]:
            inputs = [*self.function.closure, own, own]
            return interpreted(self.function.program.jaxpr, inputs, _without_repeats)  # type: ignore[arg-type]

        return jax.vmap(one, 1)(normals)

    def at(self, normals: Float[AnyArray, " dims"]) -> list[Array]:
        return on_device(_evaluated(self.function, normals))


def _without_repeats(equation: core.JaxprEqn, operands: list[Array]) -> Sequence[Array]:
    """XLA would fuse the making of N positions into their N^2 distances, and do it N times."""
    size = max((getattr(each.aval, "size", 0) for each in equation.outvars), default=0)

    def kept(x: Array) -> Array:
        return lax.optimization_barrier(x) if is_traced(x) and 1 < x.size <= size // _SPREAD else x

    return bound(equation, [*map(kept, operands)])


@on_host_if_short
def _evaluated(function: TracedFunction, normals: AnyArray) -> list[Array]:
    return function(normals, normals)  # type: ignore[arg-type]


def as_template(make: Callable[[Array], _Tree], dims: int) -> tuple[Rule, _Tree]:
    """Trace a function of so many normals, and return the rule and the template of its result."""
    made: list[Any] = []

    def traced_leaves(normals: Array, _: Array) -> list[Array]:
        made.extend(jax.tree.flatten(make(normals)))
        return [*filter(is_traced, made[0])]

    normals = jax.ShapeDtypeStruct((dims,), jnp.result_type(float))
    with hoisting():
        jaxpr, closure = opened(jax.make_jaxpr(traced_leaves)(normals, normals))
    jaxpr, closure = with_literals_lifted(jaxpr, closure)
    numbers: dict[_Atom, Any] = dict(zip(jaxpr.invars, closure, strict=False))
    reads_normals, outputs = reached(jaxpr.eqns, jaxpr.invars[-2:]), dict.fromkeys(jaxpr.outvars)
    slots = [each for each in outputs if each in reads_normals]
    if fixed := [each for each in outputs if each not in reads_normals and each not in numbers]:
        values = Rule(_part(jaxpr, closure, fixed)).at(jnp.zeros(dims))
        numbers |= dict(zip(fixed, values, strict=True))
    numbers |= {each: Varied(slot) for slot, each in enumerate(slots)}
    found = map(numbers.get, jaxpr.outvars)
    template = made[1].unflatten(next(found) if is_traced(leaf) else leaf for leaf in made[0])
    return Rule(_part(jaxpr, closure, slots)), template


def _part(jaxpr: core.Jaxpr, closure: Sequence[ArrayLike], results: list[Any]) -> TracedFunction:
    """The function that gives only these results, and holds only the numbers that they need."""
    equations, variables = needed(jaxpr.eqns, results)
    own = {x: value for x, value in zip(jaxpr.invars, closure, strict=False) if x in variables}
    part = with_inputs(jaxpr, [*own, *jaxpr.invars[-2:]], outvars=results, eqns=equations)
    shapes = [jax.ShapeDtypeStruct(each.aval.shape, each.aval.dtype) for each in results]
    return TracedFunction([*own.values()], [], Program(part, shapes))


def on_normals(function: TracedFunction) -> list[Operation]:
    """The operations of a template's function that read the time and the normals, but no point."""
    if not function.is_timed:
        return []
    jaxpr, numbers = function.as_written.program.jaxpr, (*function.closure, *function.leaves)
    sources = [On.NORMALS if is_varied(each) else On.NOTHING for each in numbers]
    found = operations(jaxpr, [*sources, On.TIME, On.POINT, On.POINT])
    return [each for each in found if union(each.operands) == On.TIME | On.NORMALS]
