"""Jumps that only damp and shake each coordinate by itself, as linear loss and gain do."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._core import Count, Flag, Halves, Scalar, as_halves, as_points
from .._tracing import TracedFunction, compiled, degree, is_traced, known
from .bath import Parts, bath_move, symbols


class Damping(NamedTuple):
    """dx = -rate x dt + sqrt(diffusion) dW for each coordinate. Both have a last axis of 1."""

    rate: Halves
    diffusion: Halves

    def decay(self, duration: Array) -> Halves:
        return jax.tree.map(lambda rate: jnp.exp(-rate * duration), self.rate)

    def kicks(self, h: Array) -> Halves:
        """Two normal kicks of this size, before and after the decay, make an exact step."""

        def size(rate: Array, diffusion: Array) -> Array:
            is_slow = jnp.abs(x := rate * h) < 1e-4
            share = jnp.where(is_slow, 1 - x * x / 3, jnp.tanh(x) / jnp.where(is_slow, 1, x))
            return root(diffusion * h / 2 * share)

        return jax.tree.map(size, self.rate, self.diffusion)


def root(x: Array) -> Array:
    """With a slope of 0 at 0, where a mode has no loss or a step no length."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def damping_of(jumps: TracedFunction, hbar: Scalar) -> Damping | None:
    """None unless that is all they do.

    A traced number is tried at a typical value as well as at its own. One that is 0 may couple two
    modes in the gradient, though it does not in the value.
    """
    traced = [leaf for leaf in jax.tree.leaves(jumps) if is_traced(leaf)]
    if jumps.is_timed or degree(jumps) > 1 or any(leaf.dtype.kind not in "fc" for leaf in traced):
        return None
    rng = np.random.default_rng(0)

    def typical(leaf: Array) -> Array | np.ndarray:
        return rng.uniform(0.5, 1, leaf.shape).astype(leaf.dtype) if is_traced(leaf) else leaf

    with jax.ensure_compile_time_eval():
        if not _only_damps(jax.tree.map(typical, jumps)):
            return None
    fits = _only_damps(lax.stop_gradient(jumps)) if traced else True
    if known(fits) is not None and not known(fits):
        return None
    return _read_off(jumps, hbar, fits)


def _images(jumps: TracedFunction, hbar: Scalar, y: Halves) -> tuple[Damping, tuple[Parts, Parts]]:
    """The matrices of the loss and of the diffusion applied to y, and what each pulls back."""
    # The noise pushes by B dW. Its transpose reads the jumps' slopes along Omega^T y.
    L, slopes = jax.jvp(lambda y: symbols(jumps, y), (y,), (Halves(hbar * y.q, -hbar * y.p),))
    drift = bath_move(jumps, hbar, y, -1.0, jax.tree.map(jnp.zeros_like, slopes))
    return Damping(drift, bath_move(jumps, hbar, y, 0.0, Parts(*slopes))), (L, slopes)


@compiled()
def _read_off(jumps: TracedFunction, hbar: Scalar, fits: Flag | bool) -> Damping:
    """NaN unless it fits. p and q are read apart, since one's rounding may hide the other."""
    apart = as_halves(jnp.repeat(jnp.eye(2), jumps.dof, 0))
    poison = jnp.where(fits, 1, jnp.nan)
    both = _images(jumps, hbar, apart)[0]
    return Damping(*(Halves(poison * each.p[:, :1], poison * each.q[:, 1:]) for each in both))


@compiled()
def _only_damps(jumps: TracedFunction) -> Flag:
    """Whether a coordinate that is 0 feels no drift, and shares no noise, whatever the others are.

    Each probe fills some coordinates and leaves the rest at 0. Between them they part every pair.
    What reaches an empty coordinate is judged against the terms that add up to it, which have its
    own units. So no scale enters.
    """
    dof, one = jumps.dof, jnp.ones(())
    bits = (dof - 1).bit_length() + 1
    labels = np.r_[np.arange(dof), np.arange(dof) + 2 ** (bits - 1)]
    rng = np.random.default_rng(1)
    values = rng.uniform(0.5, 1, len(labels))
    signs = rng.normal(size=(3, 2, jumps.outputs.real.size, 1))

    def stays_empty(probe: Count) -> Flag:
        # The last probe is empty throughout, and finds a constant term.
        is_filled = ((labels >> (probe // 2)) % 2 == probe % 2) & (probe < 2 * bits)
        y, is_empty = (as_halves(each[:, None]) for each in (values * is_filled, ~is_filled))

        def is_rounding(image: Halves, pulled: Parts) -> Flag:
            size = jnp.hypot(*pulled)
            terms = jax.vmap(lambda r: bath_move(jumps, one, y, 0.0, Parts(*(r * size))))(signs)
            slack = 1e3 * jnp.finfo(one.dtype).eps * jnp.abs(as_points(terms)).sum(0)
            return jnp.all((jnp.abs(as_points(image)) <= slack) | ~as_points(is_empty))

        return jnp.stack(list(map(is_rounding, *_images(jumps, one, y)))).all()

    return lax.map(stays_empty, jnp.arange(2 * bits + 1)).all()
