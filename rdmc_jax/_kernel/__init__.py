"""All that runs trajectories: solvers, flows, samplers, integrands and sums. It decides nothing.

A `Flow` joins a system to a solver and a step. A sampler numbers the points, an `Ensemble` runs
them a chunk at a time, its integrand says what each adds, and the sums give the mean with its
error. The paper's integrands, which have directions integrated beforehand, are in `_reduction`.

Solvers loop over their stages. Unrolled, XLA fuses one stage into the next and recomputes the field
many times over: on a lattice that is twenty times slower, and compiles twenty times longer.
"""

from .adaptive import AdaptiveFlow, Solution, faults_of, solve_adaptively
from .along_flow import DensityAlongFlow, flow_stride
from .angles import Periods, checked_periods, require_narrow, require_periodic
from .correction import FirstCorrection
from .dynamics import DRIFT_IN_SINGLE, Dynamics, Steps, change_beyond
from .ensemble import Drawn, Ensemble, Numbering, draw_chunk, run_chunk, starting_points
from .extrapolation import Extrapolation, extrapolated
from .flow import Extras, Flow
from .from_diffrax import FromDiffrax, FromDiffraxSDE
from .herman_kluk import (
    Amplitudes,
    FrozenGaussians,
    HermanKluk,
    Propagator,
    ThawedGaussian,
    amplitudes_of,
    exponential,
    frozen_gaussians,
)
from .integrand import Carry, Chunk, Integrand, Intervals, Observer, OutputSchedule
from .linear_motion import CubicAverage, CubicProduct, GaussianOverlap
from .means import (
    Average,
    AverageOfIntegral,
    OrderedProduct,
    Product,
    ProductWithOrigin,
    SolvedProduct,
    SquaredBracket,
    products,
)
from .noisy import (
    ClosedSolver,
    FrozenNoise,
    LinearLoss,
    MasterEquation,
    Noise,
    NoisySolver,
    SpinNoise,
)
from .octets import OCTET, Octets
from .orthogonal import Orthogonal
from .output_times import Visit, blocks_of, output_order, over_times, rejoined, states_at, visit
from .overlap import (
    Blocks,
    FinalDensity,
    ReweightedDensity,
    dot,
    gaussian_overlap,
    integrate_out,
    mixture_variances,
    offset_from,
    orthogonalise,
    overlaps,
    tally_overlaps,
    transformed,
    whitened_overlaps,
)
from .prefactor import Turning, action_of, shape_of
from .quartets import (
    NUDGE,
    QUARTET,
    SCALES,
    Quartets,
    Remainder,
    Subtracted,
    even_and_quadratic,
)
from .sampler import STREAM, BlockSampler, Centre, Grid, InTurn, Random, Sampler, sampler_named
from .second_order import SecondOrder, sigma_points
from .sobol import Sobol
from .sobol_or_spherical import SobolOrSpherical, spherical_gain, spherical_variance
from .solver import Solver, SolverFamily
from .spherical import Spherical
from .splitting import BlanesMoan, SplitStep
from .step_control import (
    JUMP,
    KINK,
    NO_FAULT,
    TOO_STIFF,
    Control,
    Fault,
    StepLog,
    energy_error,
    measure_ends,
    require_continuous_force,
    tolerance_from,
)
from .subdivision import subdivided
from .sums import FEW_FAILED, NO_POINT, Columns, Sums, Tally
