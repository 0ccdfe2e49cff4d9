"""One orbit with its error controlled all along it: its points, stability matrix and exponents."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .. import _checks as checks
from .._capture import (
    TracedFunction,
    compiled,
    has_custom_rule,
    is_polynomial,
    is_traced,
    known,
    on_host,
    require_hessian,
    without_gradient,
)
from .._core import (
    AccuracyWarning,
    Batch,
    Condition,
    Flag,
    Matrix,
    Numbers,
    PhaseFunction,
    Point,
    Scalar,
    Times,
    activity,
    as_coordinates,
    generic_rotation,
    orthonormalise,
    warn,
)
from .._kernel import (
    KINK,
    NO_FAULT,
    Control,
    Extras,
    Flow,
    Solution,
    Solver,
    StepLog,
    Visit,
    energy_error,
    faults_of,
    measure_ends,
    require_continuous_force,
    solve_adaptively,
    tolerance_from,
    visit,
)
from .._physics import (
    Lindblad,
    Sequence,
    Subspace,
    System,
    capture_generator,
    extremes,
    has_jumps,
    horizon_of,
    probe_normals,
    require_real,
)
from .search import FEWEST_ADAPTIVE_STEPS, GRACE_STEPS, MOST_STEPS
from .solver_choice import SolverArgument, pick_solver

_DEFAULT_TOLERANCE = 1e-13


class _OrbitPlan(NamedTuple):
    flow: Flow  # The flow's step is the first one to try.
    control: Control
    start: Scalar | None = None


def _plan_orbit(
    H: PhaseFunction | Sequence,
    x: Point,
    ts: Times,
    ode_tol: float | None,
    solver: SolverArgument,
    breaks: Numbers | None,
    tangents: bool,
    start: Scalar | None,
) -> _OrbitPlan:
    if has_jumps(H):
        raise TypeError(f"H must be a function of (p, q), but got {Lindblad.refusal}.")
    dof, near = len(x) // 2, _around(x)
    system = System.of(H, dof) if isinstance(H, Sequence) else System(_energy(H, dof))
    if tangents:
        require_hessian("H", system.H)
    system = system.starting_at(start).scheduled(ts, breaks, near)
    valid = system.require_covers(ts)
    valid &= require_real("H", system.H, near, extremes(ts), system.schedule)
    valid &= system.schedule is None or system.schedule.usable
    tolerance = tolerance_from(ode_tol, _DEFAULT_TOLERANCE, in_float32=1e-6)
    plan = _plan(system, ts, tolerance, valid, pick_solver(system, solver, tolerance))
    return plan._replace(start=start)


def _energy(H: PhaseFunction, dof: int) -> TracedFunction:
    return capture_generator("H", H, dof, may_be_timed=True)


@compiled()
def _around(x: Point) -> Subspace:
    """Make a stand-in for a state, with a tenth of the point's own size in p and in q."""
    sizes = jnp.abs(x.reshape(2, -1)).max(1)
    sizes = jnp.where(sizes > 0, sizes, jnp.where(sizes.any(), sizes.max(), 1))
    return Subspace(x, jnp.repeat(sizes, len(x) // 2)[:, None] * probe_normals(len(x), 4) / 20)


@compiled("solver")
def _plan(
    system: System, ts: Times, tolerance: float, valid: Condition, solver: Solver
) -> _OrbitPlan:
    horizon = horizon_of(ts)
    longest = horizon / (1 if is_polynomial(system.H) else FEWEST_ADAPTIVE_STEPS)
    # An orbit that an eager call would have refused is allowed no steps, and so is NaN.
    numbers = (
        tolerance,
        jnp.inf,
        longest,
        horizon,
        valid * MOST_STEPS,
        jnp.where(valid, GRACE_STEPS, -1),
    )
    return _OrbitPlan(
        Flow(system, horizon / FEWEST_ADAPTIVE_STEPS, solver),
        Control(*(jnp.asarray(each, float) for each in numbers)),
    )


class _FollowedOrbit(NamedTuple):
    states: Batch  # The states have time first, and are NaN from a fault on.
    solution: Solution  # The first to have a fault, or else the last.
    kinked: Flag
    drift: Scalar  # The largest change of H beyond its rounding, over a typical kinetic energy.


def _follow_orbit(
    plan: _OrbitPlan,
    start: Batch,
    ts: Times,
    prepare: Callable[[Batch], Batch] = lambda batch: batch,
) -> _FollowedOrbit:
    flow, first = plan.flow, Solution.begin(start, plan.flow.step)

    def interval(
        solution: Solution, worst: Solution, duration: Scalar
    ) -> Visit[Solution, Solution]:
        solution = solve_adaptively(flow, plan.control, solution, duration, prepare=prepare)
        faulty = worst.log.fault[0] != NO_FAULT
        worst = jax.tree.map(partial(jnp.where, faulty), worst, lax.stop_gradient(solution))
        ends = first.batch, solution.batch
        drift = _drift(*lax.stop_gradient((flow, *ends, solution.log)))
        return Visit(solution, worst, (solution.arrived(), solution.log.kinked, drift))

    visited = visit(ts, first, interval, lax.stop_gradient(first))
    states, kinked, drift = visited.output
    return _FollowedOrbit(states, visited.memory, kinked.any(), jnp.max(drift))


def _drift(flow: Flow, start: Batch, end: Batch, log: StepLog) -> Scalar:
    # A custom rule gives the force, and need not conserve H. A sequence has no one H.
    if has_custom_rule(flow.H) or flow.system.stages:
        return jnp.zeros(())
    ends = measure_ends(flow.H, start, end)
    typical = log.action / log.elapsed + jnp.sum(jnp.abs(end.y.p * ends.velocity.q[1]), 0)
    lost = energy_error(ends)
    return jnp.where((lost > 0) & (log.fault == NO_FAULT), lost / typical, 0)[0]


def _check_orbit(plan: _OrbitPlan, start: Batch, followed: _FollowedOrbit, tangents: bool) -> None:
    """Refuse or warn of an orbit's fault. If a trace hides the fault, the orbit is NaN."""
    facts = without_gradient((plan, start, followed.solution))
    if is_traced(facts):
        return
    plan, start, solution = facts
    if known(solution.log.fault)[0] != NO_FAULT:
        (fault,) = faults_of(plan.flow.system, start, solution)
        assert fault is not None
        if fault.kind != "escape":
            raise ValueError(f"The orbit must be one that can be followed, but it {fault}.")
        elapsed, since = float(solution.log.elapsed[0]), "t" if plan.start is None else "t - start"
        warn(
            f"The orbit {fault} at |{since}| = {elapsed:.6g}. From then on it is NaN.",
            AccuracyWarning,
        )
    if tangents:
        require_continuous_force(followed.kinked, "a stability matrix")
    if known(followed.kinked) and is_traced(followed):
        warn(f"The orbit's derivatives are NaN, since {KINK}.", AccuracyWarning)
    if (drift := float(known(followed.drift))) > max(1e-6, 1e4 * float(plan.control.tolerance)):
        warn(
            f"The orbit's energy drifted by {drift:.1e} of its kinetic energy, though every step "
            "met ode_tol. It may pass too near a singularity of H for the arithmetic.",
            AccuracyWarning,
        )


def central_orbit(
    flow: Flow, x: Point, duration: Scalar, count: int
) -> tuple[Float[Array, "nodes n"], Float[Array, "segments n n"]]:
    """Follow so many segments. Return the points at their ends, and each one's stability matrix."""

    def segment(x: Point, t: Scalar) -> tuple[Point, tuple[Point, Matrix]]:
        moved = flow.advance(flow.system.linearised(x, jnp.eye(len(x)), t), duration)
        return moved.points[0], (moved.points[0], moved.columns[0])

    later, matrices = lax.scan(segment, x, duration * jnp.arange(count))[1]
    return jnp.concatenate([x[None], later]), matrices


class Orbit(NamedTuple):
    points: Float[Array, "times n"]
    stability: Float[Array, "times n n"]


def trajectory(
    H: PhaseFunction | Sequence,
    p: Numbers,
    q: Numbers,
    ts: Numbers,
    *,
    start: ArrayLike = 0.0,
    breaks: Numbers | None = None,
    ode_tol: float | None = None,
    solver: SolverArgument = None,
) -> tuple[Float[Array, "times D"], Float[Array, "times D"]]:
    """Follow the one classical orbit that passes through (p, q), with adaptive steps.

    Args:
        H: a Hamiltonian, which may take a time `t`, or a sequence.
        p, q: the point at the time `start`.
        ts: the output times.
        start: the time at which the orbit is there.
        breaks: the times of any narrow pulses in H.
        ode_tol: the relative error that each step may make. It is 1e-13 by default.
        solver: a single-step diffrax solver. By default one is picked from the form of H.

    Returns:
        (p, q), each of shape (times, D).

    Example:
        >>> p, q = rd.trajectory(rd.models.harmonic(), p=0, q=1, ts=[np.pi])
        >>> print(np.round(q, 6))
        [[-1.]]
    """
    clock, x = checks.Clock.of(ts, start), checks.phase_point(p, q)
    ts = clock.elapsed
    plan = _plan_orbit(H, x, ts, ode_tol, solver, breaks, False, clock.start)
    first = plan.flow.system.initial_batch(as_coordinates(x[:, None]))
    with activity("compiling and following the orbit"):
        followed = jax.block_until_ready(_follow(plan, first, ts))
    _check_orbit(plan, first, followed, tangents=False)
    return followed.states.y.p[:, :, 0], followed.states.y.q[:, :, 0]


def stability_matrix(
    H: PhaseFunction | Sequence,
    p: Numbers,
    q: Numbers,
    ts: Numbers,
    *,
    start: ArrayLike = 0.0,
    breaks: Numbers | None = None,
    ode_tol: float | None = None,
    solver: SolverArgument = None,
) -> Float[Array, "times n n"]:
    """Find M(t) = d(p_t, q_t) / d(p, q), the Jacobian of the flow, along one orbit.

    The steps control the error of the tangents, so M is accurate at fixed points too.

    Args:
        H: a Hamiltonian or a sequence.
        p, q: the point that the orbit starts from.
        ts: the output times.
        start, breaks, ode_tol, solver: as in `trajectory`.

    Returns:
        An array of shape (times, 2D, 2D), in (p, q) order.

    Example:
        >>> print(np.round(rd.stability_matrix(lambda p, q: p @ p / 2, p=1, q=0, ts=[3]), 6))
        [[[1. 0.]
          [3. 1.]]]
    """
    return linearised_orbit(H, p, q, ts, ode_tol, solver, breaks, start).stability


def linearised_orbit(
    H: PhaseFunction | Sequence,
    p: Numbers,
    q: Numbers,
    ts: Numbers,
    ode_tol: float | None = None,
    solver: SolverArgument = None,
    breaks: Numbers | None = None,
    start: ArrayLike = 0.0,
) -> Orbit:
    """Follow one orbit together with its stability matrix."""
    clock, x = checks.Clock.of(ts, start), checks.phase_point(p, q)
    plan = _plan_orbit(H, x, clock.elapsed, ode_tol, solver, breaks, True, clock.start)
    first = plan.flow.system.linearised(x, jnp.eye(len(x)), 0.0)
    with activity("compiling and following the orbit and its tangents"):
        followed = jax.block_until_ready(_follow(plan, first, clock.elapsed))
    _check_orbit(plan, first._replace(tangents=None), followed, tangents=True)
    return _as_orbit(followed.states, followed.kinked)


@compiled()
def _follow(plan: _OrbitPlan, start: Batch, ts: Times) -> _FollowedOrbit:
    return _follow_orbit(plan, start, ts)


@compiled()
def _as_orbit(states: Batch, kinked: Flag) -> Orbit:
    orbit = jax.vmap(lambda both: Orbit(both.points[0], both.columns[0]))(states)
    return orbit._replace(stability=jnp.where(kinked, jnp.nan, orbit.stability))


def lyapunov_exponents(
    H: PhaseFunction | Sequence,
    p: Numbers,
    q: Numbers,
    t: Numbers,
    *,
    start: ArrayLike = 0.0,
    breaks: Numbers | None = None,
    ode_tol: float | None = 1e-10,
    solver: SolverArgument = None,
) -> Point:
    """Find the finite-time Lyapunov exponents of the orbit through (p, q).

    They are the logarithms of the singular values of M(t), over |t - start|. M is kept as a
    rotation, logarithms of scales and a triangular factor, so it cannot overflow.

    Args:
        H: a Hamiltonian or a sequence.
        p, q: the point that the orbit starts from.
        t: the time to follow it until.
        start, breaks, ode_tol, solver: as in `trajectory`.

    Returns:
        The 2D exponents, largest first.

    Example:
        >>> saddle = lambda p, q: (p @ p - q @ q) / 2
        >>> print(np.round(rd.lyapunov_exponents(saddle, p=0, q=0, t=10), 4))
        [ 1. -1.]
    """
    clock = checks.Clock.of(checks.scalar("t", t), start)
    t = checks.scalar("t", on_host(clock.elapsed)[0])
    checks.require(on_host(t) != 0, "t", "not be 0, counted from `start`", t)
    x = checks.phase_point(p, q)
    plan = _plan_orbit(H, x, t[None], ode_tol, solver, breaks, True, clock.start)
    with activity("compiling and following the orbit and its tangents"):
        exponents, followed = jax.block_until_ready(_exponents(plan, x, t))
    _check_orbit(
        plan, plan.flow.system.initial_batch(as_coordinates(x[:, None])), followed, tangents=True
    )
    return exponents


class _Factors(Extras):
    """M = tangents @ diag(e^logs) @ triangle, on a single lane."""

    logs: Float[Array, "n 1"]
    triangle: Float[Array, "n n 1"]


def _orthonormal(batch: Batch) -> Batch:
    stretched = orthonormalise(batch.columns[0])
    logs, factor = _absorb(stretched.R, batch.extras.logs[:, 0])
    triangle = factor @ batch.extras.triangle[:, :, 0]
    factors = _Factors(logs[:, None], triangle[:, :, None])
    return batch._replace(tangents=as_coordinates(stretched.Q.T[:, :, None]), extras=factors)


@compiled()
def _exponents(plan: _OrbitPlan, x: Point, t: Scalar) -> tuple[Point, _FollowedOrbit]:
    size, first = len(x), plan.flow.system.linearised(x, generic_rotation(len(x)), 0.0)
    start = first._replace(extras=_Factors(jnp.zeros((size, 1)), jnp.eye(size)[:, :, None]))
    followed = _follow_orbit(plan, start, t[None], _orthonormal)
    end = _orthonormal(jax.tree.map(lambda leaf: leaf[0], followed.states)).extras

    # QR iteration turns the scales into singular values, and fast where they lie far apart.
    def polish(carry: tuple[Point, Matrix], _: None) -> tuple[tuple[Point, Matrix], None]:
        logs, triangle = carry
        return _absorb(orthonormalise(triangle.T).R, logs), None

    logs, triangle = lax.scan(polish, (end.logs[:, 0], end.triangle[:, :, 0]), None, length=200)[0]
    mild = jnp.max(jnp.abs(logs)) < 8
    direct = jnp.linalg.svd(jnp.exp(jnp.clip(logs, -8, 8))[:, None] * triangle, compute_uv=False)
    logs = jnp.where(mild, jnp.log(direct), -jnp.sort(-logs))
    return jnp.where(followed.kinked, jnp.nan, logs / jnp.abs(t)), followed


def _absorb(R: Matrix, logs: Point) -> tuple[Point, Matrix]:
    """Write R diag(e^logs) as diag(e^new) times a unit triangular matrix."""
    diagonal = jnp.diagonal(R)
    ratios = jnp.exp(jnp.triu(logs[None, :] - logs[:, None]))
    return logs + jnp.log(diagonal), jnp.triu(R / diagonal[:, None] * ratios)
