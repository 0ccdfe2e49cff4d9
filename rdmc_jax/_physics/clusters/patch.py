"""A few spins of a system, cut out so that they can be solved exactly.

The spins outside stay as they start, so each spin of the patch starts in its true field. But where
their field would pin a spin at the edge, it is left out.

Where a spin has many more neighbours than a patch can hold, the patch's own couplings are scaled up
to give the mean field that those would. Its fluctuations are then too large, and so are its errors.
The errors of many spins that move as one are those of one large spin, which is a patch too.
"""

import dataclasses
import math
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._capture import TracedFunction, has_fixed_curvature, lifted, on_host_if_short
from ..._core import AnyArray, Coordinates, Half, Scalar, Spins, with_spins, without_spins
from ..jumps import Jumps
from ..local_bath import Anywhere, Bath
from ..rotations import Component, Rotation
from ..spins import SpinState
from ..system import System
from ..terms import Split, Term
from .couplings import Couplings, Grouping
from .kets import states_of
from .kicks import rotations_of
from .symbols import at_spins

_Members = Int[AnyArray, " P"]
_Field = Float[Array, "P 3"]
_Curvature = Float[Array, "P 3 P 3"]


def centre_of(alpha: SpinState) -> Float[np.ndarray, "N 3"]:
    y = Coordinates(*jax.device_get((alpha.p, alpha.q)))
    return np.stack(without_spins(y, len(alpha.sizes))[1], 1)


class Patch(NamedTuple):
    """Some spins of a system, or else one large spin that stands for all.

    Attributes:
        scale: the factor on their couplings.
        crowding: the variance of the field on a spin within it, over that in the whole system.
        exposure: for each, how much it feels the cut. It is 0 deep inside, and near 1 at the edge.
        freed: for each, the share of the field from outside that is left out.
        together: how many spins the one large spin is made of, or 0.
    """

    members: Int[np.ndarray, " P"]
    scale: float
    crowding: float
    exposure: Float[np.ndarray, " P"]
    freed: Float[np.ndarray, " P"]
    together: int = 0

    @classmethod
    def of_all(cls, count: int) -> "Patch":
        return cls(np.zeros(1, int), 1.0, 1.0, np.zeros(1), np.zeros(1), count)

    @classmethod
    def around(cls, seed: int, couplings: Couplings, most_states: int) -> "Patch":
        members = np.sort(_grown(seed, couplings, most_states))
        rows = couplings.rows(members, np.isin(np.arange(len(couplings.total)), members))
        inside, total, zeros = rows.each[:, members], couplings.total[members], 0.0 * members
        if not (is_coupled := inside.any(1)).any():
            return cls(members, 1.0, 1.0, zeros, zeros)
        kept = np.where(is_coupled, inside.sum(1), np.nan)
        # Couplings of one sign add up, and those of both signs add up in squares.
        lacking = (total + couplings.together[members]) / (kept + rows.together)
        scale = max(np.nanmin(lacking), 1) ** 0.5
        shares = np.nan_to_num(kept / total) / (best := np.nanmax(kept / total))
        missing = np.where(total > 0, 1 - shares, 0)
        exposure = missing + inside @ missing / np.nan_to_num(kept, nan=1) / 4
        patch = cls(members, scale, max(scale**2 * best, 1), exposure, zeros)
        whole = patch._energy(couplings.system.H, centre_of(couplings.alpha))
        return patch._replace(freed=np.asarray(_pinning(whole, couplings.times)))

    def _energy(self, H: TracedFunction, centre: Float[np.ndarray, "N 3"]) -> "_Energy":
        own = centre[self.members] * (self.together or 1)
        numbers = self.members, np.asarray(self.scale), self.freed, own
        return _Energy(H, centre, *numbers, self.together)

    def groups_within(self, groups: Grouping) -> Grouping:
        places = {spin: place for place, spin in enumerate(self.members.tolist())}
        parts = (tuple(places[spin] for spin in group if spin in places) for group in groups)
        return () if self.together else tuple(filter(None, parts))

    def state(self, alpha: SpinState) -> SpinState:
        count, across = self.together or 1, np.asarray(alpha.across)[..., self.members]
        x, y, z = count * centre_of(alpha)[self.members].T
        p, q, across = jax.device_put((np.r_[y, y], np.r_[x, z], across))
        sizes = tuple(count * alpha.sizes[spin] for spin in self.members)
        return SpinState(p, q, alpha.hbar, across, sizes)

    def system(self, whole: System, alpha: SpinState) -> System:
        members, centre = self.members, centre_of(alpha)

        def captured(function: eqx.Module, like: TracedFunction) -> TracedFunction:
            return lifted(function, 2 * len(members), like.is_timed, len(members))

        def cut(part: System) -> System:
            energy = self._energy(part.H, centre).with_fixed_numbers()
            split, jumps = part.split, part.jumps
            if jumps:
                bath = cast(Bath, jumps.bath)
                rates = captured(_Rates(Anywhere(bath.rates), members, len(centre)), bath.rates)
                symbols = captured(Anywhere(jumps.symbols), jumps.symbols)
                jumps = Jumps(symbols, jumps.hbar, None, Bath(rates, bath.channels))
            return dataclasses.replace(
                part,
                H=captured(energy, part.H),
                split=split and Split(tuple(map(energy.along, split.bare_terms))),
                jumps=jumps,
            )

        system = whole.with_each_part(cut, lambda kick: captured(_Kick(kick, members), kick))
        bloch = (*(2 * centre[members].T),) if system.has_spin_decay else None
        return dataclasses.replace(system, bloch=bloch)


def _grown(seed: int, couplings: Couplings, most_states: int) -> list[int]:
    """Add the spin that is most strongly coupled to those so far, until no more will fit.

    Each counts for a little less than the one before, so that the patch grows on all sides.
    """
    weights, sizes = couplings.strongest, couplings.alpha.sizes
    members, pulls, spin = list[int](), dict[int, float](), seed
    while math.prod(states_of(sizes[i]) for i in (*members, spin)) <= most_states:
        members.append(spin)
        row = slice(*weights.indptr[spin : spin + 2])
        for other, weight in zip(weights.indices[row].tolist(), weights.data[row], strict=True):
            pulls[other] = pulls.get(other, 0) + weight * 0.9 ** len(members)
        if not (free := [each for each in pulls if each not in members]):
            break
        spin = max(free, key=pulls.__getitem__)
    return members


class _Energy(eqx.Module):
    """H to second order about the start, in the spins of the patch."""

    H: TracedFunction | None
    centre: Float[AnyArray, "N 3"] | None
    members: _Members
    scale: Float[AnyArray, ""]
    freed: Float[AnyArray, " P"]
    own_centre: Float[AnyArray, "P 3"]
    together: int = eqx.field(static=True)
    field: _Field | None = None
    curvature: _Curvature | None = None

    def with_fixed_numbers(self) -> "_Energy":
        """If all are fixed, the program is that of any other system."""
        H, (field, curvature) = cast(TracedFunction, self.H), _at_start(self)
        if not H.is_timed:
            return dataclasses.replace(self, H=None, centre=None, field=field, curvature=curvature)
        return dataclasses.replace(self, curvature=curvature if has_fixed_curvature(H) else None)

    def parts(self, t: Scalar | None) -> tuple[_Field, _Field, _Curvature]:
        """The field at the start, the part of it that comes from outside, and the curvature."""
        held, centre = cast(TracedFunction, self.H).at(t), jnp.asarray(self.centre)

        def energy(change: _Field, at: Spins = centre) -> Scalar:
            if not (n := self.together):
                return at_spins(held, at.at[self.members].add(change))

            def per_spin(s: Spins) -> Scalar:
                return at_spins(held, s) * n / len(s)

            s = at + change / n
            # Only pairs count: the even part, less each spin's product with itself.
            first = s * (np.arange(len(s)) == 0)[:, None]
            even, own = ((per_spin(x) + per_spin(-x)) / 2 for x in (s, first))
            return per_spin(s) - even + (even - len(s) * own) * n / (n - 1)

        zeros, curvature = jnp.zeros(self.own_centre.shape), self.curvature
        if curvature is None:
            scales = jnp.where(np.eye(len(zeros), dtype=bool), 1, self.scale)
            curvature = jax.hessian(energy)(zeros) * scales[:, None, :, None]
        field, bare = (jax.grad(energy)(zeros, at) for at in (centre, 0 * centre))
        return field, field - bare - jnp.tensordot(curvature, self.own_centre), curvature

    def numbers(self, t: Scalar | None) -> tuple[_Field, _Curvature]:
        if self.field is not None and self.curvature is not None:
            return self.field, self.curvature
        field, outer, curvature = self.parts(t)
        return field - self.freed[:, None] * outer, curvature

    def __call__(self, p: Half, q: Half, t: Scalar | None) -> Scalar:
        s = jnp.stack(without_spins(Coordinates(p, q), len(self.members))[1], 1)
        (field, curvature), change = self.numbers(t), s - self.own_centre
        return jnp.sum(change * (field + jnp.tensordot(curvature, change) / 2))

    def along(self, term: Term) -> "_Term":
        return _Term(cast(Rotation, term).axis, cast(Rotation, term).is_linear, self)


@on_host_if_short
def _at_start(energy: _Energy) -> tuple[_Field, _Curvature]:
    return energy.numbers(jnp.zeros(()))


@on_host_if_short
def _pinning(energy: _Energy, times: AnyArray) -> Float[Array, " P"]:
    """The share of each outer field whose removal leaves the spin's field the weakest."""
    field, outer, _ = jax.vmap(energy.parts)(jnp.asarray(times))
    along, size = (jnp.sum(each * outer, (0, 2)) for each in (field, outer))
    return jnp.clip(jnp.nan_to_num(along / size), 0, 1)


class _Term(Rotation):
    whole: _Energy

    @property
    def is_timed(self) -> bool:
        return self.whole.H is not None

    def _numbers(self, t: Scalar | None) -> tuple[Component, Float[Array, "P P"], Component]:
        (field, curvature), a = self.whole.numbers(t), self.axis
        return field[:, a], curvature[:, a, :, a], jnp.asarray(self.whole.own_centre)[:, a]

    def of_component(self, component: Component, t: Scalar | None) -> Scalar:
        field, J, centre = self._numbers(t)
        return (component - centre) @ (field + J @ (component - centre) / 2)

    def rates(self, component: Component, t: Scalar | None) -> Component:
        field, J, centre = self._numbers(t)
        return field - J @ centre + J @ component


class _Rates(eqx.Module):
    rates: Anywhere
    members: _Members
    count: int = eqx.field(static=True)

    def __call__(self, p: Half, q: Half, t: Scalar | None) -> Array:
        return self.rates(p, q, t).reshape(-1, self.count)[:, self.members].ravel()


class _Kick(eqx.Module):
    kick: TracedFunction
    members: _Members

    def __call__(self, p: Half, q: Half, t: Scalar | None) -> Coordinates:
        s: Spins = jnp.stack(without_spins(Coordinates(p, q), len(self.members))[1])
        return with_spins(None, jnp.sum(rotations_of(self.kick.at(t))[0][..., self.members] * s, 1))
