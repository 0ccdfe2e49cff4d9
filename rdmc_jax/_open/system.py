"""An open system, captured."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array

from .._core import Halves, Point, Scalar, Timed, Times
from .._dynamics import Driven, schedule_of, watch_of
from .._solvers import Watch
from .._tracing import TracedFunction
from .damping import Damping


class OpenSystem(Driven):
    """Called as a function, it is the Hamiltonian.

    Attributes:
        closed: that Hamiltonian alone, which may know its split form.
        jumps: returns the `Parts` of all the symbols.
        damping: all that the jumps do, if they are so simple.
    """

    closed: TracedFunction
    jumps: TracedFunction
    hbar: Scalar
    damping: Damping | None

    @property
    def watch(self) -> Watch | None:
        return watch_of(self.closed)

    @property
    def depends_on_time(self) -> bool:
        return self.closed.is_timed or self.jumps.is_timed

    def with_schedule(self, ts: Times, breaks: Times | None, x: Point) -> "OpenSystem":
        functions = {"H": self.closed, "jumps": self.jumps}
        return dataclasses.replace(self, schedule=schedule_of(functions, ts, breaks, x))

    def clocked(self, y: Halves, t: Array) -> Timed:
        return Timed(y, t, steps=jnp.zeros(()))
