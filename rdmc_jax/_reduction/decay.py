"""The initial decay of a return probability (Appendix D)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .. import _checks as checks
from .._capture import compiled, require_hessian, with_hbar
from .._core import Batch, Flag, Numbers, PhaseFunction, Times, as_coordinates, omega, vector_field
from .._kernel import Flow, overlaps
from .._physics import Gaussian, System, capture_generator, require_gaussian
from .._planning import ClosedForm, packet_dynamics

# The join to the reduced estimate, in the times that the centroid takes to move one width. A
# packet in straight motion has decayed to 2e-3 at its start, and to 5e-6 at its end.
_JOIN_START, _JOIN_END = 5.0, 7.0


def initial_decay(
    H: PhaseFunction,
    alpha: Gaussian,
    ts: Numbers,
    *,
    short_time: bool = False,
    ode_tol: float | None = None,
) -> Float[Array, " times"]:
    """Find the first decay of a return probability, with no sampling.

    The motion is linearised about the orbit that passes the packet's centre at t / 2. That holds
    during the first decay only, unless H is quadratic.

    Args:
        H: the Hamiltonian.
        alpha: a Gaussian state.
        ts: the output times.
        short_time: whether to take M = 1 + t Omega H'' in place of the computed stability matrix.
        ode_tol: the energy drift to stay under.

    Returns:
        The return probability at each time.

    Example:
        >>> c = rd.paper.initial_decay(rd.models.quartic(), rd.WavePacket(p=30, q=0), [0, 0.05])
    """
    require_gaussian("alpha", alpha)
    ts = checks.times(ts)
    with with_hbar(alpha.hbar):
        captured = capture_generator("H", H, alpha.dof)
    require_hessian("H", captured)
    dynamics = packet_dynamics(System(captured), alpha, ts, ode_tol, None)
    return jnp.where(
        dynamics.converged, _decay(dynamics.central_flow, alpha, ts, short_time), jnp.nan
    )


@compiled("short_time")
def _decay(flow: Flow, alpha: Gaussian, ts: Times, short_time: bool) -> Array:
    size, count = 2 * alpha.dof, len(ts)
    y = as_coordinates(jnp.repeat(alpha.centroid[:, None], 2 * count, 1))
    identity = as_coordinates(jnp.repeat(jnp.eye(size)[:, :, None], 2 * count, 2))
    moved = flow.advance(Batch(y, tangents=identity), jnp.concatenate([-ts, ts]) / 2)
    first, last = jnp.split(moved.points, 2)
    if short_time:
        rate = jax.jacfwd(lambda x: vector_field(flow.H, x))(alpha.centroid)
        M = jnp.eye(size) + ts[:, None, None] * rate
    else:
        back, forth = jnp.split(moved.columns, 2)
        M = forth @ _symplectic_inverse(back)
    mean = last + (M @ (alpha.centroid - first)[:, :, None])[:, :, 0]
    return overlaps(alpha, mean.T, (M @ alpha.factor).transpose(2, 1, 0))


def _symplectic_inverse(M: Array) -> Array:
    form = omega(M.shape[-1] // 2)
    return -form @ M.mT @ form


def fading_decay(flow: Flow, alpha: Gaussian, ts: Times, wanted: Flag) -> ClosedForm:
    """The initial decay, with a share that falls smoothly from 1 to 0."""
    velocity = alpha.whitening @ vector_field(flow.H, alpha.centroid)
    speed = jnp.sqrt(jnp.where(wanted, velocity @ velocity, 1))
    s = jnp.clip((jnp.abs(ts) * speed - _JOIN_START) / (_JOIN_END - _JOIN_START), 0, 1)
    share = wanted * (1 - s * s * (3 - 2 * s))
    return ClosedForm(_decay(flow, alpha, jnp.where(wanted & (s < 1), ts, 0), False), share)
