"""Users' functions, captured as programs.

jit caches on a function's identity. That recompiles for every fresh lambda and, worse, keeps the
old value of a global that the user has since changed. So each call traces the function anew, and
compiled code is looked up by what the function computes.
"""

import functools
import inspect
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
    """A function of (p, q). Its numbers and the arrays that it closes over are leaves.

    One that depends on time takes t as its last leaf, which `at` supplies.
    """

    closure: list[ArrayLike]
    leaves: list[Array]
    program: Program = eqx.field(static=True)

    @property
    def dof(self) -> int:
        return self.program.jaxpr.invars[-1].aval.shape[0]  # type: ignore[attr-defined]

    @property
    def outputs(self) -> PyTree[jax.ShapeDtypeStruct]:
        return self.program.outputs

    @property
    def is_timed(self) -> bool:
        return len(self.leaves) + 2 < len(self.program.jaxpr.invars)

    def at(self, t: ArrayLike) -> "TracedFunction":
        if not self.is_timed:
            return self
        return TracedFunction(self.closure, [*self.leaves, jnp.asarray(t, float)], self.program)

    def __call__(self, p: Half, q: Half) -> PyTree[Array]:
        outputs = jax.core.eval_jaxpr(self.program.jaxpr, self.closure, *self.leaves, p, q)
        return jax.tree.unflatten(self.program.tree, outputs)


def takes_time(function: object) -> bool:
    """Whether its third parameter is named t, and is required."""
    if isinstance(function, TracedFunction):
        return function.is_timed
    return parameter_t(function, 2) is not None


def parameter_t(function: object, place: int) -> inspect.Parameter | None:
    """The required parameter named t, if it is at this place or can only be given by name."""
    try:
        parameters = inspect.signature(function).parameters  # type: ignore[arg-type]
    except (TypeError, ValueError):  # Some that are built in have no signature.
        return None
    t = parameters.get("t")
    if t is None or t.default is not t.empty:
        return None
    return t if t.kind is t.KEYWORD_ONLY or list(parameters).index("t") == place else None


def at_time(function: PhaseFunction, t: ArrayLike) -> PhaseFunction:
    """As a function of (p, q) alone, whether or not it depends on time."""
    if isinstance(function, TracedFunction):
        return function.at(t)
    if (parameter := parameter_t(function, 2)) is None:
        return function
    if parameter.kind is parameter.KEYWORD_ONLY:
        return functools.partial(function, t=t)
    return lambda p, q: function(p, q, t)


class _Composed(eqx.Module):
    outer: Callable[[PyTree[Array]], PyTree[Array]]
    inner: PyTree[PhaseFunction]

    def __call__(self, p: Half, q: Half) -> PyTree[Array]:
        return self.read(p, q, 0.0)

    def read(self, p: Half, q: Half, t: ArrayLike) -> PyTree[Array]:
        return self.outer(jax.tree.map(lambda f: at_time(f, t)(p, q), self.inner, is_leaf=callable))


class _ComposedInTime(_Composed):
    def __call__(self, p: Half, q: Half, t: ArrayLike) -> PyTree[Array]:  # type: ignore[override]
        return self.read(p, q, t)


def composed(
    outer: Callable[[PyTree[Array]], PyTree[Array]], inner: PyTree[PhaseFunction]
) -> PhaseFunction:
    """`outer` of what a function, or a pytree of them, returns. It takes t if any of them does."""
    timed = any(map(takes_time, jax.tree.leaves(inner, is_leaf=callable)))
    return (_ComposedInTime if timed else _Composed)(outer, inner)


def capture(
    name: str, function: PhaseFunction, dof: int, *, may_be_timed: bool = False
) -> TracedFunction:
    """Trace `function` at D = `dof`, and explain what is wrong if that fails."""
    if not callable(function):
        got = getattr(function, "refusal", None) or show(function)
        raise TypeError(f"{name} must be a function of (p, q), but got {got}.")
    make_room_to_compile()
    label, timed = show(function), takes_time(function)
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
