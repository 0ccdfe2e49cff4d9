"""A flow at the step that a packet, or one orbit, needs."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .. import _checks as checks
from .._core import (
    Flag,
    Halves,
    Lanes,
    Matrix,
    Point,
    Points,
    Scalar,
    Times,
    as_halves,
    as_points,
    generic_rotation,
    is_double,
    joined,
)
from .._states import State
from .._tracing import TracedFunction, compiled, known
from .flow import Flow, Linearised
from .solvers import Solver, SolverArgument, pick_solver
from .step_search import MOST_STEPS, Pilots, StepChoice, change_beyond, search_step

_PILOTS = 32
_SLIP_PER_DRIFT = 100.0


class Dynamics(eqx.Module):
    """A flow at its chosen step, with the energy that drift is measured against."""

    flow: Flow
    energy_scale: Scalar
    energy_noise: Scalar
    converged: Flag

    def drift(self, energy: Lanes, initial: Lanes) -> Lanes:
        return change_beyond(self.energy_noise, energy, initial) / self.energy_scale


def packet_dynamics(
    H: TracedFunction, alpha: State, ts: Times, ode_tol: float | None, solver: SolverArgument
) -> Dynamics:
    """The flow at the longest step that meets `ode_tol` across the packet."""
    tolerance = tolerance_from(ode_tol)
    solver = pick_solver(H, solver, tolerance)
    return _assemble(H, solver, tolerance, _for_packet(H, alpha, ts, tolerance, solver))


def orbit_dynamics(
    H: TracedFunction, x: Point, ts: Times, ode_tol: float | None, solver: SolverArgument
) -> Dynamics:
    """The flow at a step that is accurate for one orbit's tangents, at a fixed point too."""
    tolerance = tolerance_from(ode_tol, 1e-13)
    solver = pick_solver(H, solver, tolerance)
    return _assemble(H, solver, tolerance, _for_orbit(H, x, ts, tolerance, solver))


def tolerance_from(ode_tol: float | None, default: float = 1e-8) -> float:
    if ode_tol is None:
        return default if is_double() else 1e-4
    tolerance = float(known(checks.positive("ode_tol", ode_tol)))
    checks.require(tolerance <= 0.01, "ode_tol", "be at most 0.01", ode_tol)
    return tolerance


def _assemble(H: TracedFunction, solver: Solver, tolerance: float, choice: StepChoice) -> Dynamics:
    if known(choice.converged) is not None and not choice.converged:
        raise ValueError(
            f"ode_tol must be within the solver's reach, but no step met {tolerance:g} in "
            f"{MOST_STEPS:,} steps. Loosen it, shorten ts, or check that H is smooth and finite "
            "wherever the trajectories go."
        )
    flow = Flow(H, choice.step, solver)
    return Dynamics(flow, choice.energy_scale, choice.energy_noise, choice.converged)


@compiled("solver")
def _for_packet(
    H: TracedFunction, alpha: State, ts: Times, tolerance: float, solver: Solver
) -> StepChoice:
    H, alpha, ts = lax.stop_gradient((H, alpha, ts))
    # Far out in the tails, whatever the dimension.
    size = 2 * alpha.dof
    normals = np.random.default_rng(0).normal(size=(size, _PILOTS))
    normals *= (np.sqrt(size) + 2.5) / np.linalg.norm(normals, axis=0)
    starts = alpha.points(jnp.asarray(normals))
    flow = Flow(H, jnp.ones(()), solver)

    def measure(y: Halves) -> Points:
        return alpha.in_widths(as_points(y))

    def allowed_slip(extent: Scalar) -> Scalar:
        """Small against the orbit, and against the packet, which may be far narrower."""
        return jnp.minimum(_SLIP_PER_DRIFT * tolerance * extent, 10 * jnp.sqrt(tolerance))

    noise = _rounding_noise(flow, starts, 1e-4 * alpha.displacements(jnp.asarray(normals[:, ::-1])))
    pilots = Pilots(
        start=as_halves(starts),
        step=flow.single_step,
        points=lambda y: y,
        restart=lambda y: y,
        measure=measure,
        allowed_slip=allowed_slip,
        energy_noise=noise,
    )
    return search_step(flow, pilots, ts, tolerance)


@compiled("solver")
def _for_orbit(
    H: TracedFunction, x: Point, ts: Times, tolerance: float, solver: Solver
) -> StepChoice:
    H, x, ts = lax.stop_gradient((H, x, ts))
    flow, units = Flow(H, jnp.ones(()), solver), _balanced_units(H, x, ts)[:, None]
    direction = as_halves((units * generic_rotation(len(x))[:, :2])[None])
    pilots = Pilots[Linearised](
        start=Linearised(as_halves(jnp.stack([x, x], 1)), direction),
        step=flow.tangent_step,
        points=lambda both: both.y,
        restart=lambda both: Linearised(both.y, direction),
        measure=lambda both: as_points(both.tangents)[0] / units,
        allowed_slip=lambda extent: jnp.asarray(_SLIP_PER_DRIFT * tolerance),
        # Near a fixed point there is no energy to measure a drift against.
        energy_noise=jnp.array(jnp.inf),
    )
    return search_step(flow, pilots, ts, tolerance)


def _balanced_units(H: TracedFunction, x: Point, ts: Times) -> Point:
    """Units of p and q in which a tangent's two halves are of like size."""
    blocks = jnp.abs(jax.hessian(joined(H))(x)) * _diagonal_blocks(len(x))
    by_p, by_q = jnp.split(jnp.sum(blocks, 1), 2)
    inverse_mass, stiffness = jnp.max(by_p), jnp.max(by_q)
    ratio = jnp.sqrt(stiffness / inverse_mass) + 1 / (inverse_mass * jnp.max(jnp.abs(ts)))
    ratio = jnp.where(jnp.isfinite(ratio) & (ratio > 0), ratio, 1.0)
    return jnp.concatenate([jnp.full_like(by_p, ratio), jnp.ones_like(by_q)])


def _diagonal_blocks(size: int) -> Matrix:
    return jnp.kron(jnp.eye(2), jnp.ones((size // 2, size // 2)))


def _rounding_noise(flow: Flow, points: Points, nudges: Points) -> Scalar:
    """The rounding in H, by fourth differences: H may be a small difference of large terms."""
    energies = jax.vmap(lambda k: flow.energy(as_halves(points + k * nudges)))(jnp.arange(5.0))
    differences = jnp.abs(jnp.diff(energies, 4, axis=0)[0])
    last_digit = jnp.finfo(energies.dtype).eps * jnp.abs(energies[0])
    return jnp.max(jnp.nan_to_num(differences / 2 + 2 * last_digit, posinf=0))
