"""The linear part of a field's motion, in which each normal mode only turns.

A field is q + ip, and a frequency w multiplies it by exp(-i w t). Each kind of modes keeps a batch
of fields in the layout that it moves fastest.
"""

import abc
from collections.abc import Callable
from functools import partial
from typing import ClassVar, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, PyTree

from .._core import AnyArray, Half, Halves, cos_sin

# Of the actions (p^2 + q^2) / 2.
Frequencies: TypeAlias = Callable[[Half], Half]
# With a last axis only if the lanes' steps differ.
_Durations = Float[Array, "stages *lanes"]


class Modes(eqx.Module):
    @abc.abstractmethod
    def packed(self, y: Halves) -> Array: ...

    @abc.abstractmethod
    def unpacked(self, fields: Array) -> Halves: ...

    @abc.abstractmethod
    def propagators(self, durations: _Durations) -> PyTree[Array]:
        """What `propagated` needs for each duration, so that no loop works it out again."""

    @abc.abstractmethod
    def propagated(self, fields: Array, propagator: PyTree[Array]) -> Array: ...

    @abc.abstractmethod
    def turned_locally(self, fields: Array, frequencies: Frequencies, duration: Array) -> Array:
        """The other part of the motion, in which each site turns and keeps its action."""


class PlaneWaves(Modes):
    """On a periodic grid. Fields are complex, with lanes first."""

    frequencies: Float[AnyArray, "*grid"]  # In the order of an FFT's results.

    def packed(self, y: Halves) -> Complex[Array, "lanes D"]:
        return lax.complex(y.q, y.p).T

    def unpacked(self, fields: Array) -> Halves:
        return Halves(fields.imag.T, fields.real.T)

    def propagators(self, durations: _Durations) -> Array:
        return lax.complex(*cos_sin(jnp.tensordot(durations, self.frequencies, 0)))

    def propagated(self, fields: Array, propagator: Array) -> Array:
        shape = self.frequencies.shape
        waves = lax.fft(fields.reshape(-1, *shape), "fft", shape)
        turned = _turned(waves, propagator.real, propagator.imag)
        return lax.fft(turned, "ifft", shape).reshape(fields.shape)

    def turned_locally(self, fields: Array, frequencies: Frequencies, duration: Array) -> Array:
        rates = jax.vmap(frequencies)((fields.real**2 + fields.imag**2) / 2)
        return _turned(fields, *cos_sin(rates * duration[..., None]))


def _turned(z: Array, cos: Array, sin: Array) -> Array:
    """In real arithmetic, which XLA vectorises."""
    return lax.complex(z.real * cos + z.imag * sin, z.imag * cos - z.real * sin)


class Eigenmodes(Modes):
    """Of any small lattice. Fields have each site's p beside its q, with lanes last."""

    frequencies: Float[AnyArray, " D"]
    # The modes as columns, written as a real matrix that acts on the fields.
    vectors: Float[AnyArray, "n n"]
    # A propagator has every so many of the whole matrix's rows and columns.
    row_stride: ClassVar[int] = 1

    def packed(self, y: Halves) -> Float[Array, "D 2 lanes"]:
        return jnp.stack(y, 1)

    def unpacked(self, fields: Array) -> Halves:
        return Halves(*jnp.unstack(fields, axis=1))

    def propagators(self, durations: _Durations) -> Array | tuple[Array, Array]:
        """Matrices; or, where the lanes' steps differ, each mode's cosine and sine."""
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

    def turned_locally(self, fields: Array, frequencies: Frequencies, duration: Array) -> Array:
        rates = jax.vmap(frequencies, 1, 1)((fields[:, 0] ** 2 + fields[:, 1] ** 2) / 2)
        return _rotated(fields, *cos_sin(rates * duration))


class BipartiteModes(Eigenmodes):
    """Of a lattice whose bonds all join an odd site to an even one, with a real hopping.

    The odd sites' fields are kept multiplied by i. The propagator is then real, so one matrix of
    D by D serves both p and q, in half the operations.
    """

    is_odd: Bool[AnyArray, "D 1"]
    row_stride: ClassVar[int] = 2

    def packed(self, y: Halves) -> Float[Array, "D 2 lanes"]:
        return super().packed(self._where_odd(Halves(y.q, -y.p), y))

    def unpacked(self, fields: Array) -> Halves:
        y = super().unpacked(fields)
        return self._where_odd(Halves(-y.q, y.p), y)

    def _where_odd(self, odd: Halves, even: Halves) -> Halves:
        return jax.tree.map(partial(jnp.where, self.is_odd), odd, even)


def _applied(matrix: AnyArray, fields: Array) -> Array:
    flat = fields.reshape(len(matrix), -1)
    return jnp.matmul(matrix, flat, precision="highest").reshape(fields.shape)


def _rotated(fields: Array, cos: Array, sin: Array) -> Array:
    """By selection, since XLA does not vectorise a concatenation that it has fused."""
    is_p, cos, sin = (jnp.arange(2) == 0)[:, None], cos[:, None], sin[:, None]
    return fields[:, :1] * jnp.where(is_p, cos, sin) + fields[:, 1:] * jnp.where(is_p, -sin, cos)
