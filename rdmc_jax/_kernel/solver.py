"""What a flow asks of a solver."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import Array

from .. import _checks as checks
from .._capture import repeat
from .._core import Batch, Coordinates, Count
from .._physics import System


class Solver(eqx.Module):
    """Steps a batch of trajectories. It is static under jit, so it holds no arrays."""

    # Whether the solver steps the variational equations. Other solvers' steps are differentiated.
    steps_tangents: ClassVar[bool] = False
    # Whether it keeps a batch in float32 while JAX is in float64.
    steps_in_single: ClassVar[bool] = False

    @property
    def name(self) -> str:
        """The name that a result file records."""
        return type(self).__name__

    @property
    @abc.abstractmethod
    def convergence_order(self) -> int:
        """The power of the step that the error over a fixed time falls with."""

    @property
    def splits_a_field(self) -> bool:
        """Whether the solver takes the exact flows of a model's own terms."""
        return False

    @abc.abstractmethod
    def single_step(self, system: System, batch: Batch, h: Array) -> Batch:
        """Take one step of size `h`, which may differ between lanes."""

    def many_steps(self, system: System, batch: Batch, h: Array, steps: Count) -> Batch:
        return repeat(lambda batch: self.single_step(system, batch, h), steps, batch)

    def fastest_layout(self, system: System, y: Coordinates) -> Coordinates:
        """Return the points in the layout that this solver steps fastest."""
        return y

    def fused_layout(self, system: System, y: Coordinates) -> Coordinates:
        """Return the points in the layout in which a GPU can fuse a whole step."""
        return self.fastest_layout(system, y)

    def cpu_lanes(self, numbers: int) -> int:
        """The size of a chunk that stays in a core's cache, with this many numbers to a lane."""
        # A field's stages need the cache less, and more lanes share the cost of its sums.
        if self.splits_a_field:
            return max(2**14 // numbers, min(2**18 // numbers, 128), 32)
        return max(2**13 // numbers, 32)

    def require_suits(self, system: System) -> None:
        """Raise if this solver would be wrong for the system."""


class Member(NamedTuple):
    """One method of a family.

    Attributes:
        order: of its convergence.
        passes: how many times a step goes over the chunk.
        reach: a step of reach * e^(1 / order) typically has the error e, near 1e-5. The unit
            is the finest member's reach at the default `ode_tol`. `benchmarks.grades` measures it.
    """

    order: int
    passes: int
    reach: float


class SolverFamily(Solver):
    """Methods of one kind and several orders. The last is the finest, and is the default.

    Which member takes a step is a value, not a type, so changing it compiles nothing.
    """

    steps_in_single: ClassVar[bool] = True

    @property
    @abc.abstractmethod
    def members(self) -> tuple[Member, ...]: ...

    @property
    def convergence_order(self) -> int:
        return self.members[-1].order

    @abc.abstractmethod
    def single_step(
        self, system: System, batch: Batch, h: Array, member: Count | int = -1
    ) -> Batch: ...

    def many_steps(
        self, system: System, batch: Batch, h: Array, steps: Count, member: Count | int = -1
    ) -> Batch:
        return repeat(lambda batch: self.single_step(system, batch, h, member), steps, batch)


def require_separable(system: System, solver: object) -> None:
    rule = "suit H, and this one needs H = T(p) + V(q, t) with T quadratic"
    rule += ", and a g that does not read p" * bool(system.accrual)
    checks.require(system.separates, "solver", rule, type(solver))
