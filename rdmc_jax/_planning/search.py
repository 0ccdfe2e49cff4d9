"""The one search for a step, given a measure of its error and of what is allowed.

A measure runs pilot trajectories at some effort, which is the number of steps or the like. It
returns their excess, which is their error over its allowance, so a trial passes at 1 or less. The
error falls as a power of the effort, and that foretells the effort to try next. The search ends
once that is no saving on the least effort known to pass, or when the measure says so.
"""

import abc
from typing import ClassVar, Generic, NamedTuple, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike

from .._capture import while_loop, xp
from .._core import Condition, Number

MOST_STEPS = 2**24
# In a close encounter, a trajectory may take this many steps more than its share.
GRACE_STEPS = 2**15
# Where H may have a narrow feature, no adaptive step is longer than the whole time over this.
FEWEST_ADAPTIVE_STEPS = 256


# A saving of less than this share is not worth another round.
SLACK = 0.03
_Findings = TypeVar("_Findings")


class Search(NamedTuple, Generic[_Findings]):
    """How far a search has got.

    Attributes:
        effort: the next to try.
        findings: whatever the measure keeps from one round for the next, and for its caller.
        failing, passing: the most effort known to fail, and the least known to pass.
    """

    effort: Number
    findings: _Findings
    failing: Number
    passing: Number
    rounds: Number
    is_over: Condition


class Trial(NamedTuple, Generic[_Findings]):
    """The outcome of one round.

    Attributes:
        effort: that which was taken. Steps must land on the outputs, so it may be more than asked.
        is_last: whether the search must end here.
        counts: False for a rehearsal, which neither passes nor fails.
        failing: given if the round shows that earlier failures say nothing after all.
    """

    effort: Number
    excess: Number
    findings: _Findings
    is_last: Condition = False
    counts: Condition = True
    failing: Number | None = None


class Measure(eqx.Module, Generic[_Findings]):
    """One kind of error that a step is chosen for."""

    most_rounds: ClassVar[int]
    # The next trial aims at an excess of 1 over this.
    margin: ClassVar[float] = 1.0
    # The largest factor by which the effort changes in one round.
    most_change: ClassVar[float] = np.inf

    @property
    @abc.abstractmethod
    def order(self) -> int:
        """The power of the effort that the error falls with."""

    @property
    def most_effort(self) -> ArrayLike:
        return np.inf

    @abc.abstractmethod
    def trial(self, search: Search[_Findings]) -> Trial[_Findings]:
        """Run the pilots at the search's effort."""

    def next_effort(self, foretold: Number, search: Search[_Findings]) -> Number:
        """Round the effort that is foretold. `search` holds the round that has just been run."""
        return foretold


def search_step(
    measure: Measure[_Findings], effort: Number, findings: _Findings, failing: ArrayLike = 0.0
) -> Search[_Findings]:
    """Search from this first effort, and return where the search ended."""
    effort = xp.asarray(effort)

    def refined(search: Search[_Findings]) -> Search[_Findings]:
        trial = measure.trial(search)
        passes, fails = trial.counts & (trial.excess <= 1), trial.counts & ~(trial.excess <= 1)
        failing = search.failing if trial.failing is None else trial.failing
        search = Search(
            effort=trial.effort,
            findings=trial.findings,
            failing=xp.where(fails, trial.effort, failing).astype(effort.dtype),
            passing=xp.where(passes, trial.effort, search.passing).astype(effort.dtype),
            rounds=search.rounds + 1,
            is_over=xp.asarray(trial.is_last),
        )
        change = (measure.margin * trial.excess) ** (1 / measure.order)
        change = xp.maximum(xp.fmin(change, measure.most_change), 1 / measure.most_change)
        following = measure.next_effort(trial.effort * change, search)
        return search._replace(effort=xp.asarray(following, effort.dtype))

    def goes_on(search: Search[_Findings]) -> Condition:
        saves = (search.effort < (1 - SLACK) * search.passing) | (search.passing == np.inf)
        within = (search.effort <= measure.most_effort) & (search.rounds < measure.most_rounds)
        return saves & within & ~search.is_over

    failing, passing, rounds = (xp.asarray(each, effort.dtype) for each in (failing, np.inf, 0))
    search = Search(effort, findings, failing, passing, rounds, xp.asarray(False))
    return while_loop(goes_on, refined, search, measure)
