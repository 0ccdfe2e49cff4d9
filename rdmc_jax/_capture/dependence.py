"""Follows values through a program, and into its calls, loops and branches.

`operations` tells what each operation depends on without running anything. `gathered` runs the
program, and collects values from anywhere inside it.
"""

import enum
import functools
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jaxtyping import Array, PyTree

_CUSTOM_CALLS = ("custom_jvp_call", "custom_vjp_call")
# The parameter that holds the body, for each primitive that passes all its operands to one.
_BODIES = dict.fromkeys(("jit", "remat2", "scan"), "jaxpr")
_BODIES |= dict.fromkeys(("closed_call", *_CUSTOM_CALLS), "call_jaxpr")

_Body = core.Jaxpr | core.ClosedJaxpr
_Apply = Callable[[core.JaxprEqn, list[Array]], Sequence[Array]]


class On(enum.Flag):
    """The inputs that a value depends on."""

    NOTHING = 0
    TIME = enum.auto()
    POINT = enum.auto()
    NORMALS = enum.auto()  # Those of disorder.


class Operation(NamedTuple):
    equation: core.JaxprEqn
    operands: list[On]


# From an operation's name, its operands and what they depend on, to the arrays to keep. One that
# only labels a value goes by that label. A branch and a body's results have one more source at the
# end, which is that of all their inputs.
Selector = Callable[[str, list[Array], list[On]], Iterable[Array]]


def sources_of(jaxpr: core.Jaxpr, is_timed: bool) -> list[On]:
    """What each of a captured function's inputs depends on."""
    own = [On.TIME] * is_timed + [On.POINT] * 2
    return [On.NOTHING] * (len(jaxpr.invars) - len(own)) + own


def union(sources: Iterable[On]) -> On:
    return functools.reduce(operator.or_, sources, On.NOTHING)


def operations(body: _Body, sources: Sequence[On]) -> Iterator[Operation]:
    """Yield the operations that have no body. A `while_loop` counts as one operation."""
    read = dependences(body, sources)
    for equation in _open(body).eqns:
        operands = list(map(read, equation.invars))
        if not (bodies := _bodies(equation, operands)):
            yield Operation(equation, operands)
        for inner, inputs in bodies:
            yield from operations(inner, inputs)


def _open(body: _Body) -> core.Jaxpr:
    return getattr(body, "jaxpr", body)  # type: ignore[return-value]


def dependences(body: _Body, sources: Sequence[On]) -> Callable[[core.Var | core.Literal], On]:
    """Return a function that tells what any value in the body depends on."""
    found = dict(zip(_open(body).invars, sources, strict=True))

    def read(atom: core.Var | core.Literal) -> On:
        return found.get(atom, On.NOTHING) if isinstance(atom, core.Var) else On.NOTHING

    for equation in _open(body).eqns:
        operands = list(map(read, equation.invars))
        results = [union(operands)] * len(equation.outvars)
        if bodies := _bodies(equation, operands):
            choice = operands[0] if equation.primitive.name == "cond" else On.NOTHING
            each = zip(*(_results(*both) for both in bodies), strict=True)
            results = [choice | union(branches) for branches in each]
        found.update(zip(equation.outvars, results, strict=True))
    return read


def _results(body: _Body, sources: Sequence[On]) -> list[On]:
    return list(map(dependences(body, sources), _open(body).outvars))


def _bodies(equation: core.JaxprEqn, operands: list[On]) -> list[tuple[_Body, list[On]]]:
    """Return each body with what its inputs depend on, at any trip."""
    name = equation.primitive.name
    if name == "cond":
        return [(branch, operands[1:]) for branch in equation.params["branches"]]
    if name not in _BODIES:
        return []
    body, inputs = equation.params[_BODIES[name]], list(operands)
    if name == "scan":
        carried, before = carried_by(equation), None
        while inputs != before:
            before = list(inputs)
            inputs[carried] = map(operator.or_, inputs[carried], _results(body, before))
    return [(body, inputs)]


def carried_by(scan: core.JaxprEqn) -> slice:
    """The operands that a scan carries. Shapes tell them, since its parameters vary by version."""

    def unstacked(outer: Sequence[core.Var | core.Literal], inner: Sequence) -> int:
        return sum(a.aval.shape == b.aval.shape for a, b in zip(outer, inner, strict=True))  # type: ignore[attr-defined]

    body = _open(scan.params["jaxpr"])
    end = unstacked(scan.invars, body.invars)
    return slice(end - unstacked(scan.outvars, body.outvars), end)


def bound(equation: core.JaxprEqn, operands: Sequence[Array]) -> Sequence[Array]:
    """The results of one equation."""
    primitive = equation.primitive
    results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


def interpreted(body: _Body, inputs: Sequence[Array], apply: _Apply) -> list[Array]:
    """The body's results, with `apply` in place of `bound`."""
    jaxpr, constants = _open(body), getattr(body, "consts", ())
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(atom: core.Var | core.Literal) -> Array:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    for equation in jaxpr.eqns:
        results = apply(equation, list(map(read, equation.invars)))
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def gathered(
    body: _Body, inputs: Sequence[Array], sources: Sequence[On], select: Selector
) -> list[Array]:
    """Collect what `select` keeps. A loop's values are stacked, and an untaken branch's are 0."""
    return _gathered(body, inputs, sources, select)[1]


def _gathered(
    body: _Body, inputs: Sequence[Array], sources: Sequence[On], select: Selector
) -> tuple[list[Array], list[Array]]:
    read, kept = dependences(body, sources), list[Array]()

    def apply(equation: core.JaxprEqn, operands: list[Array]) -> Sequence[Array]:
        name, origins = equation.primitive.name, list(map(read, equation.invars))
        bodies = _bodies(equation, origins)
        # A custom derivative is kept whole, unless it hides a drive among the coordinates.
        if not bodies or (name in _CUSTOM_CALLS and union(origins) != On.TIME | On.POINT):
            label = equation.params["name"] if name == "name" else name
            kept.extend(select(label, operands, origins))
            return bound(equation, operands)
        runs = [
            functools.partial(_gathered, inner, sources=own, select=select) for inner, own in bodies
        ]
        if name == "scan":
            results, inside = _over_trips(equation, runs[0], operands)
        elif name == "cond":
            kept.extend(select(name, operands[:1], [origins[0], union(origins)]))
            results, inside = _over_branches(runs, operands[0], operands[1:])
        else:
            results, inside = runs[0](operands)
        kept.extend(inside)
        return results

    results = interpreted(body, inputs, apply)
    kept.extend(select("results", results, [*map(read, _open(body).outvars), union(sources)]))
    return results, list({id(array): array for array in kept}.values())


_Run = Callable[[Sequence[Array]], tuple[list[Array], list[Array]]]


def _over_trips(
    scan: core.JaxprEqn, run: _Run, operands: list[Array]
) -> tuple[list[Array], list[Array]]:
    carried = carried_by(scan)

    def trip(carry: list[Array], rows: list[Array]) -> tuple[list[Array], PyTree[Array]]:
        results, kept = run([*operands[: carried.start], *carry, *rows])
        return results[: len(carry)], (results[len(carry) :], kept)

    carry, (stacked, kept) = lax.scan(
        trip,
        operands[carried],
        operands[carried.stop :],
        scan.params["length"],
        scan.params["reverse"],
    )
    return [*carry, *stacked], kept


def _over_branches(
    runs: Sequence[_Run], index: Array, operands: list[Array]
) -> tuple[list[Array], list[Array]]:
    each = [run(operands) for run in runs]
    results = [lax.select_n(index, *cases) for cases in zip(*(r for r, _ in each), strict=True)]
    kept = [
        jnp.where(index == number, array, jnp.zeros_like(array))
        for number, (_, arrays) in enumerate(each)
        for array in arrays
    ]
    return results, kept
