"""Spins in groups, each of which is treated exactly and feels the mean spins of the others.

This is the cluster method of Wurtz, Polkovnikov and Sels, written as a change of coordinates. A
group is two kets, whose amplitudes are canonical coordinates. So the result is one more `System`
and `State`, which the same planner and solvers run.

Read `kets` and `starts` first. `symbols` and `outcomes` convert the observables, and `systems`
joins `motion`, `kicks` and `bath`. `couplings` forms the groups from what `rows` reads, and `patch`
cuts out the few spins on which the methods are tried.
"""

from .couplings import Couplings, Grouping, couplings_of, mean_couplings
from .kets import Groups, states_of
from .outcomes import axes_of_entries, by_outcomes
from .patch import Patch, centre_of
from .starts import GroupState
from .symbols import at_spins, axes_read, sums_in, symbol_in_groups
from .systems import frame_for, in_groups, why_not_in_groups, with_jumps_in_baths
