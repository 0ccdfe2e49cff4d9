"""Shapes that recur. Phase space has n = 2D dimensions, in (p, q) order.

A batch of trajectories lies along the last axis, whose entries are called lanes.
"""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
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
# Of (p, q); or of (p, q, t), if it has a required third parameter of that name.
PhaseFunction: TypeAlias = Callable[..., PyTree[Array]]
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


class Timed(NamedTuple):
    """Points with a clock, for motion that depends on time. All lanes share one if they can.

    Attributes:
        y: the points.
        t: their time.
        window: the breaks on either side, just within which H is read. None if it has none.
        work: the integral of dH/dt along each trajectory, so that H less this is conserved.
        steps: how many steps of noise they have taken.
    """

    y: Halves | Rows
    t: Float[Array, "*lanes"]
    window: tuple[Array, Array] | None = None
    work: Lanes | None = None
    steps: Scalar | None = None

    @property
    def p(self) -> Any:
        return self.y.p

    @property
    def q(self) -> Any:
        return self.y.q

    @property
    def reading(self) -> Float[Array, "*lanes"]:
        """The time to read H at. It keeps its derivative where the window holds it back."""
        if self.window is None:
            return self.t
        return self.t + lax.stop_gradient(jnp.clip(self.t, *self.window) - self.t)


class Varied(NamedTuple):
    """Points with their tangents and their action, which a solver steps as one system.

    The action is the integral of p . dq - H dt, in two parts: a splitting's kicks add to the first,
    and its drifts to the second. So it is the generating function of the steps that were taken.
    """

    y: Halves | Rows | Timed
    tangents: Halves | Rows
    action: tuple[Lanes, Lanes]


# What a flow moves: points, with a clock if it needs one.
Moving: TypeAlias = Halves | Rows | Timed
# The same, where p and q are each one array.
Stacked: TypeAlias = Halves | Timed
Form = TypeVar("Form", bound=Moving | Varied)


def untimed(tree: PyTree[Array]) -> PyTree[Array]:
    """With every clock taken off."""
    return jax.tree.map(
        lambda node: node.y if isinstance(node, Timed) else node,
        tree,
        is_leaf=lambda node: isinstance(node, Timed),
    )


def with_points(model: Form, y: Halves | Rows) -> Form:
    """y, with the model's clock if it has one."""
    return cast(Form, model._replace(y=y) if isinstance(model, Timed) else y)


def as_halves(x: Float[Array, "*k n lanes"]) -> Halves:
    return Halves(*jnp.split(x, 2, -2))


def as_points(y: Stacked) -> Float[Array, "*k n lanes"]:
    return jnp.concatenate([y.p, y.q], -2)


def library_of(array: AnyArray) -> ModuleType:
    """NumPy on the host, where each eager JAX operation would have to be compiled."""
    return np if isinstance(array, np.ndarray) else jnp
