"""The solvers for open systems, whose trajectories follow a Langevin equation, and their noise.

Each trajectory's noise is a function of the key, its number and how far it has gone. A step takes
two complex normals for each jump: the Wiener increments over its first and its second half. At half
the step, a Brownian bridge cuts each in two, so the path is the same.
"""

import abc
from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Complex, Float, Int, PyTree, UInt32

from .._capture import (
    Words,
    as_two_words,
    degree,
    in_layout_of,
    in_precision_of,
    rows_if_faster,
    threefry,
    widened,
)
from .._core import Batch, Coordinates, Count, Flag, Scalar, add_scaled, cos_sin, log, safe_root
from .._physics import Bath, Jumps, Modes, Parts, System, accrued
from .solver import Solver
from .splitting import Splitting

# No sampler hashes a key with this counter.
_STREAM = np.uint32(0xB47B47B4)

NoiseNormals = Complex[Array, "2 rows lanes"]
# Each half's increment, from the two normals: variances of 3/4, and a covariance of -1/4.
_OWN, _OTHER = (np.sqrt(0.5) + 1) / 2, (np.sqrt(0.5) - 1) / 2
_SUZUKI = 1 / (4 - 4 ** (1 / 3))
_SIDES = np.array([1, -1], np.int8).reshape(2, 1, 1)


class Noise(NamedTuple):
    """The source of each lane's noise."""

    keys: Words  # Each lane has its own key.
    sign: ArrayLike  # A pilot's twin has -1, which cancels what is linear in the noise.
    # If given, each key has a lane for each of these factors. One lane with no noise comes last.
    scales: np.ndarray | None = None

    @classmethod
    def of(
        cls, key: UInt32[Array, " words"], numbers: Int[Array, " lanes"], sign: ArrayLike = 1.0
    ) -> "Noise":
        stream = threefry(as_two_words(key), _STREAM, _STREAM)
        return cls(threefry(stream, numbers >> 16 >> 16, numbers), sign)

    def for_step(
        self,
        steps: Scalar,
        is_halved: Flag,
        rows: int,
        aligned: Callable[[NoiseNormals, Flag], NoiseNormals],
        kind: DTypeLike = float,
    ) -> NoiseNormals:
        """The normals that follow so many whole steps. `aligned` may turn those of a half step."""
        whole = jnp.floor(steps)
        places = np.arange(2 * rows).reshape(2, rows, 1)

        # The two parts are kept apart, since XLA does not vectorise a complex result.
        def bridged(halves: Parts) -> Parts:
            is_late = steps > whole
            own = jax.tree.map(lambda part: jnp.where(is_late, part[1], part[0]), halves)
            bridge = self._normals(whole, places[0] + (2 + is_late) * rows, kind)
            cut = (0.5**0.5 * (a + _SIDES * b) for a, b in zip(own, bridge, strict=True))
            normals = aligned(lax.complex(*cut), is_late)
            return Parts(normals.real, normals.imag)

        drawn = lax.cond(
            is_halved, bridged, lambda halves: halves, self._normals(whole, places, kind)
        )
        return lax.complex(*(jnp.asarray(self.sign, kind) * self.copied(part) for part in drawn))

    def row_by_row(self, steps: Scalar, rows: int, kind: DTypeLike) -> NoiseNormals:
        """The same normals for a whole step, in a form that a GPU fuses with the step itself."""
        own, sign = self, self.sign * self.copied(jnp.ones(self.keys[0].shape))
        if self.scales is not None:  # To share the normals would take a kernel of their own.
            copies = partial(jnp.repeat, repeats=len(self.scales), total_repeat_length=len(sign))
            own = self._replace(keys=jax.tree.map(copies, self.keys))
        each = (own._normals(steps, np.array([place]), kind) for place in range(2 * rows))
        normals = [lax.complex(*(sign.astype(kind) * part for part in parts)) for parts in each]
        return jnp.stack([jnp.stack(normals[:rows]), jnp.stack(normals[rows:])])

    def copied(self, each: Float[Array, "*rows keys"]) -> Float[Array, "*rows lanes"]:
        """Give each key's number to its lanes."""
        if self.scales is None:
            return each
        lanes = (each[..., None] * self.scales).reshape(*each.shape[:-1], -1)
        return lax.optimization_barrier(jnp.concatenate([lanes, jnp.zeros_like(each[..., :1])], -1))

    def _normals(
        self, step: Scalar, places: Int[Array | np.ndarray, "*rows 1"], kind: DTypeLike
    ) -> Parts:
        """Draw by Box and Muller's transform, which is several times faster than JAX's own."""
        first, second = (
            lax.bitcast_convert_type(word, jnp.int32) for word in threefry(self.keys, step, places)
        )
        radius = jnp.sqrt(-2 * log(((first & 0x7FFFFFFF).astype(kind) + 0.5) * 2.0**-31))
        cos, sin = cos_sin(second.astype(kind) * (np.pi * 2.0**-31))
        return Parts(radius * cos, radius * sin)


class ClosedSolver(NamedTuple):
    """The member of a splitting's family that takes the Hamiltonian's part of a step."""

    family: Splitting
    member: int

    def step(self, system: System, batch: Batch, h: Array) -> Batch:
        """Move the batch, but not its clock."""
        member = 0 if self.family.is_exact_for(system) else self.member
        return self.family.single_step(system, batch, h, member)._replace(t=batch.t)


class NoisySolver(Solver):
    """A solver for noise. Its `convergence_order` is the weak one, that of the error in a mean."""

    # Whether the noise is only the `kicks` of the jumps' `damping`, on either side of each step.
    has_kicks: ClassVar[bool] = False

    closed: ClosedSolver | None = eqx.field(static=True, default=None, kw_only=True)

    @property
    def splits_a_field(self) -> bool:
        return self.closed is not None and self.closed.family.splits_a_field

    def rows(self, system: System) -> int:
        """How many complex noises the solver takes."""
        return cast(Jumps, system.jumps).symbols.outputs.real.size

    @abc.abstractmethod
    def noisy_step(
        self, system: System, batch: Batch, h: Array, normals: NoiseNormals
    ) -> Batch: ...

    def aligned(
        self, system: System, h: Array, normals: NoiseNormals, is_late: Flag
    ) -> NoiseNormals:
        """Turn a half step's normals to act more as the whole step's do. Their law is kept."""
        return normals

    def single_step(self, system: System, batch: Batch, h: Array) -> Batch:
        """Follow the drift alone."""
        quiet = jnp.zeros((2, self.rows(system), batch.lanes), complex)
        return self.whole_step(system, batch, h, quiet)

    def whole_step(self, system: System, batch: Batch, h: Array, normals: NoiseNormals) -> Batch:
        """Take a step, and make any integrals by the trapezoid rule, which has its order."""
        return _accruing(system, partial(self.noisy_step, system, h=h, normals=normals), batch, h)

    def step_under(
        self, noise: Noise, substeps: Count | None, system: System, batch: Batch, h: Array
    ) -> Batch:
        """Take the next step of each lane's noise, or the next half if `substeps` is 2.

        It is None in a program that takes only whole steps.
        """
        steps = lax.stop_gradient(cast(Array, batch.steps))
        aligned = partial(self.aligned, system, lax.stop_gradient(h))
        kind, rows = jax.tree.leaves(batch.y)[0].dtype, self.rows(system)
        if substeps is None:
            normals, share = noise.row_by_row(steps, rows, kind), jnp.ones(())
        else:
            normals, share = noise.for_step(steps, substeps > 1, rows, aligned, kind), 1 / substeps
        return self.whole_step(system, batch, h, normals)._replace(steps=steps + (h != 0) * share)


class LinearLoss(NoisySolver):
    """A kick of noise, the damped motion, and another kick. With H = 0 it is exact at any step.

    The damped motion is a splitting's step between two half decays, where H has a splitting. For
    any other H it is Lawson's: a Runge-Kutta step in coordinates that decay with the loss.
    """

    has_kicks: ClassVar[bool] = True
    steps_in_single: ClassVar[bool] = True

    @property
    def convergence_order(self) -> int:
        return 2

    def rows(self, system: System) -> int:
        return system.H.dof

    def fastest_layout(self, system: System, y: Coordinates) -> Coordinates:
        return y if self.splits_a_field else rows_if_faster(system.H, y)

    def noisy_step(self, system: System, batch: Batch, h: Array, normals: NoiseNormals) -> Batch:
        assert system.jumps is not None and system.jumps.damping is not None
        damping = system.jumps.damping
        sizes = in_layout_of(batch.y, damping.kicks(h))

        def kicked(y: Coordinates, normals: Array) -> Coordinates:
            kicks = in_layout_of(y, Coordinates(normals.imag, normals.real))
            return jax.tree.map(add_scaled, y, sizes, kicks)

        def decayed(y: Coordinates, duration: Array) -> Coordinates:
            return jax.tree.map(
                lambda x, by: x * by.astype(x.dtype), y, in_layout_of(y, damping.decay(duration))
            )

        def move(share: Scalar, y: Coordinates) -> Coordinates:
            since = (share - 0.5) * h
            there = batch._replace(y=decayed(y, since)).later(share * h)
            return jax.tree.map(lambda rate: h * rate, decayed(system.velocity(there), -since))

        y = decayed(kicked(batch.y, normals[0]), h / 2)
        if self.closed is None:
            y = _runge_kutta(move, y)
        else:
            y = self.closed.step(system, batch._replace(y=y), h).y
        return batch._replace(y=kicked(decayed(y, h / 2), normals[1])).later(h)

    def aligned(
        self, system: System, h: Array, normals: NoiseNormals, is_late: Flag
    ) -> NoiseNormals:
        """A field's fast modes turn far within a step, so the two inner kicks turn with them."""
        terms = system.split.terms if system.split and self.splits_a_field else ()
        for modes in (lax.stop_gradient(term) for term in terms if isinstance(term, Modes)):
            inner = jnp.where(is_late, normals[0], normals[1])
            p, q = modes.turned(
                widened(Coordinates(inner.imag, inner.real)), jnp.where(is_late, -h, h)
            )
            normals = normals.at[1 - is_late].set(lax.complex(q, p).astype(normals.dtype))
        return normals


class FrozenNoise(NoisySolver):
    """Two Runge-Kutta steps of half the length, each with its noise held constant.

    It serves jumps of any form. The two increments add up to the step's, and are so correlated that
    the weak order is 2 whether or not the noises commute (Ninomiya and Ninomiya, Finance Stoch. 13,
    415, 2009). A model's own split steps go on either side, for half the time each.
    """

    steps_in_single: ClassVar[bool] = True

    @property
    def convergence_order(self) -> int:
        return 2

    def noisy_step(self, system: System, batch: Batch, h: Array, normals: NoiseNormals) -> Batch:
        def move(start: Batch, push: Parts, share: Scalar, own: Batch) -> Batch:
            there = _with_points(start, own).later(share * h / 2)
            moved = cast(Jumps, system.jumps).move(there, h / 2, push)
            return moved if self.closed else add_scaled(moved, h / 2, system.motion(there))

        def half(own: Batch, row: tuple[Scalar, Parts]) -> tuple[Batch, None]:
            return _runge_kutta(partial(move, batch.later(row[0] * h), row[1]), own), None

        def closed_half(start: Batch) -> Batch:
            return start if self.closed is None else self.closed.step(system, start, h / 2)

        pushes = Parts(
            *(
                safe_root(h) * (_OWN * part + _OTHER * part[::-1])
                for part in (normals.real, normals.imag)
            )
        )
        own = lax.scan(half, _points(closed_half(batch)), (jnp.array([0, 0.5]), pushes))[0]
        return _with_points(batch, closed_half(_with_points(batch, own).later(h / 2))).later(h)


class SpinNoise(FrozenNoise):
    """The steps of `FrozenNoise`, between two half steps of the spins' local bath."""

    def rows(self, system: System) -> int:
        return self._rows_of_jumps(system) + (self._bath(system).noises + 1) // 2

    def _bath(self, system: System) -> Bath:
        return cast(Bath, cast(Jumps, system.jumps).bath)

    def _rows_of_jumps(self, system: System) -> int:
        has_jumps = degree(cast(Jumps, system.jumps).symbols) or not self._bath(system).noises
        return super().rows(system) if has_jumps else 0

    def noisy_step(self, system: System, batch: Batch, h: Array, normals: NoiseNormals) -> Batch:
        bath, rows = self._bath(system), self._rows_of_jumps(system)
        hbar = cast(Jumps, system.jumps).hbar
        reals = jnp.concatenate([normals.real[:, rows:], normals.imag[:, rows:]], 1)

        def bathed(own: Batch, half: int) -> Batch:
            there = _with_points(batch, own).later((0.25 + half / 2) * h)
            moved = bath.moved(there, hbar, h / 2, reals[half, : bath.noises], bool(half))
            return _with_points(batch, moved)

        start = bathed(batch, 0)
        if rows:
            return bathed(super().noisy_step(system, start, h, normals[:, :rows]), 1).later(h)
        return bathed(self._under_H(system, start, h), 1).later(h)

    def _under_H(self, system: System, batch: Batch, h: Array) -> Batch:
        """Move the batch, but not its clock."""

        def move(share: Scalar, own: Batch) -> Batch:
            motion = system.motion(_with_points(batch, own).later(share * h))
            return jax.tree.map(lambda rate: h * rate, motion)

        if not degree(system.H):
            return batch
        if self.closed:
            return self.closed.step(system, batch, h)
        return _with_points(batch, _runge_kutta(move, _points(batch)))


class MasterEquation(SpinNoise):
    """Turns of the bath and of H, to order 4, on the density matrix of all the spins.

    That has no noise, so a turn may go backward. The weights are Suzuki's five.
    """

    @property
    def convergence_order(self) -> int:
        return 4

    def whole_step(self, system: System, batch: Batch, h: Array, normals: NoiseNormals) -> Batch:
        return self.noisy_step(system, batch, h, normals)  # Each turn has its own trapezoid.

    def noisy_step(self, system: System, batch: Batch, h: Array, normals: NoiseNormals) -> Batch:
        bath, none = self._bath(system), normals.real[0, :0]

        def turn(own: Batch, shares: Array) -> tuple[Batch, None]:
            part = shares[0] * h
            moved = _accruing(
                system, lambda x: self._under_H(system, x, part).later(part), own, part
            )
            return bath.moved(moved, 1.0, shares[1] * h, none), None

        # The first turn of H has no length, so that the bath is compiled once.
        shares = np.r_[0, _SUZUKI, _SUZUKI, 1 - 4 * _SUZUKI, _SUZUKI, _SUZUKI, 0]
        rows = np.c_[shares[:-1], (shares[:-1] + shares[1:]) / 2]
        return lax.scan(turn, batch, jnp.asarray(rows, float))[0]._replace(t=batch.t).later(h)


def _accruing(system: System, move: Callable[[Batch], Batch], batch: Batch, h: Array) -> Batch:
    begun = accrued(system.accrual, batch, h / 2).integrals
    moved = move(batch._replace(integrals=None))
    return accrued(system.accrual, moved._replace(integrals=begun), h / 2)


def _points(batch: Batch) -> Batch:
    """All that the equations of motion move."""
    return Batch(batch.y, bloch=batch.bloch)


def _with_points(batch: Batch, other: Batch) -> Batch:
    return batch._replace(y=other.y, bloch=other.bloch)


def _runge_kutta(move: Callable[[Scalar, PyTree], PyTree], y: PyTree) -> PyTree:
    """The classical step of order 4. `move(share, y)` is the slope times the whole step."""

    def stage(both: tuple[PyTree, PyTree], row: Array) -> tuple[tuple[PyTree, PyTree], None]:
        (there, total), (share, ahead, weight) = both, row
        slope = in_precision_of(partial(move, share), there)
        return (add_scaled(y, ahead, slope), add_scaled(total, weight, slope)), None

    rows = jnp.asarray(np.array([[0, 3, 1], [3, 3, 2], [3, 6, 2], [6, 0, 1]]) / 6)
    return lax.scan(stage, (y, y), rows)[0][1]
