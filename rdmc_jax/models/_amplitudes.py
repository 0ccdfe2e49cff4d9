"""Functions of the amplitudes z = (q + ip) / sqrt(2 hbar) of bosonic modes."""

from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .. import _checks as checks
from .._capture import hbar_or_default, parameter_t, promised_real, require_time_in_place
from .._core import Half, PhaseFunction, Scalar
from .._physics import State


def particle_number(p: Half, q: Half) -> Scalar:
    """hbar times the number of particles, up to a constant."""
    return jnp.sum(p * p + q * q) / 2


class Quadratures(eqx.Module):
    """A function of z, and so tied to one hbar."""

    hbar: Scalar

    # An optimiser leaves these alone, since the state shares them.
    held_fixed: ClassVar[tuple[str, ...]] = ("hbar", "grid")

    def require_suits(self, alpha: State) -> None:
        alpha.require_hbar("alpha", self.hbar, "the model's")


class FromAmplitudes(Quadratures):
    function: Callable[..., Array]
    # Whether no hbar was given, so that it takes the state's. Its own is then 1.
    follows_state: bool = eqx.field(static=True, default=False)

    def require_suits(self, alpha: State) -> None:
        if not self.follows_state:
            super().require_suits(alpha)

    def __call__(self, p: Half, q: Half) -> Array:
        return promised_real(self.function(self._amplitudes(p, q)))

    def _amplitudes(self, p: Half, q: Half) -> Array:
        hbar = hbar_or_default(None if self.follows_state else self.hbar)
        return (q + 1j * p) / jnp.sqrt(2 * hbar)


class DrivenAmplitudes(FromAmplitudes):
    def __call__(self, p: Half, q: Half, t: ArrayLike) -> Array:  # type: ignore[override]
        return promised_real(self.function(self._amplitudes(p, q), t=t))


def from_amplitudes(function: Callable[..., Array], hbar: ArrayLike | None = None) -> PhaseFunction:
    """Turn a real function of the complex amplitudes z into one of (p, q).

    Args:
        function: it must already be a Weyl symbol. So n is |z|^2 - 1/2, and n (n - 1) is |z|^4 - 2
            |z|^2 + 1/2. It may have a second parameter named `t`. A run refuses it if it is not
            real.
        hbar: by default it is that of the state being run, and 1 outside a run.

    Returns:
        A function of (p, q), which also takes t if `function` does.

    Example:
        >>> kerr = rd.models.from_amplitudes(lambda z: jnp.sum(abs(z) ** 4 - 2 * abs(z) ** 2))
    """
    checks.require(callable(function), "function", "be a function of z", function)
    require_time_in_place("function", function, 1, "(z) or (z, t)")
    kind = FromAmplitudes if parameter_t(function, 1) is None else DrivenAmplitudes
    return kind(checks.positive("hbar", 1.0 if hbar is None else hbar), function, hbar is None)
