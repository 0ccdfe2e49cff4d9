"""Captures users' functions as programs.

jit caches on a function's identity. That recompiles for every fresh lambda and, worse, keeps the
old value of a global that the user has since changed. So each call traces the function anew, and
compiled code is looked up by what the function computes.
"""

import dataclasses
import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .._core import Half, PhaseFunction, PhaseSpace, Scalar, exact_products, warn
from .compile import make_room_to_compile
from .conventions import (
    at_time,
    composed,
    point_parameters,
    require_time_in_place,
    state_in_reach,
    taken_by,
    takes_time,
)
from .hoisting import hoisted, is_hoisting
from .known_values import as_if_eager, show
from .program import Program, TracedFunction, opened
from .real_arithmetic import in_real_arithmetic, on_parts
from .rerolling import rerolled
from .rewriting import rewritten, with_literals_lifted

# These thresholds count a program's equations.
_WORTH_REROLLING, _SLOW_TO_COMPILE, _SLOW_TO_TRACE = 128, 1500, 5000
_ORDINALS = ("first", "second", "third", "fourth")


def capture(
    name: str, function: PhaseFunction, dof: int | PhaseSpace, *, may_be_timed: bool = False
) -> TracedFunction:
    """Trace `function` at D = `dof` or in that space, and explain what is wrong if that fails."""
    space = PhaseSpace.of(dof)
    point, place = ", ".join(space.shapes), len(taken_by(function, [*space.shapes]))
    if not callable(function) or hasattr(function, "refusal"):
        got = getattr(function, "refusal", None) or show(function)
        raise TypeError(f"{name} must be a function of ({point}), but got {got}.")
    make_room_to_compile()
    label, timed = show(function), takes_time(function, place)
    _refuse_spins_among_modes(name, function, space)
    require_time_in_place(name, function, place, f"({point}) or ({point}, t)")
    if timed and not may_be_timed:
        raise TypeError(
            f"{name} must not depend on time here, but {label} takes t. To hold it at one time, "
            "pass lambda p, q: function(p, q, 0.0)."
        )
    leaves, static = eqx.partition(function, eqx.is_inexact_array)
    arrays, tree = jax.tree.flatten(leaves)

    def call(arrays: list[Array], t: Scalar | None, p: Half, q: Half) -> PyTree[Array]:
        whole = eqx.combine(jax.tree.unflatten(tree, arrays), static)
        held = whole if t is None else at_time(whole, t, place)
        return jax.tree.map(_inexact, held(*taken_by(function, space.arguments(p, q))))

    half, time = (jax.ShapeDtypeStruct(x, jnp.result_type(float)) for x in ((space.dof,), ()))
    try:
        inputs = arrays, time if timed else None, half, half
        with exact_products(), state_in_reach(space.spins):
            closed, outputs = jax.make_jaxpr(call, return_shape=True)(*inputs)
            _refuse_indices_out_of_range(function, space)
    except (
        jax.errors.TracerArrayConversionError,
        jax.errors.ConcretizationTypeError,
        jax.errors.TracerIntegerConversionError,
    ) as error:
        *others, last = [*space.shapes, *"t" * timed, *["the disorder's normals"] * is_hoisting()]
        raise TypeError(
            f"{name} must be a JAX function, but {label} needs the numerical value of "
            f"{', '.join(others)}{' or ' * bool(others)}{last}. "
            "Use jax.numpy in place of NumPy or math, and jnp.where in place of `if`."
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        if str(error).startswith(f"{name} must be a count"):
            raise
        lacks_argument = "required positional argument" in str(error)
        raise ValueError(
            f"{name} must accept {space.in_words}, but {label} raised "
            f"{type(error).__name__}: {error}"
            + f". A parameter for the time must be the {_ORDINALS[place]}, and be named t."
            * lacks_argument
        ) from error
    if any(isinstance(array, jax.Ref) for array in closed.consts):
        raise TypeError(
            f"{name} must be pure, but {label} closes over a mutable jax.Ref. Read it outside."
        )
    jaxpr, closure = opened(closed)
    program, closure = rewritten(with_literals_lifted, Program(jaxpr, outputs), closure)
    if (written := len(program.jaxpr.eqns)) > _WORTH_REROLLING:
        program, closure = rewritten(rerolled, program, closure)
    if is_hoisting() and not program.jaxpr.effects:
        (jaxpr, closure), arrays = hoisted(program.jaxpr, [*closure, *arrays]), []
        program = Program(jaxpr, outputs)
    if (real := rewritten(in_real_arithmetic, program, closure)[0]) is not program:
        program = Program(real.jaxpr, outputs, source=program)
    is_long = len(program.jaxpr.eqns) > _SLOW_TO_COMPILE
    if written > _SLOW_TO_TRACE or is_long:
        cost = "compile" if is_long else "read at each call"
        warn(
            f"{name} is written as {written:,} separate operations, which is slow to {cost}. "
            "Vectorise its Python loops: a sum of q[i] * q[(i + 1) % D] over i is "
            "q @ jnp.roll(q, -1), and one of g(q[i]) is jnp.sum(jax.vmap(g)(q)).",
            UserWarning,
        )
    # NumPy's arrays are copied, since the user may change one in place.
    closure = [each if isinstance(each, jax.Array) else np.array(each) for each in closure]
    return TracedFunction(closure, arrays, program, spins=len(space.spins))


def capture_composed(
    name: str, outer: Callable[[PyTree[Array]], PyTree[Array]], inner: PyTree[TracedFunction]
) -> TracedFunction:
    """Capture a function of the results of functions that are captured already."""
    first, *_ = jax.tree.leaves(inner, is_leaf=callable)
    whole = capture(name, composed(outer, inner), first.dof, may_be_timed=True)
    return dataclasses.replace(whole, spins=first.spins)


def lifted(function: PyTree, dof: int, is_timed: bool, spins: int = 0) -> TracedFunction:
    """Trace one of our own functions of (p, q, t), which is a pytree of all its numbers.

    It is built from functions that are captured already, so nothing is checked or rewritten.
    """
    leaves, tree = jax.tree.flatten(function)
    types = tuple(map(jax.typeof, leaves))
    program, closure = _lifted(tree, types, dof, is_timed, jnp.result_type(float))
    return TracedFunction([*closure, *leaves], [], program, spins=spins)


@functools.lru_cache(maxsize=64)
def _lifted(
    tree: jax.tree_util.PyTreeDef, types: tuple, dof: int, is_timed: bool, kind: np.dtype
) -> tuple[Program, list[ArrayLike]]:
    def call(leaves: list[Array], t: Scalar | None, p: Half, q: Half) -> PyTree[Array]:
        return tree.unflatten(leaves)(p, q, t)

    half, time = (jax.ShapeDtypeStruct(x, kind) for x in ((dof,), ()))
    with exact_products(), as_if_eager():
        trace = jax.make_jaxpr(on_parts(call), return_shape=True)
        closed, outputs = trace([*types], time if is_timed else None, half, half)
    jaxpr, closure = opened(closed)
    # JAX would keep the precision under which it first saw one of NumPy's arrays.
    own = [np.array(x, each.aval.dtype) for x, each in zip(closure, jaxpr.invars, strict=False)]  # type: ignore[attr-defined]
    return Program(jaxpr, outputs), [*own]


def capture_scalar(
    name: str, function: PhaseFunction, dof: int | PhaseSpace, *, may_be_timed: bool = False
) -> TracedFunction:
    """Capture a Hamiltonian or a constant of the motion, whose gradient will be taken."""
    captured = capture(name, function, dof, may_be_timed=may_be_timed)
    output = captured.outputs
    if not isinstance(output, jax.ShapeDtypeStruct) or output.size != 1 or output.dtype.kind != "f":
        got = jax.tree.map(lambda leaf: f"{leaf.dtype} of shape {leaf.shape}", output)
        raise ValueError(
            f"{name} must return one real scalar, but {show(function)} returned {got}."
        )
    if not output.shape:
        return captured
    return capture_composed(name, jnp.squeeze, captured)


def _inexact(leaf: ArrayLike) -> Array:
    array = jnp.asarray(leaf)
    return array.astype(jnp.result_type(complex if jnp.iscomplexobj(array) else float))


def _refuse_spins_among_modes(name: str, function: object, space: PhaseSpace) -> None:
    if not space.spins and point_parameters(function) in (["s"], ["p", "q", "s"]):
        raise ValueError(
            f"{name} must accept {space.in_words}, but {show(function)} takes s. Spins need a "
            "state from rd.spin_state or rd.product_state, and then have means, correlations, "
            "OTOCs and rd.ensemble. They have no overlaps, frames, thermal states or single orbits."
        )


def _refuse_indices_out_of_range(function: Callable[..., object], space: PhaseSpace) -> None:
    """JAX clamps q[2] to q[1] in silence when D = 2. NumPy arguments raise IndexError."""

    def call_on_numpy() -> None:
        try:
            with np.errstate(all="ignore"):
                point = taken_by(function, [np.ones(shape) for shape in space.shapes.values()])
                at_time(function, np.ones(()), len(point))(*point)
        except IndexError:
            raise
        except Exception:  # The function needs JAX arrays (.at, say), and has traced with them.
            return

    jax.make_jaxpr(call_on_numpy)()
