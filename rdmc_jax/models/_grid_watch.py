"""Warns when a gas's result depends on its grid."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core import AccuracyWarning, AnyArray, Halves, Scalar, warn
from .._dynamics import Watch
from .._tracing import known

# Waves count as high beyond this share of the largest wavenumber, along any axis.
_HIGH = 0.75
_MOST_AT_HIGH_MOMENTA = 1e-3
_FEWEST_FOR_EACH_MODE = 1.0


class GridWatch(Watch):
    hbar: Scalar
    interacts: Bool[AnyArray, ""]
    # False where the dispersion is a lattice's, whose highest momenta are as real as any.
    is_continuum: Bool[AnyArray, ""]
    shape: tuple[int, ...] = eqx.field(static=True)

    def readings(self, y: Halves) -> Float[Array, "2 lanes"]:
        """The sums of |z|^2 over all waves, and over the high ones."""
        axes = tuple(range(1, 1 + len(self.shape)))
        waves = jnp.fft.fftn((y.q + 1j * y.p).T.reshape(-1, *self.shape), axes=axes, norm="ortho")
        sizes = (waves.real**2 + waves.imag**2) / (2 * self.hbar)
        return jnp.stack([sizes.sum(axes), jnp.where(self._high(), sizes, 0).sum(axes)])

    def report(self, readings: Float[Array, "snapshots 2 lanes"], inflation: float) -> None:
        high, vacuum, pilots = self._high(), inflation / 2, readings.shape[-1]
        sums = np.asarray(readings).mean(-1) - vacuum * np.array([high.size, high.sum()])
        particles = sums[:, 0].max()  # A pump or a loss changes their number.
        if known(self.interacts) and particles < _FEWEST_FOR_EACH_MODE * high.size:
            warn(
                f"The result depends on the grid: it has about {max(particles, 0) / high.size:.1g} "
                "particles for each mode. The Wigner method adds half a particle of noise to each, "
                "and needs the real ones to outnumber those. Use fewer points, or a smaller box.",
                AccuracyWarning,
            )
        noise = 4 * vacuum * np.sqrt(high.sum() / pilots)
        present, at_edge = sums[np.argmax(sums[:, 1])]
        if known(self.is_continuum) and at_edge - noise > _MOST_AT_HIGH_MOMENTA * max(present, 0):
            warn(
                f"The result depends on the grid: {at_edge / max(present, at_edge):.2%} of the "
                "particles reach the highest quarter of its momenta, where waves are aliased. "
                "Use more points, and check that psi and the potential are smooth and periodic.",
                AccuracyWarning,
            )

    def _high(self) -> Bool[np.ndarray, "*grid"]:
        shares = np.meshgrid(*(2 * np.abs(np.fft.fftfreq(n)) for n in self.shape), indexing="ij")
        return np.max(shares, 0) > _HIGH
