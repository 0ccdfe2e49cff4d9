"""The local bath of spins 1/2: its rates as users give them, and as a solver takes them.

The general Langevin equation would take a lone spin's sigma^z to -0.844, and not to -1. So whatever
damps one spin by itself has the steps of `bloch_step`.
"""

from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple, TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float, PyTree

from .. import _checks as checks
from .._capture import (
    TracedFunction,
    capture,
    capture_composed,
    compiled,
    is_traced,
    known,
    on_host,
    xp,
)
from .._core import (
    Batch,
    Components,
    Half,
    Numbers,
    PhaseSpace,
    Scalar,
    Spins,
    with_spins,
    without_spins,
)
from .bloch_step import BlochMap, dephased, stepped
from .terms import lane_axis

Rate: TypeAlias = Numbers | Callable[[Array], Numbers]
# Bloch's equations for each spin. The last column is their constant term.
Generator: TypeAlias = Float[Array, "3 4 N"]
_CHANNELS = ("decay", "pump", "dephasing")
# The channel for the user's own jumps that act on one spin.
_JUMPS = "jumps"
_MOST_CORRELATED = 2**11


class SharedDecay(eqx.Module):
    """The jumps for what a matrix of rates holds beyond each spin's own decay."""

    factor: Complex[Array, "N N"]

    def __call__(self, s: Spins) -> Complex[Array, " N"]:
        return self.factor @ (s[:, 0] - 1j * s[:, 1])


class SpinBath(eqx.Module):
    """A bath of spins, as the user gives it. Make one with `spin_bath`."""

    rates: dict[str, Array | Callable[[Array], Numbers]]
    shared: SharedDecay | None = None

    refusal: ClassVar[str] = "a spin bath. Pass it to rd.lindblad, after H"


def spin_bath(decay: Rate = 0, pump: Rate = 0, dephasing: Rate = 0) -> SpinBath:
    """Give each spin 1/2 a bath.

    Free spins then have the exact means, variances and correlations in time. Each rate is one
    number or one for each spin, or a function of t that returns such.

    Args:
        decay: the rate G of the jump sqrt(G) s^-, which takes s^z to -1/2. For correlated decay it
            is a Hermitian matrix, which adds G_ij (s^-_j rho s^+_i - {s^+_i s^-_j, rho} / 2).
        pump: the rate of the jump sqrt(G) s^+.
        dephasing: the rate 1 / T_2* at which s^x and s^y decay, from the jump sqrt(2G) s^z.

    Returns:
        A bath to pass to `rd.lindblad`, alone or in a list with other jumps.

    Example:
        >>> system = rd.lindblad(lambda s: s[:, 0].sum(), rd.spin_bath(decay=0.1))
    """
    rates: dict[str, Array | Callable[[Array], Numbers]] = {}
    shared = None
    for name, rate in zip(_CHANNELS, (decay, pump, dephasing), strict=True):
        if callable(rate):
            rates[name] = rate
        elif name == "decay" and checks.finite_array(name, rate, complex).ndim == 2:
            rates[name], shared = _parted(checks.finite_array(name, rate, complex))
        elif np.ndim(array := checks.finite_array(name, rate)) or is_traced(array) or rate != 0:
            checks.require((on_host(array) >= 0).all(), name, "not be negative", rate)
            rates[name] = array
    return SpinBath(rates, shared)


def _parted(matrix: Complex[Array, "N N"]) -> tuple[Float[Array, " N"], SharedDecay | None]:
    """Part a matrix of rates into each spin's own decay and the rest."""
    rule = f"be a square matrix, for at most {_MOST_CORRELATED:,} spins"
    suits = 0 < len(matrix) == matrix.shape[1] <= _MOST_CORRELATED
    checks.require(suits, "decay", rule, matrix.shape)
    given, slack = on_host(matrix), jnp.finfo(matrix.dtype).eps ** 0.5
    is_hermitian = xp.abs(given - given.conj().T).max() <= slack * xp.abs(given).max()
    is_hermitian = checks.require(is_hermitian, "decay", "be a Hermitian matrix", matrix)
    own, factor, least = _own_and_shared(matrix)
    is_positive = checks.ensure(
        on_host(least) >= -slack,
        lambda: (
            "decay must have no negative eigenvalue, but it has one of "
            f"{np.linalg.eigvalsh(known(matrix))[0]:.3g}."
        ),
    )
    is_local = not is_traced(matrix) and not np.any(given - np.diag(given.diagonal()))
    own = jnp.where(is_hermitian & is_positive, own, jnp.nan)
    return own, None if is_local else SharedDecay(factor)


@compiled()
def _own_and_shared(matrix: Complex[Array, "N N"]) -> tuple[Array, Array, Array]:
    """Return the spins' own rates, a factor of the rest, and the least relative eigenvalue.

    Spins that are linked all take the largest share of their rates that leaves the rest positive.
    """
    rates, slack = matrix.diagonal().real, jnp.finfo(matrix.dtype).eps ** 0.5
    # A spin with no rate is measured by the others', so that a negative eigenvalue still shows.
    roots = jnp.sqrt(jnp.where(rates > 0, rates, jnp.where(matrix.any(), abs(matrix).max(), 1)))
    relative = (matrix + matrix.conj().T) / (2 * roots * roots[:, None])
    values, vectors = jnp.linalg.eigh(lax.stop_gradient(relative))
    is_linked = (jnp.abs(relative) > slack**1.5) | np.eye(len(rates), dtype=bool)
    for _ in range(len(rates).bit_length()):
        is_linked = jnp.matmul(*[is_linked.astype(np.float32)] * 2) > 0
    # An eigenvalue that repeats may mix several groups, but then it is an eigenvalue of each.
    lowest = vectors[:, jnp.argmax(is_linked @ jnp.abs(vectors) ** 2 > slack, 1)]
    shares = jnp.sum(lowest.conj() * (relative @ lowest), 0).real
    factor = jnp.linalg.cholesky(relative - jnp.diag(shares - slack)).conj().T
    return rates * jnp.maximum(shares, 0), factor * roots * (rates > 0), values[0]


class Amounts(NamedTuple):
    """Each spin's rates, times a duration. `jumps` is the `Generator` of any of the user's own."""

    decay: Float[Array, "N lanes"]
    pump: Float[Array, "N lanes"]
    dephasing: Float[Array, "N lanes"]
    jumps: list[Float[Array, "N lanes"]]

    @property
    def generator(self) -> Float[Array, "3 4 N lanes"]:
        decay, pump, dephasing, others = self
        across, along = (decay + pump) / 2 + dephasing, decay + pump
        generator = jnp.reshape(jnp.stack(others), (3, 4, *decay.shape))
        own = jnp.stack([-across, -across, -along, pump - decay])
        return generator.at[[0, 1, 2, 2], [0, 1, 2, 3]].add(own)

    def bloch_map(self) -> BlochMap:
        return BlochMap.generated(self.generator) if self.jumps else BlochMap.about_z(*self[:3])


class Anywhere(eqx.Module):
    """A function that reads only the time, and so takes a point of any size, or none."""

    function: TracedFunction

    def __call__(self, p: Half | None, q: Half | None, t: Scalar | None) -> PyTree[Array]:
        return self.function.at(t)(*jnp.zeros((2, self.function.dof)))


class Bath(eqx.Module):
    """The local baths of a system's spins, captured.

    Attributes:
        rates: returns those of all three channels in turn, and then any `Generator` of the user's
            jumps. It returns nothing if there is no bath.
        channels: those that were given.
    """

    rates: TracedFunction
    channels: tuple[str, ...] = eqx.field(static=True, default=())

    @classmethod
    def of(cls, baths: list[SpinBath], jumps: list[TracedFunction], space: PhaseSpace) -> "Bath":
        """Join the baths, and the `jumps` that each return a `Generator`."""
        count, given = len(space.spins), [each for bath in baths for each in bath.rates.items()]
        if baths and set(space.spins) != {0.5}:
            raise ValueError(
                "rd.spin_bath needs a state whose spins are all 1/2. For modes or larger spins, "
                "give rd.lindblad the symbols of the jumps."
            )
        for name, rate in given:
            shape = jnp.asarray(rate(jnp.zeros(())) if callable(rate) else rate).shape
            rule = f"be one rate, or one for each of the {count} spins"
            rule += ", or a matrix of that size that is no function of t" * (name == "decay")
            checks.require(shape in ((), (count,)), name, rule, shape)
        channels = (*(name for name in _CHANNELS if name in dict(given)), *[_JUMPS] * bool(jumps))

        def rates(p: Half, q: Half, t: ArrayLike = 1.0) -> Array:
            total = jnp.zeros((len(_CHANNELS), count if channels else 0))
            for name, rate in given:
                own = jnp.asarray(rate(jnp.asarray(t)) if callable(rate) else rate, float)
                total = total.at[_CHANNELS.index(name)].add(jnp.where(own < 0, jnp.nan, own))
            generator = sum(each.at(t)(p, q) for each in jumps)
            return jnp.append(total, generator) if jumps else total.ravel()

        is_timed = any(callable(rate) for _, rate in given) or any(f.is_timed for f in jumps)
        whole = (lambda p, q, t: rates(p, q, t)) if is_timed else (lambda p, q: rates(p, q))
        return cls(capture("spin_bath", whole, space.dof, may_be_timed=True), channels)

    @property
    def relaxes(self) -> bool:
        """Whether it does more than dephase, so that trajectories must carry Bloch vectors."""
        return bool({*self.channels} - {"dephasing"})

    @property
    def is_about_z(self) -> bool:
        return _JUMPS not in self.channels

    @property
    def _spins(self) -> int:
        return self.rates.outputs.size // (len(_CHANNELS) + 12 * (not self.is_about_z))

    @property
    def noises(self) -> int:
        """How many real noises it takes."""
        return self._spins * (1 + self.relaxes)

    def damping(self, held: TracedFunction) -> Float[np.ndarray, " N"]:
        """How fast each spin is drawn to a pole, if `rates` is held at known numbers."""
        with jax.ensure_compile_time_eval():
            rows = np.asarray(_anywhere(held)).reshape(-1, self._spins)
        pulls = np.linalg.norm(rows[3:].reshape(-1, 4, self._spins)[:, 3], axis=0)
        return rows[0] + rows[1] + pulls

    @property
    def is_solved(self) -> bool:
        """Whether it acts on the whole density matrix, and so needs no noise."""
        return False

    def with_generator(self, generator: TracedFunction) -> "Bath":
        """Add one more `Generator`."""
        first = len(_CHANNELS) * (count := generator.outputs.shape[-1])

        def added(both: tuple[Array, Generator]) -> Array:
            whole = jnp.pad(both[0], (0, first + 12 * count - len(both[0])))
            return whole.at[first:].add(both[1].ravel())

        rates = capture_composed("spin_bath", added, (self.rates, generator))
        return Bath(rates, (*dict.fromkeys([*self.channels, _JUMPS]),))

    def amounts(self, t: Array | None, duration: Array) -> Amounts:
        rates = partial(Anywhere(self.rates), None, None)
        each = jax.vmap(rates, out_axes=-1)(t) if lane_axis(t) == 0 else rates(t)[:, None]
        amounts = each * duration
        decay, pump, dephasing, *others = amounts.reshape(-1, self._spins, amounts.shape[-1])
        return Amounts(decay, pump, dephasing, others)

    def moved(
        self,
        batch: Batch,
        hbar: ArrayLike,
        duration: Array,
        normals: Float[Array, "noises lanes"],
        is_late: bool = False,
    ) -> Batch:
        """Apply the bath for the early or the late half of a step. The clock stands."""
        if not self.channels:
            return batch
        amounts, kind, count = self.amounts(batch.reading, duration), normals.dtype, self._spins
        modes, spins = without_spins(batch.y, count)
        if not self.relaxes:
            turn = amounts.dephasing.astype(kind), normals
            bloch = batch.bloch and dephased(batch.bloch, *turn)
            return batch._replace(y=with_spins(modes, dephased(spins, *turn)), bloch=bloch)
        step = amounts.bloch_map()
        half = jnp.asarray(hbar / 2, kind)
        a = cast(Components, tuple(each * (1 / half) for each in spins))
        a, b = stepped(step, a, cast(Components, batch.bloch), normals.reshape(2, count, -1))
        return batch._replace(y=with_spins(modes, (half * each for each in a)), bloch=b)


@compiled()
def _anywhere(rates: TracedFunction) -> Array:
    return Anywhere(rates)(None, None, None)
