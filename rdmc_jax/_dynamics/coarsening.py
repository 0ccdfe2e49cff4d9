"""From the step that meets the default tolerance to the cheapest for a looser one."""

import dataclasses
from types import ModuleType
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .._core import AnyArray, Condition, Times
from .._solvers import NativeSolver
from .._tracing import is_traced, on_host
from .clock import schedule_in
from .dynamics import Dynamics
from .flow import Grading
from .output_times import tour_of
from .tolerance import tolerance_from

_Number = Float[AnyArray, ""]


class Stepping(NamedTuple):
    """A member of the solver's family, its longest step, and its error as `ode_tol` counts it."""

    grade: Int[AnyArray, ""]
    order: Int[AnyArray, ""]
    step: _Number
    error: _Number
    is_finest: Condition


def cheapest_stepping(dynamics: Dynamics, ts: Times, error: ArrayLike) -> Stepping:
    """The fewest passes through `ts` that are foretold to keep within `error`.

    A step must land on each output time, so close ones favour a low order. Where H is rough, or
    `error` is no looser than the search's tolerance, the search's own step stands.
    """
    xp: ModuleType = jnp if is_traced(dynamics, ts, error) else np
    found, tolerance, all_hard, kinked = map(
        on_host, (dynamics.flow.step, dynamics.tolerance, dynamics.all_hard, dynamics.kinked)
    )
    orders, passes, reaches = map(
        np.array, zip(*cast(NativeSolver, dynamics.flow.solver).grades, strict=True)
    )
    rough = all_hard | kinked | (tolerance > 1.01 * tolerance_from(None))
    is_finest = rough | (error <= tolerance)
    units = reaches * found / tolerance ** (1 / orders[-1])
    longest = units * error ** (1 / orders)
    if (schedule := schedule_in(dynamics.flow.H)) is not None:
        # The pilots see only values, and a drive of height 0 still has a gradient to resolve.
        longest = xp.minimum(longest, on_host(schedule.varied) * (orders / orders[-1]) ** 2)
    longest = xp.where(is_finest, found, longest)
    durations = xp.abs(tour_of(ts).durations)[:, None]
    counts = xp.maximum(xp.ceil(durations / longest - 1e-6), 1)
    grade = xp.where(is_finest, len(orders) - 1, xp.argmin(counts.sum(0) * passes))
    # Close outputs may leave the finest member no longer a step than the search's own.
    as_short = (durations / counts)[:, -1].max() <= found
    is_finest |= (grade == len(orders) - 1) & as_short
    steps, order = (durations / counts)[:, grade], xp.asarray(orders)[grade]
    shares = durations[:, 0] / xp.where(durations.any(), durations.sum(), 1)
    return Stepping(
        grade=grade,
        order=order,
        step=xp.where(is_finest | ~durations.any(), found, steps.max()).astype(found.dtype),
        error=xp.sum(shares * (steps / units[grade]) ** order),
        is_finest=is_finest,
    )


def stepped(
    dynamics: Dynamics,
    grade: ArrayLike,
    step: ArrayLike,
    tolerance: ArrayLike,
    parts: ArrayLike = 1,
) -> Dynamics:
    """With a `tolerance` of infinity, no trajectory is mended."""

    def typed(value: ArrayLike, kind: type) -> Array:
        xp = jnp if is_traced(value) else np
        return xp.asarray(value, jax.dtypes.canonicalize_dtype(kind))

    grading = Grading(typed(grade, int), typed(parts, int))
    flow = dataclasses.replace(dynamics.flow, step=typed(step, float), grading=grading)
    tolerance = typed(tolerance, float)
    all_hard = on_host(dynamics.all_hard) & (tolerance < np.inf)
    return dataclasses.replace(
        dynamics, flow=flow, tolerance=tolerance, all_hard=typed(all_hard, bool)
    )
