"""The two terms of a field or a lattice: its normal modes turn, and each of its sites turns.

A field is q + ip, and a frequency w multiplies it by exp(-i w t). Each kind of modes keeps a batch
of fields in the layout that it moves fastest.
"""

import abc
import math
from collections.abc import Callable
from functools import partial
from typing import ClassVar, TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, PyTree

from .._capture import capture_scalar, takes_time
from .._core import AnyArray, Batch, Coordinates, Half, Scalar, cos_sin
from .terms import Layout, Term, held_at, lane_axis, power_of, unless_held

# The sites' frequencies are a function of their actions (p^2 + q^2) / 2, and of any time.
Frequencies: TypeAlias = Callable[[Half, Scalar | None], Half]
# Durations have a last axis only if the lanes' steps differ.
_Durations = Float[Array, "stages *lanes"]


class Modes(Term, Layout):
    """The linear part of the motion. A splitting keeps the points in this term's layout."""

    @abc.abstractmethod
    def propagated(self, fields: Array, propagator: PyTree[Array]) -> Array: ...

    @abc.abstractmethod
    def turned_locally(
        self, fields: Array, frequencies: Frequencies, duration: Array, t: Array | None
    ) -> Array:
        """Turn each site at its own frequency, which keeps its action."""

    @abc.abstractmethod
    def actions(self, fields: Array) -> Float[Array, "lanes D"]: ...

    def advanced(self, batch: Batch, propagator: PyTree[Array], layout: Layout) -> Batch:
        assert layout is self, "A system may have only one term of normal modes."
        return batch._replace(y=self.propagated(batch.y, propagator))  # type: ignore[arg-type]

    def turned(self, y: Coordinates, duration: Array) -> Coordinates:
        """Turn the modes of points that are not packed."""
        propagator = jax.tree.map(lambda leaf: leaf[0], self.propagators(duration[None]))
        return self.unpacked(self.propagated(self.packed(y), propagator))


class OnSite(Term):
    """An energy that depends only on the sites' actions (p^2 + q^2) / 2. It goes with `Modes`."""

    # It takes the actions twice, as a captured function takes p and q, and it may take t.
    function: Callable[..., Scalar]

    @property
    def is_timed(self) -> bool:
        return takes_time(self.function)

    def energy(self, p: Half, q: Half, t: Scalar | None) -> Scalar:
        return self._of((p * p + q * q) / 2, t)

    def _of(self, actions: Half, t: Scalar | None) -> Scalar:
        return held_at(self.function, t)(actions, actions)

    def captured(self, dof: int) -> "OnSite":
        return OnSite(capture_scalar("H", self.function, dof, may_be_timed=True))

    def advanced(self, batch: Batch, propagator: Array, layout: Layout) -> Batch:
        assert isinstance(layout, Modes)
        fields, t = cast(Array, batch.y), batch.reading if self.is_timed else None
        moved = batch._replace(y=layout.turned_locally(fields, jax.grad(self._of), propagator, t))  # type: ignore[arg-type]
        if batch.work is None or t is None:
            return moved
        power = power_of(lax.stop_gradient(self)._of, layout.actions(fields).T, t)
        return moved._replace(work=batch.work + unless_held(batch, propagator * power))


class PlaneWaves(Modes):
    """The modes of a periodic grid. Its fields are complex, with the lanes first."""

    # The frequencies are in the order of an FFT's results.
    frequencies: Float[AnyArray, "*components_and_grid"]
    has_components: bool = eqx.field(static=True, default=False)

    def energy(self, p: Half, q: Half, t: Scalar | None) -> Scalar:
        shape = self.frequencies.shape
        axes = range(self.has_components, len(shape))
        waves = jnp.fft.fftn(jnp.reshape(q + 1j * p, shape), axes=axes, norm="ortho")
        return jnp.sum(self.frequencies * (waves.real**2 + waves.imag**2)) / 2

    def packed(self, y: Coordinates) -> Complex[Array, "lanes ..."]:
        fields = lax.complex(y.q, y.p).T
        # XLA would not vectorise what it had fused with a reshape between the components.
        return fields.reshape(-1, *self.frequencies.shape) if self.has_components else fields

    def unpacked(self, fields: Array) -> Coordinates:
        flat = fields.reshape(len(fields), -1)
        return Coordinates(flat.imag.T, flat.real.T)

    def propagators(self, durations: _Durations) -> Array:
        return lax.complex(*cos_sin(jnp.tensordot(durations, self.frequencies, 0)))

    def propagated(self, fields: Array, propagator: Array) -> Array:
        shape = self.frequencies.shape
        grid = shape[self.has_components :]
        waves = lax.fft(fields.reshape(-1, *shape), "fft", grid)
        turned = _turned(waves, *(x / math.prod(grid) for x in (propagator.real, propagator.imag)))
        # An inverse transform would take one more pass on a GPU, to divide by the size.
        return lax.fft(turned.conj(), "fft", grid).conj().reshape(fields.shape)

    def actions(self, fields: Array) -> Float[Array, "lanes D"]:
        return ((fields.real**2 + fields.imag**2) / 2).reshape(len(fields), -1)

    def turned_locally(
        self, fields: Array, frequencies: Frequencies, duration: Array, t: Array | None
    ) -> Array:
        rates = jax.vmap(frequencies, (0, lane_axis(t)))(self.actions(fields), t)
        angles = rates.reshape(fields.shape) * duration.reshape(-1, *[1] * (fields.ndim - 1))
        return _turned(fields, *cos_sin(angles))


def _turned(z: Array, cos: Array, sin: Array) -> Array:
    """Turn z in real arithmetic, which XLA vectorises."""
    return lax.complex(z.real * cos + z.imag * sin, z.imag * cos - z.real * sin)


class Eigenmodes(Modes):
    """The modes of any small lattice. Its fields have each site's p beside its q, lanes last."""

    frequencies: Float[AnyArray, " D"]
    # The modes as columns, written as a real matrix that acts on the fields.
    vectors: Float[AnyArray, "n n"]
    # A propagator has every so many of the whole matrix's rows and columns.
    row_stride: ClassVar[int] = 1

    def energy(self, p: Half, q: Half, t: Scalar | None) -> Scalar:
        modes = _applied(self.vectors.T, self.packed(Coordinates(p[:, None], q[:, None])))
        return jnp.sum(self.frequencies[:, None, None] * modes**2) / 2

    def packed(self, y: Coordinates) -> Float[Array, "D 2 lanes"]:
        return jnp.stack(y, 1)

    def unpacked(self, fields: Array) -> Coordinates:
        return Coordinates(*jnp.unstack(fields, axis=1))

    def propagators(self, durations: _Durations) -> Array | tuple[Array, Array]:
        """Return matrices, or each mode's cosine and sine where the lanes' steps differ."""
        if durations.ndim > 1:
            return cos_sin(self.frequencies[:, None] * durations[:, None])
        cos, sin = self.propagators(durations[:, None])
        rows = self.vectors[:: self.row_stride]
        waves = jnp.asarray(rows.T).reshape(len(self.frequencies), 2, -1)
        turned = jax.vmap(_rotated, (None, 0, 0))(waves, cos, sin).reshape(len(cos), -1, len(rows))
        return jnp.matmul(rows, turned, precision="highest")

    def propagated(self, fields: Array, propagator: Array | tuple[Array, Array]) -> Array:
        if not isinstance(propagator, tuple):
            return _applied(propagator, fields)
        return _applied(self.vectors, _rotated(_applied(self.vectors.T, fields), *propagator))

    def actions(self, fields: Array) -> Float[Array, "lanes D"]:
        return ((fields[:, 0] ** 2 + fields[:, 1] ** 2) / 2).T

    def turned_locally(
        self, fields: Array, frequencies: Frequencies, duration: Array, t: Array | None
    ) -> Array:
        rates = jax.vmap(frequencies, (1, lane_axis(t)), 1)(self.actions(fields).T, t)
        return _rotated(fields, *cos_sin(rates * duration))


class BipartiteModes(Eigenmodes):
    """The modes of a lattice whose bonds are real, and all join an odd site to an even one.

    The odd sites' fields are kept multiplied by i. The propagator is then real, so one matrix of
    D by D serves both p and q, in half the operations.
    """

    is_odd: Bool[AnyArray, "D 1"]
    row_stride: ClassVar[int] = 2

    def packed(self, y: Coordinates) -> Float[Array, "D 2 lanes"]:
        return super().packed(self._where_odd(Coordinates(y.q, -y.p), y))

    def unpacked(self, fields: Array) -> Coordinates:
        y = super().unpacked(fields)
        return self._where_odd(Coordinates(-y.q, y.p), y)

    def _where_odd(self, odd: Coordinates, even: Coordinates) -> Coordinates:
        return jax.tree.map(partial(jnp.where, self.is_odd), odd, even)


def _applied(matrix: AnyArray, fields: Array) -> Array:
    flat = fields.reshape(len(matrix), -1)
    return jnp.matmul(matrix, flat, precision="highest").reshape(fields.shape)


def _rotated(fields: Array, cos: Array, sin: Array) -> Array:
    """Rotate by selection, since XLA does not vectorise a concatenation that it has fused."""
    is_p, cos, sin = (jnp.arange(2) == 0)[:, None], cos[:, None], sin[:, None]
    return fields[:, :1] * jnp.where(is_p, cos, sin) + fields[:, 1:] * jnp.where(is_p, -sin, cos)
