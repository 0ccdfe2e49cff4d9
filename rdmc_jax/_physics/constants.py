"""Constants of the motion: their capture, and the test that they are conserved."""

import itertools
from collections.abc import Sequence
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .. import _checks as checks
from .._capture import TracedFunction, capture_scalar, known, on_host_if_short, require_gradient
from .._core import (
    AnyArray,
    Condition,
    PhaseFunction,
    PhaseSpace,
    Point,
    Scalar,
    Times,
    gradients,
    vector_fields,
)
from .state import Starts

# The user's constants, then those that the model declares, then H.
Constants = tuple[TracedFunction, ...]
_Item = TypeVar("_Item")
ConstantsArgument: TypeAlias = PhaseFunction | Sequence[PhaseFunction]


def as_constants(constants: ConstantsArgument) -> tuple[PhaseFunction, ...]:
    given = (constants,) if callable(constants) else constants
    checks.require_type("constants", given, tuple | list, "a sequence of functions I(p, q)")
    return tuple(given)


def capture_constants(H: object, given: Sequence[PhaseFunction], dof: int) -> Constants:
    """Capture the constants beside H: the user's, and then those that the model declares."""
    functions = (*given, *getattr(H, "constants", ()))
    named = zip(constant_names(len(functions) + 1), functions, strict=False)
    return tuple(capture_generator(name, function, dof) for name, function in named)


def capture_with_energy(H: PhaseFunction, given: Sequence[PhaseFunction], dof: int) -> Constants:
    return (*capture_constants(H, given, dof), capture_generator("H", H, dof))


def capture_generator(
    name: str, function: PhaseFunction, dof: int | PhaseSpace, *, may_be_timed: bool = False
) -> TracedFunction:
    """Capture a function whose Hamiltonian flow will be followed."""
    captured = capture_scalar(name, function, dof, may_be_timed=may_be_timed)
    require_gradient(name, captured)
    return captured


def no_constant(dof: int) -> TracedFunction:
    """A function that stands in for an H that is not conserved, and gives a frame no direction."""
    return capture_scalar("H", lambda p, q: jnp.zeros(()), dof)


def constant_names(count: int) -> list[str]:
    """The names that messages and files give the constants, in their order."""
    return [*(f"constants[{i}]" for i in range(count - 1)), "H"]


def energy_first(items: Sequence[_Item]) -> tuple[_Item, ...]:
    """Constants, or their names, in the paper's order."""
    return (items[-1], *items[:-1])


def verify_constants(
    constants: Constants,
    centres: Float[AnyArray, "points n"],
    spread: Starts,
    ts: Times | None = None,
) -> Condition:
    """Raise unless all Poisson brackets vanish around `centres`. Under jit, return whether.

    An H that depends on time is tried at each of `ts`.
    """
    if len(constants) == 1:
        return True
    brackets, wrong = _brackets(constants, centres, spread, ts)
    if known(wrong) is None:
        return ~wrong.any()
    last = len(constants) - 1
    pairs = [(i, last) for i in range(last)] + list(itertools.combinations(range(last), 2))
    for i, j in pairs:
        if known(wrong)[i, j]:
            other = "H" if j == last else f"constants[{j}]"
            rule = "be conserved" if j == last else f"commute with {other}"
            raise ValueError(
                f"constants[{i}] must {rule}, but the Poisson bracket "
                f"{{constants[{i}], {other}}} is {known(brackets)[i, j]:.6g}, not 0."
            )
    return True


def probe_normals(count: int, size: int) -> Float[Array, "count n"]:
    """Return fixed normals, to probe a function with."""
    return jnp.asarray(np.random.default_rng(1).normal(size=(count, size)))


@on_host_if_short
def _brackets(
    constants: Constants, centres: AnyArray, spread: Starts, ts: Times | None
) -> tuple[Array, Array]:
    constants, centres, spread, ts = lax.stop_gradient((constants, centres, spread, ts))
    near = centres[:, None] + spread.displacements(2 * probe_normals(4, spread.sampled_dims).T).T
    points = jnp.concatenate([centres[:1], near.reshape(-1, centres.shape[1])])

    def at(x: Point, t: Scalar) -> tuple[Array, Array]:
        held = [constant.at(t) for constant in constants]
        slopes, fields = gradients(held, x), vector_fields(held, x)
        return slopes.T @ fields, jnp.abs(slopes).T @ jnp.abs(fields)

    # Each point takes one of the times, and then the first point off the centre takes them all.
    ts = jnp.zeros(1) if ts is None else ts
    brackets, terms = jax.vmap(at)(points, ts[np.arange(len(points)) * 7919 % len(ts)])
    if len(ts) > 1:
        later = lax.map(lambda t: at(points[1], t), ts, batch_size=256)
        brackets, terms = map(jnp.concatenate, zip((brackets, terms), later, strict=True))
    # A bracket is judged against the terms that must cancel in it, so units do not matter.
    slack = jnp.sqrt(jnp.finfo(terms.dtype).eps) * (terms + jnp.nanmean(terms[:5], 0))
    wrong = jnp.abs(brackets) > slack
    is_first = jnp.arange(len(wrong))[:, None, None] == jnp.argmax(wrong, 0)
    return jnp.where(is_first, brackets, 0).sum(0), wrong.any(0)
