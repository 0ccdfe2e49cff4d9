"""Linear maps of phase space that act as matrices do, and are never written out as one."""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._capture import xp
from .._core import AnyArray, Half, Matrix, require_memory

_Vectors = Float[Array, "n *k"]
# Past this D, a state that is given by a diagonal is kept as one, and gets no frame unasked.
MOST_DENSE_DOF = 1024
# A model or a job may have this many modes, with a state that is kept so.
MOST_MODES = 2**18


class ModeWise(NamedTuple):
    """A 2 by 2 matrix for each pair (p_i, q_i)."""

    pp: Half
    pq: Half
    qp: Half
    qq: Half

    @classmethod
    def triangular(cls, pp: Half, pq: Half, qq: Half) -> "ModeWise":
        return cls(pp, pq, jnp.zeros_like(pp), qq)

    @property
    def T(self) -> "ModeWise":
        return self._replace(pq=self.qp, qp=self.pq)

    def __matmul__(self, vectors: _Vectors) -> _Vectors:
        p, q = xp.split(vectors, 2)
        pp, pq, qp, qq = (entry.reshape(-1, *[1] * (vectors.ndim - 1)) for entry in self)
        return xp.concatenate([pp * p + pq * q, qp * p + qq * q])

    def diagonal(self) -> Float[Array, " n"]:
        return jnp.concatenate([self.pp, self.qq])

    def inverse(self) -> "ModeWise":
        """Invert a map that is triangular."""
        return self.triangular(1 / self.pp, -self.pq / self.pp / self.qq, 1 / self.qq)

    def gram(self) -> "ModeWise":
        """Multiply the map by its transpose."""
        pp, pq, qp, qq = self
        mixed = pp * qp + pq * qq
        return ModeWise(pp * pp + pq * pq, mixed, mixed, qp * qp + qq * qq)


class Turned(NamedTuple):
    """factor @ Q, for the rotation Q = 1 - left right^T."""

    factor: ModeWise
    left: Float[AnyArray, "n k"]
    right: Float[AnyArray, "n k"]

    def __matmul__(self, vectors: _Vectors) -> _Vectors:
        return self.factor @ (vectors - self.left @ (self.right.T @ vectors))


Factor: TypeAlias = Matrix | ModeWise
Directions: TypeAlias = Float[Array, "n sampled"] | ModeWise | Turned


def written_out(factor: Factor) -> Matrix:
    """Return the map as a full matrix, if there is room for one."""
    if not isinstance(factor, ModeWise):
        return factor
    require_room_for_matrix(2 * len(factor.pp))
    pp, pq, qp, qq = map(jnp.diag, factor)
    return jnp.block([[pp, pq], [qp, qq]])


def require_room_for_matrix(size: int, copies: int = 2) -> None:
    advice = (
        f"It is for matrices of {size:,} by {size:,}, which rd.Auto() and rd.Full() do without."
    )
    require_memory(copies * np.dtype(float).itemsize * size**2, advice)
