"""The local bath of spins 1/2: decay, pump and dephasing, with exact means for one spin.

The general Langevin equation would take a lone spin's sigma^z to -0.844, and not to -1. So with
(x, y, z) = 2s, each channel here is an Ito equation whose drift is the Bloch equations':

    decay:      d(x, y, z) = -G (x / 2, y / 2, z + 1) dt + sqrt(G) (-y dV, x dV, (z + 1) dW)
    dephasing:  d(x, y, z) = -G (x, y, 0) dt + sqrt(2G) (-y, x, 0) dV

The pump is the decay's mirror image in z. V and W are independent, since one noise for both would
give a spin along x a false mean of y z. Each channel has a closed solution: a turn about z, and a
geometric Brownian motion of z + 1.

Without a drive, the noise keeps the means of x^2, y^2 and z^2 at 1. But the drift gives x z and y z
false means, which a drive turns into those squares. The noise sqrt(G) (x, y, z + 1) dW would keep
all the second moments exact. It is not used, since x and y would then shrink to 0 on almost every
trajectory, and a rare few would hold their variance. Mink, Petrosyan and Fleischhauer's form keeps
each spin's length, but it is singular at the poles, and its means for coupled spins are no better.
"""

from collections.abc import Callable
from typing import ClassVar, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .. import _checks as checks
from .._core import (
    AccuracyWarning,
    Batch,
    Coordinates,
    Half,
    Numbers,
    PhaseSpace,
    cos_sin,
    safe_root,
    warn,
    with_spins,
    without_spins,
)
from .._tracing import (
    TracedFunction,
    at_each,
    capture,
    compiled,
    degree,
    is_traced,
    known,
    on_host,
    with_typical_numbers,
    without_gradient,
)

Rate: TypeAlias = Numbers | Callable[[Array], Numbers]
# The value that each channel takes 2 s^z to, if it moves that at all.
_POLES = {"decay": -1, "pump": 1, "dephasing": 0}
# A jump that fewer spins than this share is warned of. Only so many of a function's are tried.
_FEW_SPINS, _JUMPS_TRIED = 3.5, 8


class SpinBath(eqx.Module):
    """A local bath, as the user gives it. Make one with `spin_bath`."""

    rates: dict[str, Array | Callable[[Array], Numbers]]

    refusal: ClassVar[str] = "a spin bath. Pass it to rd.lindblad, after H"


def spin_bath(decay: Rate = 0, pump: Rate = 0, dephasing: Rate = 0) -> SpinBath:
    """Give each spin 1/2 a bath of its own.

    One spin then follows the optical Bloch equations exactly. Each rate is one number or one for
    each spin, or a function of t that returns such.

    Args:
        decay: the rate G of the jump sqrt(G) s^-, which takes s^z to -1/2.
        pump: the rate of the jump sqrt(G) s^+.
        dephasing: the rate 1 / T_2* at which s^x and s^y decay, from the jump sqrt(2G) s^z.

    Returns:
        A bath to pass to `rd.lindblad`, alone or in a list with other jumps.

    Example:
        >>> system = rd.lindblad(lambda s: s[:, 0].sum(), rd.spin_bath(decay=0.1))
    """
    rates: dict[str, Array | Callable[[Array], Numbers]] = {}
    for name, rate in zip(_POLES, (decay, pump, dephasing), strict=True):
        if callable(rate):
            rates[name] = rate
        elif np.ndim(array := checks.finite_array(name, rate)) or is_traced(array) or rate != 0:
            checks.require((on_host(array) >= 0).all(), name, "not be negative", rate)
            rates[name] = array
    return SpinBath(rates)


class Bath(eqx.Module):
    """The baths of a system's spins, captured.

    Attributes:
        rates: returns those of all three channels in turn, or nothing if there is no bath.
        channels: those that were given.
    """

    rates: TracedFunction
    channels: tuple[str, ...] = eqx.field(static=True, default=())

    @classmethod
    def of(cls, baths: list[SpinBath], space: PhaseSpace) -> "Bath":
        count, given = len(space.spins), [each for bath in baths for each in bath.rates.items()]
        if baths and set(space.spins) != {0.5}:
            raise ValueError(
                "rd.spin_bath needs a state whose spins are all 1/2. For modes or larger spins, "
                "give rd.lindblad the symbols of the jumps."
            )
        for name, rate in given:
            shape = jnp.asarray(rate(jnp.zeros(())) if callable(rate) else rate).shape
            rule = f"be one rate, or one for each of the {count} spins"
            checks.require(shape in ((), (count,)), name, rule, shape)
        channels = tuple(name for name in _POLES if name in dict(given))

        def rates(p: Half, q: Half, t: ArrayLike = 1.0) -> Array:
            total = jnp.zeros((len(_POLES), count if channels else 0))
            for name, rate in given:
                own = jnp.asarray(rate(jnp.asarray(t)) if callable(rate) else rate, float)
                total = total.at[[*_POLES].index(name)].add(jnp.where(own < 0, jnp.nan, own))
            return total.ravel()

        is_timed = any(callable(rate) for _, rate in given)
        whole = (lambda p, q, t: rates(p, q, t)) if is_timed else (lambda p, q: rates(p, q))
        return cls(capture("spin_bath", whole, space.dof, may_be_timed=True), channels)

    @property
    def changes_z(self) -> bool:
        return any(map(_POLES.get, self.channels))

    @property
    def noises(self) -> int:
        """How many real noises it takes. Each spin has one to turn it, and one for each pole."""
        count = self.rates.outputs.size // len(_POLES)
        return count * (1 + sum(map(abs, map(_POLES.__getitem__, self.channels))))

    def moved(
        self,
        batch: Batch,
        hbar: ArrayLike,
        duration: Array,
        normals: Float[Array, "noises lanes"],
        is_reversed: bool,
    ) -> Coordinates:
        """Apply each channel in turn for `duration`, at the rates of the batch's time."""
        if not self.channels:
            return batch.y
        t, kind = batch.reading, normals.dtype
        anywhere = Coordinates(*jnp.zeros((2, self.rates.dof, 1 if t is None else t.size)))
        rates = at_each(lambda held, p, q: held(p, q), self.rates, anywhere, t)
        named = zip(_POLES, jnp.split((rates * duration).astype(kind), len(_POLES)), strict=True)
        amounts = [amount for name, amount in named if name in self.channels]
        poles, count = [_POLES[name] for name in self.channels], len(amounts[0])
        modes, (x, y, z) = without_spins(batch.y, count)
        turns, *pushes = normals.reshape(-1, count, normals.shape[-1])
        # The dephasing comes last, and has no push. `spread**2` stands in for an amount where it
        # is the noise's, so that a rate of 0 still has the Bloch equations' derivative.
        pulls = [*zip(poles, amounts, pushes, strict=False)]
        for pole, amount, push in reversed(pulls) if is_reversed else pulls:
            target, spread = jnp.asarray(pole * hbar / 2, kind), safe_root(amount)
            z = target + (z - target) * jnp.exp(spread * push - spread**2 / 2 - amount)
        weights = jnp.array([2 - abs(pole) for pole in poles], kind)
        variance = jnp.tensordot(weights, jnp.stack(amounts), 1, precision="highest")
        spread = safe_root(variance)
        cos, sin = (part * (1 + (spread**2 - variance) / 2) for part in cos_sin(spread * turns))
        return with_spins(modes, (cos * x - sin * y, sin * x + cos * y, z))


def warn_of_lone_spins(jumps: list[TracedFunction], space: PhaseSpace) -> None:
    """Warn if the general Langevin equation has been given what should be a local bath."""
    sizes, hbar = 2 * np.array(space.spins), known(without_gradient(space.hbar)) or 1.0
    for function in filter(None, map(with_typical_numbers, filter(degree, jumps))):
        with jax.ensure_compile_time_eval():
            shares = np.asarray(_damped_shares(function, hbar))
        # This counts a jump's spins 1/2 as a participation ratio does.
        if np.any((shares @ sizes) ** 2 < _FEW_SPINS * (shares**2 @ sizes)):
            warn(
                "A jump damps only a few spins 1/2, for which its Langevin equation is wrong: one "
                "spin would decay to s^z = -0.42. For local decay or a pump, use rd.spin_bath.",
                AccuracyWarning,
            )
            return


@compiled()
def _damped_shares(jumps: TracedFunction, hbar: ArrayLike) -> Float[Array, "tried N"]:
    """How strongly some of the jumps damp each spin. A Hermitian one only dephases, exactly."""

    def tried(y: Coordinates) -> Float[Array, "2 tried"]:
        symbols = jnp.concatenate(list(map(jnp.ravel, jax.tree.leaves(jumps.at(1.0)(*y)))))
        chosen = symbols[np.unique(np.linspace(0, len(symbols) - 1, _JUMPS_TRIED, dtype=int))]
        return jnp.stack([chosen.real, chosen.imag])

    point = hbar * (2 + jnp.sin(jnp.arange(2.0 * jumps.dof)).reshape(2, -1)) / 6
    slopes = jax.tree.map(jnp.transpose, jax.jacrev(tried)(Coordinates(*point)))
    real, imag = hbar * jnp.stack(without_spins(slopes, jumps.spins)[1]).T
    size = jnp.linalg.norm(jnp.cross(real, imag), axis=-1)
    return jnp.sqrt(jnp.where(size > 1e-5 * jnp.sum(real**2 + imag**2, -1), size, 0))
