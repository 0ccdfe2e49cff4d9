"""Chooses the step from a few pilot trajectories.

Energy drift alone proves nothing, since a symplectic solver keeps the energy while its phase
slips. So the step is also halved on short stretches all along the pilots.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from .. import _checks as checks
from .._core import (
    Count,
    Flag,
    Lanes,
    Matrix,
    Point,
    Points,
    Scalar,
    State,
    Times,
    generic_rotation,
    halves,
    is_double,
    joined,
)
from .._states import Gaussian
from .._tracing import Captured, compiled, known
from .flow import Flow, as_points, as_state, pick_solver

_PILOTS = 32
_SEGMENTS = 16
_SPOT_STEPS = 4
_MOST_STEPS = 2**24
_MOST_ROUNDS = 24
# The worst of an ensemble is worse than the worst pilot.
_DRIFT_MARGIN = 2.0
_SLIP_PER_DRIFT = 100.0

# The step, the energy's scale and noise, and whether the search succeeded.
_Choice = tuple[Scalar, Scalar, Scalar, Flag]


class Dynamics(eqx.Module):
    """A flow at its chosen step, with the energy that drift is measured against."""

    flow: Flow
    energy_scale: Scalar
    energy_noise: Scalar
    converged: Flag

    def drift(self, energy: Lanes, initial: Lanes) -> Lanes:
        return _change_beyond(self.energy_noise, energy, initial) / self.energy_scale


def packet_dynamics(H: Captured, alpha: Gaussian, ts: Times, ode_tol: Any, solver: Any) -> Dynamics:
    """The flow at the longest step that meets `ode_tol` across the packet."""
    tolerance = tolerance_from(ode_tol)
    solver = pick_solver(H, solver, tolerance)
    return _assemble(H, solver, tolerance, _for_packet(H, alpha, ts, tolerance, solver))


def orbit_dynamics(H: Captured, x: Point, ts: Times, ode_tol: Any, solver: Any) -> Dynamics:
    """The flow at a step that is accurate for one orbit's tangents, at a fixed point too."""
    tolerance = tolerance_from(ode_tol, 1e-13)
    solver = pick_solver(H, solver, tolerance)
    return _assemble(H, solver, tolerance, _for_orbit(H, x, ts, tolerance, solver))


def tolerance_from(ode_tol: Any, default: float = 1e-8) -> float:
    if ode_tol is None:
        return default if is_double() else 1e-4
    tolerance = float(known(checks.positive("ode_tol", ode_tol)))
    checks.require(tolerance <= 0.01, "ode_tol", "be at most 0.01", ode_tol)
    return tolerance


def _assemble(H: Captured, solver: Any, tolerance: float, choice: _Choice) -> Dynamics:
    step, energy_scale, energy_noise, converged = choice
    if known(converged) is not None and not converged:
        raise ValueError(
            f"ode_tol must be within the solver's reach, but no step met {tolerance:g} in "
            f"{_MOST_STEPS:,} steps. Loosen it, shorten ts, or check that H is smooth and finite "
            "wherever the trajectories go."
        )
    return Dynamics(Flow(H, step, solver), energy_scale, energy_noise, converged)


@compiled("solver")
def _for_packet(
    H: Captured, alpha: Gaussian, ts: Times, tolerance: Scalar, solver: diffrax.AbstractSolver
) -> _Choice:
    H, alpha, ts = lax.stop_gradient((H, alpha, ts))
    # Far out in the tails, whatever the dimension.
    size = 2 * alpha.dof
    normals = np.random.default_rng(0).normal(size=(size, _PILOTS))
    normals *= (np.sqrt(size) + 2.5) / np.linalg.norm(normals, axis=0)
    pilots = alpha.centroid[:, None] + alpha.factor @ normals
    flow, whitening = Flow(H, jnp.ones(()), solver), alpha.whitening

    def measure(y: State) -> Points:
        return whitening @ as_points(y)

    def allowed_slip(extent: Scalar) -> Scalar:
        """Small against the orbit, and against the packet, which may be far narrower."""
        return jnp.minimum(_SLIP_PER_DRIFT * tolerance * extent, 10 * jnp.sqrt(tolerance))

    noise = _rounding_noise(flow, pilots, 1e-4 * alpha.factor @ normals[:, ::-1])
    probe = _Probe(flow.single_step, lambda y: y, lambda y: y, measure, allowed_slip, noise)
    return _search(flow, probe, as_state(pilots), ts, tolerance)


@compiled("solver")
def _for_orbit(
    H: Captured, x: Point, ts: Times, tolerance: Scalar, solver: diffrax.AbstractSolver
) -> _Choice:
    H, x, ts = lax.stop_gradient((H, x, ts))
    flow, units = Flow(H, jnp.ones(()), solver), _balanced_units(H, x, ts)[:, None]
    direction = units * generic_rotation(len(x))[:, :2]

    def measure(both: Any) -> Points:
        return as_points(both[1])[0] / units

    def restart(both: Any) -> Any:
        return both[0], as_state(direction[None])

    probe = _Probe(
        lambda both, h: flow.tangent_step(both[0], both[1], h),
        lambda both: both[0],
        restart,
        measure,
        lambda extent: _SLIP_PER_DRIFT * tolerance,
        jnp.array(jnp.inf),  # Near a fixed point there is no energy to measure a drift against.
    )
    return _search(flow, probe, restart((as_state(jnp.stack([x, x], 1)),)), ts, tolerance)


def _balanced_units(H: Captured, x: Point, ts: Times) -> Point:
    """Units of p and q in which a tangent's two halves are of like size."""
    by_p, by_q = halves(jnp.sum(jnp.abs(jax.hessian(joined(H))(x)) * _diagonal_blocks(len(x)), 1))
    inverse_mass, stiffness = jnp.max(by_p), jnp.max(by_q)
    ratio = jnp.sqrt(stiffness / inverse_mass) + 1 / (inverse_mass * jnp.max(jnp.abs(ts)))
    ratio = jnp.where(jnp.isfinite(ratio) & (ratio > 0), ratio, 1.0)
    return jnp.concatenate([jnp.full_like(by_p, ratio), jnp.ones_like(by_q)])


def _diagonal_blocks(size: int) -> Matrix:
    return jnp.kron(jnp.eye(2), jnp.ones((size // 2, size // 2)))


class _Probe(NamedTuple):
    """What is stepped (states, or states with tangents) and how its error is judged."""

    step: Callable[[Any, Array], Any]
    state: Callable[[Any], State]
    restart: Callable[[Any], Any]
    measure: Callable[[Any], Points]
    allowed_slip: Callable[[Scalar], Scalar]
    energy_noise: Scalar


class _Trial(NamedTuple):
    excess: Lanes  # Error over allowance: a pilot passes at 1 or less.
    starts_well: Bool[Array, " lanes"]
    energy_scale: Scalar


def _rounding_noise(flow: Flow, points: Points, nudges: Points) -> Scalar:
    """The rounding in H, by fourth differences: H may be a small difference of large terms."""
    energies = jax.vmap(lambda k: flow.energy(as_state(points + k * nudges)))(jnp.arange(5.0))
    differences = jnp.abs(jnp.diff(energies, 4, axis=0)[0])
    last_digit = jnp.finfo(energies.dtype).eps * jnp.abs(energies[0])
    return jnp.max(jnp.nan_to_num(differences / 2 + 2 * last_digit, posinf=0))


def _change_beyond(noise: Scalar, energy: Array, initial: Array) -> Array:
    return jnp.maximum(jnp.abs(energy - initial) - noise, 0)


def _try(
    flow: Flow, probe: _Probe, start: Any, spans: Lanes, steps: Count, tolerance: Scalar
) -> _Trial:
    """Run the pilots with `steps` steps in each segment."""
    h, spot = spans / (_SEGMENTS * steps), jnp.minimum(steps, _SPOT_STEPS)

    def segment(carry: Any, _: None) -> tuple[Any, Any]:
        def run(plan: Any) -> Any:
            return lax.fori_loop(0, plan[0], lambda _, c: probe.step(c, h * plan[1]), carry)

        # One map, so that the solver is compiled once.
        runs = lax.map(run, (jnp.stack([spot, 2 * spot, steps]), jnp.array([1.0, 0.5, 1.0])))
        coarse, fine, _ = jax.vmap(probe.measure)(runs)
        size = jnp.linalg.norm(fine, axis=0)
        rounding = 32 * jnp.finfo(size.dtype).eps * size
        slip = jnp.maximum(jnp.linalg.norm(coarse - fine, axis=0) - rounding, 0)
        y = probe.state(runs)
        energy, kinetic = jax.vmap(lambda y: (flow.energy(y), _kinetic(flow, y)))(y)
        end = probe.restart(jax.tree.map(lambda leaf: leaf[2], runs))
        return end, (slip, size, fine, energy, jnp.max(kinetic, 0))

    _, (slip, size, places, energy, kinetic) = lax.scan(segment, start, None, length=_SEGMENTS)
    initial = flow.energy(probe.state(start))
    drift = jnp.max(_change_beyond(probe.energy_noise, energy, initial), (0, 1))
    whole = jnp.isfinite(drift)
    # A typical pilot sets the scales, so that one which escapes cannot inflate them.
    scale = _median(jnp.max(kinetic, 0), whole, _median(kinetic[0], jnp.isfinite(kinetic[0]), 1))
    scale = jnp.where(scale > 0, scale, 1.0)
    reach = jnp.max(jnp.linalg.norm(places - places[:1], axis=1), 0)
    allowed = probe.allowed_slip(1 + _median(reach, whole, 0))
    excess = jnp.maximum(
        _DRIFT_MARGIN * drift / (tolerance * scale), jnp.sum(slip, 0) * steps / spot / allowed
    )
    return _Trial(jnp.where(jnp.isnan(excess), jnp.inf, excess), slip[0] <= 1e-4 * size[0], scale)


def _median(values: Lanes, usable: Array, otherwise: Any) -> Scalar:
    middle = jnp.sort(jnp.where(usable, values, jnp.inf))[jnp.sum(usable) // 2]
    return jnp.where(jnp.any(usable), middle, otherwise)


def _kinetic(flow: Flow, y: State) -> Lanes:
    """|p . dq/dt| / 2: an energy that no constant added to H can change."""
    return jnp.abs(jnp.sum(y[0] * flow.velocity(y)[1], 0)) / 2


class _Search(NamedTuple):
    rounds: Count
    steps: Count
    failing: Count  # The most steps known to be too few.
    passing: Count  # The fewest known to be enough.
    strikes: Array
    energy_scale: Scalar


def _search(flow: Flow, probe: _Probe, start: Any, ts: Times, tolerance: Scalar) -> _Choice:
    lanes = probe.state(start)[0].shape[-1]
    longest = ts[jnp.argmax(jnp.abs(ts))]
    opposite = jnp.where(longest > 0, jnp.min(ts), jnp.max(ts))
    spans = jnp.where((jnp.arange(lanes) % 2 == 1) & (opposite * longest < 0), opposite, longest)
    most = _MOST_STEPS // _SEGMENTS

    def refine(search: _Search) -> _Search:
        trial = _try(flow, probe, start, spans, search.steps, tolerance)
        # A pilot that starts accurately, yet blows up at three finer steps running, has escaped.
        strikes = search.strikes + (jnp.isinf(trial.excess) & trial.starts_well)
        counted = strikes < 3
        worst = jnp.max(jnp.where(counted, trial.excess, 0))
        passes = worst <= 1
        # Steps that failed only for the sake of a pilot now written off may do after all.
        written_off = jnp.any(~counted & (search.strikes < 3))
        failing = jnp.where(passes, search.failing, search.steps)
        failing = jnp.where(written_off & passes & jnp.any(counted), search.steps // 16, failing)
        passing = jnp.where(passes, search.steps, search.passing)
        factor = jnp.clip((1.05 * worst) ** (1 / flow.order), 0.25, 4)
        guess = jnp.maximum(jnp.ceil(search.steps * factor).astype(int), failing + 1)
        scale = jnp.where(passes, trial.energy_scale, search.energy_scale)
        steps = jnp.where(jnp.any(counted), guess, passing)
        return _Search(search.rounds + 1, steps, failing, passing, strikes, scale)

    def unsettled(search: _Search) -> Flag:
        worth_trying = (search.steps < 0.97 * search.passing) & (search.steps <= most)
        return worth_trying & (search.rounds < _MOST_ROUNDS)

    zero = jnp.zeros((), int)
    first = _Search(zero, zero + 4, zero, zero + 2 * most, jnp.zeros(lanes, int), jnp.ones(()))
    found = lax.while_loop(unsettled, refine, first)
    converged = found.passing <= most
    step = jnp.abs(longest) / (_SEGMENTS * jnp.where(converged, found.passing, 1))
    return jnp.where(step > 0, step, 1.0), found.energy_scale, probe.energy_noise, converged
