"""The frame as users see it: its directions, and a report on the motion."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Float

from .._physics import Gaussian, constant_names
from .partition import GaussianSplit, Partition
from .survey import EXPANDING, FLOW, GRADIENT, SEGMENTS, OrbitSurvey

# Doubling the time doubles a shear and squares an exponential.
_STEADY, _FASTER_THAN_LINEAR = 1.3, 3.0
# The stable direction is off by about 1 / stretch^2, so by now it is good to four digits.
_SETTLED_STRETCH = 100.0


@dataclasses.dataclass(frozen=True)
class Pair:
    """A conjugate pair of directions."""

    kind: str  # "rotational", "shearing" or "hyperbolic"
    constant: str | None  # The constant of the motion that it belongs to, if any.
    growth: float  # The largest stretch over the surveyed time, or the shear in widths.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Frame:
    """The directions that a reduced estimate samples, as `find_frame` returns them.

    Print it for a report.

    Attributes:
        sampled, integrated: the directions as columns in (p, q) order, one width long.
        pairs: what kind of motion each conjugate pair has over the surveyed time.
        curvature: for each constant, the spread of its quadratic part across the packet over that
            of its linear part. The method needs it well below 1.
        t_c: when the expanding directions have converged; None if not within the surveyed time.

    Example:
        >>> frame = rd.find_frame(rd.models.quartic(), rd.WavePacket(p=30, q=0), [0.1])
        >>> frame.sampled.shape
        (2, 1)
    """

    sampled: Float[np.ndarray, "n sampled"]
    integrated: Float[np.ndarray, "n integrated"]
    pairs: tuple[Pair, ...]
    curvature: dict[str, float]
    t_c: float | None
    horizon: float
    integrate_constants: bool
    partition: Partition

    @property
    def sampled_dims(self) -> int:
        return self.sampled.shape[1]

    def __repr__(self) -> str:
        size = len(self.sampled)
        lines = [f"frame to t = {self.horizon:g}: sample {self.sampled_dims} of {size} directions"]
        for number, pair in enumerate(self.pairs, 1):
            measure = "shear in widths" if pair.constant else "stretch"
            owner = f", of {pair.constant}" if pair.constant else ""
            lines.append(f"  pair {number}: {pair.kind}{owner} ({measure} {pair.growth:.3g})")
        for name, curvature in self.curvature.items():
            note = "" if curvature < 1 else " (dependent or stationary, so not used)"
            lines.append(f"  curvature of {name} across the packet: {curvature:.2g}{note}")
        if any(pair.kind == "hyperbolic" for pair in self.pairs):
            lines.append("  t_c: " + ("not reached" if self.t_c is None else f"{self.t_c:.3g}"))
        return "\n".join(lines)


def report_frame(
    survey: OrbitSurvey,
    partition: Partition,
    split: GaussianSplit,
    alpha: Gaussian,
    integrate_constants: bool,
    conserves_energy: bool,
) -> Frame:
    """Describe a survey and its partition for the user."""
    survey = jax.device_get(survey)
    names = constant_names(len(survey.constants.active))
    used = [name for name, active in zip(names, survey.constants.active, strict=True) if active]
    stretches, shears = _growth(survey, np.asarray(alpha.whitening), np.asarray(alpha.factor))
    free = [Pair(_kind(history), None, _largest(history)) for history in stretches.T]
    bound = [
        Pair(
            "rotational" if _kind(history) == "rotational" else "shearing", name, _largest(history)
        )
        for name, history in zip(used, shears.T, strict=True)
    ]
    curvature = dict(zip(names, survey.constants.curvature.tolist(), strict=True))
    return Frame(
        sampled=np.asarray(split.start),
        integrated=np.asarray(split.spread),
        pairs=(*bound, *free),
        curvature={
            name: each for name, each in curvature.items() if conserves_energy or name != "H"
        },
        t_c=_convergence_time(stretches[:, [p.kind == "hyperbolic" for p in free]], survey),
        horizon=float(survey.horizon),
        integrate_constants=integrate_constants,
        partition=partition,
    )


def _growth(
    survey: OrbitSurvey, whitening: np.ndarray, factor: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The logarithms of each free pair's stretch and of each constant's shear, at each node."""
    expanding, rising, along = (survey.roles == role for role in (EXPANDING, GRADIENT, FLOW))
    unstable, drifting = survey.bases[0][:, expanding], survey.bases[0][:, rising]
    stretches, shears = [np.zeros(expanding.sum())], [np.zeros(rising.sum())]
    for matrix, before, after in zip(
        survey.segments, survey.bases[:-1], survey.bases[1:], strict=True
    ):
        step, measure = whitening @ matrix @ factor, after[:, expanding].T
        stretches.append(np.log(np.abs(np.diagonal(measure @ step @ before[:, expanding]))))
        # A change of a constant also excites the expanding directions. Without them, what is left
        # along the flows is the shear.
        unstable = step @ unstable @ np.linalg.inv(measure @ step @ unstable)
        drifting = step @ drifting
        drifting -= unstable @ measure @ drifting
        shears.append(np.linalg.norm(after[:, along].T @ drifting, axis=0))
    return np.cumsum(stretches, 0), np.log(np.maximum(shears, 1e-6))


def _kind(logs: np.ndarray) -> str:
    gain = logs.max() - logs[: SEGMENTS // 2 + 1].max()
    if gain < np.log(_STEADY):
        return "rotational"
    return "shearing" if gain < np.log(_FASTER_THAN_LINEAR) else "hyperbolic"


def _largest(logs: np.ndarray) -> float:
    return float(np.exp(min(logs.max(), 700)))


def _convergence_time(stretches: np.ndarray, survey: OrbitSurvey) -> float | None:
    unsettled = (stretches < np.log(_SETTLED_STRETCH)).any(1)
    if not stretches.size or unsettled[-1]:
        return None
    return float((np.flatnonzero(unsettled)[-1] + 1) * survey.horizon / SEGMENTS)
