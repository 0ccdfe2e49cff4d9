"""The frame that a reduced estimate would use."""

from typing import Any

from .. import _checks as checks
from .._core import PhaseFunction
from .._frames import Frame, report_frame
from .._methods import Reduced, layout_for, paper_weights, pose, split_along
from .._states import Gaussian
from .._tracing import compiled, is_traced

_split = compiled("count")(split_along)


def find_frame(
    H: PhaseFunction,
    alpha: Gaussian,
    ts: Any,
    method: Reduced | None = None,
    *,
    ode_tol: float | None = None,
    solver: Any = None,
) -> Frame:
    """The frame that `method` (by default `Reduced()`) would use over `ts`.

    Pass it as `Reduced(frame=...)`, with the same constants, to fix its choices under jit or vmap.
    The directions are still found for each packet, so gradients go through them.
    """
    method = Reduced() if method is None else method
    checks.require_type("method", method, Reduced, "an rd.Reduced")
    problem, _ = pose("return_probability", H, alpha, alpha, ts, method, ode_tol, solver)
    if is_traced(problem):
        raise TypeError("find_frame must be called outside jit, vmap and grad, on known values.")
    found, _ = problem.survey()
    rule = "have a central orbit that stays finite over ts"
    checks.require(found.usable, "alpha", rule, alpha.centroid)
    layout = layout_for(problem, found, method)
    weights = paper_weights(problem, found)[0] if method.paper_frame else None
    split = _split(problem, found, layout, weights, layout.sampled_dims)[0]
    return report_frame(found, layout, split, alpha, method.integrate_constants)
