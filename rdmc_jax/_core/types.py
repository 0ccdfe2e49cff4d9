"""Shapes that recur. Phase space has n = 2D dimensions, in (p, q) order.

A batch of trajectories lies along the last axis, whose entries are called lanes.
"""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

Scalar: TypeAlias = Float[Array, ""]
Flag: TypeAlias = Bool[Array, ""]
Count: TypeAlias = Int[Array, ""]
Half: TypeAlias = Float[Array, " D"]
Point: TypeAlias = Float[Array, " n"]
Matrix: TypeAlias = Float[Array, "n n"]
Times: TypeAlias = Float[Array, " times"]
Lanes: TypeAlias = Float[Array, " lanes"]
LaneFlags: TypeAlias = Bool[Array, " lanes"]
Points: TypeAlias = Float[Array, "n lanes"]
Normals: TypeAlias = Float[Array, "sampled lanes"]
PhaseFunction: TypeAlias = Callable[[Half, Half], PyTree[Array]]
# NumPy's on the host, and JAX's under a trace.
AnyArray: TypeAlias = Array | np.ndarray
Table: TypeAlias = Float[AnyArray, "times columns"]
# Known in an eager call, and traced under jit or vmap.
Condition: TypeAlias = bool | np.bool_ | np.ndarray | Flag
# What users may pass for an array.
Numbers: TypeAlias = ArrayLike | Sequence["Numbers"]
# Plain data that goes into a result file as JSON, and may come back from one.
Description: TypeAlias = dict[str, Any]


class Halves(NamedTuple):
    """Points, or k tangents at each. Joining p and q in each step makes XLA ten times slower."""

    p: Float[Array, "*k D lanes"]
    q: Float[Array, "*k D lanes"]


class Rows(NamedTuple):
    """Points with each coordinate in an array of its own, which is faster still for a small D."""

    p: tuple[Lanes, ...]
    q: tuple[Lanes, ...]


Form = TypeVar("Form", bound=Halves | Rows)


def as_halves(x: Float[Array, "*k n lanes"]) -> Halves:
    return Halves(*jnp.split(x, 2, -2))


def as_points(y: Halves) -> Float[Array, "*k n lanes"]:
    return jnp.concatenate(y, -2)


def library_of(array: AnyArray) -> ModuleType:
    """NumPy on the host, where each eager JAX operation would have to be compiled."""
    return np if isinstance(array, np.ndarray) else jnp
