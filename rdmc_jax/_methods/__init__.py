"""The ways to estimate an integral over a state, one module each.

A method takes a `Problem` and builds its own `Plan`: an ensemble to run, a closed form, or both.
"""

from .aligned import Aligned
from .auto import Auto
from .full import Full
from .method import Method, Pilot, Request
from .noisy_step import plan_with
from .plan import Plan, PlanChoice, Route
from .problem import Problem, System, captured_for, captured_observable, pose
from .quantity import Quantity, Sampling
from .reduced import Reduced
from .reduced_amplitude import amplitude_routes
from .reduced_expectation import expectation_routes
from .reduced_transport import transport_routes
from .reduction import Reduction, ReductionOptions

__all__ = [
    "Aligned",
    "Auto",
    "Full",
    "Method",
    "Pilot",
    "Plan",
    "PlanChoice",
    "Problem",
    "Quantity",
    "Reduced",
    "Reduction",
    "ReductionOptions",
    "Request",
    "Route",
    "Sampling",
    "System",
    "amplitude_routes",
    "captured_for",
    "captured_observable",
    "expectation_routes",
    "plan_with",
    "pose",
    "transport_routes",
]
