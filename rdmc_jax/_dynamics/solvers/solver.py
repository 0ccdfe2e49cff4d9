"""What the flow asks of a solver."""

import abc
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
from jaxtyping import Array, ArrayLike, PyTree

from ..._core import Count, Form, Halves, Rows
from ..._tracing import TracedFunction, in_form_of, repeat, stacked
from .terms import Terms


class Solver(eqx.Module):
    """Steps a batch of trajectories. It is static under jit, so it holds no arrays."""

    @property
    def name(self) -> str:
        """What a result file records."""
        return type(self).__name__

    @property
    @abc.abstractmethod
    def convergence_order(self) -> int:
        """The power of the step that the error over a fixed time falls with."""

    @abc.abstractmethod
    def single_step(self, H: TracedFunction, y: Halves, h: Array) -> Halves:
        """One step of size `h`, which may differ between lanes."""

    def many_steps(self, H: TracedFunction, y: Form, h: Array, steps: Count) -> Form:
        return in_form_of(y, repeat(lambda y: self.single_step(H, y, h), steps, stacked(y)))

    def fastest_form(self, H: TracedFunction, y: Halves) -> Halves | Rows:
        """y as `many_steps` takes it fastest."""
        return y

    def require_suits(self, H: TracedFunction) -> None:
        """Raise if this solver would be wrong for H."""


class NativeSolver(Solver, diffrax.AbstractSolver):
    """One of ours, which keeps nothing between steps. `diffrax.diffeqsolve` can run it too."""

    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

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
