"""The family of packets that tuning moves through."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import expm
from jaxtyping import Array

from .._states import WavePacket

Knobs = dict[str, Array]


class Shapes(NamedTuple):
    """Pure states around a packet, by unconstrained knobs that are 0 at it and have no units."""

    origin: WavePacket
    real: bool
    diagonal: bool
    move_centroid: bool

    def knobs(self) -> Knobs:
        dof = self.origin.dof
        shape = (dof,) if self.diagonal else (dof, dof)
        knobs = {"squeeze": jnp.zeros(shape)}
        knobs |= {} if self.real else {"chirp": jnp.zeros(shape)}
        return knobs | ({"move": jnp.zeros(2 * dof)} if self.move_centroid else {})

    def packet(self, knobs: Knobs) -> WavePacket:
        def symmetric(knob: Array) -> Array:
            return jnp.diag(knob) if self.diagonal else (knob + knob.T) / 2

        origin = self.origin
        growth = expm(symmetric(knobs["squeeze"]) / 4)
        # The chirp's unit grows as the root of Re b. Fixed, it crawls; in step, it runs away.
        unit = jnp.linalg.cholesky(origin.b.real) @ growth
        root = unit @ growth
        chirp = 0 if self.real else unit @ symmetric(knobs["chirp"]) @ unit.T
        x = origin.centroid + (origin.factor @ knobs["move"] if self.move_centroid else 0)
        return WavePacket(
            x[: origin.dof],
            x[origin.dof :],
            root @ root.T + 1j * (origin.b.imag + chirp),
            origin.hbar,
        )
