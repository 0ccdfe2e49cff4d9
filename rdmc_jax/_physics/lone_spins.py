"""Warns of the baths that only a few spins 1/2 share, which the Wigner method gets wrong."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._capture import TracedFunction, compiled, degree
from .._core import AccuracyWarning, PhaseSpace, warn
from .local_bath import Bath
from .spin_probes import Probe, probes_of, typical_spins

# The count is a participation ratio, in which a spin S counts as 2S spins 1/2.
_FEW_SPINS, _MOST_TRIED = 3.5, 8
# A shared bath is harmless if it has under this share of a spin's damping.
_HARMLESS_SHARE = 0.5


def warn_of_few_spins(jumps: list[TracedFunction], bath: Bath, space: PhaseSpace) -> None:
    """Warn if the general Langevin equation is left with most of the damping of a few spins."""
    sizes = 2 * np.array(space.spins)
    for function in filter(degree, jumps):
        own = (
            [bath.damping(x.function) for x in probes_of(bath.rates, space)]
            if bath.channels
            else []
        )
        for held in probes_of(function, space):
            with jax.ensure_compile_time_eval():
                links, damping = map(np.asarray, _links(held))
            is_few = (links @ sizes) ** 2 < _FEW_SPINS * (links**2 @ sizes)
            local = np.max(own, 0)[_tried(space.spins)] if own else 0
            if np.any(is_few & (damping > _HARMLESS_SHARE * (damping + local))):
                warn(
                    "A jump is shared by fewer than four spins 1/2, or is not linear in one. Its "
                    "Langevin equation needs many spins, so the mean of s^z may be off by 0.1.",
                    AccuracyWarning,
                )
                return


def _tried(spins: tuple[float, ...]) -> np.ndarray:
    halves = np.flatnonzero(np.array(spins) == 0.5)
    return halves[np.unique(np.linspace(0, len(halves) - 1, _MOST_TRIED, dtype=int))]


@compiled()
def _links(probe: Probe) -> tuple[Float[Array, "tried N"], Array]:
    """The rates that link some spins to each other one, and how fast those spins are damped."""
    count = len(probe.spins)

    def parts(s: Array) -> Array:
        rows = probe.rows(s)
        return jnp.stack([rows.real, rows.imag])

    typical = jnp.asarray(typical_spins(count))
    pull = jax.vjp(parts, typical)[1]

    def linked(spin: Array) -> tuple[Array, Array]:
        nudges = jax.nn.one_hot(spin, count)[:, None] * np.eye(3)[:, None]
        slopes = jax.vmap(lambda nudge: jax.jvp(parts, (typical,), (nudge,))[1])(nudges)
        # Only the imaginary part of the rates damps. The real part dephases, which is exact.
        (rates,) = jax.vmap(pull)(slopes[:, ::-1] * np.array([[1], [-1]]))
        links = jnp.sqrt(jnp.sum(rates**2, (0, 2)) / 2)
        return links, jnp.where(links[spin] > 1e-10 * jnp.sum(slopes**2), links[spin], 0)

    return jax.lax.map(linked, jnp.asarray(_tried(probe.spins)))


def warn_of_few_in_a_cavity(H: TracedFunction, space: PhaseSpace) -> None:
    """Warn if a few spins 1/2 can give their energy to the modes of an open system."""
    for held in probes_of(H, space):
        with jax.ensure_compile_time_eval():
            couplings, mixes = map(np.asarray, _couplings(held))
        weights, sizes = couplings**2, 2 * np.array(space.spins)
        is_few = (weights @ sizes) ** 2 < _FEW_SPINS * (weights**2 @ sizes)
        if mixes and np.any(is_few & weights[:, sizes == 1].any(1)):
            warn(
                "Fewer than four spins 1/2 exchange energy with a mode that has a bath, and the "
                "Wigner method is wrong for that: one spin in a lossy cavity ends at s^z = -0.42, "
                "and not at -0.5. If the mode's loss rate k is far above its coupling g, leave the "
                "mode out, and give rd.spin_bath the decay 4 g^2 / k.",
                AccuracyWarning,
            )
            return


@compiled()
def _couplings(probe: Probe) -> tuple[Float[Array, "tried N"], Array]:
    """How strongly some modes couple to each spin, and whether H has fields along two axes."""
    count = len(probe.spins)
    typical = jnp.asarray(typical_spins(count))

    def fields(shift: Array) -> Array:
        return jax.grad(lambda s: probe.function(*probe.point(s) + shift))(typical)

    def coupled(mode: Array) -> Array:
        nudges = np.eye(2)[:, :, None] * jax.nn.one_hot(mode, probe.function.dof)
        return jax.vmap(lambda nudge: jax.jvp(fields, (0 * nudge,), (nudge,))[1])(nudges)

    modes = np.unique(np.linspace(0, probe.modes - 1, _MOST_TRIED, dtype=int))
    slopes = jax.lax.map(coupled, jnp.asarray(modes))
    field = fields(jnp.zeros((2, probe.function.dof)))
    across = jnp.abs(jnp.cross(slopes, field)) > 1e-10 * jnp.abs(slopes).max() * abs(field).max()
    return jnp.sqrt(jnp.sum(slopes**2, (1, 3))), across.any()
