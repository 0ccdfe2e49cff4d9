"""The longest step at which a bath cannot resonate with the motion.

A splitting turns spins and fields exactly, however fast, and the bath acts between its steps. If a
step and its half each make whole turns, the bath always meets the same phase. The two then agree
with each other, and both are wrong. Any other solver must resolve the turns for its own sake.
"""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._capture import Realisations, compiled, degree, fields, filled
from .._core import Coordinates, Points, Scalar, Times, as_coordinates, as_points
from .graded_mesh import neighbours
from .jumps import Jumps
from .rotations import Rotation
from .schedule import Schedule, extremes, probe_times
from .stages import Kind
from .system import System

# A bath feels up to twice a frequency. At this angle, half a step makes half a turn of that.
_WIDEST_ANGLE = np.pi
_POWERS, _PILOTS = 6, 4


def longest_safe_step(
    system: System, points: Points, realisations: Realisations, ts: Times
) -> Scalar:
    """Bound the step of an open system that splits, by its frequencies at some typical points."""
    few = points[:, :_PILOTS], [each[:_PILOTS] for each in realisations]
    return _longest_of_all(system, *few, extremes(ts))


@compiled()
def _longest_of_all(system: System, points: Points, own: Realisations, ends: Times) -> Scalar:
    if not own:
        return _longest(system, points, ends)

    def of_one(values: Realisations) -> Scalar:
        one = filled(system, values)
        return _longest(one, points, ends) * (1 if one.haste is None else one.haste)

    return jax.vmap(of_one)(own).min()


def _longest(system: System, points: Points, ends: Times) -> Scalar:
    schedule, stages = system.schedule, system.stages
    if stages is None:
        return _WIDEST_ANGLE / _fastest(system, schedule, points, ends)

    def of_members(number: int, kind: Kind) -> Array:
        def fastest(row: Array) -> Scalar:
            return _fastest(kind.member(row).starting_at(stages.start), schedule, points, ends)

        found = jnp.zeros(1) if kind.is_kick else lax.map(fastest, jnp.arange(kind.rows))
        return jnp.where(stages.kind_of == number, found[stages.row_of], 0)

    each = sum(of_members(*both) for both in enumerate(stages.kinds))
    is_reached = jnp.append(0, stages.ends[:-1]) < ends.max()
    paced = each * jnp.minimum(stages.durations / stages.usual, 1)
    return _WIDEST_ANGLE / jnp.max(jnp.where(is_reached, paced, 0))


def _fastest(system: System, schedule: Schedule | None, points: Points, ends: Times) -> Scalar:
    """The highest frequency that the bath can tell, over as much as the steps are cut there."""
    jumps = cast(Jumps, system.jumps)
    bath = jumps.bath
    if not degree(jumps.symbols) and not (bath and bath.channels):
        return jnp.zeros(())
    terms = system.split.bare_terms if system.split else ()
    # A field along z only turns a bath that is round about z, and so is all else in this case.
    is_round = bool(bath and bath.is_about_z and not degree(jumps.symbols))
    is_round &= all(isinstance(term, Rotation) and term.axis == 2 for term in terms)

    def at(t: Scalar | None) -> Scalar:
        return _frequency(system, as_coordinates(points), t, is_round)

    if not system.H.is_timed:
        found = at(None)
    else:
        assert schedule is not None
        times = probe_times(schedule, ends, _POWERS * points.size)
        each = lax.map(at, times, batch_size=64)
        if schedule.breaks is not None:  # A piece that makes under a turn is safe at one step.
            before, after = neighbours(schedule.breaks, times)
            each = jnp.where(each * (after - before) < 1.5 * _WIDEST_ANGLE, 0, each)
        found = jnp.max(each * (1 if schedule.mesh is None else schedule.mesh.share(times)))
    if jumps.damping is None:
        return found
    # A loss that is alike for all coordinates is the same at every phase.
    is_even = jnp.stack([jnp.ptp(as_points(x)) <= 1e-9 * x.p.max() for x in jumps.damping])
    return jnp.where(is_even.all(), 0, found)


def _frequency(system: System, y: Coordinates, t: Scalar | None, without_field: bool) -> Scalar:
    """The largest eigenvalue of the linearised motion, by powers of its square."""

    def slope(at: Coordinates, change: Points) -> Points:
        return as_points(
            jax.jvp(lambda y: fields(system.H, y, t), (at,), (as_coordinates(change),))[1]
        )

    def applied(change: Points, _: None) -> tuple[Points, Array]:
        moved = slope(y, change)
        moved -= slope(jax.tree.map(jnp.zeros_like, y), change) if without_field else 0
        size = jnp.abs(moved).max(0)
        return moved / jnp.where(size > 0, size, 1), size

    shape = as_points(y).shape
    first = jnp.sin(jnp.arange(1.0, 1 + np.prod(shape)) ** 2).reshape(shape)
    sizes = lax.scan(applied, first, None, 2 * _POWERS)[1]
    return jnp.nan_to_num(jnp.sqrt(sizes[-1] * sizes[-2]), posinf=0).max()
