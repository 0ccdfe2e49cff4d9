"""Measures the error of the Wigner method for modes, by octets of nearby trajectories."""

import functools

import numpy as np
from jaxtyping import Float

from .._capture import on_device
from .._core import NotEnoughMemoryError, activity, platform_in_use
from .._kernel import OCTET, Columns, Sums
from .._planning import Problem, correction_ensemble
from .._results import Estimate, Validity, judged, past_validity
from .chunks import ChunkRunner, chunk_lanes
from .method_check import MethodCheck
from .options import RunOptions

# The check runs a quarter as many trajectories as the run does. A short run's needs more to be of
# use, and may have as many as the run, up to the second of these counts of octets.
_FEWEST, _FOR_A_SHORT_RUN, _USUAL, _MOST = 16, 64, 512, 2**15
# Whatever the run's size, it may take so many steps of one coordinate. That is about two seconds.
_LITTLE_WORK = 2**26
# All of a chunk's lanes stop for the nudges of each, so a CPU's chunks are kept small.
_MOST_LANES_ON_CPU = 512
# A second run of octets goes this many times as far as the first could be trusted.
_FURTHER = 6
# The error, and then each group's share of its noise, and of one trajectory's spread.
_Shares = Float[np.ndarray, "times 17 columns"]


def _power_of_2(count: float) -> int:
    return 1 << int(count).bit_length() >> 1


class ModeCheck(MethodCheck):
    """The run of octets. It is set up before the main one, so that the two compile side by side."""

    def __init__(self, problem: Problem, options: RunOptions) -> None:
        super().__init__(problem, options)
        self.order = np.argsort(np.abs(np.asarray(problem.ts)))
        self.runner = functools.cache(self._runner)
        if self.octets_after(options.samples) and options.target_stderr is None:
            self.runner(self.octets_after(options.samples), None)

    def is_long_after(self, samples: int) -> bool:
        return bool(self.octets_after(samples))

    def octets_after(self, samples: int) -> int:
        """How many octets are to follow a run of this size. It is 0 if they would add nothing."""
        if self.reason or self.is_exact:
            return 0
        own = max(samples / 4 / OCTET, min(samples / OCTET, _FOR_A_SHORT_RUN))
        count = _power_of_2(np.clip(own, min(self._affordable(), _FEWEST), _MOST))
        return count if count >= _FEWEST and count > self.stored else 0

    def _affordable(self, times: int | None = None) -> int:
        """How many octets take little work, to the first so many of the output times."""
        problem = self._until(times)
        ts, dims = np.asarray(problem.stops), 2 * problem.alpha.dof
        steps = np.ptp(np.append(ts, 0)) / float(problem.dynamics.flow.step) + len(ts)
        return _power_of_2(min(_LITTLE_WORK / (OCTET * dims * steps), _USUAL))

    def _until(self, times: int | None) -> Problem:
        ts = np.asarray(self.problem.ts)
        return (
            self.problem._replace(ts=on_device(ts[self.order[:times]])) if times else self.problem
        )

    def _runner(self, octets: int, times: int | None) -> ChunkRunner:
        ensemble, size = correction_ensemble(self._until(times), octets), self.options.chunk_size
        if (platform := platform_in_use()) == "cpu":
            size = min(chunk_lanes(ensemble, size, None, platform), _MOST_LANES_ON_CPU)
        # The runner is told of a whole chunk, so that a short run takes the same program.
        return ChunkRunner(ensemble, self.options.key, max(OCTET * octets, size or 0), size)

    def _checked(self, estimate: Estimate) -> Estimate:
        samples = estimate.samples if estimate.sampled_dims else self.options.samples
        if not (octets := self.octets_after(samples)):
            reason = f"it would outlast a run of under {OCTET * _FEWEST} samples"
            return self._unchecked(estimate, reason)
        try:
            shares = self._measured(octets, None)
        except NotEnoughMemoryError:  # The run itself must not be lost.
            return self._unchecked(estimate, "memory was short")
        checked = self._judged(estimate, shares, octets)
        if not (is_past := past_validity(checked)).any():
            return checked
        # Few of the octets bear on where the valid time ends, so a short run spends more there.
        elapsed = np.abs(np.asarray(self.problem.ts))
        times = int(np.sum(elapsed <= _FURTHER * elapsed[is_past].min()))
        if (more := self._affordable(times)) <= octets:
            return checked
        shares[self.order[:times]] = self._measured(more, times)
        return self._judged(estimate, shares, octets)

    def _measured(self, octets: int, times: int | None) -> _Shares:
        with activity(f"checking the Wigner method on {OCTET * octets:,} more trajectories"):
            sums = functools.reduce(Sums.joined, self.runner(octets, times).run(0, OCTET * octets))
        with np.errstate(all="ignore"):
            # The scatter of all the octets gives far surer sizes than their eight groups do.
            groups, spreads = sums.deviations(), np.sqrt(sums.tally.scatter / (octets - 1))
            norms = np.hypot.reduce(groups, 1)
            third, plain = np.split(
                groups * np.where(norms == 0, 0, spreads / norms)[:, None], 2, 2
            )
            error = np.split(sums.mean(), 2, 1)[0]
        return np.concatenate([error[:, None], third / octets**0.5, plain], 1)

    def _judged(self, estimate: Estimate, shares: _Shares, octets: int) -> Estimate:
        columns = Columns.of(self.problem.quantity.outputs)
        with np.errstate(all="ignore"):
            deviations, shots = map(columns.by_replicate, np.split(shares[:, 1:], 2, 1))
            error = columns.values(shares[:, 0])
        return judged(estimate, error, Validity(None, self.start, octets, False, deviations, shots))
