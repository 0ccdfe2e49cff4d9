"""Solvers, which take steps of the size that they are given.

Ours loop over their stages. Unrolled, XLA fuses one stage into the next and recomputes the field
many times over: on a lattice that is twenty times slower, and compiles twenty times longer.
"""

from .choice import SolverArgument, for_frequency, pick_solver
from .extrapolation import Extrapolation, extrapolated
from .noisy import Noise, NoisySolver
from .solver import Solver, SolverFamily
from .splitting import SplitStep
