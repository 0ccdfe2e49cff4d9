"""The physics of a call, checked, with its step chosen."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol, cast, runtime_checkable

from jaxtyping import Array, Float

from .. import _checks as checks
from .._core import (
    AccuracyWarning,
    Condition,
    Description,
    Numbers,
    PhaseFunction,
    Scalar,
    Times,
    is_double,
    warn,
)
from .._dynamics import Dynamics
from .._results import describe_physics
from .._sampling import Columns, Ensemble, Sampler
from .._solvers import SolverArgument
from .._states import Gaussian, Starts, State, require_state
from .._system import (
    Constants,
    Lindblad,
    System,
    SystemArgument,
    capture_constants,
    constant_names,
    extremes,
    no_constant,
    require_real,
    telling_times,
    verify_constants,
)
from .._tracing import TracedFunction, capture, compiled, known, on_host, with_hbar, xp
from .quantity import Quantity

# The rounding of a point, in widths, that is warned of; and that is refused for an overlap.
_BLURRED, _BLURRED_OUT = 1e-3, 0.03


@runtime_checkable
class ChecksState(Protocol):
    """A Hamiltonian or an observable that suits only some states, such as those of one hbar."""

    def require_suits(self, alpha: State) -> None: ...


class Problem(NamedTuple):
    dynamics: Dynamics
    # If the energy is not conserved, the last of these is 0 and only holds its place.
    constants: Constants
    alpha: State
    ts: Times
    quantity: Quantity
    # Whether gradients differentiate alpha's density, and not the starting points.
    score: bool
    # False where an eager call would have raised an error.
    valid: Condition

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
    def packet(self) -> Gaussian:
        """The state as a Gaussian, for the methods that need a frame."""
        rule = "a Gaussian unless the method is rd.Full() or rd.Auto()"
        checks.require_type("alpha", self.alpha, Gaussian, rule)
        return cast(Gaussian, self.alpha)

    def constants_hold(self, nodes: Float[Array, "nodes n"]) -> Condition:
        """Raise unless they do all along the orbit. Under a trace, return whether."""
        return _constants_hold(self.generators, self.system, nodes, self.alpha, self.ts)

    def describe(self) -> Description:
        functions = Captured(self.system, self.constants[:-1]).functions
        schedule = self.system.schedule
        states = {"alpha": self.alpha, **self.quantity.states}
        physics = describe_physics(
            functions | self.quantity.functions, states, self.ts, schedule and schedule.listed
        )
        return {"quantity": self.quantity.name, **self.quantity.options, **physics}


class Captured(NamedTuple):
    system: System
    constants: Constants  # Those beside H.

    @property
    def functions(self) -> dict[str, TracedFunction]:
        """The constants, H and any jumps, by the names that messages and files give them."""
        names = constant_names(len(self.constants) + 1)
        return dict(zip(names, self.constants, strict=False)) | self.system.functions


def captured_for(
    alpha: State, H: SystemArgument, constants: Sequence[PhaseFunction] = ()
) -> Captured:
    require_state("alpha", alpha)
    if isinstance(H, Lindblad):
        rule = "be empty with rd.lindblad, whose noise conserves nothing that a frame could use"
        checks.require(not constants, "constants", rule, constants)
        for function in (H.H, *H.jumps):
            _require_suits(function, alpha)
    with with_hbar(alpha.hbar):
        others = capture_constants(H, constants, alpha.dof)
        system = System.of(H, alpha.dof, alpha.hbar)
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
) -> Problem:
    """Check the physics and choose the step."""
    if not is_double():
        warn("JAX is in float32, which loses accuracy. Set JAX_ENABLE_X64=1.", AccuracyWarning)
    times = checks.times(ts)
    (system, others), ends = captured, extremes(times)
    valid = quantity.require_suits(system, alpha, times)
    energy = _energy(system.H, alpha)
    checks.require(xp.isfinite(energy), "H", "be finite at the centroid", energy)
    system = system.scheduled(times, breaks, alpha)
    if others:
        generators = (*others, system.H)
        valid = valid & _constants_hold(generators, system, alpha.centroid[None], alpha, times)
    for name, function in (captured.functions | quantity.functions).items():
        valid = valid & require_real(name, function, alpha, ends, system.schedule)
    quantity, dynamics = quantity.with_dynamics(system, alpha, times, ode_tol, solver)
    constants = (*others, system.H if system.conserves_energy else no_constant(alpha.dof))
    valid = valid & quantity.require_followed(dynamics)
    valid = valid & on_host(dynamics.converged) & _resolves_packet(dynamics.rounding, quantity)
    return Problem(dynamics, constants, alpha, times, quantity, score, valid)


def _constants_hold(
    generators: Constants, system: System, centres: Float[Array, "nodes n"], alpha: State, ts: Times
) -> Condition:
    numbers = 2 * alpha.dof * len(generators)
    times = telling_times(system.schedule, extremes(ts), numbers) if system.H.is_timed else None
    return verify_constants(generators, centres, alpha, times)


def _resolves_packet(rounding: Scalar, quantity: Quantity) -> Condition:
    """An overlap hangs on where each point lies within the packet. A mean may not."""
    if (blur := known(rounding)) is None:
        return rounding < _BLURRED_OUT if quantity.is_overlap else True
    cause = (
        f"the rounding of p and q along its orbit is {blur:.2g} of its width. Use a larger hbar, "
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
        captured = capture(name, function, alpha.dof, may_be_timed=True)
    _require_suits(function, alpha)
    checks.require(Columns.of(captured.outputs).width, name, "return at least one number", function)
    return captured


def _require_suits(function: SystemArgument, alpha: State) -> None:
    if isinstance(function, ChecksState):
        function.require_suits(alpha)


@compiled()
def _energy(H: TracedFunction, alpha: State) -> Scalar:
    return H.at(0)(alpha.p, alpha.q)
