"""The frame that a reduced estimate would use."""

from jaxtyping import ArrayLike

from .. import _checks as checks
from .._capture import compiled, inside_jit, is_traced
from .._core import Numbers
from .._physics import Gaussian, SystemArgument
from .._planning import SolverArgument, captured_for, packet_dynamics, pose
from .._reduction import Frame, GaussianSplit, Reduced, Reduction, report_frame, surveyed
from .transport_coefficients import ReturnProbability


def find_frame(
    H: SystemArgument,
    alpha: Gaussian,
    ts: Numbers,
    method: Reduced | None = None,
    *,
    start: ArrayLike = 0.0,
    breaks: Numbers | None = None,
    ode_tol: float | None = None,
    solver: SolverArgument = None,
) -> Frame:
    """Find which directions a reduced estimate would sample, and which it would integrate.

    Pass the result as `Reduced(frame=...)`, with the same constants, to fix its choices under jit
    or vmap. The directions are still found for each packet, so gradients go through them.

    Args:
        H: the Hamiltonian, as a JAX function of the point; or an open system or a sequence.
        alpha: a Gaussian state.
        ts: the output times.
        method: the `Reduced` whose frame is wanted. It is `Reduced()` by default.
        start, breaks, ode_tol, solver: as in `expectation`.

    Returns:
        A `Frame`, which prints as a report.

    Example:
        >>> frame = rd.find_frame(rd.models.quartic(), rd.WavePacket(p=30, q=0), [0.1])
        >>> frame.sampled_dims
        1
    """
    method = Reduced() if method is None else method
    checks.require_type("method", method, Reduced, "an rd.Reduced")
    captured, quantity = captured_for(alpha, H, method.constants), ReturnProbability(alpha)
    problem = pose(captured, alpha, quantity, ts, breaks=breaks, start=start)
    dynamics = packet_dynamics(problem.system, problem.alpha, problem.ts, ode_tol, solver)
    problem = problem.with_dynamics(dynamics, None)
    if is_traced(problem) or inside_jit():
        raise TypeError("find_frame must be called outside jit, vmap and grad, on known values.")
    method.require_closed(problem)
    survey = surveyed(problem)
    problem.constants_hold(survey.nodes)
    rule = (
        "have a central orbit that stays finite over ts, with a force that is smooth all along it"
    )
    checks.require(survey.usable, "alpha", rule, alpha.centroid)
    reduction = method.reduction(problem, survey)
    split = _split(reduction, reduction.partition.sampled_dims)
    return report_frame(
        survey,
        reduction.partition,
        split,
        alpha,
        method.integrate_constants,
        problem.system.conserves_energy,
    )


@compiled("count")
def _split(reduction: Reduction, count: int | None) -> GaussianSplit:
    return reduction.split(count)
