"""Solvers, one to a module. Each takes its own steps, at the size that it is given.

Ours loop over their stages. Unrolled, XLA fuses one stage into the next and recomputes the field
many times over: on a lattice that is twenty times slower, and compiles twenty times longer.
"""

from .blanes_moan import BlanesMoan
from .choice import SolverArgument, pick_solver
from .extrapolation import Extrapolation
from .modes import BipartiteModes, Eigenmodes, PlaneWaves
from .rates import pushed
from .solver import NativeSolver, Solver, add_scaled
from .split_hamiltonian import Split, SplitHamiltonian, Splits, Watch
from .split_step import SplitStep
