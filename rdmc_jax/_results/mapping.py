"""A function of an estimate's value, with its standard error by the jackknife."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .. import _checks as checks
from .._capture import is_traced
from .._core import Times
from .._kernel import sampler_named
from .indexing import for_each_member, scan_shape
from .validity import mapped_check, not_checked, past_validity, valid_time_in_words

if TYPE_CHECKING:
    from .estimate import Estimate


_Function = Callable[[PyTree[Array]], PyTree[Array]]


def mapped(estimate: "Estimate", function: _Function, ts: Times | None = None) -> "Estimate":
    """Apply a function to an estimate's value, and find its error by the jackknife.

    Leaving a replicate out moves the mean by its deviation, up to the jackknife's own factor.

    `ts` is the result's first axis, if that is not the estimate's.
    """
    checks.require(callable(function), "function", "be a function of the value", function)
    if scan_shape(estimate):
        return for_each_member(lambda member: mapped(member, function), estimate)
    if not has_deviations(estimate):
        raise ValueError(
            "This needs the estimate's replicates, and this one has none that fit its value. A "
            "sweep keeps them in the file of each of its values, under its .parts folder."
        )
    means, shares, ts = estimate.value, estimate.deviations, estimate.ts if ts is None else ts
    value = _applied(function, means, len(ts))

    def change(shift: PyTree[Array]) -> PyTree[Array]:
        moved = _applied(function, jax.tree.map(jnp.subtract, means, shift), len(ts))
        return jax.tree.map(jnp.subtract, value, moved)

    # The function is called once for each replicate, so that it may use NumPy.
    count = jax.tree.leaves(shares)[0].shape[1]
    changes = [change(jax.tree.map(lambda leaf, r=r: leaf[:, r], shares)) for r in range(count)]
    deviations = jax.tree.map(lambda *each: jnp.stack(each, 1), *changes)
    stderr = jax.tree.map(_norm, deviations)
    if not sampler_named(estimate.sampler).is_random:
        stderr = jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.nan), stderr)
    is_unbiased = estimate.bias is not None and estimate.method != "Reduced"
    result = dataclasses.replace(
        estimate,
        ts=ts,
        value=value,
        stderr=stderr,
        deviations=deviations,
        bias=jax.tree.map(jnp.zeros_like, value) if is_unbiased else None,
        bias_stderr=jax.tree.map(jnp.zeros_like, stderr) if is_unbiased else None,
        step_error=None,
        converged=None,
        record=None,
        is_mapped=True,
    )
    if is_traced(result):
        return not_checked(result, None)
    if ts is estimate.ts or estimate.valid_until is None:
        return mapped_check(result, estimate, change)
    when = valid_time_in_words(estimate) if past_validity(estimate).any() else "throughout"
    return not_checked(result, f"it has no times. The curve that it was made from is valid {when}")


def has_deviations(estimate: "Estimate") -> bool:
    """Whether the estimate's deviations hold. They do not once its value or error is replaced."""
    shares, errors = jax.tree.leaves(estimate.deviations), jax.tree.leaves(estimate.stderr)
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(estimate.value)]
    axis = np.ndim(estimate.ts)
    if [leaf.shape[:axis] + leaf.shape[axis + 1 :] for leaf in shares] != shapes:
        return False
    sampler = sampler_named(estimate.sampler)
    if is_traced(estimate) or sampler.independent_points or not sampler.is_random:
        return True  # The standard error does not come from the deviations, or is not known.
    sizes = (np.hypot.reduce(np.abs(np.asarray(leaf)), axis) for leaf in shares)
    # A GPU may round the two apart, and that is all there is of an exact number's error. Squares
    # may also underflow.
    values = map(np.asarray, jax.tree.leaves(estimate.value))
    slacks = (np.nan_to_num(16 * np.finfo(x.dtype).eps * np.abs(x)) + 1e-150 for x in values)
    each = zip(sizes, errors, slacks, strict=True)
    return all(np.allclose(size, error, 1e-3, slack, True) for size, error, slack in each)


def _applied(function: _Function, value: PyTree[Array], times: int) -> PyTree[Array]:
    result = jax.tree.map(lambda leaf: jnp.asarray(leaf) * 1.0, function(value))
    shapes = [leaf.shape for leaf in jax.tree.leaves(result)]
    rule = f"return arrays that keep the {times} times as their first axis"
    checks.require(
        shapes and all(each[:1] == (times,) for each in shapes), "function", rule, shapes
    )
    return result


def _norm(deviations: Array) -> Array:
    """The norm over the replicates. It is scaled, since squares of SI values could underflow."""
    unit = jax.lax.stop_gradient(jnp.abs(deviations).max(1))
    scaled = jnp.where(unit[:, None] == 0, 1, deviations / jnp.where(unit == 0, 1, unit)[:, None])
    return unit * jnp.linalg.norm(scaled, axis=1)
