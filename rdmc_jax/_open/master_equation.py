"""A Hamiltonian with its jump operators, as users give them."""

from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .. import _checks as checks
from .._core import PhaseFunction, Scalar
from .._dynamics import capture_constants
from .._tracing import capture, composed, require_gradient
from .bath import Parts
from .damping import damping_of
from .system import OpenSystem


class Lindblad(eqx.Module):
    """An open system. Make one with `lindblad`."""

    H: PhaseFunction
    jumps: tuple[PhaseFunction, ...]

    # What a call that needs a closed system says of it.
    refusal: ClassVar[str] = (
        "an open system, whose trajectories are random. Pass its .H, or draw some with rd.ensemble"
    )


def lindblad(
    H: PhaseFunction | Lindblad, jumps: PhaseFunction | Sequence[PhaseFunction]
) -> Lindblad:
    """The system d rho/dt = -(i/hbar) [H, rho] + sum_k (L_k rho L_k^+ - {L_k^+ L_k, rho} / 2).

    It stands where H does, in the estimators and in `ensemble`. `jumps(p, q)` returns the complex
    Weyl symbols of all the L_k, with the roots of their rates included, as an array or a pytree. It
    may take a time `t`, and may be a list of such functions.

    With real Wiener processes W and V, each trajectory follows, in Stratonovich's sense,

        dx = Omega grad H dt + hbar Omega sum_k [grad Re L_k (Im L_k dt + dW_k)
                                                 + grad Im L_k (-Re L_k dt + dV_k)].

    That is exact for linear jumps and a quadratic H. Otherwise it needs well-filled modes.
    """
    given = tuple(jumps) if isinstance(jumps, list | tuple) else (jumps,)
    rule = "be a function of (p, q) that returns the jump operators' symbols, or a list of such"
    checks.require(given and all(map(callable, given)), "jumps", rule, jumps)
    if isinstance(H, Lindblad):
        return Lindblad(H.H, H.jumps + given)  # type: ignore[operator]
    checks.require(callable(H), "H", "be a function of (p, q)", H)
    return Lindblad(H, given)  # type: ignore[arg-type]


def capture_open(system: Lindblad, dof: int, hbar: Scalar) -> OpenSystem:
    closed = capture_constants(system.H, (), dof, may_be_timed=True)[-1]
    each = [capture("jumps", function, dof, may_be_timed=True) for function in system.jumps]
    sizes = [leaf.size for function in each for leaf in jax.tree.leaves(function.outputs)]
    checks.require(sum(sizes), "jumps", "return at least one number", system.jumps[0])
    jumps = capture("jumps", composed(_as_parts, each), dof, may_be_timed=True)
    require_gradient("jumps", jumps)
    return OpenSystem(
        closed.closure,
        closed.leaves,
        closed.program,
        None,
        closed,
        jumps,
        hbar,
        damping_of(jumps, hbar),
    )


def _as_parts(symbols: PyTree[Array]) -> Parts:
    leaves = [jnp.ravel(leaf) for leaf in jax.tree.leaves(symbols)]
    return Parts(
        *(jnp.concatenate([part(leaf) for leaf in leaves]) for part in (jnp.real, jnp.imag))
    )
