"""Users' functions, captured as programs.

jit caches on a function's identity. That recompiles for every fresh lambda and, worse, keeps the
old value of a global that the user has since changed. So each call traces the function anew, and
compiled code is looked up by what the function computes.
"""

import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array, ArrayLike, PyTree

from .._core import Half, PhaseFunction
from .known_values import show


class Program:
    """A jaxpr that compares by its content."""

    def __init__(self, jaxpr: core.Jaxpr, outputs: PyTree[jax.ShapeDtypeStruct]) -> None:
        self.jaxpr, self.outputs = jaxpr, outputs
        self.tree = jax.tree.structure(outputs)
        self.digest = hashlib.sha256("\n".join(_describe_equations(jaxpr)).encode()).digest()

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and (self.digest, self.tree) == (other.digest, other.tree)


class TracedFunction(eqx.Module):
    """A function of (p, q). The arrays that it closes over are leaves, so grad reaches them."""

    closure: list[Array]
    leaves: list[Array]
    program: Program = eqx.field(static=True)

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
    closure = [jnp.asarray(array) for array in closed.consts]
    return TracedFunction(closure, arrays, Program(closed.jaxpr, outputs))


def capture_scalar(name: str, function: PhaseFunction, dof: int) -> TracedFunction:
    """Capture a Hamiltonian or a constant of the motion."""
    captured = capture(name, function, dof)
    output = captured.outputs
    if not isinstance(output, jax.ShapeDtypeStruct) or output.shape or output.dtype.kind != "f":
        got = jax.tree.map(lambda leaf: f"{leaf.dtype} of shape {leaf.shape}", output)
        raise ValueError(
            f"{name} must return one real scalar, but {show(function)} returned {got}."
        )
    return captured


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


def _describe(value: Any) -> Iterator[str]:
    """Everything that decides what a jaxpr computes. Its printed form omits inner constants."""
    if hasattr(value, "eqns"):
        jaxpr = getattr(value, "jaxpr", value)
        yield from _describe(list(getattr(value, "consts", ())))
        yield from _describe_equations(jaxpr)
    elif isinstance(value, tuple | list):
        yield f"sequence of {len(value)}"
        for item in value:
            yield from _describe(item)
    elif hasattr(value, "shape") and hasattr(value, "__array__"):
        array = np.asarray(value)
        yield f"{array.dtype}{array.shape}{array.tobytes().hex()}"
    else:
        yield repr(value)


def _describe_equations(jaxpr: core.Jaxpr) -> Iterator[str]:
    names: dict[core.Var, int] = {}

    def name(atom: core.Var | core.Literal) -> str:
        if isinstance(atom, core.Literal):
            return f"{atom.aval}={np.asarray(atom.val).tobytes().hex()}"
        return f"{atom.aval}#{names.setdefault(atom, len(names))}"

    yield from map(name, [*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        yield from map(name, [*equation.invars, *equation.outvars])
        parameters = equation.params
        if equation.primitive.name == "custom_jvp_call" and not parameters["num_consts"]:
            # Its rule is a new object at every trace. One that closes over arrays may have
            # changed, so that one keeps its identity.
            parameters = {"call_jaxpr": parameters["call_jaxpr"]}
        for key in sorted(parameters):
            yield key
            yield from _describe(parameters[key])
    yield from map(name, jaxpr.outvars)
