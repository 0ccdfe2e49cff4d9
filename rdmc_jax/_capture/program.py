"""A user's function once it has been captured: a program, and the numbers that it is given.

The program is the key for compiled code. Two are equal only if they compute the same thing,
derivatives included.
"""

import dataclasses
import enum
import functools
import hashlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jax.extend import core
from jaxtyping import Array, ArrayLike, PyTree

from .._core import Half, Scalar
from .dependence import Selector, gathered, sources_of
from .known_values import is_traced

_Tree = TypeVar("_Tree")
# Forces, tangents, the curvature of arcs and a gradient of all that take four derivatives.
_RULE_DEPTH = 4
_PLAIN = (type(None), bool, int, float, complex, str, np.generic, np.dtype, enum.Enum)


class Program:
    """A jaxpr whose inputs are a function's closure, its leaves, any time, and then p and q.

    One that has been put into real arithmetic keeps its `source`, which has the same inputs.
    """

    def __init__(
        self,
        jaxpr: core.Jaxpr,
        outputs: PyTree[jax.ShapeDtypeStruct],
        source: "Program | None" = None,
    ) -> None:
        self.jaxpr, self.outputs, self.source = jaxpr, outputs, source
        self.tree = jax.tree.structure(outputs)

    @functools.cached_property
    def _description(self) -> tuple[bytes, list[object]]:
        parts = list(_describe_equations(self.jaxpr, _RULE_DEPTH))
        text = "\n".join(part if isinstance(part, str) else "?" for part in parts)
        opaque = [part for part in parts if not isinstance(part, str)]
        return hashlib.sha256(text.encode()).digest(), opaque

    @property
    def digest(self) -> bytes:
        return self._description[0]

    @property
    def opaque(self) -> list[object]:
        """The parts that cannot be written out, which are compared as objects."""
        return self._description[1]

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Program)
            and (self.digest, self.tree, self.source) == (other.digest, other.tree, other.source)
            and all(
                a is b or (a == b) is True for a, b in zip(self.opaque, other.opaque, strict=True)
            )
        )


def opened(traced: core.ClosedJaxpr) -> tuple[core.Jaxpr, list[Any]]:
    """The jaxpr with its constants as its first inputs, and their values.

    Versions of JAX disagree on whether a jaxpr's `invars` hold its constants. They agree on a jaxpr
    that has none.
    """
    jaxpr = traced.jaxpr
    return with_inputs(jaxpr, [*jaxpr.constvars, *jaxpr.invars]), list(traced.consts)


def with_inputs(jaxpr: core.Jaxpr, inputs: Sequence[core.Var], **parts: object) -> core.Jaxpr:
    names = jaxpr.debug_info.with_unknown_names()
    return jaxpr.replace(constvars=[], invars=list(inputs), debug_info=names, **parts)


def all_equations(jaxpr: core.Jaxpr | list[core.JaxprEqn]) -> Iterator[core.JaxprEqn]:
    """Yield every equation, with those of calls, loops and branches."""
    for equation in jaxpr if isinstance(jaxpr, list) else jaxpr.eqns:
        yield equation
        for parameter in jax.tree.leaves(list(equation.params.values())):
            if hasattr(parameter, "eqns"):
                yield from all_equations(getattr(parameter, "jaxpr", None) or parameter)


class Rule(NamedTuple):
    """A custom derivative, from arguments and their tangents to results and theirs."""

    jaxpr: core.Jaxpr
    closure: list[Array]


def custom_rule(equation: core.JaxprEqn) -> Rule | None:
    """Read an equation's custom derivative, or return None if it cannot be read."""
    arguments = len(equation.invars) - equation.params["num_consts"]
    try:
        jaxpr, closure, _ = equation.params["jvp_jaxpr_fun"].call_wrapped(*[False] * arguments)
    except Exception:  # The user's rule may refuse a tangent that is never asked for.
        return None
    return None if is_traced(closure) else Rule(jaxpr, list(closure))


def _describe(value: Any, depth: int) -> Iterator[object]:
    """Yield all that decides what a jaxpr computes. Its printed form omits inner constants."""
    if hasattr(value, "eqns"):
        yield from _describe(list(getattr(value, "consts", ())), depth)
        yield from _describe_equations(getattr(value, "jaxpr", value), depth)
    elif isinstance(value, tuple | list):
        yield f"sequence of {len(value)}"
        for item in value:
            yield from _describe(item, depth)
    elif isinstance(value, _PLAIN):
        yield repr(value)
    elif (
        hasattr(value, "__array__")
        and isinstance(getattr(value, "dtype", None), np.dtype)
        and not is_traced(value)
    ):
        array = np.asarray(value)
        yield f"{array.dtype}{array.shape}{array.tobytes().hex()}"
    else:
        yield value


@functools.lru_cache(maxsize=1024)
def _written(aval: jax.core.AbstractValue) -> str:
    return str(aval)


def _describe_equations(jaxpr: core.Jaxpr, depth: int) -> Iterator[object]:
    names: dict[core.Var, int] = {}

    def name(atom: core.Var | core.Literal) -> str:
        if isinstance(atom, core.Literal):
            return f"{atom.aval}={np.asarray(atom.val).tobytes().hex()}"
        return f"{_written(atom.aval)}#{names.setdefault(atom, len(names))}"

    yield from map(name, [*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        yield from map(name, [*equation.invars, *equation.outvars])
        parameters = dict(equation.params)
        if equation.primitive.name == "custom_jvp_call":
            # The rule is a new object at every trace, so it is known by what it computes.
            if depth == 0:
                del parameters["jvp_jaxpr_fun"]
            elif rule := custom_rule(equation):
                del parameters["jvp_jaxpr_fun"]
                yield from _describe(rule, depth - 1)
        for key in sorted(parameters):
            yield key
            yield from _describe(parameters[key], depth)
    yield from map(name, jaxpr.outvars)


class TracedFunction(eqx.Module):
    """A function of (p, q). Its numbers and the arrays that it closes over are leaves.

    One that depends on time takes t as its last leaf, which `at` supplies. The engine's clocks
    count from 0, so `at` adds any `start`. The end of the point holds so many `spins`.
    """

    closure: list[ArrayLike]
    leaves: list[Array]
    program: Program = eqx.field(static=True)
    start: Scalar | None = None
    spins: int = eqx.field(static=True, default=0)

    @property
    def dof(self) -> int:
        return self.program.jaxpr.invars[-1].aval.shape[0]  # type: ignore[attr-defined]

    @property
    def outputs(self) -> PyTree[jax.ShapeDtypeStruct]:
        return self.program.outputs

    @property
    def is_timed(self) -> bool:
        return len(self.closure) + len(self.leaves) + 2 < len(self.program.jaxpr.invars)

    @property
    def as_written(self) -> "TracedFunction":
        """The same function, with its complex numbers and its moduli as the user wrote them."""
        return dataclasses.replace(self, program=self.program.source or self.program)

    def starting_at(self, start: Scalar | None) -> "TracedFunction":
        return dataclasses.replace(self, start=start) if self.is_timed else self

    def time_at(self, t: ArrayLike) -> ArrayLike:
        """The user's time when the engine's clock reads t."""
        return t if self.start is None else t + self.start

    def at(self, t: ArrayLike | None) -> "TracedFunction":
        if not self.is_timed:
            return self
        assert t is not None
        time = jnp.asarray(self.time_at(t), float)
        return TracedFunction(self.closure, [*self.leaves, time], self.program, spins=self.spins)

    def later(self, duration: ArrayLike) -> "TracedFunction":
        """Hold a function that `at` has held so much later."""
        return dataclasses.replace(self, leaves=[*self.leaves[:-1], self.leaves[-1] + duration])

    def __call__(self, p: Half, q: Half) -> PyTree[Array]:
        outputs = jax.core.eval_jaxpr(self.program.jaxpr, [], *self.closure, *self.leaves, p, q)
        return jax.tree.unflatten(self.program.tree, outputs)

    def gathered(self, p: Half, q: Half, select: Selector, is_timed: bool = False) -> list[Array]:
        """The inner values that `select` keeps. If `is_timed`, the last leaf is t."""
        inputs = [*self.closure, *self.leaves, p, q]
        sources = sources_of(self.program.jaxpr, is_timed)
        return gathered(self.program.jaxpr, inputs, sources, select)  # type: ignore[arg-type]


def marked(value: Array, mark: str) -> Array:
    """The same value, which `has_mark` then finds in any function that computes it."""
    return checkpoint_name(value, mark)


def has_mark(function: TracedFunction, mark: str) -> bool:
    equations = all_equations(function.as_written.program.jaxpr)
    return any(each.params.get("name") == mark for each in equations)


def _is_function(node: object) -> bool:
    return isinstance(node, TracedFunction)


def functions_in(tree: PyTree) -> list[TracedFunction]:
    return [*filter(_is_function, jax.tree.leaves(tree, is_leaf=_is_function))]


def with_each_function(change: Callable[[TracedFunction], TracedFunction], tree: _Tree) -> _Tree:
    """Change every captured function in a pytree, and leave the rest of it alone."""
    return jax.tree.map(lambda f: change(f) if _is_function(f) else f, tree, is_leaf=_is_function)
