"""The problem that a call poses: its quantity, and its physics with the step chosen."""

import abc
from functools import partial
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Protocol, cast, runtime_checkable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .. import _checks as checks
from .._capture import (
    TracedFunction,
    capture,
    compiled,
    kept,
    known,
    on_cpu_if,
    on_host,
    with_each_function,
    with_hbar,
    without_gradient,
    xp,
)
from .._core import (
    AccuracyWarning,
    Condition,
    Description,
    Number,
    Numbers,
    PhaseFunction,
    Scalar,
    Times,
    is_double,
    warn,
)
from .._kernel import Columns, Dynamics, Ensemble, Integrand, Sampler, Sobol
from .._physics import (
    Constants,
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
    verify_constants,
)
from .._results import Band, BiasTest, Comparison, Corrections, describe_physics, measure_bias
from .routes import Route
from .solver_choice import SolverArgument
from .steps import packet_dynamics

if TYPE_CHECKING:
    from .._reduction import Reduction, ReductionOptions


# A point's rounding, in widths, is warned of above the first. An overlap is refused above the
# second.
_BLURRED, _BLURRED_OUT = 1e-3, 0.03
# The search for a step follows so few trajectories that a GPU is slower at it, up to this D.
_MOST_DOF_ON_CPU = 2**10


class Sampling(NamedTuple):
    """The starts of an unbiased ensemble, and the integrand that goes with them."""

    starts: Starts
    integrand: Integrand
    score: State | None  # The density of the starts, if gradients are to differentiate it.


class Quantity(eqx.Module):
    """An integral over the initial state. Each estimator defines one."""

    name: ClassVar[str]
    # An overlap is held by the few trajectories that reach beta.
    is_overlap: ClassVar[bool] = False
    # Whether the overlap's beta is alpha itself.
    returns: ClassVar[bool] = False
    # Whether a trajectory that has failed counts as 0, or is left out of the mean.
    counts_failures: ClassVar[bool] = False
    # Whether a few trajectories may hold a mean, so that no pilot can rank samplers for it.
    has_heavy_tails: ClassVar[bool] = False
    # What `Reduced` samples it with, and what lowers its bias there.
    reduced_sampler: ClassVar[Sampler] = Sobol()
    bias_remedy: ClassVar[str] = "sample more directions; or reshape the packet (rd.tune_shape)"

    @property
    def outputs(self) -> PyTree[jax.ShapeDtypeStruct]:
        """The value at one time."""
        return jax.ShapeDtypeStruct((), np.float64)

    @property
    def functions(self) -> dict[str, TracedFunction]:
        """The functions, beside H, that tell this job from another."""
        return {}

    @property
    def states(self) -> dict[str, State]:
        """The states, beside alpha, that tell this job from another."""
        return {}

    @property
    def options(self) -> Description:
        """Any plain data that tells this job from another."""
        return {}

    def prepared(self, alpha: State) -> "Quantity":
        """Return the quantity with its own states prepared, as alpha has been."""
        return self

    def starting_at(self, start: Scalar | None) -> "Quantity":
        """Let the clock of its functions read 0 at this time."""
        return with_each_function(lambda function: function.starting_at(start), self)

    def stops(self, ts: Times) -> Times:
        """All the times at which the trajectories are looked at."""
        return ts

    @property
    def origin(self) -> Scalar | None:
        """The user's time from which the quantity counts its own, if that is not the start."""
        return None

    def require_suits(self, system: System, alpha: State, ts: Times) -> Condition:
        """Raise unless the quantity suits these inputs. Under a trace, return whether it does."""
        return True

    def with_dynamics(
        self,
        system: System,
        alpha: State,
        ts: Times,
        ode_tol: float | None,
        solver: SolverArgument,
    ) -> tuple["Quantity", Dynamics]:
        """Plan the steps. Return them after the quantity, which may have learnt from the pilots."""
        return self, packet_dynamics(system, alpha, ts, ode_tol, solver)

    def require_followed(self, dynamics: Dynamics) -> Condition:
        """Check what the pilot trajectories have met, as `require_suits` checks the inputs."""
        return True

    def sampling(self, starts: Starts, score: State | None, plain: bool) -> Sampling:
        """Say how to sample from starts that cover alpha. `plain` asks for the textbook's way."""
        return Sampling(starts, self.integrand(), score)

    @property
    def band(self) -> Band | None:
        """The energies that the quantity's spectrum is centred on."""
        return None

    @property
    def is_conjugate_pair(self) -> Condition | None:
        """Whether a correlation's two functions are each other's conjugates."""
        return None

    def rounding(self, alpha: State) -> PyTree[Array]:
        """The rounding error in what one trajectory adds, which must not be taken for a bias."""
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape), self.outputs)

    @abc.abstractmethod
    def integrand(self) -> Integrand:
        """Return what a trajectory adds when all directions are sampled."""

    @property
    def exact_if_linear(self) -> bool:
        """Whether the reduced integral along a direction of linear motion has no error."""
        return False

    def linear_integrand(self, alpha: Gaussian) -> Integrand:
        """The whole answer from the central orbit, where H is quadratic and `exact_if_linear`."""
        raise NotImplementedError

    def target(self) -> FactoredGaussian:
        """The density that an overlap is taken with."""
        raise NotImplementedError

    def require_reducible(self, integrate_constants: bool, share: float | None) -> None:
        """Refuse, before any work, the options of `Reduced` that mean nothing for the quantity."""
        rule = "be False for an expectation value, where shear spreads the whole orbit"
        checks.require(not integrate_constants, "integrate_constants", rule, True)
        rule = "be None unless the quantity is an amplitude or an autocorrelation"
        checks.require(share is None, "share", rule, share)

    def bias_in(self, comparison: Comparison, alpha: State) -> BiasTest:
        """Test a reduced curve against an unbiased one."""
        measure = partial(measure_bias, comparison, self.is_overlap)
        if not (test := measure(0.0)).biased:
            return test
        # The column may be 0 but for rounding.
        return measure(Columns.of(self.outputs).row(self.rounding(alpha)))

    def reduced_routes(self, reduction: "Reduction", options: "ReductionOptions") -> list[Route]:
        """List the ways to estimate the quantity with some directions integrated, best first."""
        raise ValueError(
            f"method must be rd.Auto(), Aligned() or Full() for {self.name}, which has no "
            "reduced form."
        )


@runtime_checkable
class ChecksState(Protocol):
    """A Hamiltonian or an observable that suits only some states, such as those of one hbar."""

    def require_suits(self, alpha: State) -> None: ...


class Problem(NamedTuple):
    """A call's physics, checked and with its step chosen. A method turns it into a plan."""

    dynamics: Dynamics
    # If the energy is not conserved, the last of these is 0 and only holds its place.
    constants: Constants
    alpha: State
    ts: Times  # They are counted from the start.
    quantity: Quantity
    # Whether gradients differentiate alpha's density, and not the starting points.
    score: bool
    # False where an eager call would have raised an error.
    valid: Condition
    clock: checks.Clock
    alphas_stand_in: State | None

    @property
    def system(self) -> System:
        return self.dynamics.system

    @property
    def generators(self) -> Constants:
        """The constants, with H itself as the last."""
        return (*self.constants[:-1], self.system.H)

    def sampled(self, starts: Starts, sampler: Sampler, plain: bool = False) -> Ensemble:
        """The unbiased ensemble, from `starts` that cover all of alpha."""
        own = self.quantity.sampling(starts, self.alpha if self.score else None, plain)
        return Ensemble(self.dynamics, self.ts, own.starts, own.integrand, sampler, own.score)

    @property
    def packet(self) -> FactoredGaussian:
        """The state as a Gaussian, for the methods that need a frame."""
        rule = "a Gaussian unless the method is rd.Full() or rd.Auto()"
        checks.require_type("alpha", self.alpha, Gaussian, rule)
        return cast(FactoredGaussian, self.alpha)

    def constants_hold(self, nodes: Float[Array, "nodes n"]) -> Condition:
        """Raise unless the constants hold along the orbit. Under a trace, return whether so."""
        others = self.constants[:-1]
        holds = partial(_constants_hold, others, self.system, nodes, self.alpha, self.ts)
        return not others or kept("constants", holds)

    def describe(self) -> Description:
        """Describe the physics as plain data, which tells this job from any other."""
        functions = Captured(self.system, self.constants[:-1]).functions
        schedule = self.system.schedule
        states = {"alpha": self.alphas_stand_in or self.alpha, **self.quantity.states}
        physics = describe_physics(
            functions | self.quantity.functions, states, self.ts, schedule and schedule.listed
        )
        if self.clock.start is not None:
            physics |= {"ts": known(self.clock.ts).tolist(), "start": float(self.clock.start)}
        if stages := self.system.stages:
            physics["sequence"] = stages.describe()
        return {"quantity": self.quantity.name, **self.quantity.options, **physics}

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
    ode_tol: float | None = None,
    solver: SolverArgument = None,
    score: bool = False,
    breaks: Numbers | None = None,
    start: ArrayLike = 0.0,
) -> Problem:
    """Check the physics and choose the step."""
    if not is_double():
        warn("JAX is in float32, which loses accuracy. Set JAX_ENABLE_X64=1.", AccuracyWarning)
    inputs = without_gradient((captured, alpha, quantity, ts, breaks, start))
    with on_cpu_if(alpha.dof <= _MOST_DOF_ON_CPU, inputs):
        clock = checks.Clock.of(ts, start)
        stand_in, alpha, others = alpha.stand_in, alpha.prepared(), captured.constants
        system = captured.system.starting_at(clock.start)
        quantity = quantity.prepared(alpha).starting_at(clock.start)
        times = quantity.stops(clock.elapsed)
        valid = quantity.require_suits(system, alpha, times)
        energy = _energy(*without_gradient((system.H, alpha)))
        checks.require(xp.isfinite(energy), "H", "be finite at the centroid", energy)
        system = system.scheduled(times, breaks, alpha)
        valid = valid & system.require_covers(times)
        valid = valid & kept(
            "checks", partial(_functions_suit, system, others, quantity, alpha, times)
        )
        quantity, dynamics = quantity.with_dynamics(system, alpha, times, ode_tol, solver)
        constants = (*others, system.H if system.conserves_energy else no_constant(alpha.dof))
        valid = valid & quantity.require_followed(dynamics)
        valid = valid & on_host(dynamics.converged) & resolves_packet(dynamics.rounding, quantity)
    return Problem(
        dynamics, constants, alpha, clock.elapsed, quantity, score, valid, clock, stand_in
    )


def _functions_suit(
    system: System, others: Constants, quantity: Quantity, alpha: State, ts: Times
) -> Condition:
    """Check that the constants are conserved, and that what should be real is."""
    valid = not others or _constants_hold(others, system, alpha.centroid[None], alpha, ts)
    for name, function in (Captured(system, others).functions | quantity.functions).items():
        valid = valid & require_real(name, function, alpha, extremes(ts), system.schedule)
    return valid


def _constants_hold(
    others: Constants, system: System, centres: Float[Array, "nodes n"], alpha: State, ts: Times
) -> Condition:
    generators = (*others, system.H)
    numbers = 2 * alpha.dof * len(generators)
    times = probe_times(system.schedule, extremes(ts), numbers) if system.H.is_timed else None
    return verify_constants(generators, centres, alpha, times)


def resolves_packet(
    rounding: Number, quantity: Quantity, remedy: str = "a larger hbar"
) -> Condition:
    """Check the rounding. An overlap depends on where each point lies within the packet."""
    if (blur := known(rounding)) is None:
        return rounding < _BLURRED_OUT if quantity.is_overlap else True
    cause = (
        f"the rounding of p and q along its orbit is {blur:.2g} of its width. Use {remedy}, "
        "or coordinates that are centred on the packet"
    )
    if quantity.is_overlap and blur >= _BLURRED_OUT:
        raise ValueError(f"alpha must be wider than its rounding, but {cause}.")
    if blur >= _BLURRED:
        warn(f"What depends on the packet's width is inaccurate: {cause}.", AccuracyWarning)
    return True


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


@compiled()
def _energy(H: TracedFunction, alpha: State) -> Scalar:
    return H.at(0)(alpha.p, alpha.q)
