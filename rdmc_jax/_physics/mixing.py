"""The term of a gas that mixes its components at each point, and pumps them.

With the fields w = q + ip of one point and a last entry of 1, its energy is w^+ G w / 2 for a
Hermitian matrix G. The flow is then a small matrix, which all lanes share.
"""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from .._capture import capture, takes_time
from .._core import Batch, Half, Scalar
from .terms import NODES, WEIGHTS, Layout, Term, held_at, lane_axis, unless_held

# The last axis has length 1 if the matrix is the same at all points.
_Matrices = Complex[Array, "rows rows points"]
_Fields = Complex[Array, "..."]  # One lane's, as one vector or with the components first.
# These give the exponential to rounding, up to a turn of 30 radians in one stage.
_TERMS, _SQUARINGS = 9, 8


class Mixing(Term):
    """A coherent coupling and a source. It goes with `PlaneWaves`."""

    # It returns G. It takes two arrays that it does not read, and it may take t.
    matrix: Callable[..., _Matrices]

    @property
    def is_timed(self) -> bool:
        return takes_time(self.matrix)

    def captured(self, dof: int) -> "Mixing":
        return Mixing(capture("H", self.matrix, 1, may_be_timed=True))

    def _at(self, t: Scalar | None) -> _Matrices:
        return held_at(self.matrix, t)(jnp.zeros(1), jnp.zeros(1))

    def energy(self, p: Half, q: Half, t: Scalar | None) -> Scalar:
        return _form(self._at(t), lax.complex(q, p))

    def propagators(self, durations: Float[Array, " stages *lanes"]) -> Array:
        if self.is_timed or durations.ndim > 1:
            return durations
        return jax.vmap(_flow, (None, 0))(self._at(None), durations)

    def advanced(self, batch: Batch, propagator: Array, layout: Layout) -> Batch:
        fields, t = cast(Array, batch.y), batch.reading if self.is_timed else None
        if jnp.iscomplexobj(propagator):
            return batch._replace(y=jax.vmap(_applied, (None, 0))(propagator, fields))  # type: ignore[arg-type]

        def move(fields: _Fields, t: Scalar | None, duration: Scalar) -> _Fields:
            return _applied(_flow(self._at(t), duration), fields)

        axes = 0, lane_axis(t), lane_axis(propagator)
        moved = batch._replace(y=jax.vmap(move, axes)(fields, t, propagator))  # type: ignore[arg-type]
        if batch.work is None or t is None:
            return moved
        still, *inputs = lax.stop_gradient((self, fields, t, propagator))
        work = jax.vmap(still._work_on, axes)(*inputs)
        return moved._replace(work=batch.work + unless_held(batch, work))

    def _work_on(self, fields: _Fields, t: Scalar, duration: Scalar) -> Scalar:
        """Do the quadrature of `Term._work` on the matrices, so that a lane pays only once."""
        matrix, rate = jax.jvp(self._at, (t,), (jnp.ones_like(t),))
        rate = jnp.where(jnp.isnan(rate), 0, rate)  # The root of a drive that is still 0.

        def power(share: Scalar) -> _Matrices:
            flow = _flow(matrix, share * duration)
            return _product(flow.conj().swapaxes(0, 1), _product(rate, flow))

        powers = jax.vmap(power)(jnp.asarray(NODES, float))
        return _form(duration * jnp.tensordot(WEIGHTS, powers, 1), fields)


def _product(left: _Matrices, right: _Matrices) -> _Matrices:
    return jnp.sum(left[:, :, None] * right, 1)


def _flow(matrix: _Matrices, duration: Scalar) -> _Matrices:
    """The exponential, by a series and by squaring. The last entry of the fields stays 1."""
    one = np.eye(len(matrix))[..., None]
    step = matrix.at[-1].set(0) * (-1j * duration / 2**_SQUARINGS)
    # The 1 is left out until the end, since it would round off the rest.
    rest = lax.fori_loop(1, _TERMS, lambda k, x: _product(step, one + x / (_TERMS + 1 - k)), step)
    return one + lax.fori_loop(0, _SQUARINGS, lambda _, x: 2 * x + _product(x, x), rest)


def _applied(matrix: _Matrices, fields: _Fields) -> _Fields:
    """Multiply in real arithmetic, which XLA vectorises."""
    rows = matrix[:-1]
    own = fields.reshape(len(rows), -1) if fields.ndim == 1 else fields
    grid = own.shape[1:] if rows.shape[-1] > 1 else (1,) * (own.ndim - 1)
    rows = rows.reshape(*rows.shape[:2], *grid)
    real, imag = rows[:, -1].real, rows[:, -1].imag
    for column in range(len(own)):
        entries, field = rows[:, column], own[column]
        real = real + entries.real * field.real - entries.imag * field.imag
        imag = imag + entries.real * field.imag + entries.imag * field.real
    return lax.complex(real, imag).reshape(fields.shape)


def _form(matrix: _Matrices, fields: _Fields) -> Scalar:
    image = _applied(matrix.at[:, -1].multiply(2), fields)
    points = fields.size // (len(matrix) - 1)
    constant = points * matrix[-1, -1].real.mean()
    # XLA would fuse all this arithmetic into the sum, and then not vectorise it.
    terms = lax.optimization_barrier(fields.real * image.real + fields.imag * image.imag)
    return (jnp.sum(terms) + constant) / 2
