"""A user's function, once it has been captured as a program."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from .._core import Half
from .dependence import Selector, gathered, sources_of
from .program import Program


class TracedFunction(eqx.Module):
    """A function of (p, q). Its numbers and the arrays that it closes over are leaves.

    One that depends on time takes t as its last leaf, which `at` supplies.
    """

    closure: list[ArrayLike]
    leaves: list[Array]
    program: Program = eqx.field(static=True)

    @property
    def dof(self) -> int:
        return self.program.jaxpr.invars[-1].aval.shape[0]  # type: ignore[attr-defined]

    @property
    def outputs(self) -> PyTree[jax.ShapeDtypeStruct]:
        return self.program.outputs

    @property
    def is_timed(self) -> bool:
        return len(self.closure) + len(self.leaves) + 2 < len(self.program.jaxpr.invars)

    def at(self, t: ArrayLike) -> "TracedFunction":
        if not self.is_timed:
            return self
        return TracedFunction(self.closure, [*self.leaves, jnp.asarray(t, float)], self.program)

    def __call__(self, p: Half, q: Half) -> PyTree[Array]:
        outputs = jax.core.eval_jaxpr(self.program.jaxpr, [], *self.closure, *self.leaves, p, q)
        return jax.tree.unflatten(self.program.tree, outputs)

    def gathered(self, p: Half, q: Half, select: Selector, is_timed: bool = False) -> list[Array]:
        """The values inside it that `select` keeps. If `is_timed`, its last leaf is t."""
        inputs, sources = [*self.closure, *self.leaves, p, q], sources_of(self.program, is_timed)
        return gathered(self.program.jaxpr, inputs, sources, select)  # type: ignore[arg-type]
