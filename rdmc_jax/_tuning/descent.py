"""Takes a loss downhill, by L-BFGS or an optax optimiser, and renews its plans on the way."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .. import _checks as checks
from .._capture import compiled_once
from .._core import Progress, Scalar, activity
from .bounds import BoundsArgument
from .objective import Linearised, Objective, Plans
from .parameters import Numbers, Vector, flat

if TYPE_CHECKING:
    import optax

# Noise leaves no drift to watch, so plans are also renewed after 10, 20, 40 steps and so on, and at
# least five times in a run.
_FIRST_REPLAN, _FEWEST_REPLANS = 10, 5
# L-BFGS first moves by this share of the parameters' size. A NaN within the second share blocks it.
_FIRST_MOVE, _BLOCKED = 0.1, 1e-5
# It has stalled when a step adds under this share to its gain.
_STALLED = 1e-12
# So many of its steps must fail to gain anything, for a run to count as converged.
_FURTHER_STEPS = 8


class Descent:
    """A run of an optimiser, of so many steps at most.

    Attributes:
        at: the kernel, which gives the loss and its gradient at a vector of parameters.
        last: the parameters that were tried last.
        failure: why they could not be used, if they could not.
    """

    def __init__(
        self,
        loss: Callable[[PyTree], Scalar],
        params: PyTree,
        steps: int,
        bounds: BoundsArgument = None,
    ) -> None:
        self.objective, self.steps = Objective("loss", loss, params, bounds), steps
        self.at = self.objective.linearised(_as_scalar)
        self._replan_at = _FIRST_REPLAN
        self.last = self.objective.start
        self.best: Linearised | None = None
        self.losses: list[float] = []
        self.failure: str | None = None

    def run(self, optimizer: "optax.GradientTransformation | None", progress: bool | None) -> None:
        with Progress(progress, max(self.steps, 1), "steps") as self._bar:
            with activity("compiling the gradient"):
                point = self._reached(self.at(self.last))
            if optimizer is None:
                self._follow_lbfgs(point)
            else:
                self._follow(optimizer, point)

    def falls_below(self, start: Linearised, enough: float) -> bool:
        """Whether a few steps of L-BFGS from there take the loss below `enough`.

        The run's own losses cannot tell, since they level off wherever a decaying rate runs out.
        """

        def falls(units: Vector) -> bool:
            taken = itertools.count(1)

            def goes_on(point: Linearised) -> bool:
                return next(taken) < _FURTHER_STEPS and bool(point.value >= enough)

            return bool(self._searched(start, units, goes_on)[0].value < enough)

        return any(map(falls, self.objective.layout.units_at(start.x)))

    @property
    def _goes_on(self) -> bool:
        return self.failure is None and len(self.losses) <= self.steps

    def _follow(self, optimizer: "optax.GradientTransformation", point: Linearised) -> None:
        import optax  # This import is late, to keep it out of every other user's start-up.

        rule, layout = optax.with_extra_args_support(optimizer), self.objective.layout

        def within(numbers: Numbers) -> Numbers:
            return layout.numbers(self.objective.bounds.clipped(flat(numbers)))

        def is_sophias(state: object) -> bool:
            return isinstance(state, optax.contrib.SophiaState)

        @compiled_once
        def update(x: Vector, value: Scalar, slope: Vector, state: PyTree, plans: Plans) -> PyTree:
            def loss(numbers: Numbers) -> Scalar:
                return _as_scalar(self.objective.on_plans(within(numbers), plans)[0])

            # The keywords serve line searches and estimates of the curvature.
            numbers, uphill = layout.numbers(x), layout.numbers(slope)
            extras = {"value": value, "grad": uphill, "value_fn": loss}
            own, slow = state
            if any(map(is_sophias, jax.tree.leaves(own, is_leaf=is_sophias))):
                extras["obj_fn"] = loss
            params = numbers if slow is None else optax.LookaheadParams(numbers, slow)
            move, own = rule.update(uphill, own, params, **extras)
            params = optax.apply_updates(params, move)
            return (
                (flat(params), (own, None))
                if slow is None
                else (flat(params.fast), (own, within(params.slow)))
            )

        first = jax.device_put(layout.numbers(point.x))
        # Lookahead keeps a slow copy of the parameters.
        looks_ahead = "lookahead" in getattr(optimizer.init, "__qualname__", "")
        both = optax.LookaheadParams.init_synced(first) if looks_ahead else first
        state = rule.init(both), first if looks_ahead else None
        while self._goes_on:
            slope = self.objective.bounds.free_part(point.slope, point.x)
            x, state = update(point.x, point.value, slope, state, point.plans)
            point = self._reached(self.at(x))

    def _follow_lbfgs(self, point: Linearised) -> None:
        """Search anew on each new plan, until it stalls in every choice of units."""

        def goes_on(plans: Plans, lower: Linearised) -> bool:
            nonlocal point
            point = self._reached(lower)
            return self._goes_on and point.plans is plans

        stalls = 0
        while self._goes_on:
            start, choices = point, self.objective.layout.units_at(point.x)
            if stalls < len(choices):
                wall = self._searched(start, choices[stalls], partial(goes_on, start.plans))[1]
                if wall is not None and self._goes_on:
                    point = self._reached(wall)
            else:
                point = self._reached(point, is_last=True)
            if point.plans is not start.plans:
                stalls = 0
            elif stalls >= len(choices):
                return
            else:
                gain = start.value - point.value
                stalls = 0 if gain > _STALLED**0.5 * (self.losses[0] - point.value) else stalls + 1

    def _searched(
        self, start: Linearised, units: Vector, goes_on: Callable[[Linearised], bool]
    ) -> tuple[Linearised, Linearised | None]:
        """Run L-BFGS while it `goes_on`. Return its lowest point, and any NaN that blocks the way.

        SciPy's calls the kernel from outside. One in JAX would compile it again, for its searches.
        """
        from scipy import optimize

        origin, moves = start.x, _FIRST_MOVE * units
        bounds = self.objective.bounds
        slope, room = (
            bounds.free_part(start.slope, origin),
            (np.array(bounds) - origin) / moves,
        )
        scale = float(max(np.abs(slope * moves).max(), self.losses[0] - start.value))
        lowest, reported, wall = start, start, None

        def trial(x: Vector) -> tuple[float, Vector]:
            nonlocal lowest, wall
            place = np.select([x <= room[0], x >= room[1]], bounds, origin + moves * x)
            point = self.at(place) if x.any() else start
            if point.is_finite:
                lowest = point if point.value < lowest.value else lowest
                return float(point.value - start.value) / scale, point.slope * moves / scale
            # The search backs away from a loss that has risen as it should have fallen.
            wall, rise = point, abs(lowest.slope @ (place - lowest.x))
            return float(lowest.value + rise - start.value) / scale, 0 * x

        def report(_: Vector | None = None) -> None:
            nonlocal reported
            if lowest is not reported and not goes_on(reported := lowest):
                raise StopIteration

        limits = {"ftol": _STALLED, "gtol": 0, "maxiter": 2**30, "maxfun": 2**30, "maxcor": 30}
        if slope.any():
            first = np.zeros(len(origin))
            optimize.minimize(
                trial, first, (), "L-BFGS-B", True, bounds=room.T, callback=report, options=limits
            )
        if lowest is not reported:  # A line search that fails may still have gained.
            goes_on(lowest)
        gap = np.inf if wall is None else np.abs(wall.x - lowest.x)
        return lowest, wall if np.all(gap < _BLOCKED * units) else None

    def _reached(self, point: Linearised, is_last: bool = False) -> Linearised:
        """Make this point the next step, on new plans if it has outgrown the old.

        The last point is a step already, so it counts again only on new plans.
        """
        number, self.last = len(self.losses), point.x
        if is_due := number == self._replan_at:
            self._replan_at += max(_FIRST_REPLAN, min(number, self.steps // _FEWEST_REPLANS))
        in_doubt = not point.is_finite or self.objective.has_worsened(point)
        try:
            if (is_due or is_last or in_doubt) and self.objective.replan(point):
                point = self._on_new_plans(point)
            elif is_last:
                return point
        except ValueError as error:
            if not number:
                raise
            self.failure = f"At step {number} the parameters were refused. {error}"
            return point
        if not point.is_finite:
            what, cause = self.objective.why_not_finite(point, "gradient")
            self.failure = (
                f"loss must be finite, but its {what} was not at step {number} "
                f"(loss = {float(point.value):g}). {cause}"
            )
            return point
        if self.best is None or point.value < self.best.value:
            self.best = point
        self.losses.append(float(point.value))
        self._bar.reach(number, f"loss {self.losses[-1]:.4g}")
        return point

    def _on_new_plans(self, point: Linearised) -> Linearised:
        # The best loss may have owed something to a step that was too long.
        if self.best is not None and (again := self.at(self.best.x)).is_finite:
            self.best = again
        return self.at(point.x)


def _as_scalar(result: PyTree) -> Scalar:
    is_array = eqx.is_array_like(result)
    got = f"{jnp.result_type(result)}{list(np.shape(result))}" if is_array else result
    fits = is_array and np.shape(result) == () and jnp.result_type(result).kind == "f"
    checks.require(fits, "loss", "return one real scalar", got)
    return result
