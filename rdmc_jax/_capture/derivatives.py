"""Which derivatives JAX can take of a user's function, and what to say when it cannot."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.interpreters import ad
from jaxtyping import Array, PyTree

from .._core import AccuracyWarning, Flag, PhaseFunction, warn
from .known_values import is_traced
from .program import TracedFunction, all_equations

_CALLBACK = "calls back into Python. Give it a derivative with jax.custom_jvp"
_OR_FULL = "; or, for an estimate, use method=rd.Full()."
_OR_ALIGNED = "; or use method=rd.Aligned(), which takes no derivative of it."
_OBSTACLES = {
    "while": "has a while_loop, which reverse mode cannot go through. Use lax.scan, or "
    "lax.fori_loop with fixed bounds, or give it a derivative with jax.custom_jvp",
    "custom_vjp_call": "has a custom_vjp, which forward mode cannot go through. Write that rule "
    "with jax.custom_jvp",
    "pure_callback": _CALLBACK,
    "io_callback": _CALLBACK,
}


def require_gradient(name: str, function: TracedFunction) -> None:
    def pulled_back(p: Array, q: Array) -> tuple[Array, ...]:
        value, pull = jax.vjp(function.at(0), p, q)
        return pull(value)

    _require(name, function, pulled_back, "have a gradient", ".", "while")


def require_hessian(name: str, function: TracedFunction, advice: str = _OR_FULL) -> None:
    """Raise unless the function has the second derivatives that a stability matrix needs."""
    second = _forward(jax.grad(function.at(0), (0, 1)))
    _require(name, function, second, "have second derivatives", advice, "custom_vjp_call")


def require_forward_mode(name: str, function: TracedFunction, advice: str = _OR_ALIGNED) -> None:
    """Raise unless the function has the derivatives that a reduced mean or an OTOC needs."""
    second = _forward(_forward(function.at(0)))
    _require(name, function, second, "have second derivatives", advice, "custom_vjp_call")


def has_forward_mode(function: TracedFunction) -> bool:
    """Whether a function and its gradient are both sure to have forward-mode derivatives."""
    return not _obstacles(function)


def _forward(function: PhaseFunction) -> PhaseFunction:
    return lambda p, q: jax.jvp(function, (p, q), (p, q))[1]


def _obstacles(function: TracedFunction) -> list[str]:
    used = {equation.primitive.name for equation in all_equations(function.program.jaxpr)}
    return [name for name in _OBSTACLES if name in used]


def _require(
    name: str,
    function: TracedFunction,
    derivative: PhaseFunction,
    rule: str,
    advice: str,
    likeliest: str,
) -> None:
    if not (obstacles := _obstacles(function)):
        return
    cause = _OBSTACLES[likeliest if likeliest in obstacles else obstacles[-1]]
    refusal = TypeError(f"{name} must {rule}, but it {cause}{advice}")
    half = jax.ShapeDtypeStruct((function.dof,), jnp.result_type(float))
    try:
        traced = jax.make_jaxpr(derivative)(half, half)
    except (TypeError, ValueError, NotImplementedError) as error:
        raise refusal from error
    # Forward mode through a custom_vjp traces, and fails only when it is compiled.
    if any(each.primitive.name == "custom_lin" for each in all_equations(traced.jaxpr)):
        raise refusal


@jax.custom_jvp
def without_derivative(x: Array, where: Array) -> Array:
    """x, with a derivative of NaN wherever the one that JAX would find is wrong."""
    return x


@partial(without_derivative.defjvp, symbolic_zeros=True)
def _without_derivative_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    x, where = primals
    if isinstance(tangents[0], SymbolicZero):
        return x, tangents[0]
    return x, tangents[0] * jnp.where(where, jnp.nan, 1)


def is_differentiated(x: Array) -> Flag | np.bool_:
    """Whether a derivative in x is being taken. It is known even where grad wraps a jit."""
    # In JAX 0.12 a custom rule fails on a vmap's NumPy array, unless an operation has copied it.
    return jnp.greater(_one_if_perturbed(jnp.copy(x)), 0) if is_traced(x) else np.False_


def warn_if_differentiated(x: Array, message: str) -> None:
    """Warn as a derivative in x is traced, which may be long after this returns."""

    @jax.custom_jvp
    def watched(x: Array) -> Array:
        return jnp.zeros(())

    @partial(watched.defjvp, symbolic_zeros=True)
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        if not isinstance(tangents[0], SymbolicZero):
            warn(message, AccuracyWarning)
        return jnp.zeros(()), jnp.zeros(())

    watched(x)


@jax.custom_jvp
def _one_if_perturbed(x: Array) -> Array:
    return jnp.zeros(())


@partial(_one_if_perturbed.defjvp, symbolic_zeros=True)
def _one_if_perturbed_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return jnp.asarray(float(not isinstance(tangents[0], SymbolicZero))), jnp.zeros(())


def variation(function: TracedFunction) -> list[Array | None]:
    """A change of no pattern in each of its numbers that is being differentiated.

    What a function does near its numbers decides its gradient, so a verdict must not rest on their
    values alone: a pulse of height 0 still has a width. The list follows `jax.tree.leaves`. It has
    None for a number that is not traced, and zeros for one that is traced but not differentiated.
    """
    rng = np.random.default_rng(0)

    def change(leaf: Array) -> Array | None:
        if not (is_traced(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact)):
            return None
        size = jnp.abs(jax.lax.stop_gradient(leaf))
        shares = rng.uniform(0.5, 1.5, leaf.shape) * is_differentiated(leaf)
        return (jnp.where(size > 0, size, 1) * shares).astype(leaf.dtype)

    return list(map(change, jax.tree.leaves(function)))


def with_typical_numbers(function: TracedFunction) -> TracedFunction | None:
    """Put known numbers of order 1 in place of the traced ones. An index has no typical value."""
    traced = [leaf for leaf in jax.tree.leaves(function) if is_traced(leaf)]
    if any(leaf.dtype.kind not in "fc" for leaf in traced):
        return None
    rng = np.random.default_rng(0)

    def typical(leaf: Array) -> Array | np.ndarray:
        return rng.uniform(0.5, 1, leaf.shape).astype(leaf.dtype) if is_traced(leaf) else leaf

    return jax.tree.map(typical, function) if traced else function


def along(
    measure: Callable[[TracedFunction], Array],
    function: TracedFunction,
    changes: list[Array | None],
) -> Array:
    """The derivative of `measure(function)` along a `variation`."""
    leaves, tree = jax.tree.flatten(function)
    tangents = [
        ad.Zero(jax.typeof(x)) if dx is None else dx for x, dx in zip(leaves, changes, strict=True)
    ]
    return jvp_of_varied(lambda *own: [measure(jax.tree.unflatten(tree, own))], leaves, tangents)[
        1
    ][0]


def _is_zero(tangent: object) -> bool:
    return isinstance(tangent, ad.Zero | SymbolicZero)


def jvp_of_varied(
    function: Callable[..., list[Array]], primals: Sequence[PyTree], tangents: Sequence[PyTree]
) -> tuple[list[Array], list[Array]]:
    """Do as `jax.jvp` does, but leave out each input whose tangent is a symbolic zero.

    An array of zeros in its place would give NaN where the slope is infinite, as a root's is at 0.
    """
    leaves, tree = jax.tree.flatten(tuple(primals))
    given = dict(enumerate(jax.tree.leaves(tuple(tangents), is_leaf=_is_zero)))
    varied = {i: t for i, t in given.items() if not _is_zero(t)}

    def of_varied(changed: dict[int, Array]) -> list[Array]:
        return function(
            *jax.tree.unflatten(tree, [changed.get(i, leaf) for i, leaf in enumerate(leaves)])
        )

    return jax.jvp(of_varied, ({i: leaves[i] for i in varied},), (varied,))
