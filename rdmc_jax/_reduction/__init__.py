"""The reduced-dimensional Monte Carlo method of Tall and Tomsovic (arXiv:2311.06478).

The modules follow the method from the frame to the estimate. Read them in this order.

1. `survey` follows the central orbit, and sorts the directions by what its stability matrix does
   to them. `homogeneous` has the paper's own coordinates, for homogeneous constants of the motion.
2. `partition` marks each direction as sampled or integrated, and factorises the packet to match.
3. `images` finds where the flow carries the integrated directions.
4. `reduction` joins those three, and `method` is the `Reduced` that users name.
5. The integral over the integrated directions is done in one module for each quantity:
   - `mean`, for an expectation value (the paper's `int3`);
   - `transport`, for a transport coefficient (`final_tc`), with `decay` for its first fall and
     `sliding` for tangents that are carried along each trajectory;
   - `recurrences` and `torus`, where the constants are integrated too (`final_tc2`, Appendix C);
   - `amplitude`, for Herman and Kluk's propagator.

`frame` is the report that `find_frame` prints.
"""

from .amplitude import amplitude_routes
from .decay import initial_decay
from .frame import Frame, report_frame
from .homogeneous import ConjugatePairs, InverseDegrees, conjugate_pairs, fit_degrees
from .mean import EXPECTATION_TERMS, expectation_routes
from .method import Aligned, Reduced, surveyed
from .partition import GaussianSplit, gaussian_split
from .reduction import Reduction, ReductionOptions
from .survey import Expansion
from .transport import transport_routes
