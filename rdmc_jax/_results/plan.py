"""A plan: all that a call has decided, as one value."""

import dataclasses
import json
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Int, PyTree

from .._capture import is_traced
from .._core import AnyArray, Condition, Description, Number
from .._kernel import Control, Steps, Turning
from .._physics import GradedMesh, Schedule

_WHY_THE_SOLVER = {
    "BlanesMoan": "H is T(p) + V(q)",
    "SplitStep": "H's terms have exact flows",
    "Extrapolation": "H has no splitting that would pay",
    "LinearLoss": "the jumps only damp and shake each coordinate",
    "FrozenNoise": "the jumps have no exact flow",
    "SpinNoise": "the spins have a bath",
    "MasterEquation": "one density matrix holds all the spins",
}


class Choice(NamedTuple):
    """A view of what `Auto` chose. It is all numbers, so it comes out of jit and vmap.

    Attributes:
        exact: whether H is quadratic, and every direction was integrated.
        ranked: how many directions the frame ranked, for the best Sobol coordinates.
        gain: Sobol's variance over the spherical rule's in the pilot; 0 if there was none.
        spherical: whether the pilot picked the spherical rule.
        mixture: whether an overlap was sampled from the mixture.
        along_flow: whether an overlap was integrated along the flow.
        order: that of the solver. It is 0 unless the step was left to `Auto`.
        tolerance: the drift beyond which a trajectory then took steps of its own.
        orthogonal: whether the starting signs of spins came from orthogonal arrays.
        grouped: the most spins in a group, or 0 if they were not run in groups.
        solved: whether one group held all the spins, and was solved exactly.
        subtracted: whether an open system's linear motion was integrated beforehand.
        open_gain: the variance of plain paths over what that leaves, in the pilot; 0 with no pilot.
    """

    exact: ArrayLike = False
    ranked: ArrayLike = 0
    gain: ArrayLike = 0.0
    spherical: ArrayLike = False
    mixture: ArrayLike = False
    along_flow: ArrayLike = False
    order: ArrayLike = 0
    tolerance: ArrayLike = 0.0
    orthogonal: ArrayLike = False
    grouped: ArrayLike = 0
    solved: ArrayLike = False
    subtracted: ArrayLike = False
    open_gain: ArrayLike = 0.0

    def plain(self) -> "Choice":
        """Convert the choice to Python's numbers."""
        values: list[Any] = [np.asarray(value).item() for value in self]
        return Choice(*values)

    def in_words(self, dims: int) -> list[str]:
        if self.exact:
            return ["the exact reduction, since H is quadratic"]
        if self.solved:
            return ["the exact solution, since the spins fit in one of the clusters"]
        grouped = [f"clusters of up to {self.grouped} spins, each treated exactly"]
        arrays = ["orthogonal arrays, which sum the low orders in the spins' signs exactly"]
        if self.grouped or self.orthogonal:
            return grouped * bool(self.grouped) + arrays * bool(self.orthogonal)
        gain, open_gain = float(np.asarray(self.gain)), float(np.asarray(self.open_gain))
        if self.subtracted:
            found = f"a pilot found {open_gain:,.0f} times less variance"
            return [f"the linear motion integrated beforehand, with its noise: {found}"]
        if open_gain:
            return [f"plain paths: in a pilot, integrating beforehand gained only {open_gain:.2g}"]
        if self.spherical:
            return [
                f"the spherical rule: a pilot found {gain:.3g} times less variance than Sobol's"
            ]
        lines = [
            f"points aligned with {self.ranked} of {dims} directions of the stability matrix"
            if self.ranked
            else "no frame, since none would pay or none exists"
        ]
        if gain:
            lines.append(f"Sobol points: in a pilot the spherical rule gained only {gain:.2g}")
        if self.mixture:
            lines.append("a mixture of the density and its square, since there are many modes")
        if self.along_flow:
            lines.append("exact integration along the flow, since the times are even and close")
        return lines


class Ranking(NamedTuple):
    """The rotation 1 - left right^T of the normals, which puts the most stretched directions first.

    Any rotation leaves a mean unbiased, so one that was found for other numbers only gains less.

    Attributes:
        growth: the logarithm of each direction's stretch by the last output time.
    """

    left: Float[AnyArray, "n ranked"]
    right: Float[AnyArray, "n ranked"]
    growth: Float[AnyArray, " n"]


class Baseline(NamedTuple):
    """What a few trajectories show at a plan's step. Other numbers are judged against it.

    Attributes:
        slip: how far halving the step moves a typical one in all, in the state's widths.
        frequency: a typical one of the motion, at the peaks of any drive.
        noise: the rate at which any jumps shake it.
        horizon: the longest time.
    """

    slip: Number
    frequency: Number
    noise: Number
    horizon: Number
    energy_scale: Number


class Subtraction(NamedTuple):
    """How an open system's orders up to 2 in the start and the noise are integrated beforehand.

    Attributes:
        weights: how much of them is taken out of each output's samples, at the sorted `times`.
        step, halvings: their mean takes this step, halved so often, and twice that.
        growth: the most that they had widened a coordinate, at an output that has a weight.
        negligible: an error that no step is shortened for, though an output may have no noise.
    """

    times: Float[AnyArray, " times"]
    weights: Float[AnyArray, "times columns"]
    step: Number
    halvings: Int[AnyArray, ""]
    growth: Number
    negligible: Float[AnyArray, " columns"]


def _static(default: object = dataclasses.MISSING) -> Any:
    return dataclasses.field(default=default, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Plan:
    """All that a call decided: its solver, step, schedule, frame, sampler and route.

    An eager call leaves one in `Estimate.plan`. Pass that as `plan=` to run the same kind of
    problem with other numbers, and with no search. It also supplies the call's `method`, `sampler`,
    `ode_tol` and `precision`. Print it for each decision and its reason. It is a pytree.

    A few trajectories check that the step still suits the numbers. If it does not, an eager call
    plans again. A traced call shortens the step by up to four times, and beyond that gives NaN.

    Attributes:
        solver: its name.
        order: that of the solver.
        step: the longest that is taken.
        sampler: its name.
        sampled_dims: how many directions are sampled.
        groups: the numbers of the spins in each cluster, or None if there are no clusters.

    Example:
        >>> def mean(p, plan=None):
        ...     H, alpha = rd.models.quartic(), rd.WavePacket(p=p, q=0, hbar=0.01)
        ...     return rd.expectation(H, alpha, lambda p, q: q[0], [1.0], plan=plan)
        >>> plan = mean(1.0).plan
        >>> slope = jax.jit(jax.grad(lambda p: mean(p, plan).value[0]))(1.1)
    """

    # The kind of problem and the keywords that it was made for, as JSON.
    purpose: str = _static()
    solver: str = _static()
    steps: Steps
    order: Int[AnyArray, ""]
    schedule: Schedule | None
    turning: Turning | None
    sampler: str = _static()
    sampled_dims: Int[AnyArray, ""] | int = 0
    # The number of samples whose error the step follows, or 0 if it follows the energy's drift.
    samples: int = _static(0)
    # Whether a trajectory whose energy drifts is run again with adaptive steps.
    reruns: bool = _static(False)
    # Whether a strong decay of spins lets H take fewer stages.
    strong_decay: bool = _static(False)
    baseline: Baseline | None = None
    # The next six are `Auto`'s. Its route is "sampled", "mixture", "subtracted" or "exact".
    route: str | None = _static(None)
    ranking: Ranking | None = None
    gain: Number | float = 0.0
    along_flow: Condition = False
    subtraction: Subtraction | None = None
    # Why an open system has none, unless the gain says so.
    why_plain: str | None = _static(None)
    groups: tuple[tuple[int, ...], ...] | None = _static(None)
    is_solved: bool = _static(False)
    # The largest errors on the patches, by the plain method and by clusters. NaN was not tried.
    patch_errors: Float[AnyArray, " 2"] | None = None
    # The flags of `Reduced`'s partition.
    partition: tuple[tuple[bool, ...] | bool, ...] | None = _static(None)

    @property
    def step(self) -> Number:
        return self.steps.step

    @property
    def made_for(self) -> Description:
        return json.loads(self.purpose)

    @property
    def choice(self) -> Choice | None:
        if self.route is None:
            return None
        is_open = self.made_for["jumps"]
        follows_mean = bool(self.samples) and not is_open
        return Choice(
            exact=self.route == "exact",
            ranked=0 if self.ranking is None else self.ranking.left.shape[1],
            gain=0.0 if is_open else self.gain,
            spherical=self.sampler == "Spherical" and self.made_for["sampler"] is None,
            mixture=self.route == "mixture",
            along_flow=self.along_flow,
            order=self.order if follows_mean else 0,
            tolerance=self.steps.tolerance if follows_mean else 0.0,
            orthogonal=self.sampler == "Orthogonal",
            grouped=max(map(len, self.groups or ()), default=0),
            solved=self.is_solved,
            subtracted=self.route == "subtracted",
            open_gain=self.gain if is_open else 0.0,
        )

    def decisions(self) -> dict[str, list[str]]:
        """Each decision with its reason, in words."""
        made_for, choice = self.made_for, self.choice
        why = "it was given" if made_for["solver"] else _WHY_THE_SOLVER[self.solver]
        return {
            "method": [
                f"{made_for['method']['name']}, {self.sampler}",
                *(
                    choice.in_words(made_for["dimensions"] + made_for.get("disorder", 0))
                    if choice
                    else ()
                ),
                *self._subtraction_in_words(),
                *self._disorder_in_words(),
                *self._patches_in_words(),
                *self._partition_in_words(),
            ],
            "solver": [f"{self.solver} of order {int(np.asarray(self.order))}, since {why}"],
            "step": self._step_in_words(),
            "schedule": self._schedule_in_words(),
        }

    def _subtraction_in_words(self) -> list[str]:
        if self.why_plain:
            return [f"plain paths, with nothing integrated beforehand, since {self.why_plain}"]
        if self.subtraction is None or (weights := np.asarray(self.subtraction.weights)).min() == 1:
            return []
        some, none = np.sum((weights > 0) & (weights < 1)), np.sum(weights == 0)
        return [f"of {weights.size:,} outputs, {some:,} use a part of that, and {none:,} none"]

    def _disorder_in_words(self) -> list[str]:
        count = self.made_for.get("disorder", 0)
        return [f"each trajectory draws its own disorder, from {count:,} of its normals"] * bool(
            count
        )

    def _patches_in_words(self) -> list[str]:
        if self.patch_errors is None:
            return []
        plain, grouped = np.asarray(self.patch_errors)
        tried = "" if np.isnan(grouped) else f", and clusters by {grouped:.2g}"
        return [f"on a patch that was solved exactly, the plain method erred by {plain:.2g}{tried}"]

    def _partition_in_words(self) -> list[str]:
        if self.partition is None:
            return []
        count = f"{np.sum(self.partition[0])} of {np.size(self.partition[0])}"
        return [f"{count} directions sampled, since the others can be integrated beforehand"]

    def _step_in_words(self) -> list[str]:
        steps = self.steps
        if steps.all_hard:
            return ["each trajectory's own, since no fixed step is of use"]
        finer = []
        if (own := self.subtraction) is not None:
            shortest = float(own.step) / 2 ** int(own.halvings)
            finer = [f"the linear motion's is {shortest:.3g}, and is extrapolated from twice that"]
        if finer and self.route == "exact":
            return finer
        aim = f"an energy drift of {float(steps.tolerance):.2g}"
        if self.is_solved and self.made_for["jumps"] and self.samples:
            aim = "a relative error of 1e-06 in the mean"
        elif self.samples and self.route != "exact" and not self.is_solved:
            aim = f"the sampling error of {self.samples:,} trajectories"
        elif self.made_for["jumps"]:
            aim = f"a relative error of {self.made_for['ode_tol']:.2g} in the mean"
        reruns = self.reruns and not self.made_for["jumps"]
        return [
            f"at most {float(steps.step):.3g}, as {aim} allows",
            *finer,
            *["adaptive steps for those whose energy drifts further, since some did"] * reruns,
            *["in float32, since that was asked for"] * (self.made_for["precision"] == "single"),
        ]

    def _schedule_in_words(self) -> list[str]:
        if (schedule := self.schedule) is None:
            return []
        breaks = 0 if schedule.breaks is None else np.sum(np.asarray(schedule.breaks) < np.inf)
        sharp = 0 if schedule.mesh is None else np.sum(np.asarray(schedule.mesh.centres) < np.inf)
        return [
            f"steps resolve the drive, whose shortest time is {float(schedule.shortest):.3g}",
            *[f"they land on {breaks:,} times at which it may jump"] * bool(breaks),
            *[f"they shorten toward {sharp:,} times at which it is sharp"] * bool(sharp),
        ]

    def __repr__(self) -> str:
        made_for = self.made_for
        title = (
            f"plan for {made_for['estimator'].replace('_', ' ')} in "
            f"{made_for['dimensions']:,} dimensions"
        )
        if is_traced(self) or np.ndim(self.step):
            return f"{title}, traced or batched"
        return in_columns(title, self.decisions(), 10)


def in_columns(title: str, rows: dict[str, list[str]], width: int) -> str:
    lines = (
        f"  {'' if i else name:<{width}}{text}"
        for name, texts in rows.items()
        for i, text in enumerate(texts)
    )
    return "\n".join([title, *lines])


# The records within a plan, by the names of the fields that hold them.
_RECORDS: dict[str, Any] = {
    "steps": Steps,
    "control": Control,
    "schedule": Schedule,
    "mesh": GradedMesh,
    "turning": Turning,
    "baseline": Baseline,
    "ranking": Ranking,
    "subtraction": Subtraction,
}


def plan_as_text(plan: Plan) -> str:
    def plain(value: PyTree) -> object:
        if hasattr(value, "_asdict"):
            return {name: plain(each) for name, each in value._asdict().items()}
        return value if isinstance(value, str | tuple | None) else np.asarray(value).tolist()

    return json.dumps({name: plain(value) for name, value in vars(plan).items()})


def plan_from_text(text: str) -> Plan:
    static = {field.name for field in dataclasses.fields(Plan) if field.metadata}

    def rebuilt(name: str, value: Any) -> PyTree:
        if isinstance(value, dict):
            return _RECORDS[name](**{key: rebuilt(key, each) for key, each in value.items()})
        if name in static or value is None:
            return as_tuples(value)
        array = np.asarray(value)
        return array.astype(jax.dtypes.canonicalize_dtype(array.dtype))

    return Plan(**{name: rebuilt(name, value) for name, value in json.loads(text).items()})


def as_tuples(value: Any) -> Any:
    """Turn nested lists into tuples, which jit can hold static."""
    return tuple(map(as_tuples, value)) if isinstance(value, list) else value
