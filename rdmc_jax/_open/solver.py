"""What an open system's flow asks of a solver."""

import abc
from collections.abc import Callable
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._core import Flag, Form, Scalar, Timed, untimed
from .._solvers import BlanesMoan, Solver, SplitStep, add_scaled
from .._tracing import TracedFunction
from .noise import Normals
from .system import OpenSystem


class ClosedSolver(NamedTuple):
    """The member of a splitting's family that takes the Hamiltonian's part of a step."""

    family: BlanesMoan | SplitStep
    grade: int

    def step(self, H: OpenSystem, y: Timed, h: Array) -> Timed:
        return self.family.graded_step(H.closed, y, h, self.grade)._replace(t=y.t + h)


class NoisySolver(Solver):
    """Its `convergence_order` is the weak one: that of the error in a mean."""

    closed: ClosedSolver | None = eqx.field(static=True, default=None, kw_only=True)

    @property
    def splits_a_field(self) -> bool:
        return self.closed is not None and self.closed.family.splits_a_field

    def cpu_lanes(self, numbers: int) -> int:
        return self.closed.family.cpu_lanes(numbers) if self.closed else super().cpu_lanes(numbers)

    def rows(self, H: OpenSystem) -> int:
        """How many complex noises it takes."""
        return H.jumps.outputs.real.size

    @abc.abstractmethod
    def noisy_step(self, H: OpenSystem, y: Timed, h: Array, normals: Normals) -> Timed: ...

    def aligned(self, H: OpenSystem, h: Array, normals: Normals, is_late: Flag) -> Normals:
        """A half step's normals, turned to act more as the whole step's do. Their law is kept."""
        return normals

    def single_step(self, H: TracedFunction, y: Form, h: Array) -> Form:
        """With no noise."""
        system, lanes = cast(OpenSystem, H), jax.tree.leaves(untimed(y))[0].shape[-1]
        quiet = jnp.zeros((2, self.rows(system), lanes), complex)
        return cast(Form, self.noisy_step(system, cast(Timed, y), h, quiet))


def runge_kutta(move: Callable[[Scalar, PyTree], PyTree], y: PyTree) -> PyTree:
    """The classical step of order 4. `move(share, y)` is the slope times the whole step."""

    def stage(both: tuple[PyTree, PyTree], row: Array) -> tuple[tuple[PyTree, PyTree], None]:
        (last, total), (share, weight) = both, row
        slope = move(share, add_scaled(y, share, last))
        return (slope, add_scaled(total, weight, slope)), None

    rows = jnp.asarray(np.array([[0, 1], [3, 2], [3, 2], [6, 1]]) / 6)
    return lax.scan(stage, (jax.tree.map(jnp.zeros_like, y), y), rows)[0][1]
