"""Jumps that only damp and shake each coordinate by itself, as linear loss and gain do."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core import Flag, Halves, Scalar, as_halves
from .._tracing import TracedFunction, compiled, degree, known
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
    """None unless that is all they do. Where a trace hides a number, a typical one is tried."""
    hidden = [leaf for leaf in jax.tree.leaves(jumps) if known(leaf) is None]
    if jumps.is_timed or degree(jumps) > 1 or any(leaf.dtype.kind not in "fc" for leaf in hidden):
        return None
    rng = np.random.default_rng(0)

    def typical(leaf: Array) -> np.ndarray:
        value = known(leaf)
        return rng.uniform(0.5, 1, leaf.shape).astype(leaf.dtype) if value is None else value

    with jax.ensure_compile_time_eval():
        if not _fitted(jax.tree.map(typical, jumps), jax.device_put(np.ones(())))[1]:
            return None
    damping, fits = _fitted(jumps, hbar)
    if not hidden:
        return damping
    return jax.tree.map(lambda leaf: jnp.where(fits, leaf, jnp.nan), damping)


@compiled()
def _fitted(jumps: TracedFunction, hbar: Scalar) -> tuple[Damping, Flag]:
    """Read off a point of all ones, and tried on a point with no pattern."""
    probes = np.ones((2 * jumps.dof, 2))
    probes[:, 1] = np.random.default_rng(1).normal(size=len(probes))
    y = as_halves(jnp.asarray(probes))
    # The noise pushes by B dW. Its transpose reads the jumps' slopes along Omega^T y.
    slopes = jax.jvp(lambda y: symbols(jumps, y), (y,), (Halves(hbar * y.q, -hbar * y.p),))[1]
    drift = bath_move(jumps, hbar, y, -1.0, jax.tree.map(jnp.zeros_like, slopes))
    both = Damping(drift, bath_move(jumps, hbar, y, 0.0, Parts(*slopes)))

    def is_diagonal(images: Array, points: Array) -> Flag:
        misfit = jnp.abs(images[:, 1] - images[:, 0] * points[:, 1]).max()
        return misfit <= 1e3 * jnp.finfo(images.dtype).eps * jnp.abs(images).max()

    fits = jax.tree.leaves(jax.tree.map(is_diagonal, both, Damping(y, y)))
    return jax.tree.map(lambda images: images[:, :1], both), jnp.stack(fits).all()
