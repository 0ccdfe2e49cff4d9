"""The pilot that weighs an open system's low orders, and finds what taking them out gains.

It runs a quartet's four scales one after the other, in the program of plain paths. So a pilot that
finds no gain has compiled nothing.
"""

import dataclasses
from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._capture import on_host
from .._core import AnyArray, Table, activity
from .._kernel import QUARTET, SCALES, Ensemble, even_and_quadratic
from .._physics import Subspace
from .method import Request
from .paired import pilot_size

# The weights are so coarse that a pilot's noise, or a small edit, seldom changes one.
_WEIGHTS = np.array([1, 0.75, 0.5, 0.25, 0])
# A variance under this share of its column's largest is only rounding.
_ROUNDING = 1e-12
# So much more noise turns an escape of one path in 100,000 into one of about 1 in 200.
_HOTTER = 1.5
# That raises a variance of order 4 by its 8th power. Escapes raise it by more than this beyond.
_BEYOND_A_SERIES = 16.0
# Under this gain, the error bars hide rare paths much as those of plain ones do.
_LARGE_GAIN = 8.0
# A variance that falls so many times when the step is halved is the step's own.
_FALL_WITH_THE_STEP = 4.0
_Deviations = Float[np.ndarray, "times replicates columns scales"]
_Parts = Float[AnyArray, "times replicates columns"]


def _deviations(
    ensemble: Ensemble, request: Request, scales: np.ndarray, substeps: int = 1
) -> _Deviations:
    """Their squares add up to the variance for one path. They are NaN if any path failed."""
    starts, size = cast(Subspace, ensemble.starts), pilot_size(ensemble)

    def scaled(scale: AnyArray) -> Ensemble:
        directions = jax.tree.map(lambda leaf: scale * on_host(leaf), starts.directions)
        dynamics = ensemble.dynamics.at_step(ensemble.dynamics.flow.step, substeps, scale)
        own = dataclasses.replace(starts, directions=directions)
        return dataclasses.replace(ensemble, starts=own, dynamics=dynamics)

    with activity("running a pilot, to see what the linear motion explains"):
        runs = request.run_pilot.each(scaled, scales, size)
    factor = np.nan if any(run.failed for run in runs) else size**0.5
    return factor * np.stack([run.deviations() for run in runs], -1)


def _left(even: _Parts, quadratic: _Parts, weights: Table, plain: Table) -> Table:
    """The variance for one trajectory under these weights. It is no less than the rounding's."""
    variance = QUARTET * ((even - weights[:, None] * quadratic) ** 2).sum(1)
    return np.maximum(variance, _ROUNDING * plain.max(0))


class QuartetPilot(NamedTuple):
    """The best weights, and the variance for one plain path."""

    ensemble: Ensemble
    request: Request
    weights: Table
    plain: Table
    even: _Parts
    quadratic: _Parts

    @classmethod
    @np.errstate(all="ignore")
    def of(
        cls, ensemble: Ensemble, request: Request, is_served: Bool[AnyArray, " times"]
    ) -> "QuartetPilot":
        deviations = _deviations(ensemble, request, SCALES)
        parts, plain = even_and_quadratic(deviations), (deviations[..., :2] ** 2).sum(1).mean(-1)
        weights = _WEIGHTS[:, None, None] * np.asarray(is_served)[:, None]
        # Where rounding is all that is left, the first weight is taken.
        best = np.argmin([_left(*parts, each, plain) for each in weights], 0)
        return cls(ensemble, request, np.take_along_axis(weights, best[None], 0)[0], plain, *parts)

    @property
    def reduced(self) -> Table:
        return _left(self.even, self.quadratic, self.weights, self.plain)

    @np.errstate(all="ignore")
    def without_step_noise(self) -> "QuartetPilot":
        """Unweight an output that has only the step's noise left, as a conserved one has.

        No step could hide its error under that noise.
        """
        finer = even_and_quadratic(_deviations(self.ensemble, self.request, SCALES, 2))
        falls = _FALL_WITH_THE_STEP * _left(*finer, self.weights, self.plain) < self.reduced
        return self._replace(weights=np.where(falls, 0, self.weights))

    def gain(self) -> Float[np.ndarray, ""]:
        """The median over the outputs that vary. A run with a target waits for its worst output."""
        if not (varies := self.plain > _ROUNDING * self.plain.max(0)).any():
            return np.ones(())
        plain, reduced = self.plain[varies], self.reduced[varies]
        if self.request.target_stderr:
            return np.asarray(plain.max() / reduced.max())
        return np.asarray(np.median(plain / reduced))

    @np.errstate(all="ignore")
    def has_rare_paths(self) -> bool:
        """Whether paths that are too rare for the pilot may hold the error of an output.

        A run that met none of them would give far too small an error bar. They show themselves
        when the pilot's own noise is made stronger.
        """
        even = _deviations(self.ensemble, self.request, _HOTTER * SCALES[:2]).mean(-1)
        left = _left(even, _HOTTER**2 * self.quadratic, self.weights, self.plain)
        is_series = left <= _BEYOND_A_SERIES * _HOTTER**8 * self.reduced
        return bool(np.any(~is_series & (self.plain > _LARGE_GAIN * self.reduced)))
