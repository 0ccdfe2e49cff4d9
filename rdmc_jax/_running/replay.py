"""Lets the estimators inside a user's loss plan once, eagerly, and then run as bare kernels.

An optimiser first evaluates the loss with known values. Each estimator that the loss calls then
runs eagerly, and notes its decisions. Later evaluations are traced, and each call takes back the
decisions of the call that had its place in the order.
"""

import contextlib
import dataclasses
from collections.abc import Iterator
from contextvars import ContextVar
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from .._capture import (
    Decisions,
    Static,
    current_trace,
    deciding,
    is_only_batched,
    without_gradient,
    xp,
)
from .._core import Scalar
from .._kernel import Dynamics, InTurn, tolerance_from
from .._planning import Problem, Request
from .._results import Choice
from .options import RunOptions

_Tree = TypeVar("_Tree")
# The drift may grow by this factor before it calls for a new plan.
_DRIFT_GROWTH = 4.0


class Health(NamedTuple):
    """What a run shows of its steps, with no pilot."""

    energy_drift: ArrayLike
    failed: ArrayLike

    def is_worse_than(self, other: "Health") -> bool:
        allowed = max(_DRIFT_GROWTH * float(np.asarray(other.energy_drift)), tolerance_from(None))
        drift, failed = map(np.asarray, self)
        return bool(drift > allowed or failed > np.asarray(other.failed))


class KeptRun(NamedTuple):
    """How a run ended up stepping and sampling. Its dynamics has no system."""

    dynamics: Dynamics
    stops: ArrayLike | None
    choice: Static

    def falls_short_of(self, new: "KeptRun") -> bool:
        """Whether the new plan asks more of the steps, or lands them elsewhere."""
        ours, theirs = self.dynamics, new.dynamics
        members = [0 if each.flow.member is None else each.flow.member for each in (ours, theirs)]
        return bool(
            theirs.flow.step < 0.99 * ours.flow.step
            or members[1] > members[0]
            or len({jax.tree.structure(ours), jax.tree.structure(theirs)}) > 1
            or theirs.kinked != ours.kinked
            or not np.array_equal(np.asarray(self.stops), np.asarray(new.stops))
        )


class CallPlan(NamedTuple):
    """All that is kept of one call of an estimator, which may be run by several methods."""

    decisions: Decisions
    runs: list[KeptRun]

    def falls_short_of(self, new: "CallPlan") -> bool:
        """Whether a run's steps do, or `Reduced` should now integrate other directions."""
        repartitioned = self.decisions.get("partition") != new.decisions.get("partition")
        return repartitioned or any(map(KeptRun.falls_short_of, self.runs, new.runs))


@dataclasses.dataclass
class Evaluation:
    """One evaluation of a loss.

    Attributes:
        plans: one for each call. They are read in a replay, and otherwise filled in. With None,
            each call plans for itself.
        draw: 0 for the loss's own samples. Any other number gives every call fresh ones.
        varied: in planning, a 0 that has a derivative. It marks each result as differentiated.
        checks_bias: whether `Reduced` may measure its bias.
        health: that of each run so far.
        drew: whether any call took its samples from `draw`.
        is_hidden: whether a call was out of reach, inside the loss's own jit or loop.
    """

    plans: list[CallPlan] | None
    draw: ArrayLike
    varied: Scalar | None = None
    checks_bias: bool = False
    health: list[Health] = dataclasses.field(default_factory=list)
    drew: bool = False
    is_hidden: bool = False
    trace: object = dataclasses.field(default_factory=current_trace)
    calls: int = 0

    @property
    def is_replay(self) -> bool:
        return self.varied is None


_EVALUATION: ContextVar[Evaluation | None] = ContextVar("evaluation", default=None)


@contextlib.contextmanager
def evaluating(evaluation: Evaluation | None) -> Iterator[None]:
    token = _EVALUATION.set(evaluation)
    try:
        yield
    finally:
        _EVALUATION.reset(token)


@dataclasses.dataclass
class Call:
    """One call of an estimator. Outside a loss it has no evaluation, and changes nothing."""

    options: RunOptions
    evaluation: Evaluation | None = None
    plan: CallPlan | None = None  # A call under the loss's own vmap has none.
    runs: int = 0

    @property
    def is_planning(self) -> bool:
        return self.evaluation is not None and not self.evaluation.is_replay

    @property
    def is_replay(self) -> bool:
        return self.plan is not None and not self.is_planning

    def to_pose(self, physics: _Tree) -> _Tree:
        """Posing must see what is differentiated, but only if its decisions are to be kept."""
        return without_gradient(physics) if self.is_planning and self.plan is None else physics

    def to_run(self, problem: Problem) -> Problem:
        """Return the problem with its values known in planning, or its kept steps in a replay."""
        if self.is_planning:
            return without_gradient(problem)
        if self.plan is None:
            return problem
        dynamics = self.plan.runs[self.runs].dynamics
        return problem._replace(dynamics=dynamics.with_system(problem.system))

    def settled(self, request: Request) -> Request:
        """A replay leaves a method no choices, just as a checkpoint does."""
        if self.evaluation is not None and isinstance(request.sampler, InTurn):
            # Given starts cannot be drawn afresh, so a fresh draw takes half of them.
            half = xp.asarray(self.evaluation.draw, np.uint32)
            request = request._replace(sampler=dataclasses.replace(request.sampler, half=half))
        if self.plan is None or not self.is_replay:
            return request
        earlier = self.plan.runs[self.runs].choice.value
        return request._replace(earlier=earlier, resumes=True, step_is_open=False)

    def ran(self, dynamics: Dynamics, chosen: Choice | None, health: Health) -> None:
        """Note how a run went."""
        if self.plan is None or self.evaluation is None:
            return
        self.runs += 1
        self.evaluation.health.append(health)
        if self.is_planning:
            # Only the guard marks the derivatives that a kink makes wrong.
            dynamics = dynamics.with_guard() if dynamics.kinked or dynamics.all_hard else dynamics
            schedule, choice = dynamics.system.schedule, chosen and chosen.plain()
            choice = choice and Choice(ranked=choice.ranked, spherical=choice.spherical)
            stops = schedule.stops if schedule and "schedule" in self.plan.decisions else None
            self.plan.runs.append(KeptRun(dynamics.with_system(None), stops, Static.of(choice)))

    def marked(self, values: PyTree) -> PyTree:
        """Give results a derivative, in case they decide the drive or the times of a later call."""
        if self.evaluation is None or (varied := self.evaluation.varied) is None:
            return values
        return jax.tree.map(lambda leaf: leaf + varied, values)


@contextlib.contextmanager
def one_call(options: RunOptions) -> Iterator[Call]:
    """Enter a call of an estimator, which takes its place in the loss that is being evaluated."""
    evaluation, call = _EVALUATION.get(), Call(options)
    if evaluation is not None and is_only_batched(evaluation.trace):
        options.require_traceable()
        call = Call(_for_a_loss(options, evaluation), evaluation, _next_plan(evaluation))
        evaluation.drew = True
    elif evaluation is not None:  # JAX would cache whatever we gave it.
        evaluation.is_hidden = True
    with evaluating(None), deciding(call.plan and call.plan.decisions, call.is_replay):
        yield call


def _for_a_loss(options: RunOptions, evaluation: Evaluation) -> RunOptions:
    return options._replace(
        key=_drawn_from(options.key, evaluation.draw),
        check_bias=options.check_bias and evaluation.checks_bias,
    )


def _next_plan(evaluation: Evaluation) -> CallPlan | None:
    if evaluation.plans is None or current_trace() is not evaluation.trace:
        return None
    if not evaluation.is_replay:
        evaluation.plans.append(CallPlan({}, []))
    evaluation.calls += 1
    if evaluation.calls > len(evaluation.plans):
        raise ValueError("The loss must call the same estimators each time, in the same order.")
    return evaluation.plans[evaluation.calls - 1]


def _drawn_from(key: PRNGKeyArray, draw: ArrayLike) -> PRNGKeyArray:
    if isinstance(draw, int):
        return jax.random.fold_in(key, draw) if draw else key
    own, fresh = map(jax.random.key_data, (key, jax.random.fold_in(key, draw)))
    return jax.random.wrap_key_data(jnp.where(draw == 0, own, fresh), impl=jax.random.key_impl(key))
