"""The exact flow of the groups' kets under each term of a Hamiltonian.

A term of one component is diagonal in the basis along that axis. It changes no population there,
and so no mean field, and its flow is exact.
"""

from collections.abc import Callable, Sequence
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._capture import (
    TracedFunction,
    compiled,
    products_between,
)
from ..._core import (
    AnyArray,
    Batch,
    Coordinates,
    Half,
    Number,
    Scalar,
    cos_sin,
)
from ..rotations import Rotation
from ..terms import Layout, Term, lane_axis, power_of, unless_held
from .kets import Family, Groups, Kets, Populations, contracted

# The couplings within each group of a family.
_Inner = Float[Array, "slots slots groups *lanes"]


class _Colouring(eqx.Module):
    """Groups of one colour are not coupled, so one derivative gives the couplings within all."""

    colours: Int[AnyArray, " N"]
    slots: Int[AnyArray, " N"]
    count: int = eqx.field(static=True)

    @classmethod
    def of(cls, groups: Groups, H: TracedFunction | None) -> "_Colouring":
        """Without an H to read, each group has a colour of its own."""
        shapes = [family.members.shape for family in groups.families]
        slots, owners = np.concatenate([np.indices(shape).reshape(2, -1) for shape in shapes], 1)
        firsts = np.repeat(np.cumsum([0, *(n for _, n in shapes)])[:-1], np.prod(shapes, 1))
        slots, owners = slots[groups.places], (owners + firsts)[groups.places]
        colours = np.arange(owners.max() + 1)
        if H and (found := products_between(H, np.tile(owners == colours[:, None], 4))):
            for group, is_coupled in enumerate(found[1]):
                colours[group] = np.setdiff1d(
                    np.arange(group + 1), colours[:group][is_coupled[:group]]
                )[0]
        return cls(colours[owners], slots, int(colours.max()) + 1)


@compiled()
def _inner_couplings(
    term: Rotation, groups: Groups, colouring: _Colouring, t: Number | None
) -> list[_Inner]:
    zeros, most = jnp.zeros(len(groups.places)), max(len(each.spins) for each in groups.families)
    slope = jax.vmap(
        jax.linearize(lambda component: term.rates(component, cast(Scalar, t)), zeros)[1]
    )

    def with_colour(rows: Array, colour: Array) -> tuple[Array, None]:
        is_own = colouring.colours == colour
        units = is_own & (colouring.slots == np.arange(most)[:, None])
        return rows + is_own * slope(units.astype(float)), None

    rows = lax.scan(with_colour, jnp.zeros((most, len(zeros))), jnp.arange(colouring.count))[0]
    return [
        family.gathered(rows[: len(family.spins)].T).swapaxes(1, 2) * family.is_filled[:, None]
        for family in groups.families
    ]


class _GroupTerm(Term):
    """A term of one component. Its couplings within the groups are kept, unless they change."""

    term: Rotation
    groups: Groups
    colouring: _Colouring | None
    inner: list[_Inner] | None

    @property
    def is_timed(self) -> bool:
        return self.term.is_timed

    @property
    def layout(self) -> Layout:
        return self.groups

    def _inner_at(self, t: Scalar | None) -> Sequence[_Inner | None]:
        if self.colouring is not None:
            return _inner_couplings(self.term, self.groups, self.colouring, t)
        return self.inner or [None] * len(self.groups.families)

    def _each(self, function: Callable[..., Array], *lists: Sequence) -> list:
        """Apply a function to each family, its levels along the axis, and its entries in lists."""
        rows = zip(self.groups.families, *lists, strict=True)
        return [function(family, family.levels(self.term.axis), *own) for family, *own in rows]

    def energy(self, p: Half, q: Half, t: Scalar | None) -> Scalar:
        kets = self._along_axis(self.groups.packed(Coordinates(p, q)))
        return self._energy([each.populations for each in kets], t)

    def _along_axis(self, kets: Sequence[Kets]) -> list[Kets]:
        return self._each(lambda family, _, own: family.into(self.term.axis, own), kets)

    def _energy(self, populations: list[Populations], t: Scalar | None) -> Scalar:
        means = self._each(lambda _, levels, own: contracted(levels, own), populations)

        def within(
            _: object, levels: np.ndarray, own: Array, mean: Array, J: Array | None
        ) -> Array:
            if J is None:
                return jnp.zeros(())
            return jnp.sum(_own_energies(levels, J) * own) - jnp.sum(J * mean[:, None] * mean) / 2

        each = self._each(within, populations, means, self._inner_at(t))
        return sum(each, self.term.of_component(self.groups.by_spin(means), t))

    def advanced(self, batch: Batch, propagator: Array, layout: Layout) -> Batch:
        kets, t = self._along_axis(batch.y), batch.reading if self.is_timed else None
        populations = [each.populations for each in kets]

        def turned(family: Family, _: object, own: Kets, energies: Array) -> Kets:
            phased = own.phased(*cos_sin(-energies[:, None] * propagator))
            return family.out_of(self.term.axis, phased)

        moved = batch._replace(y=tuple(self._each(turned, kets, self._energies(populations, t))))  # type: ignore[arg-type]
        if batch.work is None or t is None:
            return moved
        work = propagator * power_of(lax.stop_gradient(self)._energy, populations, t)
        return moved._replace(work=batch.work + unless_held(batch, work))

    def _energies(self, populations: list[Populations], t: Array | None) -> list[Populations]:
        """The energy of each state of each group, in the mean field of the others."""
        if lane_axis(t) is None:
            inner = jax.tree.map(lambda J: J[..., None], self._inner_at(t))
        else:
            inner = jax.vmap(self._inner_at, out_axes=-1)(t)
        means = self._each(lambda _, levels, own: contracted(levels, own), populations)
        if self.term.is_linear or self.groups.is_one:  # The lanes then share their energies.
            means = [jnp.zeros((*own.shape[:2], 1 if t is None else t.size)) for own in means]
        fields = jax.vmap(self.term.rates, (1, lane_axis(t)), 1)(self.groups.by_spin(means), t)

        def of_states(family: Family, levels: np.ndarray, mean: Array, J: Array | None) -> Array:
            field = family.gathered(fields)
            if J is None:
                return contracted(levels.T, field)
            outer = field - sum(J[:, slot] * own for slot, own in enumerate(mean))
            return contracted(levels.T, outer) + _own_energies(levels, J)

        return self._each(of_states, means, inner)


def _own_energies(levels: Float[np.ndarray, "slots states"], J: _Inner) -> Populations:
    fields = contracted(levels.T / 2, J)
    return jnp.sum(levels.T.reshape(*fields.shape[:2], *[1] * (J.ndim - 2)) * fields, 1)


def group_term(groups: Groups, changing: TracedFunction | None, term: Term) -> Term:
    """Convert a `Rotation`. `changing` is the whole H, if its couplings may change in time."""
    term = cast(Rotation, term)
    if term.is_linear:
        return _GroupTerm(term, groups, None, None)
    colouring = _Colouring.of(groups, changing)
    if changing:
        return _GroupTerm(term, groups, colouring, None)
    return _GroupTerm(term, groups, None, _inner_couplings(term, groups, colouring, np.zeros(())))
