"""Functions of the amplitudes z = (q + ip) / sqrt(2 hbar) of bosonic modes."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex

from .. import _checks as checks
from .._core import Half, PhaseFunction, Scalar
from .._states import State
from .._tracing import known


def particle_number(p: Half, q: Half) -> Scalar:
    """hbar times the number of particles, up to a constant."""
    return jnp.sum(p * p + q * q) / 2


class Quadratures(eqx.Module):
    """A function of z, and so tied to one hbar."""

    hbar: Scalar

    def require_suits(self, alpha: State) -> None:
        ours, theirs = known(self.hbar), known(alpha.hbar)
        same = ours is None or theirs is None or abs(theirs / ours - 1) < 1e-12
        checks.require(same, "alpha", f"have the model's hbar = {ours}", theirs)


class FromAmplitudes(Quadratures):
    function: Callable[[Complex[Array, " D"]], Array]

    def require_suits(self, alpha: State) -> None:
        super().require_suits(alpha)
        z = np.random.default_rng(0).normal(size=(alpha.dof, 2)) @ [1, 1j]
        value = known(self.function(jnp.asarray(z)))
        real = value is None or np.abs(value.imag).max() <= 1e-5 * np.abs(value).max()
        rule = "be real (write each term's conjugate too)"
        checks.require(real, "The function given to from_amplitudes", rule, value)

    def __call__(self, p: Half, q: Half) -> Array:
        return jnp.real(self.function((q + 1j * p) / jnp.sqrt(2 * self.hbar)))


def from_amplitudes(function: Callable[[Array], Array], hbar: ArrayLike = 1.0) -> PhaseFunction:
    """Turn a real function of the complex amplitudes z into one of (p, q).

    It must already be a Weyl symbol: n is |z|^2 - 1/2, and n (n - 1) is |z|^4 - 2 |z|^2 + 1/2.
    """
    checks.require(callable(function), "function", "be a function of z", function)
    return FromAmplitudes(checks.positive("hbar", hbar), function)
