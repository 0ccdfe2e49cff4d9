"""The parts of a function that depend on the time alone, which are cheap to scan."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array, Float

from .._core import Scalar
from .functions import TracedFunction
from .program import all_equations
from .structure import downstream, is_discrete

_KINKED = frozenset({"abs", "max", "min", "clamp", "reduce_max", "reduce_min", "sort"})


def _of_time_alone(jaxpr: core.Jaxpr) -> list[core.JaxprEqn]:
    of_points = set(map(id, downstream(jaxpr, jaxpr.invars[-2:])))
    return [each for each in downstream(jaxpr, jaxpr.invars[-3:-2]) if id(each) not in of_points]


def _drives(jaxpr: core.Jaxpr) -> list[core.Var]:
    """The last values that depend on t, but on neither p nor q."""
    own = {jaxpr.invars[-3], *(var for each in _of_time_alone(jaxpr) for var in each.outvars)}
    read = [atom for each in downstream(jaxpr, jaxpr.invars[-2:]) for atom in each.invars]
    found = (atom for atom in (*read, *jaxpr.outvars) if isinstance(atom, core.Var) and atom in own)
    return list(dict.fromkeys(found))


def drive_size(function: TracedFunction) -> int:
    """How many numbers `drives_at` works out, before it sums them."""
    return sum(getattr(var.aval, "size", 0) for var in _drives(function.program.jaxpr))


def drives_at(function: TracedFunction, t: Scalar) -> Float[Array, " drives"]:
    """One real number for each. An array's entries are summed, with weights of no pattern."""
    jaxpr, nowhere = function.program.jaxpr, jnp.zeros(function.dof)
    parts = jaxpr.replace(outvars=_drives(jaxpr), debug_info=jaxpr.debug_info.with_unknown_names())
    arrays = jax.core.eval_jaxpr(
        parts, [], *function.closure, *function.leaves, t, nowhere, nowhere
    )

    def summed(array: Array) -> Scalar:
        flat = jnp.ravel(array) * jnp.ones(())
        return (flat.real + np.e * flat.imag) @ np.sin(np.arange(1, 1 + len(flat)) ** 2)

    return jnp.array([jnp.zeros(()), *map(summed, arrays)])


def may_break(function: TracedFunction) -> bool:
    """Whether a drive may jump or have a kink."""
    jaxpr = function.program.jaxpr
    equations = all_equations(jaxpr.replace(eqns=_of_time_alone(jaxpr)))
    return any(is_discrete(each) or each.primitive.name in _KINKED for each in equations)
