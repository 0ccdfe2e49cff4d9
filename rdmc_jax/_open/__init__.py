"""Open systems: a master equation's losses and noise, as a Langevin equation for each trajectory.

`lindblad` names the system, a `NoisySolver` steps it, and `OpenFlow` gives it each lane's noise.
"""

from .dynamics import OpenDynamics, open_dynamics
from .master_equation import Lindblad, capture_open, lindblad
from .system import OpenSystem
