"""The public calls. Each names its quantity, and one pipeline checks, plans and runs it."""

from .accumulation import accumulated
from .amplitudes import amplitude, autocorrelation
from .coherence import condensate_fraction, g1, g2, require_modes, require_unbiased
from .correlations import correlation, otoc
from .expectation_values import Expectation, ensemble, expectation, mean_of
from .frame_report import find_frame
from .pipeline import estimate
from .squeezing import collective_spin, collective_spin_moments, spin_squeezing
from .transport_coefficients import ReturnProbability, return_probability, transport
