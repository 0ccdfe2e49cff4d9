"""Under a plain vmap, runs each member of the batch as an eager call would.

A batched program compiles anew for each size of batch, keeps to one core, and makes every member
take the steps of the slowest.
"""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import PRNGKeyArray

from .._core import Numbers, Times, platform_in_use
from .._dynamics import Constants
from .._methods import Quantity
from .._results import Estimate
from .._running import RunOptions
from .._states import State
from .._tracing import one_by_one, plain_batch_size

# Each call costs tens of milliseconds, so a great many short runs are better batched.
_FEW_MEMBERS, _MANY_SAMPLES = 256, 2**12


class Physics(NamedTuple):
    """All that a batch may vary, beside the key."""

    constants: Constants
    alpha: State
    quantity: Quantity
    ts: Times
    breaks: Numbers | None


def unbatched_if_faster(
    run: Callable[[Physics, RunOptions], Estimate], physics: Physics, options: RunOptions
) -> Estimate:
    def member(inputs: tuple[Physics, PRNGKeyArray]) -> Estimate:
        own = options._replace(key=inputs[1], check_bias=False, progress=False)
        return dataclasses.replace(run(inputs[0], own), record=None)

    members = plain_batch_size((physics, options.key))
    if members and platform_in_use() == "cpu":
        options.require_traceable()
        if members <= _FEW_MEMBERS or options.samples >= _MANY_SAMPLES:
            # A member that is refused must not stop the others. The batched program makes it NaN.
            with contextlib.suppress(ValueError):
                return one_by_one(member, (physics, options.key))
    return run(physics, options)
