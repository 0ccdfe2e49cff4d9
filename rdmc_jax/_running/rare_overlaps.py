"""Tells when a few trajectories hold an overlap's sum, so that its standard error is no guide."""

import math

import numpy as np
from scipy.special import gammainc, gammaincinv

from .._methods import Problem
from .._results import Estimate
from .._states import factored, require_gaussian
from .._tracing import is_traced

# A standard error of this share of the value means that about ten trajectories hold it.
_HELD_BY_FEW = 0.3
_MOST_HIDDEN = 0.1


def _hidden_share(problem: Problem, sampled_dims: int, samples: int) -> float:
    """The most of an overlap that can lie where no trajectory is likely to start.

    At worst that region is the core of alpha which holds 1 / samples of it, and it lands on the
    core of beta. The product of the two densities is narrower than alpha, so in many dimensions
    nearly all of it lies in there.
    """
    beta, half = problem.quantity.states.get("beta"), sampled_dims / 2
    narrowing = 1.0
    if beta is not None and not is_traced(problem.alpha, beta):
        ours, theirs = (
            float(factored(require_gaussian("beta", each)).log_volume)
            for each in (problem.alpha, beta)
        )
        narrowing = math.exp((ours - theirs) / problem.alpha.dof)
    return float(gammainc(half, (1 + narrowing) * gammaincinv(half, 1 / samples))) if half else 0.0


def many_mode_doubt(problem: Problem, sampled_dims: int, samples: int) -> str | None:
    if _hidden_share(problem, sampled_dims, max(samples, 2**10)) <= _MOST_HIDDEN:
        return None
    return (
        f"A few trajectories hold this overlap's sum: in {sampled_dims:,} sampled dimensions, "
        f"{samples:,} points miss the region where most of it may lie. The value may be far too "
        "small, and so may its standard error. rd.Auto() samples that region."
    )


def overlap_doubt(estimate: Estimate, problem: Problem) -> str | None:
    value, stderr = np.asarray(estimate.value), np.asarray(estimate.stderr)
    if not estimate.sampled_dims or not np.isfinite(value + stderr).all():
        return None
    dims, samples = estimate.sampled_dims, estimate.samples
    mixed = estimate.choice is not None and estimate.choice.mixture
    noisy = (stderr > _HELD_BY_FEW / 6 * value) | (value == 0)
    if noisy.any() and not mixed and (doubt := many_mode_doubt(problem, dims, samples)):
        return doubt
    if stderr[peak := np.argmax(value)] < _HELD_BY_FEW * value[peak]:
        return None
    # The mixture's second moment is at most 4, which bounds what 1 / samples of it can hold.
    floor = 2 / math.sqrt(samples) if mixed else _hidden_share(problem, dims, samples)
    return (
        "A few trajectories hold this overlap's sum, or none does, even at its peak of "
        f"{value[peak]:.2g}. Its standard error cannot be trusted: {estimate.samples:,} samples "
        f"cannot resolve a value under about {floor:.0e}."
    )
