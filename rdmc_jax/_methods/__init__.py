"""The ways to estimate an integral over a state, one module each.

A method takes a `Problem` and builds its own `Plan`: an ensemble to run, a closed form, or both.
"""

from .auto import Auto
from .mean_error import plan_with
from .method import Full, Method, Pilot, Request
from .plan import ClosedForm, Plan, PlanChoice, Route, open_routes
from .problem import Captured, Problem, Quantity, Sampling, captured_for, captured_observable, pose
from .rounding import in_single
