"""The measure of a step by a quantum phase, which asks more of it than a mean does."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._capture import TracedFunction, at_each, compiled, degree
from .._core import (
    Batch,
    Coordinates,
    Count,
    Flag,
    Half,
    Lanes,
    Matrix,
    Scalar,
    Times,
    as_coordinates,
    joined,
)
from .._kernel import Dynamics, Turning, action_of
from .._physics import State, horizon_of, with_clocks_like
from .pilots import median, pilot_starts
from .search import MOST_STEPS, Measure, Search, Trial, search_step

_SEGMENTS = 61  # A whole number of periods is unlikely to fall in step with a prime.
_BALANCINGS = 12
# A stretch may turn a mode by this many radians. A trajectory that turns by a right angle is run
# again with adaptive steps.
_MOST_TURN = 1.2
# The step has had to resolve any brief bounce that falls between the segments' ends.
_MOST_STEPS_IN_A_STRETCH = 3


class _Findings(NamedTuple):
    hessians: Float[Array, "n n lanes"]  # The largest that each pilot has met.
    rounding: Scalar


class _Phase(Measure[_Findings]):
    """The error of a typical pilot's phase, which may reach the root of the tolerance.

    The effort is 1 over the step. Each segment is run at the step and at half of it. The phase
    differs by (dS - p . dq) / hbar, which is a local error: to first order, where a trajectory ends
    does not change it. That error follows the solver's order closely, so one round foretells the
    step.
    """

    most_rounds: ClassVar[int] = 1

    dynamics: Dynamics
    start: Batch
    spans: Lanes  # Each pilot's duration for one segment.
    hbar: Scalar

    @property
    def order(self) -> int:
        return self.dynamics.flow.solver.convergence_order

    def trial(self, search: Search[_Findings]) -> Trial[_Findings]:
        flow, spans, zeros = self.dynamics.flow, self.spans, jnp.zeros_like(self.spans)
        looks = jnp.where(self.dynamics.all_hard, 1, flow.steps_for(spans))
        none = Coordinates(*jnp.zeros((2, 0, *self.start.y.p.shape)))

        def segment(carry: tuple[Batch, Array], _: None) -> tuple[tuple[Batch, Array], Array]:
            start = carry[0]._replace(tangents=none, action=(zeros, zeros))

            def run(parts: Array) -> Batch:
                cut = dataclasses.replace(flow, step=1 / (parts * search.effort))
                return cut.advance(start, spans)

            runs = lax.map(run, jnp.array([1, 2]))  # In one map, the solver is compiled once.
            (p, q), action = runs.y, action_of(runs)
            error = action[1] - action[0] - jnp.sum(p.mean(0) * (q[1] - q[0]), 0)
            size = jnp.abs(jnp.stack(runs.action)[:, 1]).sum(0) + jnp.abs(p * q)[1].sum(0)
            end = jax.tree.map(lambda leaf: leaf[1], runs._replace(tangents=None, action=None))
            seen = _hessians_before(flow.H, end, spans, looks)
            return (end, jnp.fmax(carry[1], seen)), jnp.stack([error, size])

        first = with_clocks_like(self.start, spans), search.findings.hessians
        (_, hessians), history = lax.scan(segment, first, None, length=_SEGMENTS)
        errors, sizes = jnp.abs(history).sum(0) / self.hbar
        usable = jnp.isfinite(errors)
        rounding = jnp.finfo(spans.dtype).eps * median(sizes, usable, 0)
        error = jnp.maximum(median(errors, usable, 0) - 32 * rounding, 0)
        excess = error / jnp.sqrt(self.dynamics.tolerance)
        return Trial(search.effort, excess, _Findings(hessians, rounding))


def fitted_to_phase(
    dynamics: Dynamics, density: State, ends: Times, hbar: Scalar
) -> tuple[Dynamics, Turning]:
    """Shorten the step as the phase needs, and find how the linearised motion turns."""
    step, findings = _step_for_phase(dynamics, density, ends, hbar)
    turning = _turning(findings, density, ends, dynamics.flow.step, dynamics.all_hard)
    flow = dataclasses.replace(dynamics.flow, step=step)
    return dataclasses.replace(dynamics, flow=flow), turning


@compiled()
def _step_for_phase(
    dynamics: Dynamics, density: State, ends: Times, hbar: Scalar
) -> tuple[Scalar, _Findings]:
    still, density, ends, hbar = lax.stop_gradient((dynamics, density, ends, hbar))
    flow, horizon = still.flow, horizon_of(ends)
    normals, spans = pilot_starts(flow.solver, density, ends)
    if degree(flow.H) <= 2:  # Only the centroid's phase counts, and a saddle flings the rest afar.
        normals = 0 * normals
    start = flow.system.initial_batch(as_coordinates(density.points(jnp.asarray(normals))))
    effort = flow.steps_for(spans / _SEGMENTS) * _SEGMENTS / horizon
    findings = _Findings(_hessians(flow.H, start), jnp.zeros(()))
    search = search_step(_Phase(still, start, spans / _SEGMENTS, hbar), effort, findings)
    step = jnp.clip(1 / search.effort, horizon / MOST_STEPS, flow.step)
    return jnp.where(still.all_hard, flow.step, step), search.findings


@compiled()
def _turning(
    findings: _Findings, density: State, ends: Times, step: Scalar, all_hard: Flag
) -> Turning:
    """Read the metric and the stretch off a typical pilot's Hessian."""
    density, horizon = lax.stop_gradient(density), horizon_of(ends)
    typical = jnp.nan_to_num(jnp.nanmedian(findings.hessians, -1), posinf=0)
    metric, rate = _balanced(typical, density, 1 / horizon)
    stretch = _MOST_TURN / jnp.clip(rate, 1 / horizon, MOST_STEPS / horizon)
    stretch = jnp.where(all_hard, stretch, jnp.minimum(stretch, _MOST_STEPS_IN_A_STRETCH * step))
    return Turning(metric, stretch, findings.rounding)


def _hessians(H: TracedFunction, batch: Batch) -> Float[Array, "n n lanes"]:
    def at(held: TracedFunction, p: Half, q: Half) -> Matrix:
        return jnp.abs(jax.hessian(joined(held))(jnp.concatenate([p, q])))

    return at_each(at, H, batch.y, batch.reading)


def _hessians_before(
    H: TracedFunction, batch: Batch, span: Lanes, looks: Count
) -> Float[Array, "n n lanes"]:
    """The largest Hessians that a drive gives at these points, over the span just ended."""
    if batch.t is None:
        return _hessians(H, batch)

    def look(number: Count, largest: Array) -> Array:
        earlier = batch._replace(window=None).later(-span * number / looks)
        return jnp.fmax(largest, _hessians(H, earlier))

    return lax.fori_loop(0, looks, look, jnp.zeros((2 * H.dof, 2 * H.dof, len(span))))


def _balanced(hessian: Matrix, density: State, slowest: Scalar) -> tuple[Half, Scalar]:
    """Make each p_i's row as long as q_i's, by Osborne's iteration, and return the norm too."""

    def rescaled(metric: Half) -> Matrix:
        scale = jnp.sqrt(jnp.concatenate([metric, 1 / metric]))
        return scale[:, None] * hessian * scale

    def balance(_: Array, metric: Half) -> Half:
        of_p, of_q = jnp.split(jnp.linalg.norm(rescaled(metric), axis=1) + slowest, 2)
        return metric * jnp.sqrt(of_q / of_p)

    in_p, in_q = jnp.split(jnp.diagonal(density.in_widths(jnp.eye(len(hessian)))), 2)
    metric = lax.fori_loop(0, _BALANCINGS, balance, in_q / in_p)
    return metric, jnp.linalg.eigvalsh(rescaled(metric))[-1]
