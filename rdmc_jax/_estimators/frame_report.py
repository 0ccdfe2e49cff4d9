"""The frame that a reduced estimate would use."""

from jaxtyping import ArrayLike

from .. import _checks as checks
from .._core import Numbers
from .._methods import captured_for, pose
from .._reduction import Frame, GaussianSplit, Reduced, Reduction, report_frame, surveyed
from .._solvers import SolverArgument
from .._states import Gaussian
from .._system import SystemArgument
from .._tracing import compiled, is_traced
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
    """The frame that `method` (by default `Reduced()`) would use over `ts`.

    Pass it as `Reduced(frame=...)`, with the same constants, to fix its choices under jit or vmap.
    The directions are still found for each packet, so gradients go through them.
    """
    method = Reduced() if method is None else method
    checks.require_type("method", method, Reduced, "an rd.Reduced")
    problem = pose(
        captured_for(alpha, H, method.constants),
        alpha,
        ReturnProbability(alpha),
        ts,
        ode_tol,
        solver,
        breaks=breaks,
        start=start,
    )
    if is_traced(problem):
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
