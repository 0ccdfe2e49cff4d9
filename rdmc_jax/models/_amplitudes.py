"""Functions of the amplitudes z = (q + ip) / sqrt(2 hbar) of bosonic modes."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .. import _checks as checks
from .._core import Half, PhaseFunction, Scalar
from .._states import State
from .._tracing import known, parameter_t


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
    function: Callable[..., Array]

    def require_suits(self, alpha: State) -> None:
        super().require_suits(alpha)
        z = np.random.default_rng(0).normal(size=(alpha.dof, 2)) @ [1, 1j]
        value = known(self._examples(jnp.asarray(z)))
        real = value is None or np.abs(value.imag).max() <= 1e-5 * np.abs(value).max()
        rule = "be real (write each term's conjugate too)"
        checks.require(real, "The function given to from_amplitudes", rule, value)

    def __call__(self, p: Half, q: Half) -> Array:
        return jnp.real(self.function(self._amplitudes(p, q)))

    def _amplitudes(self, p: Half, q: Half) -> Array:
        return (q + 1j * p) / jnp.sqrt(2 * self.hbar)

    def _examples(self, z: Array) -> Array:
        return self.function(z)


class DrivenAmplitudes(FromAmplitudes):
    def __call__(self, p: Half, q: Half, t: ArrayLike) -> Array:  # type: ignore[override]
        return jnp.real(self.function(self._amplitudes(p, q), t=t))

    def _examples(self, z: Array) -> Array:
        """The unit of time is not known, so it is tried at many scales."""
        values = jax.vmap(lambda t: self.function(z, t=t))(np.r_[0, np.pi ** np.arange(-40, 20)])
        return jnp.nan_to_num(values, posinf=0, neginf=0)


def from_amplitudes(function: Callable[..., Array], hbar: ArrayLike = 1.0) -> PhaseFunction:
    """Turn a real function of the complex amplitudes z into one of (p, q).

    If it has a required second parameter named `t`, the result takes the time too.

    It must already be a Weyl symbol: n is |z|^2 - 1/2, and n (n - 1) is |z|^4 - 2 |z|^2 + 1/2.
    """
    checks.require(callable(function), "function", "be a function of z", function)
    kind = FromAmplitudes if parameter_t(function, 1) is None else DrivenAmplitudes
    return kind(checks.positive("hbar", hbar), function)
