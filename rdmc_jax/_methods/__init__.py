"""The ways to estimate an integral over a state, one module each.

A method takes a `Problem` and builds its own `Plan`: an ensemble to run, a closed form, or both.
"""

from .method import Aligned, Full, Method, Reduced
from .plan import Plan, layout_for, paper_weights, plan
from .preparation import split_along
from .problem import Problem, pose
from .statistics import Outcome, conclude, traced_outcome

__all__ = [
    "Aligned",
    "Full",
    "Method",
    "Outcome",
    "Plan",
    "Problem",
    "Reduced",
    "conclude",
    "layout_for",
    "paper_weights",
    "plan",
    "pose",
    "split_along",
    "traced_outcome",
]
