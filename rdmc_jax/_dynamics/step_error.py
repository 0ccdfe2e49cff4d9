"""Judges one step, given that it was also taken as two halves."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._core import Half, Halves, LaneFlags, Lanes, Moving, Scalar, Timed
from .._tracing import TracedFunction, at_each, has_forward_mode, rounding_error, switches
from .flow import Flow
from .semiclassical import Semiclassical

# Rounding estimates are typical values. An error counts only beyond this many of them.
_ROUNDING_MARGIN = 8.0
# The force's own noise may loosen the tangents' tolerance this far.
_MOST_TANGENT_NOISE = 1e-10


class Ends(NamedTuple):
    """H and its field at the start of a step and at its end, which lie along the first axis."""

    energy: Float[Array, "2 lanes"]
    energy_noise: Float[Array, "2 lanes"]
    velocity: Halves
    velocity_noise: Halves
    acceleration: Halves


def measure_ends(H: TracedFunction, start: Moving, end: Moving) -> Ends:
    def at(held: TracedFunction, p: Half, q: Half) -> Ends:
        energy, velocity = _field(held, p, q)
        if not has_forward_mode(H):
            nothing = jax.tree.map(jnp.zeros_like, velocity)
            unknown = jax.tree.map(lambda zero: zero + jnp.inf, nothing)
            return Ends(
                energy, jnp.finfo(p.dtype).eps * jnp.abs(energy), velocity, nothing, unknown
            )
        energy_noise, velocity_noise = rounding_error(partial(_field, held), p, q)
        energy_rate, acceleration = _rate(_field, H, held, Halves(p, q), velocity)
        if H.is_timed:  # The clock is rounded too.
            blur = jnp.finfo(p.dtype).eps * jnp.abs(held.leaves[-1])
            energy_noise += blur * jnp.abs(energy_rate)
            velocity_noise = jax.tree.map(
                lambda noise, rate: noise + blur * jnp.abs(rate), velocity_noise, acceleration
            )
        return Ends(energy, energy_noise, velocity, velocity_noise, acceleration)

    both = jax.tree.map(lambda *ends: jnp.stack(ends), start, end)
    ends = jax.vmap(partial(at_each, at, H))(both)
    if not isinstance(both, Timed) or both.work is None:
        return ends
    noise = ends.energy_noise + jnp.finfo(both.work.dtype).eps * jnp.abs(both.work)
    return ends._replace(energy=ends.energy - both.work, energy_noise=noise)


def _field(H: TracedFunction, p: Half, q: Half) -> tuple[Scalar, Halves]:
    energy, (by_p, by_q) = jax.value_and_grad(H, (0, 1))(p, q)
    return energy, Halves(-by_q, by_p)


def _rate(
    function: Callable[..., PyTree], H: TracedFunction, held: TracedFunction, y: Halves, v: Halves
) -> PyTree:
    """Of function(H, p, q) along the motion v, from the time that H is `held` at."""
    t = held.leaves[-1] if H.is_timed else jnp.zeros(())
    return jax.jvp(lambda t, y: function(H.at(t), *y), (t, y), (jnp.ones_like(t), v))[1]


def largest(both: Halves) -> Halves:
    """The larger size at the two ends."""
    return jax.tree.map(lambda half: jnp.max(jnp.abs(half), 0), both)


def relative_size(change: Halves, size: Halves) -> Lanes:
    """The largest of change / size, with each pair (p_i, q_i) weighted by the root of its area.

    Rescaling any p_i and q_i against each other changes nothing, and a pair that has barely begun
    to move cannot hold the others up. Each tangent is judged against its own size.
    """
    root = jnp.sqrt(size.p) * jnp.sqrt(size.q)
    top = jnp.max(root, -2, keepdims=True)
    weight = jnp.where(top > 0, root / top, 1)
    ratios = jax.tree.map(lambda a, b: jnp.where(a == 0, 0, a / b), change, size)
    worst = weight * jnp.maximum(ratios.p, ratios.q)
    return jnp.max(worst, tuple(range(worst.ndim - 1)))


def _doubling_error(start: Halves, coarse: Halves, fine: Halves, noise: Halves | None) -> Lanes:
    size = jax.tree.map(lambda a, b, c: jnp.abs(jnp.stack([a, b, c])).max(0), start, coarse, fine)
    floor = jax.tree.map(lambda half: jnp.finfo(half.dtype).eps * half, size)
    floor = floor if noise is None else jax.tree.map(jnp.add, floor, noise)
    gap = jax.tree.map(lambda a, b, c: _beyond(jnp.abs(a - b), c), coarse, fine, floor)
    return relative_size(gap, size)


def _beyond(error: Array, noise: Array) -> Array:
    # A pulse's tail sets a point at rest moving from the least number that there is.
    return jnp.maximum(error - _ROUNDING_MARGIN * noise - jnp.finfo(error.dtype).tiny ** 0.75, 0)


def point_error(start: Halves, coarse: Halves, fine: Halves, ends: Ends, h: Lanes) -> Lanes:
    noise = jax.tree.map(lambda half: jnp.abs(h) * half, largest(ends.velocity_noise))
    return _doubling_error(start, coarse, fine, noise)


def tangent_error(start: PyTree, coarse: PyTree, fine: PyTree, ends: Ends) -> Lanes:
    """For states that carry tangents."""
    if isinstance(start, Semiclassical):
        error = start.error_between(coarse, fine)
    else:
        error = _doubling_error(start.tangents, coarse.tangents, fine.tangents, None)
    noise = relative_size(largest(ends.velocity_noise), largest(ends.velocity))
    return jnp.maximum(error - jnp.fmin(noise, _MOST_TANGENT_NOISE), 0)


def energy_error(ends: Ends) -> Lanes:
    return _beyond(jnp.abs(ends.energy[1] - ends.energy[0]), ends.energy_noise.sum(0))


def crosses_kink(ends: Ends, h: Lanes, tolerance: Scalar) -> LaneFlags:
    """Whether the field changed by far more than its derivative accounts for."""
    size, noise = largest(ends.velocity), largest(ends.velocity_noise)
    change = jax.tree.map(lambda v, n: _beyond(jnp.abs(v[1] - v[0]), n), ends.velocity, noise)
    smooth = jax.tree.map(lambda half: jnp.abs(h) * half, largest(ends.acceleration))
    return relative_size(change, size) > 8 * relative_size(smooth, size) + 1e3 * tolerance


def time_to_switch(flow: Flow, y: Moving, forward: Lanes) -> Lanes:
    """How soon, in straight motion, one of H's comparisons changes its answer."""

    def at(held: TracedFunction, p: Half, q: Half) -> Array:
        velocity = _field(held, p, q)[1]
        return -switches(held, p, q) / _rate(switches, flow.H, held, Halves(p, q), velocity)

    delays = at_each(at, flow.H, y) / forward
    return jnp.min(jnp.where(delays > 0, delays, jnp.inf), 0, initial=jnp.inf)
