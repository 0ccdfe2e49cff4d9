"""Users' functions, captured as programs.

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

from .._core import Half, PhaseFunction, Scalar, warn
from .known_values import show
from .literals import with_literals_lifted
from .mappings import make_room_to_compile
from .program import Program
from .rerolling import rerolled

# In equations.
_WORTH_REROLLING, _SLOW_TO_COMPILE, _SLOW_TO_TRACE = 128, 1500, 5000


class TracedFunction(eqx.Module):
    """A function of (p, q). Its numbers and the arrays that it closes over are leaves."""

    closure: list[ArrayLike]
    leaves: list[Array]
    program: Program = eqx.field(static=True)

    @property
    def dof(self) -> int:
        return self.program.jaxpr.invars[-1].aval.shape[0]  # type: ignore[attr-defined]

    @property
    def outputs(self) -> PyTree[jax.ShapeDtypeStruct]:
        return self.program.outputs

    def __call__(self, p: Half, q: Half) -> PyTree[Array]:
        outputs = jax.core.eval_jaxpr(self.program.jaxpr, self.closure, *self.leaves, p, q)
        return jax.tree.unflatten(self.program.tree, outputs)


def capture(name: str, function: PhaseFunction, dof: int) -> TracedFunction:
    """Trace `function` at D = `dof`, and explain what is wrong if that fails."""
    if not callable(function):
        raise TypeError(f"{name} must be a function of (p, q), but got {show(function)}.")
    make_room_to_compile()
    label = show(function)
    leaves, static = eqx.partition(function, eqx.is_inexact_array)
    arrays, tree = jax.tree.flatten(leaves)

    def call(arrays: list[Array], p: Half, q: Half) -> PyTree[Array]:
        result = eqx.combine(jax.tree.unflatten(tree, arrays), static)(p, q)
        return jax.tree.map(_inexact, result)

    half = jax.ShapeDtypeStruct((dof,), jnp.result_type(float))
    try:
        closed, outputs = jax.make_jaxpr(call, return_shape=True)(arrays, half, half)
        _refuse_indices_out_of_range(function, dof)
    except (
        jax.errors.TracerArrayConversionError,
        jax.errors.ConcretizationTypeError,
        jax.errors.TracerIntegerConversionError,
    ) as error:
        raise TypeError(
            f"{name} must be a JAX function, but {label} needs the numerical value of p or q. "
            "Use jax.numpy in place of NumPy or math, and jnp.where in place of `if`."
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        raise ValueError(
            f"{name} must accept two arrays (p, q) of length D = {dof}, but {label} raised "
            f"{type(error).__name__}: {error}"
        ) from error
    if any(isinstance(array, jax.Ref) for array in closed.consts):
        raise TypeError(
            f"{name} must be pure, but {label} closes over a mutable jax.Ref. Read it outside."
        )
    jaxpr, closure = with_literals_lifted(closed)
    written = len(jaxpr.eqns)
    if written > _WORTH_REROLLING and (shorter := rerolled(jaxpr, closure)) is not None:
        jaxpr, closure = with_literals_lifted(shorter)
    if written > _SLOW_TO_TRACE or len(jaxpr.eqns) > _SLOW_TO_COMPILE:
        cost = "compile" if len(jaxpr.eqns) > _SLOW_TO_COMPILE else "read at each call"
        warn(
            f"{name} is written as {written:,} separate operations, which is slow to {cost}. "
            "Vectorise its Python loops: a sum of q[i] * q[(i + 1) % D] over i is "
            "q @ jnp.roll(q, -1), and one of g(q[i]) is jnp.sum(jax.vmap(g)(q)).",
            UserWarning,
        )
    # Copied, since the user may change an array of NumPy's in place.
    closure = [each if isinstance(each, jax.Array) else np.array(each) for each in closure]
    return TracedFunction(closure, arrays, Program(jaxpr, outputs))


def capture_scalar(name: str, function: PhaseFunction, dof: int) -> TracedFunction:
    """Capture a Hamiltonian or a constant of the motion, whose gradient will be taken."""
    captured = capture(name, function, dof)
    output = captured.outputs
    if not isinstance(output, jax.ShapeDtypeStruct) or output.size != 1 or output.dtype.kind != "f":
        got = jax.tree.map(lambda leaf: f"{leaf.dtype} of shape {leaf.shape}", output)
        raise ValueError(
            f"{name} must return one real scalar, but {show(function)} returned {got}."
        )
    return capture(name, eqx.Partial(_squeezed, captured), dof) if output.shape else captured


def _squeezed(function: TracedFunction, p: Half, q: Half) -> Scalar:
    return function(p, q).reshape(())


def _inexact(leaf: ArrayLike) -> Array:
    array = jnp.asarray(leaf)
    return array.astype(jnp.result_type(complex if jnp.iscomplexobj(array) else float))


def _refuse_indices_out_of_range(function: Callable[..., object], dof: int) -> None:
    """JAX clamps q[2] to q[1] in silence when D = 2. NumPy arguments raise IndexError."""

    def call_on_numpy() -> None:
        try:
            with np.errstate(all="ignore"):
                function(np.ones(dof), np.ones(dof))
        except IndexError:
            raise
        except Exception:  # The function needs JAX arrays (.at, say), and has traced with them.
            return

    jax.make_jaxpr(call_on_numpy)()
