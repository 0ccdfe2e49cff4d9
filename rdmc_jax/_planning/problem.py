"""The problem that a call poses, which joins its quantity to its physics."""

import contextlib
from dataclasses import replace
from typing import NamedTuple, Protocol, cast, runtime_checkable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .. import _checks as checks
from .._capture import (
    Rule,
    TracedFunction,
    as_if_eager,
    as_numpy,
    as_template,
    capture,
    is_traced,
    on_cpu_if,
    on_host,
    on_host_if_short,
    with_hbar,
    without_gradient,
    xp,
)
from .._core import (
    AccuracyWarning,
    AnyArray,
    Condition,
    Description,
    Number,
    Numbers,
    PhaseFunction,
    Scalar,
    Table,
    Times,
    is_double,
    warn,
)
from .._kernel import Centre, Columns, Dynamics, Ensemble, Sampler, Turning
from .._physics import (
    Constants,
    DisorderedState,
    FactoredGaussian,
    Gaussian,
    Lindblad,
    Sequence,
    Starts,
    State,
    System,
    SystemArgument,
    as_operator,
    capture_constants,
    constant_names,
    counts_spins,
    extremes,
    had_own_products,
    has_jumps,
    no_constant,
    probe_times,
    require_real,
    require_state,
    typical_normals,
    verify_constants,
)
from .._results import (
    Corrections,
    Flaw,
    Flaws,
    Plan,
    describe_disorder,
    describe_physics,
)
from .quantity import Quantity

# A point's rounding, in widths, is warned of above the first. An overlap is refused above the
# second.
_BLURRED, _BLURRED_OUT = 1e-3, 0.03
# The search for a step follows so few trajectories that a GPU is slower at it, up to this D.
MOST_DOF_ON_CPU = 2**10


@runtime_checkable
class ChecksState(Protocol):
    """A Hamiltonian or an observable that suits only some states, such as those of one hbar."""

    def require_suits(self, alpha: State) -> None: ...


class Grouped(eqx.Module):
    """The problem of spins that one of kets was made from."""

    plain: "Problem"
    groups: tuple[tuple[int, ...], ...] = eqx.field(static=True)


class Problem(NamedTuple):
    """A call's physics, checked. It has no `dynamics` until it is planned."""

    system: System
    # If the energy is not conserved, the last of these is 0 and only holds its place.
    constants: Constants
    alpha: State
    ts: Times  # They are counted from the start.
    quantity: Quantity
    # Whether gradients differentiate alpha's density, and not the starting points.
    score: bool
    flaws: Flaws
    clock: checks.Clock
    alphas_stand_in: State | None
    # Whether the checks of the physics are left to the plan's owner, which makes them eagerly.
    is_vouched_for: bool = False
    dynamics: Dynamics = None  # type: ignore[assignment]
    grouped: Grouped | None = None
    # The errors that the default has measured for spins, without groups and with them.
    patch_errors: Float[AnyArray, " 2"] | None = None
    # An open system's mean to second order, if its planning has just worked that out.
    low_orders: tuple[Table, Table, Table] | None = None

    @property
    def plain(self) -> "Problem":
        """The problem as the user posed it."""
        return self if self.grouped is None else self.grouped.plain._replace(dynamics=self.dynamics)

    @property
    def is_solved(self) -> bool:
        """Whether it is that of spins in one group, which needs samples only for disorder."""
        own = self.alpha.typical if isinstance(self.alpha, DisorderedState) else self.alpha
        return self.grouped is not None and not own.sampled_dims

    @property
    def disorder(self) -> Rule | None:
        """If there is any, the system and the quantity are templates."""
        return self.alpha.rule if isinstance(self.alpha, DisorderedState) else None

    def realisation(self, normals: Float[AnyArray, " dims"]) -> "Problem":
        """The problem, with no disorder, that these normals give."""
        alpha = cast(DisorderedState, self.alpha)
        parts = self.quantity, self.system, alpha.template
        return self.with_physics(*alpha.realisation_of(parts, normals))

    @property
    def typical(self) -> "Problem":
        """One realisation of any disorder, for what all have in common."""
        return self.realisation(typical_normals(self.disorder.dims)[0]) if self.disorder else self

    def with_physics(self, quantity: Quantity, system: System, alpha: State) -> "Problem":
        last = system.H if system.conserves_energy else no_constant(alpha.dof)
        constants, system = (*self.constants[:-1], last), replace(system, accrual=quantity.accrual)
        return self._replace(system=system, constants=constants, alpha=alpha, quantity=quantity)

    @property
    def stops(self) -> Times:
        return self.quantity.stops(self.ts)

    def with_dynamics(self, dynamics: Dynamics, turning: Turning | None) -> "Problem":
        """Take the steps that have been planned, and check what their pilots met."""
        quantity = self.quantity.with_turning(turning, self.system, self.alpha)
        flaws = self.flaws | Flaw.NOT_FOLLOWED.unless(quantity.require_followed(dynamics))
        flaws |= Flaw.NO_STEP.unless(dynamics.converged)
        flaws |= Flaw.ROUNDING.unless(resolves_packet(dynamics.rounding, quantity))
        return self._replace(quantity=quantity, flaws=flaws, dynamics=dynamics)

    @property
    def generators(self) -> Constants:
        """The constants, with H itself as the last."""
        return (*self.constants[:-1], self.system.H)

    def sampled(self, starts: Starts, sampler: Sampler, plain: bool = False) -> Ensemble:
        """The unbiased ensemble, from `starts` that cover all of alpha."""
        if self.is_solved:
            integrand = self.quantity.solved_integrand()
            sampler = sampler if self.disorder else Centre()
            return Ensemble(self.dynamics, self.ts, starts, integrand, sampler)
        own = self.quantity.sampling(starts, self.alpha if self.score else None, plain)
        return Ensemble(self.dynamics, self.ts, own.starts, own.integrand, sampler, own.score)

    @property
    def packet(self) -> FactoredGaussian:
        """The state as a Gaussian, for the methods that need a frame."""
        if self.disorder:
            raise ValueError(
                "method must be rd.Auto() or Full() with disorder, since each realisation would "
                "need a frame of its own."
            )
        rule = "a Gaussian unless the method is rd.Full() or rd.Auto()"
        checks.require_type("alpha", self.alpha, Gaussian, rule)
        return cast(FactoredGaussian, self.alpha)

    def constants_hold(self, nodes: Float[AnyArray, "nodes n"]) -> Flaws:
        """Raise unless the constants hold along the orbit. Under a trace, return any flaw."""
        if self.is_vouched_for:
            return 0
        return _constants_hold(self.constants[:-1], self.system, nodes, self.alpha, self.ts)

    def describe(self) -> Description:
        """Describe the physics as plain data, which tells this job from any other."""
        if self.disorder:
            return describe_disorder(self.typical.describe(), self._seen_by_normals())
        functions = Captured(self.system, self.constants[:-1]).functions
        schedule = self.system.schedule
        states = {"alpha": self.alphas_stand_in or self.alpha, **self.quantity.states}
        physics = describe_physics(
            functions | self.quantity.functions, states, self.ts, schedule and schedule.listed
        )
        if self.clock.start is not None:
            physics |= {"ts": as_numpy(self.clock.ts).tolist(), "start": float(self.clock.start)}
        if stages := self.system.stages:
            physics["sequence"] = stages.describe()
        return {"quantity": self.quantity.name, **self.quantity.options, **physics}

    def _seen_by_normals(self) -> TracedFunction:
        """One start and the user's functions there, which depend on no detail of the engine."""

        def seen(normals: Array) -> list[PyTree[Array]]:
            own = self.realisation(normals)
            x = own.alpha.points(jnp.asarray(typical_normals(own.alpha.sampled_dims).T))[:, 0]
            functions = own.system.functions | own.quantity.functions
            return [x, *(f.at(self.ts[-1])(*jnp.split(x, 2)) for f in functions.values())]

        return as_template(seen, cast(Rule, self.disorder).dims)[0].function

    def corrections(self) -> Corrections:
        system, safe = self.system, self.dynamics.safe_step
        functions = [*(part.H for part in system.parts), *self.quantity.functions.values()]
        is_short = system.stages is not None and system.stages.has_very_short()
        return Corrections(
            spin_decay=system.has_spin_decay,
            own_products=any(map(had_own_products, functions)),
            histogram=any(map(counts_spins, functions)),
            short_event=is_short or bool(system.schedule and system.schedule.had_hidden),
            safe_step=float(safe) if safe is not None and safe < np.inf else None,
            given_starts=self.alpha.given_starts,
        )


class Captured(NamedTuple):
    """The user's system and constants of the motion, as programs."""

    system: System
    constants: Constants  # H is not among them.

    @property
    def functions(self) -> dict[str, TracedFunction]:
        """The constants, H and any jumps, by the names that messages and files give them."""
        names = constant_names(len(self.constants) + 1)
        return dict(zip(names, self.constants, strict=False)) | self.system.functions


def captured_for(
    alpha: State, H: SystemArgument, constants: tuple[PhaseFunction, ...] = ()
) -> Captured:
    """Capture the system and the constants at the state's size and with its hbar."""
    require_state("alpha", alpha)
    rule = "be empty with rd.lindblad, whose noise conserves nothing that a frame could use"
    checks.require(not (constants and has_jumps(H)), "constants", rule, constants)
    rule = "be empty with rd.sequence, whose frame comes from its stability matrix alone"
    checks.require(not (constants and isinstance(H, Sequence)), "constants", rule, constants)
    rule = "be empty for spins, which have no frame"
    checks.require(not (constants and alpha.space.spins), "constants", rule, constants)
    with with_hbar(alpha.hbar):
        others = () if alpha.space.spins else capture_constants(H, constants, alpha.dof)
        system = System.of(H, alpha.space, alpha.hbar)
    _require_suits(H, alpha)
    return Captured(system, others)


def pose(
    captured: Captured,
    alpha: State,
    quantity: Quantity,
    ts: Numbers,
    score: bool = False,
    breaks: Numbers | None = None,
    start: ArrayLike = 0.0,
    plan: Plan | None = None,
    is_vouched_for: bool = False,
) -> Problem:
    """Check the physics and scan any drive, unless the plan's owner has done that already."""
    if not is_double():
        warn("JAX is in float32, which loses accuracy. Set JAX_ENABLE_X64=1.", AccuracyWarning)
    inputs = captured, alpha, quantity, ts, breaks, start
    with (
        contextlib.nullcontext() if is_traced(inputs) else as_if_eager(),
        on_cpu_if(alpha.dof <= MOST_DOF_ON_CPU, without_gradient(inputs)),
    ):
        clock, planned = checks.Clock.of(ts, start), None if plan is None else plan.schedule
        stand_in, others = alpha.stand_in, captured.constants
        system, alpha, quantity = prepared(captured.system, alpha, quantity, clock)
        times = quantity.stops(clock.elapsed)
        flaws = Flaw.UNSUITED.unless(quantity.require_suits(system, alpha, times))
        energy = _energy(*without_gradient((system.H, alpha)))
        is_finite = checks.require(xp.isfinite(energy), "H", "be finite at the centroid", energy)
        flaws |= Flaw.NOT_FINITE.unless(is_finite & xp.greater(alpha.hbar, 0))
        system = system.scheduled(times, breaks, alpha, planned if is_vouched_for else None)
        system, has_room = system.within(planned)
        flaws |= Flaw.STALE.unless(has_room)
        flaws |= Flaw.DRIVE.unless(system.schedule is None or system.schedule.usable)
        flaws |= Flaw.OUTSIDE_SEQUENCE.unless(system.require_covers(times))
        if not is_vouched_for:
            flaws |= _functions_suit(system, others, quantity, alpha, times)
        constants = (*others, system.H if system.conserves_energy else no_constant(alpha.dof))
        quantity, system = quantity.suited_to(system)
        elapsed = clock.elapsed
    return Problem(
        system, constants, alpha, elapsed, quantity, score, flaws, clock, stand_in, is_vouched_for
    )


def prepared(
    system: System, alpha: State, quantity: Quantity, clock: checks.Clock
) -> tuple[System, State, Quantity]:
    quantity = quantity.prepared(alpha := alpha.prepared()).starting_at(clock.start)
    return replace(system.starting_at(clock.start), accrual=quantity.accrual), alpha, quantity


def _functions_suit(
    system: System, others: Constants, quantity: Quantity, alpha: State, ts: Times
) -> Flaws:
    """Check that the constants are conserved, and that what should be real is."""
    flaws = _constants_hold(others, system, on_host(alpha.centroid)[None], alpha, ts)
    for name, function in (Captured(system, others).functions | quantity.functions).items():
        is_real = require_real(name, function, alpha, extremes(ts), system.schedule)
        flaws |= Flaw.NOT_REAL.unless(is_real)
    return flaws


def _constants_hold(
    others: Constants, system: System, centres: Float[AnyArray, "nodes n"], alpha: State, ts: Times
) -> Flaws:
    if not others:
        return 0
    generators = (*others, system.H)
    numbers = 2 * alpha.dof * len(generators)
    times = probe_times(system.schedule, extremes(ts), numbers) if system.H.is_timed else None
    return Flaw.NOT_CONSERVED.unless(verify_constants(generators, centres, alpha, times))


def resolves_packet(
    rounding: Number, quantity: Quantity, remedy: str = "a larger hbar"
) -> Condition:
    """Check the rounding. An overlap depends on where each point lies within the packet."""

    def cause() -> str:
        return (
            f"the rounding of p and q along its orbit is {as_numpy(rounding):.2g} of its width. "
            f"Use {remedy}, or coordinates that are centred on the packet"
        )

    is_resolved = not quantity.is_overlap or checks.ensure(
        ~xp.greater_equal(rounding, _BLURRED_OUT),
        lambda: f"alpha must be wider than its rounding, but {cause()}.",
    )
    checks.warn_if(
        xp.greater_equal(rounding, _BLURRED),
        lambda: f"What depends on the packet's width is inaccurate: {cause()}.",
    )
    return is_resolved


def captured_observable(name: str, function: PhaseFunction, alpha: State) -> TracedFunction:
    require_state("alpha", alpha)
    with with_hbar(alpha.hbar):
        captured = capture(name, function, alpha.space, may_be_timed=True)
    _require_suits(function, alpha)
    checks.require(Columns.of(captured.outputs).width, name, "return at least one number", function)
    return as_operator(name, function, captured, alpha.space)


def _require_suits(function: SystemArgument, alpha: State) -> None:
    for part in function.parts if isinstance(function, Sequence | Lindblad) else ():
        _require_suits(part, alpha)
    if isinstance(function, ChecksState):
        function.require_suits(alpha)


@on_host_if_short
def _energy(H: TracedFunction, alpha: State) -> Scalar:
    return H.at(0)(alpha.p, alpha.q)
