"""Hands the estimators inside a user's loss their plans, since the loss itself takes none.

An optimiser first evaluates the loss with known values, and collects the plan of each estimator
that it calls. Later evaluations are traced, and each call takes the plan that has its place in the
order. The optimiser renews them, so they are not checked at every step.
"""

import contextlib
import dataclasses
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .._capture import (
    current_trace,
    is_differentiated,
    is_only_batched,
    possibly,
    without_gradient,
    xp,
)
from .._core import AnyArray, Number
from .._kernel import OCTET, InTurn, Sampler, tolerance_from
from .._planning import Problem, pose_any
from .._results import Estimate, Plan, past_validity
from .options import RunOptions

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


def falls_short_of(plan: Plan, new: Plan) -> bool:
    """Whether the new plan asks more of the steps, lands them elsewhere or integrates otherwise."""
    ours, theirs = (np.asarray(each.schedule and each.schedule.stops) for each in (plan, new))
    facts = [
        (
            each.solver,
            each.route,
            each.reruns,
            each.strong_decay,
            each.partition,
            bool(each.steps.kinked),
            each.groups,
        )
        for each in (plan, new)
    ]
    asks_more = new.step < 0.99 * plan.step or (new.steps.member or 0) > (plan.steps.member or 0)
    return bool(asks_more or facts[0] != facts[1] or not np.array_equal(ours, theirs))


class Marks(NamedTuple):
    """Zeros that are added to the results. A loss's derivatives in them show what it reads.

    Attributes:
        everywhere: is added to all values.
        late: only to those past `valid_until`, with weights that have no pattern.
        error: is multiplied by `method_error`.
        noise: by each of its deviations.
    """

    everywhere: Number
    late: Number
    error: Number
    noise: Float[AnyArray, " groups"]

    @classmethod
    def zeros(cls) -> "Marks":
        return cls(*(np.zeros(shape, jnp.result_type(float)) for shape in ((), (), (), OCTET)))


@dataclasses.dataclass
class Evaluation:
    """One evaluation of a loss.

    Attributes:
        plans: one for each call. They are filled in while planning, and otherwise read. With
            None, each call plans for itself.
        draw: 0 for the loss's own samples. Any other number gives every call fresh ones.
        varied: in planning, zeros that have derivatives. They mark each result as differentiated.
        checks: whether the calls may measure their methods' errors.
        health: that of each run so far.
        is_measured: whether any call has measured the Wigner method's error.
        valid_until: that of each call which ran past it.
        drew: whether any call took its samples from `draw`.
        is_hidden: whether a call was out of reach, inside the loss's own jit or loop.
    """

    plans: list[Plan] | None
    draw: ArrayLike
    varied: Marks | None = None
    checks: bool = False
    health: list[Health] = dataclasses.field(default_factory=list)
    is_measured: bool = False
    valid_until: list[float] = dataclasses.field(default_factory=list)
    drew: bool = False
    is_hidden: bool = False
    trace: object = dataclasses.field(default_factory=current_trace)
    calls: int = 0

    @property
    def is_planning(self) -> bool:
        return self.varied is not None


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
    # Whether the evaluation keeps this call's plan. It cannot under the loss's own vmap.
    has_place: bool = False
    # The plan that the evaluation has for it.
    plan: Plan | None = None
    drive_moves: bool = False

    @property
    def is_planning(self) -> bool:
        return self.evaluation is not None and self.evaluation.is_planning

    def posed(self, *physics: Any) -> Problem:
        """Pose the problem, from the arguments of `pose` that come before its plan."""
        if self.is_planning and not self.has_place:
            physics = without_gradient(physics)
        plan, is_vouched_for = self.plan or self.options.plan, self.plan is not None
        problem = pose_any(*physics, plan=plan, is_vouched_for=is_vouched_for)
        if not self.is_planning:
            return problem
        # The scan has had to see the derivatives. One that has its own is made again at each step.
        leaves = jax.tree.leaves((problem.system.schedule, problem.stops))
        self.drive_moves = any(possibly(is_differentiated(leaf)) for leaf in leaves)
        return without_gradient(problem)

    def sampler(self, sampler: Sampler) -> Sampler:
        """Given starts cannot be drawn afresh, so a fresh draw takes half of them."""
        if self.evaluation is None or not isinstance(sampler, InTurn):
            return sampler
        return dataclasses.replace(sampler, half=xp.asarray(self.evaluation.draw, np.uint32))

    def ran(self, plan: Plan, health: Health) -> None:
        """Note how the run went."""
        if not self.has_place or (evaluation := self.evaluation) is None:
            return
        evaluation.health.append(health)
        if self.is_planning and evaluation.plans is not None:
            schedule = None if self.drive_moves else plan.schedule
            evaluation.plans.append(dataclasses.replace(plan, schedule=schedule))

    def marked(self, values: PyTree) -> PyTree:
        """Give results a derivative, in case they decide the drive or the times of a later call."""
        if self.evaluation is None or (varied := self.evaluation.varied) is None:
            return values
        return jax.tree.map(lambda leaf: leaf + varied.everywhere, values)

    def marked_estimate(self, estimate: Estimate) -> Estimate:
        """Do the same for an estimate, and mark its late times and its method's error too."""
        evaluation, validity = self.evaluation, estimate.validity
        value = self.marked(estimate.value)
        if evaluation and (varied := evaluation.varied) and validity and validity.samples:
            is_past, rng = past_validity(estimate), np.random.default_rng(0)
            evaluation.is_measured = True
            evaluation.valid_until += [cast(float, estimate.valid_until)] * bool(is_past.any())

            def shifted(leaf: Array, error: Array, deviations: np.ndarray) -> Array:
                parts = rng.uniform(1, 2, (2, *leaf.shape))
                late = (
                    (parts[0] + 1j * parts[1] if np.iscomplexobj(leaf) else parts[0]).T * is_past
                ).T
                columns = np.stack([late, error, *deviations.swapaxes(0, 1)], -1)
                marks = jnp.hstack([varied.late, varied.error, varied.noise])
                return leaf + jnp.matmul(np.nan_to_num(columns, posinf=0, neginf=0), marks)

            value = jax.tree.map(shifted, value, estimate.method_error, validity.deviations)
        return dataclasses.replace(estimate, value=value)


@contextlib.contextmanager
def one_call(options: RunOptions) -> Iterator[Call]:
    """Enter a call of an estimator, which takes its place in the loss that is being evaluated."""
    evaluation, call = _EVALUATION.get(), Call(options)
    if evaluation is not None and is_only_batched(evaluation.trace):
        options.require_traceable()
        call = Call(_for_a_loss(options, evaluation), evaluation)
        is_outermost = current_trace() is evaluation.trace
        call.has_place = is_outermost and evaluation.plans is not None and options.plan is None
        call.plan = _next_plan(evaluation) if call.has_place and not call.is_planning else None
        evaluation.drew = True
    elif evaluation is not None:  # JAX would cache whatever we gave it.
        evaluation.is_hidden = True
    with evaluating(None):
        yield call


def _for_a_loss(options: RunOptions, evaluation: Evaluation) -> RunOptions:
    return options._replace(
        key=_drawn_from(options.key, evaluation.draw),
        check=options.check and evaluation.checks,
    )


def _next_plan(evaluation: Evaluation) -> Plan:
    assert evaluation.plans is not None
    evaluation.calls += 1
    if evaluation.calls > len(evaluation.plans):
        raise ValueError("The loss must call the same estimators each time, in the same order.")
    return evaluation.plans[evaluation.calls - 1]


def _drawn_from(key: PRNGKeyArray, draw: ArrayLike) -> PRNGKeyArray:
    if isinstance(draw, int):
        return jax.random.fold_in(key, draw) if draw else key
    own, fresh = map(jax.random.key_data, (key, jax.random.fold_in(key, draw)))
    return jax.random.wrap_key_data(jnp.where(draw == 0, own, fresh), impl=jax.random.key_impl(key))
