"""Where spins lie in a point (p, q), and what a user's function is given in its place.

The modes come first. The N spins follow as angular momenta S = hbar s, with (S_x, S_z) in q. The
two halves must be equally long, so p holds S_y twice, and functions read the first copy.
"""

from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .types import Coordinates

Spins: TypeAlias = Float[Array, "N 3"]
# The x, y and z of all the spins, each with the spins on its first axis.
Components: TypeAlias = tuple[Array, Array, Array]


def without_spins(y: Coordinates, count: int) -> tuple[Coordinates, Components]:
    """Part the modes from so many spins, along the first axis."""
    first, second = len(y.q) - 2 * count, len(y.q) - count
    modes = Coordinates(y.p[:first], y.q[:first])
    return modes, (y.q[first:second], y.p[first:second], y.q[second:])


def with_spins(modes: Coordinates | None, spins: Iterable[Array]) -> Coordinates:
    """The inverse of `without_spins`."""
    x, y, z = spins
    p, q = modes or (x[:0], x[:0])
    return Coordinates(jnp.concatenate([p, y, y]), jnp.concatenate([q, x, z]))


class PhaseSpace(NamedTuple):
    """So many modes, and spins of these sizes."""

    modes: int
    spins: tuple[float, ...] = ()
    hbar: ArrayLike = 1.0

    @classmethod
    def of(cls, given: "int | PhaseSpace") -> "PhaseSpace":
        return given if isinstance(given, PhaseSpace) else cls(given)

    @property
    def dof(self) -> int:
        """The length of p and of q."""
        return self.modes + 2 * len(self.spins)

    @property
    def dims(self) -> int:
        """The dimension as physics counts it, in which a spin is a sphere."""
        return 2 * (self.modes + len(self.spins))

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The arguments of a user's function, beside any time."""
        modes: dict[str, tuple[int, ...]] = dict.fromkeys("pq" if self.modes else "", (self.modes,))
        return modes | ({"s": (len(self.spins), 3)} if self.spins else {})

    @property
    def in_words(self) -> str:
        modes = [f"two arrays (p, q) of length D = {self.modes}"] * bool(self.modes)
        spins = [f"an array s of shape ({len(self.spins)}, 3)"] * bool(self.spins)
        return " and ".join(modes + spins)

    def arguments(self, p: Array, q: Array) -> tuple[Array, ...]:
        """Give one point the form that a user's function takes."""
        if not self.spins:
            return p, q
        modes, components = without_spins(Coordinates(p, q), len(self.spins))
        s = jnp.stack(components, 1)
        return (*modes, s / self.hbar) if self.modes else (s,)

    def point(self, *arguments: Array) -> Coordinates:
        """The inverse of `arguments`."""
        if not self.spins:
            return Coordinates(*arguments)
        modes = Coordinates(*arguments[:2]) if self.modes else None
        return with_spins(modes, jnp.unstack(arguments[-1] * self.hbar, axis=1))
