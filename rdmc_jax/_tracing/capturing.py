"""Captures users' functions as programs.

jit caches on a function's identity. That recompiles for every fresh lambda and, worse, keeps the
old value of a global that the user has since changed. So each call traces the function anew, and
compiled code is looked up by what the function computes.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .._core import Half, PhaseFunction, Scalar, exact_products, warn
from .compile import make_room_to_compile
from .conventions import at_time, composed, hbar_in_reach, require_time_in_place, takes_time
from .known_values import show
from .program import Program, TracedFunction, opened
from .real_arithmetic import in_real_arithmetic
from .rerolling import rerolled
from .rewriting import rewritten, with_literals_lifted

# These thresholds count a program's equations.
_WORTH_REROLLING, _SLOW_TO_COMPILE, _SLOW_TO_TRACE = 128, 1500, 5000


def capture(
    name: str, function: PhaseFunction, dof: int, *, may_be_timed: bool = False
) -> TracedFunction:
    """Trace `function` at D = `dof`, and explain what is wrong if that fails."""
    if not callable(function):
        got = getattr(function, "refusal", None) or show(function)
        raise TypeError(f"{name} must be a function of (p, q), but got {got}.")
    make_room_to_compile()
    label, timed = show(function), takes_time(function)
    require_time_in_place(name, function, 2, "(p, q) or (p, q, t)")
    if timed and not may_be_timed:
        raise TypeError(
            f"{name} must not depend on time here, but {label} takes t. To hold it at one time, "
            "pass lambda p, q: function(p, q, 0.0)."
        )
    leaves, static = eqx.partition(function, eqx.is_inexact_array)
    arrays, tree = jax.tree.flatten(leaves)

    def call(arrays: list[Array], t: Scalar | None, p: Half, q: Half) -> PyTree[Array]:
        whole = eqx.combine(jax.tree.unflatten(tree, arrays), static)
        return jax.tree.map(_inexact, (whole if t is None else at_time(whole, t))(p, q))

    half, time = (jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in ((dof,), ()))
    try:
        inputs = arrays, time if timed else None, half, half
        with exact_products(), hbar_in_reach():
            closed, outputs = jax.make_jaxpr(call, return_shape=True)(*inputs)
            _refuse_indices_out_of_range(function, dof)
    except (
        jax.errors.TracerArrayConversionError,
        jax.errors.ConcretizationTypeError,
        jax.errors.TracerIntegerConversionError,
    ) as error:
        raise TypeError(
            f"{name} must be a JAX function, but {label} needs the numerical value of "
            f"{'p, q or t' if timed else 'p or q'}. "
            "Use jax.numpy in place of NumPy or math, and jnp.where in place of `if`."
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        lacks_argument = "required positional argument" in str(error)
        raise ValueError(
            f"{name} must accept two arrays (p, q) of length D = {dof}, but {label} raised "
            f"{type(error).__name__}: {error}"
            + ". A parameter for the time must be the third, and be named t."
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
    return TracedFunction(closure, arrays, program)


def capture_scalar(
    name: str, function: PhaseFunction, dof: int, *, may_be_timed: bool = False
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
    return capture(name, composed(jnp.squeeze, captured), dof, may_be_timed=True)


def _inexact(leaf: ArrayLike) -> Array:
    array = jnp.asarray(leaf)
    return array.astype(jnp.result_type(complex if jnp.iscomplexobj(array) else float))


def _refuse_indices_out_of_range(function: Callable[..., object], dof: int) -> None:
    """JAX clamps q[2] to q[1] in silence when D = 2. NumPy arguments raise IndexError."""

    def call_on_numpy() -> None:
        try:
            with np.errstate(all="ignore"):
                at_time(function, np.ones(()))(np.ones(dof), np.ones(dof))
        except IndexError:
            raise
        except Exception:  # The function needs JAX arrays (.at, say), and has traced with them.
            return

    jax.make_jaxpr(call_on_numpy)()
