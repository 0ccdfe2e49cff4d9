"""Searches for the longest step at which a few pilot trajectories are accurate."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool

from .._core import Count, Flag, Halves, Lanes, Points, Scalar, Times
from .flow import Flow

_SEGMENTS = 16
_SPOT_STEPS = 4
MOST_STEPS = 2**24
_MOST_ROUNDS = 24
# The worst of an ensemble is worse than the worst pilot.
_DRIFT_MARGIN = 2.0

_Carried = TypeVar("_Carried")


class Pilots(NamedTuple, Generic[_Carried]):
    """What is stepped (points, or points with tangents) and how its error is judged."""

    start: _Carried
    step: Callable[[_Carried, Array], _Carried]
    points: Callable[[_Carried], Halves]
    restart: Callable[[_Carried], _Carried]  # Applied between segments.
    measure: Callable[[_Carried], Points]  # In the units that slip is counted in.
    allowed_slip: Callable[[Scalar], Scalar]  # Given the orbits' extent in those units.
    energy_noise: Scalar


class StepChoice(NamedTuple):
    step: Scalar
    energy_scale: Scalar
    energy_noise: Scalar
    converged: Flag


class _Trial(NamedTuple):
    excess: Lanes  # Error over allowance: a pilot passes at 1 or less.
    starts_well: Bool[Array, " lanes"]
    energy_scale: Scalar


class _Search(NamedTuple):
    rounds: Count
    steps: Count
    failing: Count  # The most steps known to be too few.
    passing: Count  # The fewest known to be enough.
    strikes: Array
    energy_scale: Scalar


def search_step(flow: Flow, pilots: Pilots[_Carried], ts: Times, tolerance: float) -> StepChoice:
    """The fewest steps, to within 3%, at which every pilot passes.

    The longest time T is cut into 16 segments of N steps each, so h = T / 16N. A pilot's excess is

        max(2 drift / tolerance, slip / allowed slip)

    and it passes at 1 or less. Drift is its largest change of H over a typical kinetic energy.
    That alone proves nothing, since a symplectic solver keeps the energy while its phase slips. So
    each segment also begins with 4 steps of h beside 8 of h / 2, and slip is the distance between
    the two, scaled up to N steps and summed over the segments. It is a local error, which chaos
    does not amplify.

    The error of a solver of order k falls as N^-k, so the next round tries N excess^(1/k), within
    the bracket of counts known to fail and to pass. When `ts` has both signs, every other pilot
    runs the other way.
    """
    lanes = pilots.points(pilots.start).p.shape[-1]
    longest = ts[jnp.argmax(jnp.abs(ts))]
    opposite = jnp.where(longest > 0, jnp.min(ts), jnp.max(ts))
    spans = jnp.where((jnp.arange(lanes) % 2 == 1) & (opposite * longest < 0), opposite, longest)
    most = MOST_STEPS // _SEGMENTS

    def refine(search: _Search) -> _Search:
        trial = _try(flow, pilots, spans, search.steps, tolerance)
        # A pilot that starts accurately, yet blows up at three finer steps running, has escaped.
        strikes = search.strikes + (jnp.isinf(trial.excess) & trial.starts_well)
        counted = strikes < 3
        worst = jnp.max(jnp.where(counted, trial.excess, 0))
        passes = worst <= 1
        # Steps that failed only for the sake of a pilot now written off may do after all.
        written_off = jnp.any(~counted & (search.strikes < 3))
        failing = jnp.where(passes, search.failing, search.steps)
        failing = jnp.where(written_off & passes & jnp.any(counted), search.steps // 16, failing)
        passing = jnp.where(passes, search.steps, search.passing)
        factor = jnp.clip((1.05 * worst) ** (1 / flow.solver.convergence_order), 0.25, 4)
        guess = jnp.maximum(jnp.ceil(search.steps * factor).astype(int), failing + 1)
        scale = jnp.where(passes, trial.energy_scale, search.energy_scale)
        steps = jnp.where(jnp.any(counted), guess, passing)
        return _Search(search.rounds + 1, steps, failing, passing, strikes, scale)

    def unsettled(search: _Search) -> Flag:
        worth_trying = (search.steps < 0.97 * search.passing) & (search.steps <= most)
        return worth_trying & (search.rounds < _MOST_ROUNDS)

    zero = jnp.zeros((), int)
    first = _Search(zero, zero + 4, zero, zero + 2 * most, jnp.zeros(lanes, int), jnp.ones(()))
    found = lax.while_loop(unsettled, refine, first)
    converged = found.passing <= most
    step = jnp.abs(longest) / (_SEGMENTS * jnp.where(converged, found.passing, 1))
    return StepChoice(
        jnp.where(step > 0, step, 1.0), found.energy_scale, pilots.energy_noise, converged
    )


def _try(
    flow: Flow, pilots: Pilots[_Carried], spans: Lanes, steps: Count, tolerance: float
) -> _Trial:
    """Run the pilots with `steps` steps in each segment."""
    h, spot = spans / (_SEGMENTS * steps), jnp.minimum(steps, _SPOT_STEPS)

    def segment(carry: _Carried, _: None) -> tuple[_Carried, tuple[Array, ...]]:
        def run(row: tuple[Count, Scalar]) -> _Carried:
            count, share = row
            return lax.fori_loop(0, count, lambda _, c: pilots.step(c, h * share), carry)

        # One map, so that the solver is compiled once.
        runs = lax.map(run, (jnp.stack([spot, 2 * spot, steps]), jnp.array([1.0, 0.5, 1.0])))
        coarse, fine, _ = jax.vmap(pilots.measure)(runs)
        size = jnp.linalg.norm(fine, axis=0)
        rounding = 32 * jnp.finfo(size.dtype).eps * size
        slip = jnp.maximum(jnp.linalg.norm(coarse - fine, axis=0) - rounding, 0)
        y = pilots.points(runs)
        energy, kinetic = jax.vmap(lambda y: (flow.energy(y), _kinetic(flow, y)))(y)
        end = pilots.restart(jax.tree.map(lambda leaf: leaf[2], runs))
        return end, (slip, size, fine, energy, jnp.max(kinetic, 0))

    _, (slip, size, places, energy, kinetic) = lax.scan(
        segment, pilots.start, None, length=_SEGMENTS
    )
    initial = flow.energy(pilots.points(pilots.start))
    drift = jnp.max(change_beyond(pilots.energy_noise, energy, initial), (0, 1))
    whole = jnp.isfinite(drift)
    # A typical pilot sets the scales, so that one which escapes cannot inflate them.
    scale = _median(jnp.max(kinetic, 0), whole, _median(kinetic[0], jnp.isfinite(kinetic[0]), 1))
    scale = jnp.where(scale > 0, scale, 1.0)
    reach = jnp.max(jnp.linalg.norm(places - places[:1], axis=1), 0)
    allowed = pilots.allowed_slip(1 + _median(reach, whole, 0))
    excess = jnp.maximum(
        _DRIFT_MARGIN * drift / (tolerance * scale), jnp.sum(slip, 0) * steps / spot / allowed
    )
    return _Trial(jnp.where(jnp.isnan(excess), jnp.inf, excess), slip[0] <= 1e-4 * size[0], scale)


def change_beyond(noise: Scalar, energy: Array, initial: Array) -> Array:
    return jnp.maximum(jnp.abs(energy - initial) - noise, 0)


def _median(values: Lanes, usable: Array, otherwise: ArrayLike) -> Scalar:
    middle = jnp.sort(jnp.where(usable, values, jnp.inf))[jnp.sum(usable) // 2]
    return jnp.where(jnp.any(usable), middle, otherwise)


def _kinetic(flow: Flow, y: Halves) -> Lanes:
    """|p . dq/dt| / 2: an energy that no constant added to H can change."""
    return jnp.abs(jnp.sum(y.p * flow.velocity(y).q, 0)) / 2
