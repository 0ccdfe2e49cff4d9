"""Searches for the longest fixed step at which a few pilot trajectories are accurate."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._core import Count, Flag, Scalar
from .._tracing import is_polynomial, may_be_singular
from .clock import longest_fixed_step
from .flow import Flow
from .tolerance import MOST_STEPS
from .trial import TRIAL_SEGMENTS, Pilots, Trial, median, readings_of, try_step

_MOST_ROUNDS = 40
# Steps in a segment to begin with. Where H may have a narrow feature, the first round must see it.
_FIRST_STEPS, _FIRST_STEPS_TO_SEE = 4, 128
# From here on a full round is costly, and is run only at a step that follows the motion.
_COSTLY_STEPS = 1024
# A pilot that needs this many times a typical one's steps is left to adapt its own.
_HARD_FACTOR = 4


class StepChoice(NamedTuple):
    """The step that was found; or the last one tried, if it has not `converged`."""

    step: Scalar
    converged: Flag
    drift: Scalar  # Of the worst pilot that counts, in the last full round.
    energy_scale: Scalar
    rounding: Scalar
    readings: Float[Array, "segments readings lanes"]


class _Search(NamedTuple):
    rounds: Count
    steps: Count  # In each segment, for the next round.
    in_full: Flag
    failing: Count  # The most steps known to be too few.
    passing: Count  # The fewest known to be enough.
    ceiling: Count  # Pilots that fail at this many are hard.
    strikes: Int[Array, " lanes"]
    slow_rounds: Count
    tried: Count  # These three are of the last full round.
    typical: Scalar
    drift: Scalar
    energy_scale: Scalar
    rounding: Scalar
    readings: Float[Array, "segments readings lanes"]


def search_step(flow: Flow, pilots: Pilots, tolerance: float) -> StepChoice:
    """The fewest steps, to within 3%, at which every pilot passes that a fixed step can serve.

    The longest time T is cut into 16 segments of N steps each, so h = T / 16N. A pilot's excess is

        max(2 drift / tolerance, slip / allowed slip)

    and it passes at 1 or less. Drift is its largest change of H over a typical kinetic energy.
    That alone proves nothing, since a symplectic solver keeps the energy while its phase slips. So
    each segment also begins with 4 steps of h beside 8 of h / 2, and slip is the distance between
    the two, scaled up to N steps and summed over the segments. It is a local error, which chaos
    does not amplify.

    The error of a solver of order k falls as N^-k, so the next round tries N excess^(1/k), within
    the bracket of counts known to fail and to pass. Pilots that escape, and those that need far
    more steps than most, are written off. The search gives up once the typical excess has twice
    fallen more slowly than N^(-k/2), or calls for more steps than are allowed.
    """
    most, order = MOST_STEPS // TRIAL_SEGMENTS, flow.solver.convergence_order
    smooth, span = is_polynomial(flow.H), jnp.max(jnp.abs(pilots.spans))
    # A longer step could leap a pulse, and show no error.
    fewest = jnp.clip(jnp.ceil(span / TRIAL_SEGMENTS / longest_fixed_step(flow.H)), 1, 2 * most)
    fewest = fewest.astype(int)

    def after_full_round(search: _Search, trial: Trial) -> _Search:
        # A pilot that starts accurately, yet blows up at three finer steps running, has escaped.
        strikes = search.strikes + (jnp.isinf(trial.excess) & trial.starts_well)
        typical, ceiling = median(trial.excess, strikes < 3, 0), search.ceiling
        if not smooth:
            enough = search.steps * jnp.maximum(typical ** (1 / order), 0.25)
            hard_from = jnp.ceil(_HARD_FACTOR * enough).astype(int)
            ceiling = jnp.where(typical <= 1, jnp.minimum(ceiling, hard_from), ceiling)
            strikes = jnp.where(
                (search.steps >= ceiling) & (typical <= 1) & (trial.excess > 1), 3, strikes
            )
        counted = strikes < 3
        worst = jnp.max(jnp.where(counted, trial.excess, 0))
        passes = worst <= 1
        # Steps that failed only for the sake of a pilot now written off may do after all.
        written_off = jnp.any(~counted & (search.strikes < 3))
        failing = jnp.where(passes, search.failing, search.steps)
        failing = jnp.where(
            written_off & passes & jnp.any(counted),
            jnp.maximum(search.steps // 16, fewest - 1),
            failing,
        )
        passing = jnp.where(passes, search.steps, search.passing)
        factor = jnp.clip((1.05 * worst) ** (1 / order), 0.25, 4)
        guess = jnp.minimum(jnp.ceil(search.steps * factor).astype(int), ceiling)
        steps = jnp.where(jnp.any(counted), jnp.maximum(guess, failing + 1), passing)

        drift = jnp.max(jnp.where(counted & jnp.isfinite(trial.drift), trial.drift, 0))
        expected = search.typical * (search.tried / search.steps) ** (order / 2)
        slow = trial.resolved & (typical > jnp.maximum(expected, 1)) & jnp.isfinite(typical)
        if smooth and not may_be_singular(flow.H):  # Then only rounding can hold the error up.
            slow &= drift < 1e7 * jnp.finfo(drift.dtype).eps
        first_or_best = passes | (search.passing > most)
        return _Search(
            rounds=search.rounds,
            steps=steps,
            in_full=trial.resolved | (steps < _COSTLY_STEPS),
            failing=failing,
            passing=passing,
            ceiling=ceiling,
            strikes=strikes,
            slow_rounds=jnp.where(slow, search.slow_rounds + 1, 0),
            tried=search.steps,
            typical=jnp.where(trial.resolved, typical, jnp.inf),
            drift=jnp.where(trial.resolved & (drift > 0), drift, jnp.inf),
            energy_scale=jnp.where(first_or_best, trial.energy_scale, search.energy_scale),
            rounding=jnp.where(first_or_best, trial.rounding, search.rounding),
            readings=jnp.where(first_or_best, trial.readings, search.readings),
        )

    def refine(search: _Search) -> _Search:
        trial = try_step(flow, pilots, search.steps, search.in_full, tolerance)
        needed = search.steps * median(trial.excess, jnp.isfinite(trial.excess), 0) ** (1 / order)
        rehearsed = search._replace(
            steps=search.steps * jnp.where(trial.resolved, 1, 4), in_full=trial.resolved
        )
        search = jax.tree.map(
            partial(jnp.where, search.in_full), after_full_round(search, trial), rehearsed
        )
        hopeless = trial.resolved & (needed > most) & (search.rounds > 2)
        steps = jnp.where(hopeless | (search.slow_rounds >= 2), 2 * most, search.steps)
        return search._replace(rounds=search.rounds + 1, steps=steps)

    def unsettled(search: _Search) -> Flag:
        worth_trying = (search.steps < 0.97 * search.passing) & (search.steps <= most)
        return worth_trying & (search.rounds < _MOST_ROUNDS)

    zero, one = jnp.zeros((), int), jnp.ones(())
    first = _Search(
        rounds=zero,
        steps=jnp.maximum(fewest, _FIRST_STEPS if smooth else _FIRST_STEPS_TO_SEE),
        in_full=jnp.array(True),
        failing=fewest - 1,
        passing=zero + 2 * most,
        ceiling=zero + 2 * most,
        strikes=jnp.zeros(len(pilots.spans), int),
        slow_rounds=zero,
        tried=zero + 1,
        typical=jnp.inf * one,
        drift=jnp.inf * one,
        energy_scale=one,
        rounding=0 * one,
        readings=jnp.stack([readings_of(flow.H, pilots.start)] * TRIAL_SEGMENTS),
    )
    found = lax.while_loop(unsettled, refine, first)
    converged = found.passing <= most
    steps = TRIAL_SEGMENTS * jnp.where(converged, found.passing, found.tried)
    step = span / steps
    return StepChoice(
        jnp.where(step > 0, step, 1.0),
        converged,
        found.drift,
        found.energy_scale,
        found.rounding,
        found.readings,
    )
