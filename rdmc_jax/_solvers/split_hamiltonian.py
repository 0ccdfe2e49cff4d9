"""A Hamiltonian that is the sum of two parts, each with an exact flow."""

import abc
from collections.abc import Callable
from typing import NamedTuple, Protocol, runtime_checkable

import diffrax
import equinox as eqx
import jax
from jaxtyping import Array, Float

from .._core import Half, Halves, Scalar
from .._tracing import TracedFunction, capture_scalar, fields
from .modes import Modes


class Watch(eqx.Module):
    """Looks at the pilot trajectories for signs that a model is outside its range."""

    @abc.abstractmethod
    def readings(self, y: Halves) -> Float[Array, "readings lanes"]: ...

    @abc.abstractmethod
    def report(self, readings: Float[Array, "snapshots readings lanes"], inflation: float) -> None:
        """Warn, on the host. The pilots' variance is `inflation` times the state's."""


class Split(NamedTuple):
    """H is `local` of the actions (p^2 + q^2) / 2, plus the linear `modes`' energy."""

    local: Callable[[Half], Scalar]
    modes: Modes
    watch: Watch | None = None
    # Below this tolerance a general solver of higher order is faster.
    tightest: float = 0.0


@runtime_checkable
class Splits(Protocol):
    """A model that may know its own two parts."""

    def split_form(self) -> Split | None: ...


class SplitTerm(diffrax.ODETerm):
    """A field that is the sum of two, whose flows over a duration are known."""

    local: Callable[[Halves, Array], Halves]
    linear: Callable[[Halves, Array], Halves]


class SplitHamiltonian(TracedFunction):
    """It is evaluated as a whole, and stepped by its parts."""

    local: TracedFunction  # Its first argument is the actions, and its second is not read.
    modes: Modes
    watch: Watch | None
    tightest: float = eqx.field(static=True)

    @classmethod
    def of(cls, H: TracedFunction, split: Split) -> "SplitHamiltonian":
        local = capture_scalar("H", eqx.Partial(_of_first, split.local), H.dof)
        return cls(H.closure, H.leaves, H.program, local, split.modes, split.watch, split.tightest)

    def frequencies(self, actions: Half) -> Half:
        return jax.grad(self.local)(actions, actions)

    def term(self) -> SplitTerm:
        """For diffrax, on `Halves`."""
        modes = self.modes

        def local(y: Halves, h: Array) -> Halves:
            return modes.unpacked(modes.turned_locally(modes.packed(y), self.frequencies, h))

        def linear(y: Halves, h: Array) -> Halves:
            propagator = jax.tree.map(lambda leaf: leaf[0], modes.propagators(h[None]))
            return modes.unpacked(modes.propagated(modes.packed(y), propagator))

        return SplitTerm(lambda t, y, args: fields(self, y), local, linear)


def _of_first(local: Callable[[Half], Scalar], actions: Half, _: Half) -> Scalar:
    return local(actions)
