"""Shapes that recur. Phase space has n = 2D dimensions, in (p, q) order.

A batch of trajectories lies along the last axis, whose entries are called lanes.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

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
# A function of (p, q), or of (p, q, t) if it has a required third parameter of that name.
PhaseFunction: TypeAlias = Callable[..., PyTree[Array]]
# NumPy's on the host, and JAX's under a trace.
AnyArray: TypeAlias = Array | np.ndarray
Number: TypeAlias = Float[AnyArray, ""]
Table: TypeAlias = Float[AnyArray, "times columns"]
# A condition is known in an eager call, and may be traced under jit or vmap.
Condition: TypeAlias = bool | np.bool_ | np.ndarray | Flag
# What users may pass for an array.
Numbers: TypeAlias = ArrayLike | Sequence["Numbers"]
# Plain data that goes into a result file as JSON, and may come back from one.
Description: TypeAlias = dict[str, Any]


class Coordinates(NamedTuple):
    """The p and the q of a batch of points, or of k tangents at each point.

    They are kept apart because joining them in each step makes XLA ten times slower. Each is one
    array, or a tuple with a row for each coordinate, which is faster still for a small D.
    """

    p: PyTree[Float[Array, "*k D lanes"]]
    q: PyTree[Float[Array, "*k D lanes"]]

    @property
    def in_rows(self) -> bool:
        return isinstance(self.p, tuple)


class Batch(NamedTuple):
    """Trajectories in flight. Whatever a problem does not need is None.

    Attributes:
        y: the points.
        t: their time, if the motion depends on it. The lanes share one time where they can.
        window: the breaks of the drive on either side. H is read just inside them.
        work: the integral of dH/dt along each trajectory. H less this is conserved.
        steps: how many steps of noise the trajectories have taken.
        tangents: k displacements of each point, which the linearised flow carries along.
        action: the integral of p . dq - H dt. A splitting's kicks add to its first part and its
            drifts to the second, so their sum is the generating function of the steps taken.
        bloch: the Bloch vectors of the spins, if a local bath needs them to size its noise.
        integrals: those of any function that is accumulated along the way.
        extras: anything else that a trajectory carries. Solvers never see it.
    """

    y: Coordinates
    t: Float[Array, "*lanes"] | None = None
    window: tuple[Array, Array] | None = None
    work: Lanes | None = None
    steps: Scalar | None = None
    tangents: Coordinates | None = None
    action: tuple[Lanes, Lanes] | None = None
    bloch: tuple[Array, Array, Array] | None = None
    integrals: PyTree[Array] = None
    extras: PyTree[Array] = None

    @property
    def lanes(self) -> int:
        return jax.tree.leaves(self.y)[0].shape[-1]

    @property
    def reading(self) -> Float[Array, "*lanes"] | None:
        """The time at which H is read. It keeps its derivative where the window holds it back."""
        if self.t is None or self.window is None:
            return self.t
        return self.t + lax.stop_gradient(jnp.clip(self.t, *self.window) - self.t)

    @property
    def points(self) -> Float[Array, "lanes n"]:
        return as_points(self.y).T

    @property
    def columns(self) -> Float[Array, "lanes n k"]:
        """The tangents of each lane, as the columns of a matrix."""
        assert self.tangents is not None
        return as_points(self.tangents).transpose(2, 1, 0)

    def later(self, duration: ArrayLike) -> "Batch":
        """Move the batch's clock on, if it has one."""
        return self if self.t is None else self._replace(t=self.t + duration)

    def laid_out(self, layout: Callable[[Coordinates], Coordinates]) -> "Batch":
        """Put the batch's points and tangents in another layout."""
        return self._replace(y=layout(self.y), tangents=self.tangents and layout(self.tangents))


def as_coordinates(x: Float[Array, "*k n lanes"]) -> Coordinates:
    return Coordinates(*jnp.split(x, 2, -2))


def as_points(y: Coordinates) -> Float[Array, "*k n lanes"]:
    return jnp.concatenate([y.p, y.q], -2)


def add_scaled(y: PyTree[Array], scale: ArrayLike, slope: PyTree[Array]) -> PyTree[Array]:
    """Return y + scale * slope, in the precision that each leaf of y has."""
    return jax.tree.map(
        lambda leaf, rate: leaf + jnp.asarray(scale, jnp.result_type(leaf)) * rate, y, slope
    )
