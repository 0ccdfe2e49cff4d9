"""The distribution of a count of spins 1/2, which takes only the values that a count can."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .. import _checks as checks
from .._capture import (
    TracedFunction,
    capture,
    compiled,
    degree,
    entries_read,
    has_mark,
    is_traced,
    known,
    marked,
    spins_in_reach,
)
from .._core import PhaseFunction, PhaseSpace, Spins
from .spin_probes import Probe, halves_of, probes_of, typical_spins

_MOST_COUNTED, _COUNT = 2**12, "rdmc_jax: count"
_Values = Float[Array, "*shape values"]


def count_in(f: PhaseFunction, *point: Array) -> tuple[_Values, _Values] | None:
    """The values of f and the symbols of their probabilities, or None if it reads no spin 1/2."""
    *modes, s = point
    if 0.5 not in (sizes := spins_in_reach()) or s.ndim != 2:
        return None
    space = PhaseSpace(
        len(modes[0]) if modes else 0, sizes if len(s) == len(sizes) else sizes[:1] * len(s)
    )
    captured, halves = capture("f", f, space), halves_of(space)[0].any(0)
    if (read := entries_read(captured, np.stack([halves, ~halves]))) is None:
        read = _moves_with(probes_of(captured, space))
    if not read[0].any():
        return None
    refusal = (
        "f must be a count of spins 1/2 for a histogram, but {}. A trajectory's spin is not just "
        "up or down, so any other function would take values that its operator does not have. A "
        "count adds up one component of each of some spins, all with one weight."
    )
    checks.ensure(degree(captured) == 1, lambda: refusal.format("it is not linear in them"))
    checks.ensure(not read[1].any(), lambda: refusal.format("it reads modes or larger spins too"))
    checks.require(len(s) <= _MOST_COUNTED, "f", f"count at most {_MOST_COUNTED:,} spins", len(s))
    if not any(is_traced(leaf) and np.ndim(leaf) for leaf in jax.tree.leaves(captured)):
        probes = probes_of(captured, space)
        with jax.ensure_compile_time_eval():
            is_even = not any(np.isnan(known(_tried(each))).any() for each in probes)
        checks.ensure(is_even, lambda: refusal.format("its spins have different weights"))
    values, shares = _distribution(lambda s: jnp.asarray(f(*modes, s), float), s)
    return values, marked(shares, _COUNT)


def counts_spins(function: TracedFunction) -> bool:
    return has_mark(function, _COUNT)


def _moves_with(probes: list[Probe]) -> np.ndarray:
    """Whether a function that is no polynomial was seen to depend on the spins 1/2."""
    with jax.ensure_compile_time_eval():
        return np.array([[any(np.asarray(_changes(each)) for each in probes)], [False]])


@compiled()
def _changes(probe: Probe) -> Array:
    is_half = np.c_[np.array(probe.spins) == 0.5]
    each = np.where(is_half, np.random.default_rng(0).normal(size=(8, len(is_half), 3)), 0.5)
    values = jax.vmap(probe.rows)(each)
    return jnp.any(jnp.abs(values - values[0]) > 0)


@compiled()
def _tried(probe: Probe) -> _Values:
    return _distribution(
        lambda s: probe.rows(s).real, jnp.asarray(typical_spins(len(probe.spins)))
    )[1]


def _distribution(count: Callable[[Spins], Array], s: Spins) -> tuple[_Values, _Values]:
    """The values of a linear function of spins, and the symbols of their probabilities.

    Each spin adds one step or none, with a probability that is linear in it. So the symbol is that
    of independent trials, whose odds may lie outside 0 to 1. It is NaN unless all steps are equal.
    """
    middle, slopes = count(0 * s), jax.jacrev(count)(jnp.zeros_like(s))
    sizes = jnp.sum(slopes**2, -1)
    step = jnp.sqrt(jnp.where(sizes.any(-1), sizes.max(-1), 1))[..., None]
    counts = sizes > jnp.finfo(s.dtype).eps * step**2
    odds = jnp.where(counts, 0.5 + jnp.sum(slopes * s, -1) / step, 0)

    def with_one_more(shares: Array, own: Array) -> tuple[Array, None]:
        return shares + own[..., None] * (jnp.roll(shares, 1, -1) - shares), None

    none = jnp.broadcast_to(np.eye(1, len(s) + 1)[0], (*odds.shape[:-1], len(s) + 1))
    shares = lax.scan(with_one_more, none, jnp.moveaxis(odds, -1, 0))[0]
    values = middle[..., None] + step * (np.arange(len(s) + 1) - counts.sum(-1, keepdims=True) / 2)
    is_even = jnp.all(~counts | (jnp.abs(sizes / step**2 - 1) < 1e4 * jnp.finfo(s.dtype).eps), -1)
    return values, jnp.where(is_even[..., None], shares, jnp.nan)
