"""What the flow asks of a solver."""

import abc
from functools import partial
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from .._core import Count, Form, Halves
from .._tracing import TracedFunction, in_form_of, repeat, stacked, traced_counts_are_cheap
from .rates import pushed
from .terms import Terms


class Solver(eqx.Module):
    """Steps a batch of trajectories. It is static under jit, so it holds no arrays."""

    def cpu_lanes(self, numbers: int) -> int:
        """For a chunk with this many numbers to a lane, which should stay in a core's cache."""
        return max(2**13 // numbers, 32)

    @property
    def splits_a_field(self) -> bool:
        """Whether it takes the exact flow of many modes' linear motion."""
        return False

    @property
    def name(self) -> str:
        """What a result file records."""
        return type(self).__name__

    @property
    @abc.abstractmethod
    def convergence_order(self) -> int:
        """The power of the step that the error over a fixed time falls with."""

    @abc.abstractmethod
    def single_step(self, H: TracedFunction, y: Form, h: Array) -> Form:
        """One step of size `h`, which may differ between lanes."""

    def tangent_step(
        self, H: TracedFunction, y: Form, tangents: Halves, h: Array
    ) -> tuple[Form, Halves]:
        """One step, with its derivative along each of the tangents."""
        return pushed(lambda y: self.single_step(H, y, h), y, tangents)

    def many_steps(self, H: TracedFunction, y: Form, h: Array, steps: Count) -> Form:
        return in_form_of(y, repeat(lambda y: self.single_step(H, y, h), steps, stacked(y)))

    def fastest_form(self, H: TracedFunction, y: Form) -> Form:
        """y as `many_steps` takes it fastest."""
        return y

    def require_suits(self, H: TracedFunction) -> None:
        """Raise if this solver would be wrong for H."""


class Grade(NamedTuple):
    """One member of a family of methods.

    Attributes:
        order: of its convergence.
        passes: how many times a step goes over the chunk.
        reach: a step of reach * e^(1 / order) typically has the error e, near 1e-5. The unit
            is the finest member's reach at the default `ode_tol`. `benchmarks.grades` measures it.
    """

    order: int
    passes: int
    reach: float


class NativeSolver(Solver, diffrax.AbstractSolver):
    """One of ours, which keeps nothing between steps. `diffrax.diffeqsolve` can run it too.

    It is the finest of a family, whose other members take fewer passes where a step is short.
    """

    grades: ClassVar[tuple[Grade, ...]]
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    @property
    def convergence_order(self) -> int:
        return self.grades[-1].order

    def graded_steps(
        self, H: TracedFunction, y: Form, h: Array, steps: Count, grade: Count
    ) -> Form:
        """As `many_steps`, by the member of this number. It is a value, so none compiles anew."""
        if traced_counts_are_cheap():
            return self.many_steps(H, y, h, steps, grade)
        members = [partial(self.many_steps, H, y, h, steps, n) for n in range(len(self.grades))]
        return lax.switch(grade, members)

    @abc.abstractmethod
    def many_steps(
        self, H: TracedFunction, y: Form, h: Array, steps: Count, grade: Count | int = -1
    ) -> Form: ...

    @abc.abstractmethod
    def advance(
        self, terms: Terms, t0: ArrayLike, h: ArrayLike, y0: PyTree, args: PyTree
    ) -> PyTree:
        """One step along diffrax's terms."""

    def order(self, terms: Terms) -> int:
        return self.convergence_order

    def init(self, terms: Terms, t0: ArrayLike, t1: ArrayLike, y0: PyTree, args: PyTree) -> None:
        return None

    def step(
        self,
        terms: Terms,
        t0: Any,
        t1: Any,
        y0: PyTree,
        args: PyTree,
        solver_state: None,
        made_jump: ArrayLike,
    ) -> tuple[PyTree, None, dict[str, PyTree], None, Any]:
        y1 = self.advance(terms, t0, t1 - t0, y0, args)
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


def add_scaled(y: PyTree[Array], scale: ArrayLike, slope: PyTree[Array]) -> PyTree[Array]:
    return jax.tree.map(lambda leaf, rate: leaf + scale * rate, y, slope)
