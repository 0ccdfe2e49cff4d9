"""Functions of time that are piecewise polynomials, and that declare where their pieces meet."""

from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Inexact

from .. import _checks as checks
from .._capture import compiled, declaring_breaks, on_host, xp
from .._core import Numbers, Times

_KINDS = ("constant", "linear", "cubic")
# Up to this many times are compared with t all at once, which XLA fuses.
_FEW_TIMES = 512
_Values = Inexact[Array, "times *shape"]


class Pulse(eqx.Module):
    """A polynomial between each time and the next, and a constant before and after them all."""

    times: Times
    # The coefficients of each piece, in powers of the share of it that has passed.
    pieces: Inexact[Array, "pieces powers *shape"]
    # Whether the last time still belongs to the piece before it.
    is_closed: bool = eqx.field(static=True, default=False)

    def __call__(self, t: ArrayLike) -> Array:
        t = jnp.asarray(t, float)
        return self._at(t) if not t.ndim else jax.vmap(self)(t)

    def _at(self, t: Float[Array, ""]) -> Array:
        times, since = self.times, declaring_breaks(t - self.times)
        few = len(times) <= _FEW_TIMES
        piece = jnp.sum(since >= 0) if few else jnp.searchsorted(times, t, side="right")
        piece -= self.is_closed & (since[-1] == 0)
        value, *lower = jnp.unstack(self.pieces[piece])[::-1]
        if lower:
            first = jnp.clip(piece - 1, 0, len(times) - 2)
            share = since[first] / (times[first + 1] - times[first])
            for coefficient in lower:
                value = value * share + coefficient
        return value


def pulse(
    times: Numbers, values: Numbers, kind: Literal["constant", "linear", "cubic"] = "constant"
) -> Pulse:
    """Make a function of t that passes through `values`, for use inside H, a jump or an observable.

    Steps land on its `times`, however close they are, with no need for `breaks`. Gradients reach
    both the values and the times. Before the first time and after the last, it keeps the value that
    it has there.

    Args:
        times: these must increase.
        values: one for each time, along the first axis. They may be complex, or arrays. A constant
            pulse may have one fewer, for the intervals between the times, and is then 0 outside.
        kind: "constant" holds each value until the next time, "linear" joins them by straight
            lines, and "cubic" is the not-a-knot spline, as in SciPy's `CubicSpline`.

    Returns:
        A function of t, which is also a pytree of its numbers.

    Example:
        >>> force = rd.pulse([0, 1, 2], [0.5, -0.5])
        >>> H = lambda p, q, t: (p @ p + q @ q) / 2 - force(t) * q[0]
    """
    checks.require(isinstance(kind, str) and kind in _KINDS, "kind", f"be one of {_KINDS}", kind)
    times = checks.vector("times", times)
    is_complex = any(map(np.iscomplexobj, jax.tree.leaves(values)))
    own = checks.finite_array("values", values, complex if is_complex else float)
    increases = checks.require(xp.all(xp.diff(on_host(times)) > 0), "times", "increase", times)
    fewest = 1 if kind == "constant" else 2
    checks.require(len(times) >= fewest, "times", f"number two or more for a {kind} pulse", times)
    counts = {len(times), max(len(times) - 1, 1)} if kind == "constant" else {len(times)}
    rule = f"have a first axis of length {' or '.join(map(str, sorted(counts)))}, to suit the times"
    checks.require(own.ndim and len(own) in counts, "values", rule, own.shape)
    if increases is not True:
        own = own * jnp.where(increases, 1, jnp.nan)
    if len(own) < len(times):
        off = xp.zeros_like(own[:1])
        return Pulse(times, jnp.asarray(xp.concatenate([off, own, off])[:, None]), is_closed=True)
    return Pulse(times, _pieces(times, own, kind))


@compiled("kind")
def _pieces(times: Times, values: _Values, kind: str) -> Inexact[Array, "pieces powers *shape"]:
    rise, powers = jnp.diff(values, axis=0), [values[:-1]]
    if kind == "linear":
        powers.append(rise)
    elif kind == "cubic":
        widths = jnp.diff(times)
        # Only the ratios of the widths matter, and this keeps them clear of any unit.
        widths = (widths / widths.mean()).reshape(-1, *[1] * (values.ndim - 1))
        slopes = _spline_slopes(widths, rise / widths)
        left, right = widths * slopes[:-1], widths * slopes[1:]
        powers += [left, 3 * rise - 2 * left - right, left + right - 2 * rise]
    inner = jnp.stack(powers, 1)
    ends = jnp.zeros((2, *inner.shape[1:]), inner.dtype).at[:, 0].set(values[np.array([0, -1])])
    return jnp.concatenate([ends[:1], inner, ends[1:]])


def _spline_slopes(widths: Array, chords: Array) -> _Values:
    """The slopes at the knots that make the first two pieces one cubic, and so the last two."""
    if len(chords) == 1:
        return jnp.concatenate([chords, chords])
    inner = widths[1:] * chords[:-1] + widths[:-1] * chords[1:]
    if len(chords) == 2:  # Three points fix only a parabola.
        middle = inner / widths.sum()
        return jnp.concatenate([2 * chords[:1] - middle, middle, 2 * chords[1:] - middle])

    def end(h: Array, chords: Array) -> Array:
        return ((3 * h[0] + 2 * h[1]) * h[1] * chords[0] + h[0] ** 2 * chords[1]) / (h[0] + h[1])

    h, zero = widths.ravel(), jnp.zeros(1)
    below = jnp.r_[zero, h[1:], h[-1] + h[-2]]
    diagonal = jnp.r_[h[1], 2 * (h[:-1] + h[1:]), h[-2]]
    above = jnp.r_[h[0] + h[1], h[:-1], zero]
    right = jnp.concatenate([end(h, chords)[None], 3 * inner, end(h[::-1], chords[::-1])[None]])
    below, diagonal, above = (band.astype(right.dtype) for band in (below, diagonal, above))
    columns = right.reshape(len(right), -1)
    return lax.linalg.tridiagonal_solve(below, diagonal, above, columns).reshape(right.shape)
